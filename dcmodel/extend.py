"""The public extension point: your own atoms, proxes and methods."""

from dcmodel.algorithms.base import Algorithm
from dcmodel.decomposition.parts import Obstacle
from dcmodel.kernels.kernel import Elementwise, Kernel, Trend
from dcmodel.settings import Iterate
from dcmodel.translation.custom import define_atom

__all__ = ["Algorithm", "Elementwise", "Iterate", "Kernel", "Obstacle", "Trend", "define_atom"]
