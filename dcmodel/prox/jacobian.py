"""Generalised Jacobians of proximal maps."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dcmodel.kernels.kernel import Elementwise, Kernel, RankOne
from dcmodel.kernels.norms import SumLargest
from dcmodel.linalg.arrays import Array, Sparse, Step, scale_rows
from dcmodel.linalg.tolerances import SUM_ERROR

_DENSE_RANK, _DENSE_ENTRIES = 2, 5000  # up to either, the vectors are stored dense


class Jacobian:
    """diag(diagonal) + diag(step) @ vectors @ diag(coefficients) @ vectors'.

    Times diag(step) on the right, the whole is
    symmetric and positive semidefinite.
    """

    def __init__(self, diagonal: Array, step: Step) -> None:
        self.diagonal, self.step = diagonal, step
        self.coefficients = np.zeros(0)
        self._entries: list[tuple[Array, Array, Array]] = []
        self._vectors: Sparse = None

    def shrink(self, cols: Array, factors: Array) -> None:
        """Scale the rows at `cols`. Each vector so far must meet a single factor."""
        self.diagonal[cols] *= factors
        if self._entries:
            everywhere, scales = np.ones(self.diagonal.size), np.ones(self.coefficients.size)
            everywhere[cols] = factors
            for where, group, _ in self._entries:
                scales[group] = everywhere[where]
            self.coefficients = self.coefficients * scales

    def add(self, cols: Array, group: Array, values: Array, coefficients: Array) -> None:
        """Add one vector per coefficient. Repeated entries are summed."""
        if coefficients.any():
            self._entries.append((cols, group + self.coefficients.size, values))
            self.coefficients = np.append(self.coefficients, coefficients)

    @property
    def vectors(self) -> Sparse:
        """Dense if there are few of them, and sparse otherwise."""
        if self._vectors is None:
            n, rank = self.diagonal.size, self.coefficients.size
            if rank == 0:
                return np.zeros((n, 0))
            cols, group, values = map(np.concatenate, zip(*self._entries, strict=True))
            if rank <= _DENSE_RANK or n * rank <= _DENSE_ENTRIES:
                self._vectors = np.bincount(cols * rank + group, values, n * rank).reshape(n, rank)
            else:
                self._vectors = sp.csr_array((values, (cols, group)), shape=(n, rank))
        return self._vectors

    @cached_property
    def _rows(self) -> Sparse:
        return self.vectors.T

    def dot(self, directions: Array) -> Array:
        product = scale_rows(directions, self.diagonal)
        if self.coefficients.size:
            along = self.vectors @ scale_rows(self._rows @ directions, self.coefficients)
            product += scale_rows(along, self.step) if np.ndim(self.step) else self.step * along
        return product


def prox_derivative(kernel: Kernel, v: Array, shrunk: Array, step: Array) -> RankOne | None:
    """The Jacobian of the kernel's prox that took `v` to `shrunk`, if it is known."""
    known = kernel.shrink_derivative(v, shrunk, False)
    if known is not None:
        return known
    if isinstance(kernel, Elementwise):
        held = kernel.at_kink(shrunk, SUM_ERROR * np.abs(v[:, 0]))[:, None]
        diagonal = np.where(held, 0.0, 1 / (1 + step * kernel.bend(shrunk)))
        return diagonal, np.zeros_like(v), np.zeros(len(v))
    if isinstance(kernel, SumLargest):
        # Entries that fell by less than the step share one level, which moves with their mean.
        before, after = (np.abs(v), np.abs(shrunk)) if kernel.absolute else (v, shrunk)
        alive = after > 0 if kernel.absolute else np.ones(v.shape, dtype=bool)
        margin = SUM_ERROR * (np.abs(v) + step)
        tied = alive & (after < before - margin) & (after > before - step + margin)
        signs = np.sign(shrunk) if kernel.absolute else 1.0
        return 1.0 * (alive & ~tied), signs * tied, 1 / np.maximum(tied.sum(axis=1), 1)
    return None
