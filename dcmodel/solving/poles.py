"""Whether a run has ended at a pole, where the objective falls without limit.

A pole's forces dwarf all others, so relative measures of stationarity pass there, or steps stall.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dcmodel.functions.arrays import EPSILON, Array
from dcmodel.functions.forms import Form
from dcmodel.functions.graph import Point
from dcmodel.functions.model import Model
from dcmodel.functions.multivariate import Quotient
from dcmodel.functions.sizes import Sizes, variable_sizes
from dcmodel.functions.violation import violations

_MOST_TRIED, _MOST_KEPT = 5, 20
# A logarithm gains alike from each tenfold approach, and anything bounded gains less and less.
_APPROACH, _UNDIMINISHED = (1.0, 0.1, 0.01), 0.95


def falls_into_pole(model: Model, x: Array, tol: float) -> bool:
    """Whether x is next to a pole that pulls it in, and that no constraint keeps it from."""
    if not (gaps := list(_gaps(model))):
        return False
    point, near = model.graph.at(x), max(tol / 10, 1e-8)
    sizes = Sizes(model, point, variable_sizes(model, x, floor=1.0))
    for form, sides in gaps:
        close = np.flatnonzero(np.abs(form(point.z)) < near * sizes.of(form))
        if not close.size:
            continue
        chosen = [form.take(row[None]) for row in _most_pulled(model, point, form, close)]
        directions = _directions(point, chosen, sizes.x)
        for gap, direction in zip(chosen[:_MOST_TRIED], directions, strict=False):
            if any(_plunges(model, point, gap, side, direction, near) for side in sides):
                return True
    return False


def _most_pulled(model: Model, point: Point, form: Form, rows: Array) -> Array:
    if rows.size <= 1:
        return rows
    force = np.pad(point.gradient(model.weights), (0, model.graph.size - model.n))
    pulls = np.nan_to_num(np.abs(form.linear.dot(force) * form(point.z)))[rows]
    return rows[np.argsort(-pulls)[:_MOST_KEPT]]


def _directions(point: Point, gaps: list[Form], sizes: Array) -> Array:
    """For each gap, a move that adds one to it and keeps the others, and so stays in domains."""
    normals = np.zeros((len(gaps), sizes.size))
    for normal, gap in zip(normals, gaps, strict=True):
        weights = np.zeros(point.z.size)
        gap.linear.add_transposed(weights, np.ones(1))
        normal[:] = point.gradient(weights) * sizes
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    moves = np.linalg.pinv(np.nan_to_num(normals / lengths)).T
    return sizes * moves / (moves * normals).sum(axis=1, keepdims=True)


def _gaps(model: Model) -> Iterator[tuple[Form, tuple[int, ...]]]:
    """Forms whose zeros may be poles, each with the signs that it may have."""
    rows = model.inequalities
    if rows.domain.any():
        yield rows.form.take(np.flatnonzero(rows.domain)), (-1,)
    for node in model.graph.nodes:
        if isinstance(node.kernel, Quotient):
            yield node.arg.take(np.arange(1, node.arg.size, 2)), (1, -1)


def _terms(form: Form, point: Point) -> Array:
    """The size of what each row adds up. With no floor, a tiny bound is still a bound."""
    return np.sqrt(form.linear.row_squares(point.z**2)) + np.abs(form.offset)


def _plunges(
    model: Model, point: Point, gap: Form, side: int, direction: Array, near: float
) -> bool:
    now = gap(point.z)[0]
    clear = max(abs(now), 1e5 * EPSILON * _terms(gap, point)[0])  # of rounding error
    moves = np.outer(side * clear * np.array(_APPROACH) - now, direction)
    if not (clear and np.isfinite(moves).all()):
        return False
    path = [model.graph.at(point.x + move) for move in moves]
    terms = np.r_[_terms(model.inequalities.form, point), _terms(model.equalities.form, point)]
    if (violations(model, path[-1]) > violations(model, point) + near * terms).any():
        return False
    outer, middle, inner = (float(model.weights @ each.z) for each in path)
    gain = outer - middle
    return gain > 1e-9 * abs(outer) and middle - inner >= _UNDIMINISHED * gain
