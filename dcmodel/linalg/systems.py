"""Solving with diag(d) + the sum of K' W K, in whichever way the structure makes cheapest."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from dcmodel.linalg.arrays import Array, Sparse, dense, largest, norm, scale_rows
from dcmodel.linalg.factors import dense_solver, narrow_order
from dcmodel.linalg.implicit import LARGE, Recurrences, selection
from dcmodel.linalg.maps import Block, Linear, Pick, as_matrix, is_plain
from dcmodel.linalg.patterns import Pattern

_ALWAYS_DENSE, _MOST_DENSE = 130, 4000  # unknowns
_LONG_ROW = 5.0  # times the root of the unknowns; the square of such a row would fill the matrix
_NARROW = 4.0  # times that root: a mean bandwidth at which a sparse factor stays small
_MOST_BORDER_ENTRIES = 5e7
_MOST_PAIRS = 400  # of entries in a row, per unknown, that a kept pattern may list
_ROUNDING = 1e-14
_UNROLLED_COST = 3000  # per unknown
_CG_STEPS, _CG_GAIN = 50, 0.03  # from a good guess, each solve cuts the residual to this share
# Multiplications that take as long as one on a vector: in BLAS products, and in sparse factors.
_PRODUCT_SPEED, _FILL_PER_ROOT = 20.0, 0.15

# It takes the right side, and a guess that only an iterative one uses.
Solver = Callable[[Array, Array], Array]


class Map:
    """A linear map of x, with its matrix in the forms that factorisations want."""

    def __init__(self, linear: Linear, n: int) -> None:
        self.linear, self.n = linear, n
        self.is_implicit = (
            isinstance(linear, Block) and linear.entries > LARGE and linear.matrix.saves_memory
        )
        self.last_gram: tuple[Array, Array] | None = None  # with its weights
        self.hidden = linear.matrix.hidden if isinstance(linear, Block) else 0

    @cached_property
    def unrolled(self) -> tuple[Sparse, Sparse] | None:
        """K and E, such that the map is K @ [x, s] for the s with E @ [x, s] = 0."""
        linear, width = self.linear, self.n + self.hidden
        if not (self.hidden and isinstance(linear, Block)):
            return (
                None if self.is_implicit else (sp.csr_array(self.matrix), sp.csr_array((0, width)))
            )
        recurrences = Recurrences(self.n, width)
        rows = linear.matrix.unrolled(selection(linear.cols, width, linear.factor), recurrences)
        return rows, sp.vstack(recurrences.rows)

    @cached_property
    def matrix(self) -> Sparse:
        linear = self.linear
        matrix = linear.matrix.array if is_plain(linear, self.n) else as_matrix(linear, self.n)
        if isinstance(matrix, np.ndarray):
            mostly_zero = self.n > _ALWAYS_DENSE and 10 * np.count_nonzero(matrix) < matrix.size
            return sp.csr_array(matrix) if mostly_zero else matrix
        return matrix.tocsr()

    @cached_property
    def long_rows(self) -> Array:
        """A mask."""
        if isinstance(self.matrix, np.ndarray):
            return np.ones(len(self.matrix), dtype=bool)
        return np.diff(self.matrix.indptr) > _LONG_ROW * math.sqrt(self.n)

    @cached_property
    def short(self) -> Sparse:
        """The matrix without its long rows."""
        rows = self.matrix[~self.long_rows] if self.long_rows.any() else self.matrix
        if not rows.has_canonical_format:
            rows = rows.copy()
            rows.sum_duplicates()
        return rows


class Part(NamedTuple):
    """K' W K. W is a vector for a diagonal, or a whole matrix."""

    map: Map
    weights: Sparse

    def times(self, x: Array, out: Array) -> None:
        """Add its product with x."""
        moves = self.map.linear.dot(x)
        forces = self.weights * moves if self.weights.ndim == 1 else self.weights @ moves
        self.map.linear.add_transposed(out, forces)

    def add_diagonal(self, out: Array) -> None:
        """Add about its diagonal."""
        weights = self.weights if self.weights.ndim == 1 else self.weights.diagonal()
        self.map.linear.add_squares(out, weights)

    @property
    def is_diagonal(self) -> bool:
        return isinstance(self.map.linear, Pick) and self.weights.ndim == 1

    def dense_gram(self) -> Array:
        """A penalty usually changes by one factor for the whole map, so the last one is kept."""
        known, weights = self.map.last_gram, self.weights
        if known is not None and (total := known[0].sum()):
            factor = weights.sum() / total
            if largest(weights - factor * known[0]) <= _ROUNDING * largest(weights):
                return factor * known[1]
        self.map.last_gram = weights.copy(), dense(self.gram())
        return self.map.last_gram[1]

    def gram(self, rows: Array | None = None) -> Sparse:
        """Its matrix, or for a diagonal W, that of the masked rows."""
        K, W = self.map.matrix, self.weights
        if W.ndim > 1:
            return K.T @ (W @ K)
        used = W != 0 if rows is None else rows & (W != 0)
        if not used.all():
            K, W = K[used], W[used]
        if isinstance(K, np.ndarray) and (W > 0).all():
            root = scale_rows(K, np.sqrt(W))
            return root.T @ root  # NumPy forms only half of this
        return K.T @ scale_rows(K, W)


class System:
    """The fixed parts of a family of matrices. What is learnt about their structure is kept."""

    def __init__(self, n: int, fixed: Sequence[Part], like: System | None = None) -> None:
        self.n, self.fixed = n, [part for part in fixed if not part.is_diagonal]
        self.own_diagonal = np.zeros(n)
        for part in fixed:
            if part.is_diagonal:
                part.add_diagonal(self.own_diagonal)
        self._is_narrow: bool | None = like._is_narrow if like else None
        self._pattern: Pattern | None = like._pattern if like else None
        self.cost = 0.0  # of the latest factorisation, in multiplications on vectors

    def times(self, x: Array) -> Array:
        product = self.own_diagonal * x
        for part in self.fixed:
            part.times(x, product)
        return product

    @cached_property
    def diagonal(self) -> Array:
        whole = self.own_diagonal.copy()
        for part in self.fixed:
            part.add_diagonal(whole)
        return whole

    @cached_property
    def _fixed_dense(self) -> Array:
        return sum((dense(part.gram()) for part in self.fixed), np.zeros((self.n, self.n)))

    def solver(self, diagonal: Array, parts: Sequence[Part], often: bool) -> Solver:
        """For the fixed parts with these. `often` says that it will be used many times.

        It may spoil the solvers from earlier calls.
        """
        diagonal = diagonal + self.own_diagonal
        for part in parts:
            if part.is_diagonal:
                part.add_diagonal(diagonal)
        added = [part for part in parts if not part.is_diagonal]
        every, self.cost = [*self.fixed, *added], 0.0
        if not every:
            return lambda rhs, _: rhs / diagonal
        if any(part.map.hidden for part in every) and all(part.map.unrolled for part in every):
            self.cost = _UNROLLED_COST * self.n
            return _unrolled(diagonal, every)
        if any(part.map.is_implicit for part in every):
            return iterative_solver(diagonal, every, often)
        if self.n > _ALWAYS_DENSE and (bordered := self._bordered(diagonal, every, often)):
            return bordered
        if self.n > _MOST_DENSE:
            return iterative_solver(diagonal, every, often)
        whole = self._fixed_dense + np.diag(diagonal)
        for part in added:
            whole += part.dense_gram()
            self.cost += part.map.linear.entries * self.n / _PRODUCT_SPEED / 2
        self.cost += self.n**3 / _PRODUCT_SPEED
        solve = dense_solver(whole, often)
        return lambda rhs, _: solve(rhs)

    def _bordered(self, diagonal: Array, parts: Sequence[Part], often: bool) -> Solver | None:
        """A sparse factor, with Woodbury's formula for long rows; None if they would not pay."""
        whole = [part.weights for part in parts if part.weights.ndim > 1]
        if any(isinstance(weights, np.ndarray) for weights in whole):
            return None
        long = [(p, p.map.long_rows & (p.weights != 0)) for p in parts if p.weights.ndim == 1]
        count = sum(int(rows.sum()) for _, rows in long)
        if count > min(0.6 * self.n, _MOST_DENSE) or count * self.n > _MOST_BORDER_ENTRIES:
            return None
        short = [part for part in parts if not part.map.long_rows.all()]
        base = self._sparse_solver(diagonal, short) if short else lambda rhs: rhs / diagonal
        if base is None or not count:
            return base and (lambda rhs, _: base(rhs))
        border = np.vstack(
            [
                dense(p.map.matrix if rows.all() else p.map.matrix[rows])
                for p, rows in long
                if rows.any()
            ]
        )
        weights = np.concatenate([part.weights[rows] for part, rows in long])
        solved = np.array([base(row) for row in border]) if short else border / diagonal
        core = dense_solver(solved @ border.T + np.diag(1 / weights), often)
        self.cost += count**2 * (self.n + count) / _PRODUCT_SPEED
        return lambda rhs, _: base(rhs - core(solved @ rhs) @ border)

    def _sparse_solver(
        self, diagonal: Array, parts: Sequence[Part]
    ) -> Callable[[Array], Array] | None:
        """For the parts' short rows."""
        root, matrices = math.sqrt(self.n), [part.map.short for part in parts]
        pairs = sum(np.square(np.diff(matrix.indptr), dtype=float).sum() for matrix in matrices)
        if self._is_narrow is False:
            return None
        if pairs > _MOST_PAIRS * self.n or any(part.weights.ndim > 1 for part in parts):
            grams = (part.gram(~part.map.long_rows) for part in parts)
            whole = sp.csc_array(sum(grams, sp.diags_array(diagonal)))
            factor = partial(_factor, whole)
        else:
            self._pattern = self._pattern or Pattern(self.n)
            self._pattern.cover(matrices)
            weights = [part.weights[~part.map.long_rows] for part in parts]
            whole = self._pattern.upper
            factor = partial(self._pattern.factor, diagonal, matrices, weights)
        if self._is_narrow is None:
            self._is_narrow = narrow_order(whole + whole.T)[1] <= _NARROW * root * self.n
        self.cost += whole.nnz * max(_FILL_PER_ROOT * root, 1.0) * _PRODUCT_SPEED
        return factor() if self._is_narrow else None


def _factor(matrix: Sparse) -> Callable[[Array], Array]:
    try:
        return qdldl.Solver(matrix).solve
    except (RuntimeError, ValueError):
        raise np.linalg.LinAlgError from None


def _unrolled(diagonal: Array, parts: Sequence[Part]) -> Solver:
    """Running sums become unknowns of their own, tied to x by sparse equations."""
    n, width = diagonal.size, diagonal.size + sum(part.map.hidden for part in parts)
    whole, ties, first = sp.diags_array(np.pad(diagonal, (0, width - n))), [], n
    for part in parts:
        assert part.map.unrolled is not None
        spread = selection(np.r_[:n, first : first + part.map.hidden], width)
        K, E = (each @ spread for each in part.map.unrolled)
        W = sp.diags_array(part.weights) if part.weights.ndim == 1 else sp.csr_array(part.weights)
        whole, first = whole + K.T @ W @ K, first + part.map.hidden
        ties.append(E)
    tied = sp.vstack(ties) * np.median(diagonal)
    try:
        solve = splu(sp.block_array([[whole, tied.T], [tied, None]], format="csc")).solve
    except RuntimeError:
        raise np.linalg.LinAlgError from None
    return lambda rhs, _: solve(np.concatenate([rhs, np.zeros(2 * (width - n))]))[:n]


def iterative_solver(diagonal: Array, parts: Sequence[Part], often: bool) -> Solver:
    """Conjugate gradients. A solver that is used once has no guess, and must get further."""
    scaling = diagonal.copy()
    for part in parts:
        part.add_diagonal(scaling)
    scaling = np.abs(scaling)

    def times(x: Array) -> Array:
        product = diagonal * x
        for part in parts:
            part.times(x, product)
        return product

    def solve(rhs: Array, x: Array) -> Array:
        residual = rhs - times(x)
        goal, direction = _CG_GAIN ** (1 if often else 2) * norm(residual), residual / scaling
        squares = residual @ direction
        for _ in range(_CG_STEPS):
            if norm(residual) <= goal:
                break
            product = times(direction)
            length = squares / (direction @ product)
            x, residual = x + length * direction, residual - length * product
            squares, before = residual @ (residual / scaling), squares
            direction = residual / scaling + squares / before * direction
        return x

    return solve
