"""Symmetric indefinite matrices on a fixed pattern, factorised with a count of positive pivots."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dsytrf, dsytrs

from dcmodel.linalg.arrays import Array
from dcmodel.linalg.factors import SparseFactor

_MOST_DENSE = 90  # rows; so few use no threads, so SciPy's BLAS does not compete with NumPy's
_REFINEMENTS, _ACCURATE = 4, 1e-10  # a relative residual


class DenseLDL:
    """Entries are those of the upper triangle at `rows` and `cols`, in the order of the columns."""

    def __init__(self, rows: Array, cols: Array, signs: Array) -> None:
        self._places, self._matrix = (rows, cols), np.zeros((signs.size, signs.size), order="F")
        self.work = 0.0

    def factor(self, entries: Array) -> int | None:
        """The number of positive eigenvalues, or None if the matrix is singular."""
        self._matrix[self._places] = entries
        self._factor, self._pivots, failed = dsytrf(self._matrix)
        single = self._pivots > 0  # a block of two has one eigenvalue of each sign
        positive = np.count_nonzero(self._factor.diagonal()[single] > 0)
        return None if failed else int(positive + (single.size - np.count_nonzero(single)) // 2)

    def solve(self, rhs: Array) -> tuple[Array, float]:
        """The solution, and its relative residual if that may be of note."""
        move = dsytrs(self._factor, self._pivots, rhs)[0]
        return move, 0.0 if np.isfinite(move).all() else np.inf


class SparseLDL:
    """The same, with no pivoting. `signs` is the diagonal of a matrix that is safe without it."""

    def __init__(self, rows: Array, cols: Array, signs: Array) -> None:
        starts, self._diagonal = np.searchsorted(cols, np.arange(signs.size + 1)), rows == cols
        self._upper = sp.csc_array((signs[rows] * self._diagonal, rows, starts), (signs.size,) * 2)
        self._lower = self._upper.T  # which shares its entries
        self._factor = SparseFactor(self._upper, upper=True)
        self.work = self._factor.work

    def factor(self, entries: Array) -> int | None:
        self._factor.update(entries)
        self._own, pivots = entries[self._diagonal], self._factor.pivots
        return int(np.count_nonzero(pivots > 0)) if pivots.all() else None

    def solve(self, rhs: Array) -> tuple[Array, float]:
        move, size = self._factor(rhs), np.abs(rhs).max()
        for _ in range(_REFINEMENTS):
            left = rhs - (self._upper @ move + self._lower @ move - self._own * move)
            if not (error := np.abs(left).max()) > _ACCURATE * size:
                break
            move = move + self._factor(left)
        return move, float(error / size) if size else 0.0


def ldl_for(rows: Array, cols: Array, signs: Array) -> DenseLDL | SparseLDL:
    return (DenseLDL if signs.size <= _MOST_DENSE else SparseLDL)(rows, cols, signs)
