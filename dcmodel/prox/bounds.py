"""Constraint rows that bound single variables, and their multipliers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dcmodel.kernels.kernel import Kernel
from dcmodel.linalg.arrays import TINY, Array
from dcmodel.prox.forces import Forces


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

    def account(self, forces: Forces, load: Array, lower: Array, upper: Array) -> None:
        """Take from `load`, the force on the box, what these rows are the first to bear."""
        pull = load[self.cols]
        tight = np.where(pull > 0, self.upper == upper[self.cols], self.lower == lower[self.cols])
        entries = np.flatnonzero(tight & (pull != 0))
        cols = self.cols.ravel()[entries]
        entries = entries[first_owners(entries, cols, load.size) == entries]
        borne = np.zeros(pull.shape)
        borne.flat[entries] = pull.ravel()[entries] / self.scale.ravel()[entries]
        load[cols] = 0.0
        prices = np.abs(borne).sum(axis=1)
        if self.source is not None:
            kernel, node, node_rows, rates = self.source
            if kernel.degree != 1:
                slopes = np.abs(kernel.gradient(forces.argument(node)[node_rows])).sum(axis=1)
                prices /= np.where(slopes > 0, slopes, 1.0)
            if not kernel.smooth:
                active = prices > TINY
                forces.choose(node, node_rows[active], borne[active] / prices[active, None])
            prices /= rates
        forces.multipliers.inequality[self.rows] = prices
