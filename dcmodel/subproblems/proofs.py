"""Proofs of infeasibility and unboundedness: found by a solver, checked in the model's data."""

from __future__ import annotations

import contextlib

import numpy as np

from dcmodel.errors import ProvedInfeasible, StepFailed
from dcmodel.linalg.arrays import EPSILON, Array
from dcmodel.model import recession
from dcmodel.model.duality import Minorant
from dcmodel.model.graph import Point
from dcmodel.model.model import Model, Multipliers
from dcmodel.model.sizes import Sizes, natural_sizes
from dcmodel.model.violation import relative_violations, row_sizes, violations
from dcmodel.settings import Settings
from dcmodel.subproblems.domains import finite_point
from dcmodel.subproblems.exact import refinements
from dcmodel.subproblems.expansion import Expander, convex_rows
from dcmodel.subproblems.local import LocalModel, Terms
from dcmodel.subproblems.program import Verdict
from dcmodel.subproblems.solvers import solve_program

_MARGIN = 64 * EPSILON  # of a Farkas certificate, relative to the terms of the rows that make it


def _least_violations(
    model: Model, rows: tuple[Array, Array], settings: Settings
) -> tuple[Point | None, bool]:
    """A point that meets the masked rows, or else whether it is proved that none does."""
    sizes, chosen = natural_sizes(model), np.concatenate(rows)
    expander = Expander(model, np.zeros(model.graph.size), *rows, elastic=True)
    point = None
    with contextlib.suppress(ProvedInfeasible, StepFailed):
        for point, multipliers in refinements(expander, sizes, np.ones(model.n), settings, True):
            amounts = relative_violations(model, point)[chosen]
            if amounts.max(initial=0.0) <= _MARGIN:
                return point, False
            if _contradicts(model, point, multipliers, rows):
                return None, True
    nearly = point is not None and amounts.max(initial=0.0) <= settings.tol**2
    return point if nearly else None, False


def _contradicts(
    model: Model, point: Point, multipliers: Multipliers, rows: tuple[Array, Array]
) -> bool:
    """Whether a sum of the rows, which should be at most zero, is clearly positive everywhere."""
    used = multipliers.stacked != 0
    if not np.isfinite(violations(model, point)[used]).all():
        return False
    point, nothing = finite_point(model.graph, point.x), np.zeros(model.graph.size)
    box = np.full(model.n, -np.inf), np.full(model.n, np.inf)
    minorant = Minorant(model, point, nothing, multipliers, rows[1], box)
    duals = np.abs(multipliers.stacked)
    margin = _MARGIN * float(duals @ row_sizes(model, minorant.sizes))
    amount = float(duals[used] @ violations(model, point)[used])
    goal = -max(margin, amount / 4)
    return bool(margin > 0 and minorant.loss(goal, amount).everywhere <= goal)


def proved_infeasible(model: Model, settings: Settings) -> bool:
    """Whether the convex rows are shown to have no common point."""
    above, level = convex_rows(model)
    flat = model.curvature.of(model.inequalities.form).affine
    # The flat rows hold the domains, outside which the others have no value.
    groups = [(above, level), (flat, level)] if (above != flat).any() else [(above, level)]
    for rows in groups:
        if any(mask.any() for mask in rows):
            point, proved = _least_violations(model, rows, settings)
            if proved or point is not None:
                return proved
    return False


def ray_error(model: Model, settings: Settings) -> float:
    """The tolerance to which a feasible ray is found along which the convex objective falls.

    `recession.ROUNDING` is a proof, and infinity means that none was found.
    """
    rows = convex_rows(model)
    if not all(mask.all() for mask in rows) or not model.weights.any():
        return np.inf
    if (point := _least_violations(model, rows, settings)[0]) is None:
        return np.inf
    point = finite_point(model.graph, point.x)
    sizes = Sizes(model, point, np.fmax(natural_sizes(model), np.abs(point.x)))
    local = LocalModel(Expander(model, model.weights, *rows), point, sizes)
    if local.expansion.linearised:
        return np.inf
    try:
        answer = solve_program(local.program(Terms(np.zeros(model.n)))[0], settings)
    except StepFailed:
        return np.inf
    if answer.status is Verdict.UNBOUNDED:
        ray = recession.exact_ray(model, sizes.x * answer.v[: model.n], sizes.x)
        for tolerance in (recession.ROUNDING, recession.SOLVER_ERROR):
            if recession.falls_along(model, point, ray, tolerance):
                return tolerance
    return np.inf
