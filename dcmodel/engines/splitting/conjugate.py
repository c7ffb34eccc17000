"""Subgradients of subtracted kinks that follow an inexact point without chattering.

Where a solution lies on such a kink, the error of an inexact step would decide the subgradient,
and the new subgradient would renew the error. So each takes a proximal step on the conjugate
instead (Banert and Bot, "A general double-proximal gradient algorithm for d.c. programming", 2019).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dcmodel.engines.splitting.plan import Plan
from dcmodel.kernels.elementwise import Kink
from dcmodel.linalg.arrays import TINY, Array
from dcmodel.model.graph import Node, Point

_COLD_MODELS = 8


def _takes_a_prox(node: Node, weights: Array) -> bool:
    kernel = node.kernel
    cheap = isinstance(kernel, Kink) or (kernel.has_prox and not kernel.work(node.width))
    subtracted = (weights < 0).any() and not (weights > 0).any()
    return bool(cheap and subtracted and kernel.degree == 1 and not node.arg.level)


class ConjugateProx:
    """From a `cold` start the first models leave the kinks out, since its slopes mean nothing."""

    def __init__(self, plan: Plan, cold: bool) -> None:
        self._plan, self._resting = plan, _COLD_MODELS * cold
        self._nodes = {
            index: node
            for index, node in enumerate(plan.nodes)
            if _takes_a_prox(node, plan.weights[node.outputs]) and not plan.read[node.outputs].any()
        }
        self._slopes: dict[int, Array] = {}
        self._widths: dict[int, Array] = {}

    def measure(self, curvature: Callable[[], Array]) -> None:
        """Each kink is as wide as the move that its own gradient would cause."""
        for index, node in self._nodes.items():
            gives = node.arg.linear.row_squares(1 / curvature()).reshape(-1, node.width)
            widths = -self._plan.weights[node.outputs] * gives.max(axis=1)
            self._widths[index] = np.maximum(widths, TINY)[:, None]

    def applied(self, point: Point) -> Point:
        self._resting -= 1
        for index, node in self._nodes.items():
            if self._resting >= 0:
                self._slopes[index] = np.zeros(point.args[index].shape)
                continue
            if index not in self._slopes or index not in self._widths:
                self._slopes[index] = point.kernel_gradient(index)
                continue
            width = self._widths[index]
            ahead = point.args[index] + width * self._slopes[index]
            if isinstance(node.kernel, Kink):
                self._slopes[index] = np.clip(ahead / width, *node.kernel.slopes)
            else:
                self._slopes[index] = (ahead - node.kernel.prox(ahead, width)) / width
        return point.choosing(self._slopes)

    def error(self, point: Point) -> float:
        """How far the planes lie below their kernels, weighted."""
        total = 0.0
        for index, node in self._nodes.items():
            gaps = point.z[node.outputs] - np.einsum(
                "ij,ij->i", self._slopes[index], point.args[index]
            )
            total -= self._plan.weights[node.outputs] @ gaps
        return float(total)
