"""diag(d) + the sum of K' diag(w) K for fixed sparse K, refactorised on one pattern."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import qdldl
import scipy.sparse as sp

from dcmodel.linalg.arrays import Array, Sparse, distinct_values


def _pairs(matrix: Sparse) -> tuple[Array, Array, Array]:
    """For each pair of entries in one row, with the first not after the second: the row, and
    the places of both in the matrix's data."""
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    own = np.arange(rows.size)
    counts = matrix.indptr[rows + 1] - own
    first = np.repeat(own, counts)
    second = first + np.arange(first.size) - np.repeat(np.cumsum(counts) - counts, counts)
    return rows[first], first, second


class Pattern:
    """The matrices are CSR. Each call of `factor` spoils the solver that the last one gave."""

    def __init__(self, matrices: Sequence[Sparse], n: int) -> None:
        self._shapes = [(matrix.indptr, matrix.indices) for matrix in matrices]
        self._pairs = [_pairs(matrix) for matrix in matrices]
        keys = [np.arange(n) * (n + 1)]
        for matrix, (_, first, second) in zip(matrices, self._pairs, strict=True):
            ends = matrix.indices[first].astype(np.int64), matrix.indices[second].astype(np.int64)
            keys.append(np.maximum(*ends) * n + np.minimum(*ends))
        used = distinct_values(np.concatenate(keys))
        self._diagonal, *self._places = (np.searchsorted(used, each) for each in keys)
        starts = np.searchsorted(used, np.arange(n + 1) * n)
        self.upper = sp.csc_array((np.ones(used.size), used % n, starts), (n, n))
        self._solver: qdldl.Solver | None = None

    def fits(self, matrices: Sequence[Sparse]) -> bool:
        return len(matrices) == len(self._shapes) and all(
            matrix.indices is indices
            or (np.array_equal(matrix.indices, indices) and np.array_equal(matrix.indptr, starts))
            for matrix, (starts, indices) in zip(matrices, self._shapes, strict=True)
        )

    def factor(
        self, diagonal: Array, matrices: Sequence[Sparse], weights: Sequence[Array]
    ) -> Callable[[Array], Array]:
        data = np.zeros(self.upper.nnz)
        data[self._diagonal] = diagonal
        for matrix, each, pairs, places in zip(
            matrices, weights, self._pairs, self._places, strict=True
        ):
            rows, first, second = pairs
            data += np.bincount(
                places, each[rows] * matrix.data[first] * matrix.data[second], data.size
            )
        self.upper.data = data
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(self.upper, upper=True)
            else:
                self._solver.update(self.upper, upper=True)
        except (RuntimeError, ValueError):
            raise np.linalg.LinAlgError from None
        return self._solver.solve
