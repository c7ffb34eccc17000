"""A product U @ V' of two varying matrices, with its value and derivatives as BLAS calls."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dcmodel.linalg.arrays import Array, generic_vector
from dcmodel.model.forms import Form

_LEAST_ENTRIES = 5000  # in the expanded argument


@dataclass(frozen=True, eq=False)
class Grid:
    """Dot products of each row of U with each row of V. The rows have `depth` entries."""

    left: Form
    right: Form
    depth: int

    @staticmethod
    def of(arg: Form, width: int) -> Grid | None:
        """From the argument of the dot products, if its halves repeat in that pattern."""
        if arg.size < _LEAST_ENTRIES:
            return None
        depth = width // 2
        sample = arg(generic_vector(int(arg.linear.cols.max()) + 1)).reshape(-1, 2, depth)
        count = int((sample[:, 0] != sample[0, 0]).any(axis=1).argmax())
        if count < 2 or len(sample) % count:
            return None
        table = sample.reshape(-1, count, 2, depth)
        if (table[:, :, 0] != table[:, :1, 0]).any() or (table[:, :, 1] != table[:1, :, 1]).any():
            return None
        places = np.arange(arg.size).reshape(table.shape)
        whole = arg.merged()
        return Grid(whole.take(places[:, 0, 0].ravel()), whole.take(places[0, :, 1].ravel()), depth)

    def factors(self, z: Array) -> tuple[Array, Array]:
        return self.left(z).reshape(-1, self.depth), self.right(z).reshape(-1, self.depth)

    def _moves(self, direction: Array) -> tuple[Array, Array]:
        U, V = (form.linear.dot(direction) for form in (self.left, self.right))
        return U.reshape(-1, self.depth), V.reshape(-1, self.depth)

    def value(self, z: Array) -> Array:
        U, V = self.factors(z)
        return (U @ V.T).ravel()

    def pull_back(self, weights: Array, factors: tuple[Array, Array], out: Array) -> None:
        """Add the derivative of weights @ value."""
        U, V = factors
        table = weights.reshape(len(U), len(V))
        self.left.linear.add_transposed(out, (table @ V).ravel())
        self.right.linear.add_transposed(out, (table.T @ U).ravel())

    def add_squares(self, z: Array, weights: Array, out: Array) -> None:
        """Add the weighted squares of the value's slopes."""
        U, V = self.factors(z)
        table = weights.reshape(len(U), len(V))
        self.left.linear.add_squares(out, (table @ V**2).ravel())
        self.right.linear.add_squares(out, (table.T @ U**2).ravel())

    def tangent(self, z: Array, directions: Array) -> Array:
        """How the value moves along each column of `directions`."""
        U, V = self.factors(z)
        moves = (self._moves(direction) for direction in directions.T)
        return np.stack([(dU @ V.T + U @ dV.T).ravel() for dU, dV in moves], axis=1)

    def add_hessians(
        self, z: Array, directions: Array, weights: Array, changes: Array, out: Array
    ) -> None:
        """Add how `pull_back` moves along each direction, as its weights move by `changes`."""
        factors = self.factors(z)
        for direction, change, column in zip(directions.T, changes.T, out.T, strict=True):
            self.pull_back(change, factors, column)
            self.pull_back(weights, self._moves(direction), column)
