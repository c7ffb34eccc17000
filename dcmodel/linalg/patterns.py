"""diag(d) + the sum of K' diag(w) K for fixed sparse K, refactorised on one pattern."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from dcmodel.linalg.arrays import Array, Sparse, distinct_values
from dcmodel.linalg.factors import SparseFactor


def _pairs(matrix: Sparse) -> tuple[Array, Array, Array]:
    """For each pair of entries in one row, with the first not after the second: the row, and
    the places of both in the matrix's data."""
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    own = np.arange(rows.size)
    counts = matrix.indptr[rows + 1] - own
    first = np.repeat(own, counts)
    second = first + np.arange(first.size) - np.repeat(np.cumsum(counts) - counts, counts)
    return rows[first], first, second


class _Entries:
    """Where the Gram matrix of a CSR matrix has entries, as keys in the order of a CSC matrix."""

    def __init__(self, matrix: Sparse, n: int) -> None:
        self._starts, self._indices = matrix.indptr, matrix.indices
        self.rows, self.first, self.second = _pairs(matrix)
        self.keys = matrix.indices[self.second].astype(np.int64) * n + matrix.indices[self.first]
        self.places = self.keys

    def describe(self, matrix: Sparse) -> bool:
        return matrix.indices is self._indices or (
            np.array_equal(matrix.indices, self._indices)
            and np.array_equal(matrix.indptr, self._starts)
        )


class Pattern:
    """The matrices are canonical CSR. Each call of `factor` spoils the solver from the last."""

    def __init__(self, n: int) -> None:
        self._n, self._entries = n, list[_Entries]()
        self._set_keys(np.arange(n) * (n + 1))

    def _set_keys(self, keys: Array) -> None:
        n, self._keys = self._n, keys
        self._diagonal = np.searchsorted(keys, np.arange(n) * (n + 1))
        starts = np.searchsorted(keys, np.arange(n + 1) * n)
        self.upper = sp.csc_array((np.ones(keys.size), keys % n, starts), (n, n))
        self._solver: SparseFactor | None = None

    def cover(self, matrices: Sequence[Sparse]) -> None:
        """Get ready for these matrices. The pattern grows only if it must."""
        known, fresh, self._entries = self._entries, [], []
        for matrix in matrices:
            if (entries := next((each for each in known if each.describe(matrix)), None)) is None:
                fresh.append(entries := _Entries(matrix, self._n))
                entries.places = np.searchsorted(self._keys, entries.keys)
            self._entries.append(entries)
        if any((self._keys[each.places] != each.keys).any() for each in fresh):
            self._set_keys(distinct_values(np.concatenate([self._keys, *(e.keys for e in fresh)])))
            for entries in self._entries:
                entries.places = np.searchsorted(self._keys, entries.keys)

    def factor(
        self, diagonal: Array, matrices: Sequence[Sparse], weights: Sequence[Array]
    ) -> Callable[[Array], Array]:
        data = np.zeros(self._keys.size)
        data[self._diagonal] = diagonal
        for matrix, each, entries in zip(matrices, weights, self._entries, strict=True):
            products = each[entries.rows] * matrix.data[entries.first] * matrix.data[entries.second]
            data += np.bincount(entries.places, products, data.size)
        if self._solver is None:
            self.upper.data = data
            self._solver = SparseFactor(self.upper, upper=True)
        else:
            self._solver.update(data)
        return self._solver
