"""Kinks that the methods step over: those of the terms that are subtracted."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from dcmodel.functions.arrays import Array, generic_vector, largest, rms
from dcmodel.functions.model import Model
from dcmodel.structure.decomposition import Decomposition

_TIE = 1e-6
_PROBE = 1e-4


def subtracted_entries(model: Model) -> Array:
    """A mask of the entries of z whose growth may lower the objective."""
    raises, lowers = model.weights > 0, model.weights < 0
    for node in reversed(model.graph.nodes):
        if node.arg.level:
            rows, cols, values = node.arg.linear.triples()
            output, used = node.start + rows // node.width, values != 0
            trend = node.directions[rows % node.width] * values
            along, against = used & (trend >= 0), used & (trend <= 0)
            up, down = raises[output], lowers[output]
            raises[cols[(up & along) | (down & against)]] = True
            lowers[cols[(up & against) | (down & along)]] = True
    return lowers


class Ties:
    """The subtracted kernel rows that are at a kink at x, and the slopes they allow g."""

    def __init__(self, problem: Decomposition, x: Array) -> None:
        self._problem, self._x = problem, x
        self._rows: list[tuple[int, int, float]] = []  # node, row, tolerance
        model = problem.model
        lowers = subtracted_entries(model)
        suspects = [
            (index, node)
            for index, node in enumerate(model.graph.nodes)
            if not node.kernel.smooth and lowers[node.outputs].any()
        ]
        if not suspects:
            return
        self._point = model.graph.at(x)
        self._size = max(problem.size_of(x), 1e-2 * problem.length)
        sizes = np.abs(self._point.z) + rms(self._point.z[problem.n :])
        sizes[: problem.n] = self._size * problem.units
        for index, node in suspects:
            spread = np.sqrt(node.arg.linear.row_squares(sizes**2)).reshape(-1, node.width)
            tolerance = _TIE * spread.max(axis=1)
            tied = node.kernel.at_kink(self._point.args[index], tolerance) & lowers[node.outputs]
            self._rows += [(index, row, tolerance[row]) for row in np.flatnonzero(tied)]

    def __bool__(self) -> bool:
        return bool(self._rows)

    @cached_property
    def _pieces(self) -> list[list[Array] | None]:
        nodes = self._problem.model.graph.nodes
        return [
            nodes[index].kernel.pieces(self._point.args[index][row], tolerance)
            for index, row, tolerance in self._rows[:64]
        ]

    def can_list(self, most: int) -> bool:
        """Whether `slopes(most)` gives the gradient of every active piece."""
        if self._problem.composite.any() or len(self._rows) > len(self._pieces):
            return False
        return math.prod(len(pieces) if pieces else most + 1 for pieces in self._pieces) <= most

    def slopes(self, most: int) -> Iterator[Array]:
        """Subgradients of g: of every piece if there are few, and otherwise of a sample."""
        if self.can_list(most):
            for choice in itertools.product(*(pieces or () for pieces in self._pieces)):
                yield self._slope(dict(enumerate(choice)))
            return
        graph = self._problem.model.graph
        for direction in self._directions():
            near = graph.at(self._x + _PROBE * self._size * direction / largest(direction))
            tied = enumerate(self._rows)
            yield self._slope({i: near.kernel_gradient(node)[row] for i, (node, row, _) in tied})
        flips = ({i: piece} for i, pieces in enumerate(self._pieces) for piece in pieces or ())
        yield from map(self._slope, itertools.islice(flips, most // 2))

    def _directions(self) -> Iterator[Array]:
        units = self._problem.units
        downhill = -units * self._problem.f.gradient(self._x)
        if downhill.any() and np.isfinite(downhill).all():
            yield units * downhill
            yield units * downhill * (np.arange(units.size) == np.abs(downhill).argmax())
        yield units * generic_vector(units.size)
        yield -units * generic_vector(units.size)

    def _slope(self, choices: dict[int, Array]) -> Array:
        gradients: dict[int, Array] = {}
        for tie, piece in choices.items():
            index, row, _ = self._rows[tie]
            if index not in gradients:
                gradients[index] = self._point.kernel_gradient(index).copy()
            gradients[index][row] = piece
        weights = -self._problem.model.weights * self._problem.concave
        return self._point.choosing(gradients).gradient(weights)
