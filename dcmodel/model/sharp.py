"""Penalties that flatten far below the size of their argument, such as log(|x| + 1e-9).

Their halves, |u| and a remainder, are huge and all but cancel. Kept apart, they would set the
scale of the objective, and hide every other term from a solver and from the certificate.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from dcmodel.kernels.elementwise import Abs
from dcmodel.kernels.remainders import Remainder
from dcmodel.linalg.arrays import Array, generic_vector
from dcmodel.model.forms import Form
from dcmodel.model.graph import Graph, Node, Point

_SHARP = 1e-3
_MOST_ROWS = 50
_CANCELLED = 1e-14  # what is left of a weight, as a share of it
_SAME_ARGUMENT = 1e-13  # the relative difference at a generic point
_partners: WeakKeyDictionary[Node, Array] = WeakKeyDictionary()


class SharpPenalty(NamedTuple):
    """The rows of one remainder's node; `weights` is zero in those that are not sharp."""

    node: Node
    u: Array
    spans: Array
    weights: Array
    partners: Array  # the entry of z that is |u|, or -1 where |u| was lowered as u or -u
    signs: Array  # of u, in that case

    def add_absolute(self, target: Array, amounts: Array) -> None:
        """Add the weights on z that stand for amounts @ |u|."""
        paired = self.partners >= 0
        np.add.at(target, self.partners[paired], amounts[paired])
        if not paired.all():
            self.node.arg.linear.add_transposed(target, amounts * self.signs * ~paired)

    def value(self, size: Array) -> Array:
        return self.weights * (size - self.node.kernel.value(size[:, None]))

    def slopes(self) -> Array:
        """Of each penalty, as a function of |u|."""
        return self.weights * (1 - self.node.kernel.gradient(np.abs(self.u)[:, None])[:, 0])


def without_sharp(
    weights: Array, point: Point, spans: list[Array]
) -> tuple[Array, list[SharpPenalty]]:
    """The weights less both halves of each sharp penalty, and those penalties."""
    rest, found = weights, []
    for node, u, span in zip(point.graph.nodes, point.args, spans, strict=True):
        if not isinstance(node.kernel, Remainder):
            continue
        sharp = (node.kernel.length < _SHARP * span[:, 0]) & (weights[node.outputs] < 0)
        if sharp.any():
            own, partners = -weights[node.outputs] * sharp, _absolute_values(point.graph, node)
            signs = np.sign(np.where(u[:, 0] != 0, u[:, 0], node.arg.linear.dot(weights)))
            found.append(SharpPenalty(node, u[:, 0], span[:, 0], own, partners, signs))
            rest = rest.copy()
            rest[node.outputs] += own
            found[-1].add_absolute(rest, -own)
    if found:
        rest[np.abs(rest) <= _CANCELLED * np.abs(weights)] = 0.0
    return rest, found


def penalised_rows(form: Form, graph: Graph) -> Iterator[tuple[int, Array]]:
    """The first rows that hold a penalty, each with its weights on z."""
    nodes = [node for node in graph.nodes if isinstance(node.kernel, Remainder)]
    if not (nodes and form.level):
        return
    marks = np.zeros(graph.size)
    for node in nodes:
        marks[node.outputs] = 1.0
    for row in np.flatnonzero(form.linear.row_squares(marks))[:_MOST_ROWS]:
        yield int(row), form.row_weights(row, graph.size)


def _absolute_values(graph: Graph, node: Node) -> Array:
    if node not in _partners:
        probe = generic_vector(graph.size)
        absolutes = [other for other in graph.nodes if isinstance(other.kernel, Abs)]
        values = np.abs(np.concatenate([[np.inf], *(other.arg(probe) for other in absolutes)]))
        places = np.concatenate([[-1], *(o.start + np.arange(o.rows) for o in absolutes)])
        wanted, order = np.abs(node.arg(probe)), np.argsort(values)
        nearest = order[np.searchsorted(values[order], wanted * (1 - _SAME_ARGUMENT))]
        _partners[node] = np.where(
            values[nearest] <= wanted * (1 + _SAME_ARGUMENT), places[nearest], -1
        )
    return _partners[node]
