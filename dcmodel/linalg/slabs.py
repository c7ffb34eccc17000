"""Passes over a large sparse matrix a slab at a time, so that no full copy of it is made."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from dcmodel.linalg.arrays import Array, Sparse, squared

_LEAST_ENTRIES, _MOST_SLABS = 8_000, 16
_ALL = slice(0, None)


def slabs(matrix: Sparse) -> Iterator[tuple[slice, slice, Sparse]]:
    """Parts of a dense or compressed matrix, each with the rows and columns that it covers."""
    count = min(matrix.size // _LEAST_ENTRIES, _MOST_SLABS)
    if count < 2 or isinstance(matrix, np.ndarray):
        yield _ALL, _ALL, matrix
        return
    by_rows, starts = matrix.format == "csr", matrix.indptr
    inner = np.searchsorted(starts, np.arange(1, count) * (matrix.size // count))
    for first, last in pairwise(np.unique(np.r_[0, inner, starts.size - 1]).tolist()):
        entries, lines = slice(starts[first], starts[last]), slice(first, last)
        arrays = matrix.data[entries], matrix.indices[entries], starts[first : last + 1]
        shape = (last - first, matrix.shape[1]) if by_rows else (matrix.shape[0], last - first)
        part = type(matrix)((*arrays[:2], arrays[2] - starts[first]), shape=shape)
        yield (lines, _ALL, part) if by_rows else (_ALL, lines, part)


def squares_times(matrix: Sparse, weights: Array) -> Array:
    """squared(matrix) @ weights."""
    total = np.zeros(matrix.shape[0])
    for rows, cols, part in slabs(matrix):
        total[rows] += squared(part) @ weights[cols]
    return total
