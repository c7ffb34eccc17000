"""Whether a run has ended at a pole, where the objective falls without limit.

A pole's slopes dwarf all others, so relative measures of stationarity pass there, or steps stall.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dcmodel.kernels.multivariate import Quotient
from dcmodel.linalg.arrays import EPSILON, Array, norm
from dcmodel.model.forms import Form
from dcmodel.model.graph import Point
from dcmodel.model.model import Model
from dcmodel.model.sizes import Sizes, variable_sizes
from dcmodel.model.violation import violations

_MOST_TRIED, _MOST_HELD, _ROUNDS = 5, 200, 4
# A logarithm gains alike from each like approach, and anything bounded gains less and less.
# With fewer points, rounding in other steep terms can pass for that.
_APPROACH, _UNDIMINISHED = np.geomspace(1.0, 0.01, 5), 0.975
_NEAR_PER_TOL, _ALWAYS_NEAR = 0.1, 1e-8  # relative distances at which a pole is suspected
# In rounding errors: how far off an approach begins, and how far it may break a row.
_FIRST_DISTANCE, _ALLOWED_VIOLATION = 1e5, 100
_DEPENDENT = 1e-8  # a singular value of the rows in the way
_ALIGNED = 0.5  # a cosine
_LEAST_GAIN = 1e-9  # relative to the objective


def falls_into_pole(model: Model, x: Array, tol: float) -> bool:
    """Whether x is next to a pole that attracts it, and that no constraint keeps it from."""
    if not (gaps := list(_gaps(model))):
        return False
    point, near = model.graph.at(x), max(_NEAR_PER_TOL * tol, _ALWAYS_NEAR)
    sizes = Sizes(model, point, variable_sizes(model, x, floor=1.0))
    for form, sides in gaps:
        close = np.flatnonzero(np.abs(form(point.z)) < near * sizes.of(form))
        for row in _steepest(model, point, form, close):
            gap = form.take(np.array([row]))
            if any(_plunges(model, _approach(model, point, gap, s, sizes.x)) for s in sides):
                return True
    return False


def _gaps(model: Model) -> Iterator[tuple[Form, tuple[int, ...]]]:
    """Forms whose zeros may be poles, each with the signs that it may have."""
    rows = model.inequalities
    if rows.domain.any():
        yield rows.form.take(np.flatnonzero(rows.domain)), (-1,)
    for node in model.graph.nodes:
        if isinstance(node.kernel, Quotient):
            yield node.arg.take(np.arange(1, node.arg.size, 2)), (1, -1)


def _steepest(model: Model, point: Point, form: Form, rows: Array) -> Array:
    if rows.size <= _MOST_TRIED:
        return rows
    gradient = np.pad(point.gradient(model.weights), (0, model.graph.size - model.n))
    gradients = np.nan_to_num(np.abs(form.linear.dot(gradient) * form(point.z)))[rows]
    return rows[np.argsort(-gradients)[:_MOST_TRIED]]


def _rounding(form: Form, point: Point) -> Array:
    return EPSILON * (np.sqrt(form.linear.row_squares(point.z**2)) + np.abs(form.offset))


def _normal(form: Form, row: int, point: Point) -> Array:
    return point.gradient(form.row_weights(row, point.z.size))


def _approach(model: Model, point: Point, gap: Form, side: int, sizes: Array) -> list[Point]:
    """Points ever nearer the gap's zero, which slide along the rows in the way; or none."""
    now = gap(point.z)[0]
    changes = side * max(abs(now), _FIRST_DISTANCE * _rounding(gap, point)[0]) * _APPROACH - now
    above, level = model.inequalities, model.equalities
    slack = np.r_[_rounding(above.form, point) * ~above.domain, _rounding(level.form, point)]
    allowed = violations(model, point) + _ALLOWED_VIOLATION * slack
    normals = [_normal(gap, 0, point)]
    if _beyond_a_row(model, point, -side * normals[0] * sizes, sizes):
        return []
    for _ in range(_ROUNDS):
        direction = sizes * _changing_only_the_first(np.array(normals) * sizes)
        if not (changes.any() and np.isfinite(direction).all()):
            break
        path = [model.graph.at(point.x + change * direction) for change in changes]
        amounts = np.max([violations(model, each) for each in path], axis=0)
        if (amounts <= allowed).all():
            return path
        broken = np.flatnonzero((amounts > allowed) & (amounts < np.inf))
        if not 0 < broken.size <= _MOST_HELD:
            break
        normals += [_normal(above.form, row, point) for row in broken[broken < above.size]]
        normals += [
            _normal(level.form, i - above.size, point) for i in broken[broken >= above.size]
        ]
    return []


def _beyond_a_row(model: Model, point: Point, towards: Array, sizes: Array) -> bool:
    """Whether the point is so near the pole only by breaking a row that keeps it away."""
    above = model.inequalities
    broken = np.flatnonzero((above.form(point.z) > _rounding(above.form, point)) & ~above.domain)
    normals = (sizes * _normal(above.form, row, point) for row in broken[:_MOST_HELD])
    return any(normal @ towards > _ALIGNED * norm(normal) * norm(towards) for normal in normals)


def _changing_only_the_first(normals: Array) -> Array:
    """A move that adds one to the first row, and as little as it can to the others."""
    directions = np.nan_to_num(normals / np.linalg.norm(normals, axis=1, keepdims=True))
    move = np.linalg.lstsq(directions, np.eye(len(normals))[0], rcond=_DEPENDENT)[0]
    return move / (normals[0] @ move)


def _plunges(model: Model, path: list[Point]) -> bool:
    if not path:
        return False
    values = np.array([model.weights @ point.z for point in path])
    gains = values[:-1] - values[1:]
    return bool(
        gains[0] > _LEAST_GAIN * abs(values[0]) and (gains[1:] >= _UNDIMINISHED * gains[:-1]).all()
    )
