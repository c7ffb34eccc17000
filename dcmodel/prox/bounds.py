"""Constraint rows that bound single variables, and their multipliers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dcmodel.kernels.kernel import Kernel
from dcmodel.linalg.arrays import TINY, Array
from dcmodel.prox.multipliers import MultiplierSplit


def first_owners(owners: Array, cols: Array, n: int) -> Array:
    """Per entry, the owner of the first entry that has the same column."""
    first = np.empty(n, dtype=owners.dtype)
    first[cols[::-1]] = owners[::-1]
    return first[cols]


@dataclass(frozen=True, eq=False)
class Bounds:
    """Constraint `rows`, each holding x[cols] between `lower` and `upper` (all rows x width).

    A row is rate * kernel(scale * x[cols] + constant) + constant, or without a kernel, affine.
    """

    rows: Array
    cols: Array
    scale: Array
    lower: Array
    upper: Array
    source: tuple[Kernel, int, Array, Array] | None = None  # kernel, node, its rows, rates

    def account(self, gradients: MultiplierSplit, load: Array, lower: Array, upper: Array) -> None:
        """Take from `load`, the box's multiplier, what these rows are the first to bear."""
        gradient = load[self.cols]
        tight = np.where(
            gradient > 0, self.upper == upper[self.cols], self.lower == lower[self.cols]
        )
        entries = np.flatnonzero(tight & (gradient != 0))
        cols = self.cols.ravel()[entries]
        entries = entries[first_owners(entries, cols, load.size) == entries]
        borne = np.zeros(gradient.shape)
        borne.flat[entries] = gradient.ravel()[entries] / self.scale.ravel()[entries]
        load[cols] = 0.0
        multipliers = np.abs(borne).sum(axis=1)
        if self.source is not None:
            kernel, node, node_rows, rates = self.source
            if kernel.degree != 1:
                slopes = np.abs(kernel.gradient(gradients.argument(node)[node_rows])).sum(axis=1)
                multipliers /= np.where(slopes > 0, slopes, 1.0)
            if not kernel.smooth:
                active = multipliers > TINY
                gradients.choose(node, node_rows[active], borne[active] / multipliers[active, None])
            multipliers /= rates
        gradients.multipliers.inequality[self.rows] = multipliers
