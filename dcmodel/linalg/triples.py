"""Sparse matrices as lists of entries, which are far quicker to assemble when small."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dcmodel.linalg.arrays import Array, Sparse

_FEW_ENTRIES = 5000


class Triples(NamedTuple):
    """Entries of a matrix. Those in the same place add up."""

    rows: Array
    cols: Array
    values: Array

    @staticmethod
    def join(pieces: Sequence[tuple[Array, Array, Array]]) -> Triples:
        return Triples(*map(np.concatenate, zip(_EMPTY, *pieces, strict=True)))

    @staticmethod
    def of(matrix: Sparse) -> Triples:
        entries = sp.coo_array(matrix)
        return Triples(entries.row, entries.col, entries.data)

    def where(self, mask: Array) -> Triples:
        return Triples(self.rows[mask], self.cols[mask], self.values[mask])

    def times(self, matrix: Sparse) -> Triples:
        """The product with a CSR matrix."""
        starts = matrix.indptr[self.cols]
        lengths = matrix.indptr[self.cols + 1] - starts
        total = int(lengths.sum())
        if total > _FEW_ENTRIES and np.bincount(self.rows[lengths > 0]).max() > 1:
            return Triples.of(self.csr((self.rows.max() + 1, matrix.shape[0])) @ matrix)
        read = np.arange(total) + np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)
        values = np.repeat(self.values, lengths) * matrix.data[read]
        return Triples(np.repeat(self.rows, lengths), matrix.indices[read], values)

    def csr(self, shape: tuple[int, int]) -> Sparse:
        return _compressed(sp.csr_array, self.rows, self.cols, self.values, shape, shape[0])

    def csc(self, shape: tuple[int, int]) -> Sparse:
        return _compressed(sp.csc_array, self.cols, self.rows, self.values, shape, shape[1])


def _compressed(
    kind: type, major: Array, minor: Array, values: Array, shape: tuple[int, int], lines: int
) -> Sparse:
    """SciPy's own conversion spends most of its time on checks when the matrix is small."""
    order = np.argsort(major, kind="stable")
    starts = np.append(0, np.cumsum(np.bincount(major, minlength=lines)))
    matrix = kind((values[order], minor[order], starts), shape=shape)
    matrix.sum_duplicates()
    return matrix


_EMPTY = Triples(np.zeros(0, dtype=int), np.zeros(0, dtype=int), np.zeros(0))
