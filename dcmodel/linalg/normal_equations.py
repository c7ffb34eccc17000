"""Solving (sum of K' D K) d = r, for dense and sparse K of any scale."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from dcmodel.linalg.arrays import Array, Sparse, dense, scale_rows
from dcmodel.linalg.factors import SparseFactor, factors_sparsely, gram_entries
from dcmodel.linalg.slabs import squares_times

# A matrix K, with the diagonal of its D or the whole of it.
Block = tuple[Sparse, Sparse]

_ALWAYS_DENSE, _MOST_DENSE = 400, 4000  # unknowns
_MOST_GRAM_ENTRIES, _ALWAYS_FACTORED = 3e7, 1e6
_LONG_ROW = 300  # entries; its square would fill a sparse matrix
_DAMPING, _SPARSE_DAMPING = 1e-14, 1e-13  # relative to the diagonal
_QUICK_STEPS, _MOST_STEPS, _ACCURACY = 60, 500, 1e-10


def weighted(weights: Sparse, matrix: Sparse) -> Sparse:
    return scale_rows(matrix, weights) if weights.ndim == 1 else weights @ matrix


def solve_normal_equations(blocks: Sequence[Block], rhs: Array) -> Array:
    """Directions that the sum all but leaves out are damped, so the caller checks the answer."""
    if rhs.size <= _ALWAYS_DENSE and blocks:
        return _dense_solution(blocks, rhs)
    if not blocks:
        return np.zeros(rhs.size)
    diagonals = [squares_times(K.T, D if D.ndim == 1 else D.diagonal()) for K, D in blocks]
    diagonal = _positive(np.sum(diagonals, axis=0))
    shape = (rhs.size, rhs.size)
    whole = LinearOperator(
        shape, lambda d: sum(K.T @ weighted(D, K @ d) for K, D in blocks), dtype=float
    )

    def iterated(inverse: Callable[[Array], Array], steps: int) -> tuple[Array, int]:
        guess = LinearOperator(shape, inverse, dtype=float)
        return cg(whole, rhs, rtol=_ACCURACY, maxiter=steps, M=guess)

    solution, unfinished = iterated(lambda r: r / diagonal, _QUICK_STEPS)
    if not unfinished:
        return solution
    if (factor := _sparse_factor(blocks, diagonal)) is not None:
        return factor(rhs)
    if rhs.size <= _MOST_DENSE:
        return _dense_solution(blocks, rhs)
    return iterated(lambda r: r / diagonal, _MOST_STEPS)[0]


def _positive(diagonal: Array) -> Array:
    return np.where(diagonal > 0, diagonal, np.inf)


def _dense_solution(blocks: Sequence[Block], rhs: Array) -> Array:
    whole = np.zeros((rhs.size, rhs.size))
    for K, D in blocks:
        whole += dense(K.T @ weighted(D, K))
    scale = _positive(whole.diagonal()) ** -0.5
    whole = scale[:, None] * whole * scale
    whole.flat[:: rhs.size + 1] = 1 + _DAMPING
    return scale * np.linalg.solve(whole, scale * rhs)


def _sparse_factor(blocks: Sequence[Block], diagonal: Array) -> Callable[[Array], Array] | None:
    """Long rows border the sum of the others."""
    size, scale = diagonal.size, sp.diags_array(diagonal**-0.5)
    whole, borders = sp.diags_array(np.where(diagonal < np.inf, _SPARSE_DAMPING, 1.0)), []
    for K, D in blocks:
        if not sp.issparse(K) and len(K) > size / 4:
            return None
        rows = sp.csr_array(K) @ scale
        if D.ndim == 1:
            rows = scale_rows(rows, np.sqrt(D))
            long = np.diff(rows.indptr) > _LONG_ROW
            borders.append(rows[long])
            rows, D = rows[~long], np.ones(np.count_nonzero(~long))
        if gram_entries(rows.T) > _MOST_GRAM_ENTRIES:
            return None
        whole = whole + rows.T @ sp.csr_array(weighted(D, rows))
    if whole.nnz > _ALWAYS_FACTORED and not factors_sparsely(whole):
        return None
    border = sp.vstack([sp.csr_array((0, size)), *borders])
    if count := border.shape[0]:
        whole = sp.block_array([[whole, border.T], [border, -sp.eye_array(count)]])
    try:
        factor = SparseFactor(whole)
    except RuntimeError:
        return None
    return lambda rhs: scale @ factor(np.pad(scale @ rhs, (0, count)))[:size]
