"""The public extension point: your own atoms, proxes and methods."""

from dcmodel.algorithms.base import Algorithm
from dcmodel.analysis.custom import define_atom
from dcmodel.functions.kernel import Elementwise, Kernel, Trend
from dcmodel.functions.settings import Iterate
from dcmodel.structure.decomposition import Obstacle

__all__ = ["Algorithm", "Elementwise", "Iterate", "Kernel", "Obstacle", "Trend", "define_atom"]
