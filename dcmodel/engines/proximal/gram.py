"""Dense least squares on a working set, through a single-precision Gram matrix."""

from __future__ import annotations

import numpy as np

from dcmodel.engines.proximal.pivoting import bordered, invert
from dcmodel.kernels.elementwise import Square
from dcmodel.limits import MAX_DENSE_BYTES
from dcmodel.linalg.arrays import Array
from dcmodel.linalg.maps import Block
from dcmodel.model.graph import Function, Node

_IDLE = 0.15  # the share of unwanted variables that is put up with
_ROWS_AT_ONCE = 128  # so that transposing stays in cache
# Relative to the diagonal. It keeps an inverse within single precision, whatever the rank.
_DAMPING = 1e-3
_LEAST_DIAGONAL = 1e-12  # that damping is based on, as a share of the largest
_MOST_VARIABLES_PER_ROW = 4
_BYTES_PER_ENTRY = 32  # of the Gram matrix, with its working copies


def least_squares_node(f: Function) -> Node | None:
    """The dense sum of squares that makes up most of the work of a quadratic f, if there is one."""
    for node in f.graph.nodes if f.is_quadratic else ():
        linear = node.arg.linear
        dense = isinstance(linear, Block) and linear.matrix.is_dense and linear.distinct
        if dense and isinstance(node.kernel, Square) and 2 * linear.entries > f.work:
            return node
    return None


class Gram:
    """The Hessian of a weighted sum of squares on `variables`, grown and pruned in place."""

    def __init__(self, block: Block, weights: Array, n: int) -> None:
        self._block, self._weights = block, weights
        self._column_of = np.full(n, -1)
        self._column_of[block.cols] = np.arange(block.cols.size)
        # Entries near one keep single precision clear of overflow and underflow.
        self._size = float(np.sqrt(block.matrix.column_squares.max())) or 1.0
        self.scale = 2 * (block.factor * self._size) ** 2 * float(weights.max())
        self._roots = np.sqrt(weights / weights.max())[:, None] / self._size
        self.variables = np.zeros(0, dtype=int)
        # Both have room to spare, since touching fresh memory costs more than the arithmetic.
        self._columns = np.zeros((0, block.rows), dtype=np.float32)
        self._products = np.zeros((0, 0), dtype=np.float32)
        self._inverse: Array | None = None  # for the variables that were there when it was made
        self._intact = True  # Ctrl-C can cut an update short

    @property
    def matrix(self) -> Array:
        return self._products[: self.variables.size, : self.variables.size]

    def describes(self, block: Block, weights: Array) -> bool:
        mine = self._block
        same_map = self._intact and block.matrix is mine.matrix and block.factor == mine.factor
        return (
            same_map and np.array_equal(block.cols, mine.cols) and (weights == self._weights).all()
        )

    def pays_for(self, count: int) -> bool:
        return (
            count <= _MOST_VARIABLES_PER_ROW * self._block.rows
            and _BYTES_PER_ENTRY * count**2 <= MAX_DENSE_BYTES
        )

    def cover(self, wanted: Array, exactly: bool) -> None:
        """Hold the masked variables. Unless `exactly`, a few more may stay, to keep an inverse."""
        idle = ~wanted[self.variables]
        missing = wanted.copy()
        missing[self.variables] = False
        spare = 0 if exactly or self._inverse is None else _IDLE * idle.size
        self._intact = False
        if np.count_nonzero(idle) + np.count_nonzero(missing) > spare:
            self._inverse = None
            self._drop(idle)
        if missing.any():
            self._add(np.flatnonzero(missing))
        self._intact = True

    def inverse(self, extra: Array | None) -> Array:
        """The inverse of `matrix`, slightly damped, and with `extra` added."""
        if extra is not None:
            return invert(_damped(self.matrix + extra.astype(np.float32)))
        known, self._inverse = self._inverse, None
        if known is not None and (old := len(known)) < self.variables.size:
            try:
                known = bordered(known, self.matrix[:old, old:], _damped(self.matrix[old:, old:]))
            except np.linalg.LinAlgError:
                known = None
        self._inverse = invert(_damped(self.matrix)) if known is None else known
        return self._inverse

    def _drop(self, idle: Array) -> None:
        """Move the last variables into the places of idle ones."""
        count, matrix, variables = int(np.count_nonzero(~idle)), self.matrix, self.variables.copy()
        holes, last = np.flatnonzero(idle[:count]), count + np.flatnonzero(~idle[count:])
        variables[holes], self._columns[holes] = variables[last], self._columns[last]
        rows = matrix[last]
        rows[:, holes] = rows[:, last]
        matrix[holes, :count], matrix[:count, holes] = rows[:, :count], rows[:, :count].T
        self.variables = variables[:count]

    def _add(self, new: Array) -> None:
        old, total = self.variables.size, self.variables.size + new.size
        if total > len(self._products):
            room, columns, matrix = 2 * total, self._columns[:old], self.matrix
            self._columns = np.empty((room, self._block.rows), dtype=np.float32)
            self._products = np.empty((room, room), dtype=np.float32)
            self._columns[:old], self._products[:old, :old] = columns, matrix
        self.variables = np.concatenate([self.variables, new])
        where, added, matrix = self._column_of[new], self._columns[old:total], self.matrix
        for start in range(0, self._block.rows, _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            taken = self._block.matrix.array[rows].take(where, axis=1)
            added[:, rows] = (taken * self._roots[rows]).T
        added[where < 0] = 0.0
        np.matmul(added, self._columns[:old].T, out=matrix[old:, :old])
        np.matmul(added, added.T, out=matrix[old:, old:])  # NumPy forms only half of this
        matrix[:old, old:] = matrix[old:, :old].T


def _damped(matrix: Array) -> Array:
    damped, diagonal = matrix.copy(), matrix.diagonal()
    damped.flat[:: len(damped) + 1] += _DAMPING * np.maximum(
        diagonal, _LEAST_DIAGONAL * diagonal.max()
    )
    return damped


class GramModel:
    """A quadratic f near a point where its gradient is known in double precision.

    Each evaluation multiplies only the move since the last one, so single precision errs in
    proportion to the steps, not to x.
    """

    is_quadratic = True

    def __init__(self, gram: Gram, rest: Function, x: Array, gradient: Array) -> None:
        self._gram, self._matrix, self.scale = gram, gram.matrix, np.float64(gram.scale)
        self._rest = rest if rest.graph.nodes else None
        self._x, self._value, self._gradient = x, 0.0, gradient
        self.work, self.has_more_curvature = gram.matrix.size, self._rest is not None

    def __call__(self, x: Array) -> float:
        return self.value_and_gradient(x)[0]

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        if x is not self._x:
            move = x - self._x
            change = self._times(move)
            self._value += self._gradient @ move + change @ move / 2
            self._x, self._gradient = x, self._gradient + change
        return self._value, self._gradient

    def inverse(self) -> Array:
        """`scale` times the inverse of a matrix a little above the Hessian."""
        if self._rest is None:
            return self._gram.inverse(None)
        rest = self._rest.hessian_product(self._x, np.eye(self._x.size))
        return self._gram.inverse(rest / self.scale)

    def _times(self, v: Array) -> Array:
        product = self.scale * (self._matrix @ v.astype(np.float32))
        if self._rest is not None:
            product += self._rest.hessian_product(self._x, v.reshape(len(v), -1)).reshape(v.shape)
        return product

    def hessian_product(self, x: Array, directions: Array) -> Array:
        return (
            self._times(directions[:, 0])[:, None]
            if directions.shape[1] == 1
            else self._times(directions)
        )
