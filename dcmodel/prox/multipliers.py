"""The multipliers and subgradients that a proximal step implies, by term and constraint."""

from __future__ import annotations

import numpy as np

from dcmodel.kernels.elementwise import Kink
from dcmodel.linalg.arrays import Array, Step
from dcmodel.linalg.maps import Pick
from dcmodel.model.graph import Graph
from dcmodel.model.model import Multipliers
from dcmodel.prox.separable import Separable


class MultiplierSplit:
    """The multipliers of x = prox(v, step), filled in by each part of a joint prox.

    `inner` is the point after the separable part alone, and `left` and `right` are the slopes
    that acted in it.
    """

    def __init__(
        self, graph: Graph, separable: Separable, rows: int, v: Array, step: Step, x: Array
    ) -> None:
        self._graph, self._separable = graph, separable
        self.v, self.step, self.x = v, step, x
        self.inner = separable.prox(v, step)
        self.passed = self.inner.copy()  # and after the blocks that have been accounted for
        self.left, self.right = separable.left.copy(), separable.right.copy()
        self.multipliers = Multipliers(np.zeros(rows), np.zeros(0))

    def argument(self, index: int) -> Array:
        node = self._graph.nodes[index]
        return node.arg(self.x).reshape(-1, node.width)

    def choose(self, index: int, rows: Array, subgradients: Array) -> None:
        """Set the subgradients of some rows of a node. Other rows keep the kernel's own."""
        node, chosen = self._graph.nodes[index], self.multipliers.subgradients
        if index not in chosen:
            if rows.size == node.rows:
                chosen[index] = np.zeros((node.rows, node.width))
            else:
                chosen[index] = np.array(node.kernel.gradient(self.argument(index)))
        chosen[index][rows] = subgradients

    def settle_kinks(self, entries: Array) -> Array:
        """Choose slopes for the kinks among z's masked entries. Returns what the box bears."""
        part, inner = self._separable, self.inner
        gradient = (self.v - inner) / self.step
        gap = self.right - self.left
        inside = np.divide(gradient - self.left, gap, out=np.full(gap.size, 0.5), where=gap > 0)
        share = np.where(inner == part.kink, np.clip(inside, 0.0, 1.0), inner > part.kink)
        for index, node in enumerate(self._graph.nodes):
            rows = np.flatnonzero(entries[node.outputs])
            if rows.size:
                pick, kernel = node.arg.linear, node.kernel
                assert isinstance(pick, Pick) and isinstance(kernel, Kink)
                low, high = kernel.slopes
                shares = share[pick.cols[rows]]
                shares = np.where(pick.scale[rows] > 0, shares, 1 - shares)
                self.choose(index, rows, (low + (high - low) * shares)[:, None])
        rest = gradient - self.left - share * gap
        return rest * np.where(rest > 0, inner >= part.upper, inner <= part.lower)
