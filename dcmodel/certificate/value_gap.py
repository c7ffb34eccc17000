"""A bound on the error in a convex model's value."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dcmodel.decomposition.parts import Decomposition
from dcmodel.linalg.arrays import Array
from dcmodel.model.box_rows import bearing, box_entries
from dcmodel.model.duality import Loss, Minorant
from dcmodel.model.graph import Point
from dcmodel.model.intervals import graph_range, least_value
from dcmodel.model.model import Model, Multipliers
from dcmodel.model.sizes import ranges_anywhere
from dcmodel.model.value_scale import value_scale

_ROUNDING_ERRORS = 8  # that a value may be off by, since no point could do better
_MOST_EXCUSED = 3  # times the tolerance, however large those errors are


def value_gap(
    problem: Decomposition, x: Array, multipliers: Multipliers, tol: float
) -> tuple[Loss, Multipliers, float]:
    """The duality gap over the value's scale, the multipliers that show it, and that scale.

    It is refined only until it is within `tol`.
    A point that breaks a row may be below the optimum, so the weighted violation counts too.
    """
    model, box = problem.model, (problem.h.lower, problem.h.upper)
    point = model.graph.at(x)
    if not np.isfinite(point.z).all():
        return Loss(np.inf, np.inf), multipliers, 1.0
    minorant = Minorant(model, point, model.weights, multipliers, problem.affine_equalities, box)
    least, most = value_scale(model, point, minorant.sizes)
    scale = least + min(_ROUNDING_ERRORS * minorant.rounding / tol, _MOST_EXCUSED * most)
    below = minorant.weighted_violation
    loss = minorant.loss(tol * scale, scale)
    if loss.everywhere <= tol * scale:
        multipliers = minorant.multipliers
        if not problem.is_prox_simple:  # a solver's duals for bounds can be far out
            borne = bearing(model, x, multipliers.inequality, minorant.slope, tol * scale)
            multipliers = replace(multipliers, inequality=borne)
    else:  # where the data are fitted exactly, signs alone may do
        floor = least_value(model.weights, graph_range(model.graph, *box))
        above_floor = float(model.weights @ point.z) - floor
        loss = Loss(*(min(amount, above_floor) for amount in loss))
        if above_floor <= tol * scale:
            multipliers = _of_bounds_alone(model, point, tol * scale) or multipliers
    return Loss(*(max(amount, below) / scale for amount in loss)), multipliers, scale


def _of_bounds_alone(model: Model, point: Point, most: float) -> Multipliers | None:
    """Where each term is at its least value, no other row has a multiplier."""
    found, slope = model.no_multipliers(), point.gradient(model.weights)
    found = replace(found, inequality=bearing(model, point.x, found.inequality, slope, most))
    unbounded_floor = least_value(model.weights, ranges_anywhere(model.graph))
    if model.weights @ point.z - unbounded_floor <= most:
        return model.no_multipliers()
    borne = found.inequality[(entries := box_entries(model)).rows] * entries.values
    is_balanced = np.allclose(np.bincount(entries.cols, borne, model.n), -slope, atol=0.0)
    return found if is_balanced else None
