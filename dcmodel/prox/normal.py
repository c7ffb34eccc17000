"""The normal equations of a prox under A x = b: (A J S A' + shift) d = r, for steps S."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dcmodel.linalg.arrays import Array, Sparse, Step, dense, norm, scale_rows
from dcmodel.linalg.factors import (
    Metric,
    conjugate_gradients,
    factors_sparsely,
    gram_entries,
    is_tangled,
)
from dcmodel.linalg.patterns import Pattern
from dcmodel.linalg.slabs import squares_times
from dcmodel.prox.jacobian import Jacobian

# The most rows for which A J S A' is formed as a dense matrix.
_DENSE_ROWS, _DENSE_ROWS_IF_SPARSE = 2500, 400
# Added to a sparse matrix, relative to its diagonal, so that redundant rows can be factorised.
_NUDGE = 1e-13
_WORTH_INVERTING = 4  # solves with one matrix
_CG_STEPS = 300
_PLAIN_CG_STEPS = 2000  # without a Jacobian
# Entries of A A': those always affordable, and the most beyond them for each entry of A.
_FREE_ENTRIES, _MOST_GROWTH, _MOST_GROWTH_IF_TANGLED = 1e6, 20, 3
_STALE_INVERSE = 1e-4  # the relative residual from which a kept inverse is dropped
_SAME_WEIGHT, _SAME_SHIFT = 1e-15, 1e-12  # relative changes that leave a kept matrix valid
# Relative to the largest eigenvalue: the rank's cutoff, by eigenvalues and by singular values.
_RANK_CUTOFF, _SVD_RANK_CUTOFF = 1e-14, 1e-24
_NEARLY_DEPENDENT = 1e-9  # the relative eigenvalue that calls for singular values
_MOST_SVD_ENTRIES = 1e6  # of a sparse matrix


class _Gram(NamedTuple):
    """A diag(weights) A', and the inverse of a recent Newton matrix made from it."""

    weights: Array
    matrix: Array
    updates: int = 0
    uses: int = 0
    inverse: Array | None = None


class NormalEquations:
    """Chooses among a dense solve, a sparse factor and conjugate gradients."""

    def __init__(self, A: Sparse) -> None:
        self.is_sparse, self.rows = sp.issparse(A), A.shape[0]
        self.A = A.tocsr() if self.is_sparse else A
        self.transposed = self.A.T
        self._small = self.rows <= (_DENSE_ROWS_IF_SPARSE if self.is_sparse else _DENSE_ROWS)
        self._plain: tuple[Metric, Any] | None = None
        self._gram: _Gram | None = None

    @cached_property
    def _columns(self) -> Sparse:
        """A' stored by rows, which makes taking some of them cheap."""
        if not self.is_sparse:
            return np.ascontiguousarray(self.transposed)
        columns = self.transposed.tocsr(copy=True)
        columns.sum_duplicates()
        return columns

    @cached_property
    def _pattern(self) -> Pattern:
        return Pattern(self.rows)

    @cached_property
    def lengths(self) -> Array:
        return np.sqrt(self.diagonal(np.ones(self.A.shape[1])))

    @cached_property
    def factorable(self) -> bool:
        if not self.is_sparse:
            return False
        # Even the pattern of A A' can take many times the memory of A.
        growth = (gram_entries(self.A) - _FREE_ENTRIES) / max(self.A.nnz, 1)
        if growth > _MOST_GROWTH or (growth > _MOST_GROWTH_IF_TANGLED and is_tangled(self.A)):
            return False
        pattern = self.A.astype(bool)
        return factors_sparsely(pattern @ pattern.T)

    @property
    def is_direct(self) -> bool:
        return self._small or self.factorable

    def diagonal(self, step: Step) -> Array:
        """The diagonal of A S A', with a positive number for a row of zeros."""
        if np.ndim(step) == 0:
            return self.lengths**2 * step
        diagonal = squares_times(self.A, step)
        return np.where(diagonal > 0, diagonal, step.max())

    def _weighted_columns(self, weights: Step) -> Sparse:
        """B such that B' B = A diag(weights) A', without the columns of weight zero."""
        weights = np.broadcast_to(weights, self.A.shape[1])
        kept = np.flatnonzero(weights)
        return scale_rows(self._columns[kept], np.sqrt(weights[kept]))

    def solve(
        self, jacobian: Jacobian, damping: float, softness: float, rhs: Array, tolerance: float
    ) -> Array:
        """`damping` is relative to A S A', and `tolerance` to the right-hand side."""
        step = jacobian.step
        weights, diagonal = jacobian.diagonal * step, self.diagonal(step)
        added, shift = 0.0, damping * diagonal + softness
        if self._small:
            return self._solve_densely(jacobian, shift, rhs)
        inverse: Any
        if self.factorable:
            # Such rows can be very ill-conditioned, so the damping follows their shape.
            added, shift = damping, _NUDGE * diagonal + softness
            inverse = self.factor(weights + damping * step, shift, self._pattern)
        elif not jacobian.coefficients.size and 2 * np.count_nonzero(weights) < weights.size:
            free = np.flatnonzero(weights)
            return _solve_on(self.A[:, free], weights[free], shift, rhs, tolerance)
        else:
            inverse = np.reciprocal(squares_times(self.A, weights) + shift).__mul__

        def product(d: Array) -> Array:
            push = step * (self.transposed @ d)
            moved = jacobian.dot(push)
            return self.A @ (moved + added * push if added else moved) + shift * d

        return conjugate_gradients(product, inverse, rhs, tolerance, _CG_STEPS)

    def _solve_densely(self, jacobian: Jacobian, shift: Array, rhs: Array) -> Array:
        size = float(np.max(jacobian.step))
        steps = np.broadcast_to(jacobian.step, jacobian.diagonal.size)
        gram = self._gram = self._updated_gram(jacobian.diagonal * steps / size)
        matrix = size * gram.matrix
        if jacobian.coefficients.size:
            images = dense(self.A @ scale_rows(jacobian.vectors, steps))
            matrix += np.dot(images * jacobian.coefficients, images.T)
        matrix.flat[:: self.rows + 1] += shift
        if gram.inverse is not None:
            move = gram.inverse @ rhs / size
            left = rhs - matrix @ move
            if norm(left) <= _STALE_INVERSE * norm(rhs):
                return move + gram.inverse @ left / size
            self._gram = gram._replace(inverse=None, uses=0)
        elif gram.uses >= _WORTH_INVERTING:
            self._gram = gram._replace(inverse=size * np.linalg.inv(matrix))
        return np.linalg.solve(matrix, rhs)

    def _updated_gram(self, weights: Array) -> _Gram:
        """Between Newton steps, and between warm starts, few columns enter or leave."""
        kept = self._gram
        if kept is not None:
            change = weights - kept.weights
            changed = np.flatnonzero(np.abs(change) > _SAME_WEIGHT * weights)
            if not changed.size:
                return kept._replace(uses=kept.uses + 1)
            # Starting afresh now and then stops rounding errors from adding up.
            updates = kept.updates + changed.size
            if updates < np.count_nonzero(weights) / 2 and not self.is_sparse:
                part = self._columns[changed]
                matrix = kept.matrix + np.dot(part.T * change[changed], part)
                return _Gram(weights, matrix, updates)
        part = self._weighted_columns(weights)
        return _Gram(weights, dense(part.T @ part))

    def factor(self, weights: Step, shift: Array, pattern: Pattern) -> Callable[[Array], Array]:
        """The pattern keeps its ordering from one call to the next."""
        pattern.cover([self._columns])
        return pattern.factor(shift, [self._columns], [np.broadcast_to(weights, self.A.shape[1])])

    def solve_plain(self, step: Step, softness: float, rhs: Array, tolerance: float) -> Array:
        """For J = I, with a factor that is kept while the steps keep their shape."""
        kept = self._plain
        size = None if kept is None else kept[0].size_of(step)
        if kept is None or size is None:
            metric, size = Metric(step), float(np.max(step))
            kept = self._plain = metric, self._plain_solver(metric.shape)
        return kept[1](softness / size, rhs, tolerance) / size

    def _plain_solver(self, shape: Step) -> Any:
        if self._small or (not self.is_sparse and self.A.shape[1] <= _DENSE_ROWS):
            return _Spectrum(self._weighted_columns(shape))
        return _Iterative(self, shape)


def _solve_on(part: Sparse, weights: Array, shift: Array, rhs: Array, tolerance: float) -> Array:
    """Conjugate gradients on just the columns that have weight."""
    transposed, inverse = part.T, np.reciprocal(squares_times(part, weights) + shift).__mul__

    def product(d: Array) -> Array:
        return part @ (weights * (transposed @ d)) + shift * d

    return conjugate_gradients(product, inverse, rhs, tolerance, _CG_STEPS)


class _Spectrum:
    """Solves with B' B + shift, for any shift; at zero, in the least squares sense."""

    def __init__(self, part: Sparse) -> None:
        columns, rows = part.shape
        values = np.zeros(1)
        if rows <= columns or sp.issparse(part):
            values, vectors = np.linalg.eigh(dense(part.T @ part))
        floor = _RANK_CUTOFF
        if values[0] <= _NEARLY_DEPENDENT * values[-1] and (
            not sp.issparse(part) or rows * columns < _MOST_SVD_ENTRIES
        ):
            # Squaring would hide the difference between dependent and nearly dependent rows.
            vectors, singular, _ = np.linalg.svd(dense(part).T, full_matrices=False)
            values, floor = singular**2, _SVD_RANK_CUTOFF
        kept = values > floor * values.max(initial=0.0)
        self._values, self._vectors = values[kept], vectors[:, kept]

    def __call__(self, shift: float, rhs: Array, tolerance: float) -> Array:
        along = rhs @ self._vectors
        solution = self._vectors @ (along / (self._values + shift))
        if shift and along.size < rhs.size:
            solution += (rhs - self._vectors @ along) / shift
        return solution


class _Iterative:
    """Solves with A S A' + shift by a sparse factor if one is cheap, or else iteratively."""

    def __init__(self, equations: NormalEquations, shape: Step) -> None:
        self._equations, self._shape = equations, shape
        self._diagonal = equations.diagonal(shape)
        self._pattern = Pattern(equations.rows)
        self._factor: tuple[float, Callable[[Array], Array]] | None = None

    def __call__(self, shift: float, rhs: Array, tolerance: float) -> Array:
        equations, nudged = self._equations, shift + _NUDGE * self._diagonal
        if equations.factorable:
            kept = self._factor
            if kept is None or abs(kept[0] - shift) > _SAME_SHIFT * shift:
                kept = self._factor = shift, equations.factor(self._shape, nudged, self._pattern)
            return kept[1](rhs)

        def product(d: Array) -> Array:
            return equations.A @ (self._shape * (equations.transposed @ d)) + nudged * d

        inverse = np.reciprocal(self._diagonal + shift).__mul__
        return conjugate_gradients(product, inverse, rhs, tolerance, _PLAIN_CG_STEPS)
