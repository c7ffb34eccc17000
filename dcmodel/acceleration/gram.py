"""Dense least squares on a working set, through a single-precision Gram matrix."""

from __future__ import annotations

import numpy as np

from dcmodel.functions.arrays import Array
from dcmodel.functions.elementwise import Square
from dcmodel.functions.graph import Function, Node
from dcmodel.functions.linear import Block
from dcmodel.limits import MAX_DENSE_BYTES

# Idle columns stay in the Gram matrix up to this share, since dropping them means copying it.
_IDLE = 0.15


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
        self._columns = np.zeros((0, block.rows), dtype=np.float32)
        self.matrix = np.zeros((0, 0), dtype=np.float32)

    def describes(self, block: Block, weights: Array) -> bool:
        mine = self._block
        same_map = block.matrix is mine.matrix and block.factor == mine.factor
        return (
            same_map and np.array_equal(block.cols, mine.cols) and (weights == self._weights).all()
        )

    def pays_for(self, count: int) -> bool:
        return count <= 4 * self._block.rows and 16 * count**2 <= MAX_DENSE_BYTES

    def cover(self, wanted: Array, exactly: bool) -> None:
        """Make `variables` hold the masked ones, and unless `exactly`, perhaps a few more."""
        still = wanted[self.variables]
        if np.count_nonzero(~still) > (0 if exactly else _IDLE * still.size):
            kept = np.flatnonzero(still)
            self.variables, self._columns = self.variables[kept], self._columns[kept]
            self.matrix = self.matrix[kept].take(kept, axis=1)
        missing = wanted.copy()
        missing[self.variables] = False
        if missing.any():
            self._add(np.flatnonzero(missing))

    def _add(self, new: Array) -> None:
        old, total = self.variables.size, self.variables.size + new.size
        where = self._column_of[new]
        taken = self._block.matrix.array.take(where, axis=1)
        columns = np.empty((total, self._block.rows), dtype=np.float32)
        columns[:old] = self._columns
        np.multiply(taken, self._roots, out=columns[old:].T, casting="same_kind")
        columns[old:][where < 0] = 0.0
        matrix = np.empty((total, total), dtype=np.float32)
        matrix[:old, :old] = self.matrix
        np.matmul(columns[old:], columns.T, out=matrix[old:])
        matrix[:old, old:] = matrix[old:, :old].T
        self.variables, self._columns, self.matrix = np.r_[self.variables, new], columns, matrix


class GramModel:
    """A quadratic f near a point where its gradient is known in double precision.

    Each evaluation multiplies only the move since the last one, so single precision errs in
    proportion to the steps, not to x.
    """

    is_quadratic = True

    def __init__(self, gram: Gram, rest: Function, x: Array, gradient: Array) -> None:
        self._matrix, self._scale = gram.matrix, np.float64(gram.scale)
        self._rest = rest if rest.graph.nodes else None
        self._x, self._value, self._gradient = x, 0.0, gradient
        self.work = gram.matrix.size

    def __call__(self, x: Array) -> float:
        return self.value_and_gradient(x)[0]

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        if x is not self._x:
            move = x - self._x
            change = self._times(move)
            self._value += self._gradient @ move + change @ move / 2
            self._x, self._gradient = x, self._gradient + change
        return self._value, self._gradient

    def _times(self, v: Array) -> Array:
        product = self._scale * (self._matrix @ v.astype(np.float32))
        if self._rest is not None:
            product += self._rest.hessian_product(self._x, v.reshape(len(v), -1)).reshape(v.shape)
        return product

    def hessian_product(self, x: Array, directions: Array) -> Array:
        return (
            self._times(directions[:, 0])[:, None]
            if directions.shape[1] == 1
            else self._times(directions)
        )
