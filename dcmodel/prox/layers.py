"""Blocks inside blocks, such as groups inside a ball.

A Euclidean norm's prox or projection only rescales its group, which keeps every subgradient of a
homogeneous term inside that group valid. So the proxes compose, from the inside out (Jenatton,
Mairal, Obozinski and Bach, "Proximal methods for hierarchical sparse coding", 2011).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dcmodel.kernels.kernel import Kernel
from dcmodel.kernels.norms import Norm2
from dcmodel.prox.blocks import Block, Frame, Sets, Terms


class Layer(NamedTuple):
    kernel: Kernel
    frame: Frame
    is_term: bool

    def nests_with(self, block: Block, n: int) -> bool:
        if not isinstance(block, Terms | Sets):
            return False
        inner, outer = sorted((self, _layer(block)), key=Layer.depth)
        homogeneous = inner.is_term and inner.kernel.degree == 1
        if not (homogeneous and isinstance(outer.kernel, Norm2)):
            return False
        owners, centres = np.full(n, -1), np.zeros(n)
        owners[outer.frame.cols] = np.arange(len(outer.frame.cols))[:, None]
        centres[outer.frame.cols] = outer.frame.centre
        found = owners[inner.frame.cols]
        aligned = (found < 0) | (centres[inner.frame.cols] == inner.frame.centre)
        return bool((found == found[:, :1]).all() and aligned.all())

    def depth(self) -> tuple[int, bool, bool]:
        """A key that sorts inner layers first."""
        return self.frame.cols.shape[1], isinstance(self.kernel, Norm2), not self.is_term


def _layer(block: Terms | Sets) -> Layer:
    return Layer(block.kernel, block.frame, isinstance(block, Terms))


def depth(block: Block) -> tuple[int, bool, bool]:
    return _layer(block).depth() if isinstance(block, Terms | Sets) else (0, False, False)
