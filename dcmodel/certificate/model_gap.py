"""Stationarity as the decrease that a fresh convex model of the problem still allows."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dcmodel.decomposition.parts import Decomposition
from dcmodel.errors import ProvedInfeasible, StepFailed
from dcmodel.linalg.arrays import Array
from dcmodel.model.duality import Minorant
from dcmodel.model.graph import Point
from dcmodel.model.intervals import graph_range, least_value
from dcmodel.model.model import Model, Multipliers
from dcmodel.model.sizes import LOOSE, Sizes, natural_sizes
from dcmodel.model.value_scale import (
    PENALTY_CAPS,
    at_full_weight,
    busy_size,
    value_scale,
    with_capped_penalties,
)
from dcmodel.settings import Iterate, Settings
from dcmodel.subproblems.expansion import break_ties
from dcmodel.subproblems.local import LocalModel
from dcmodel.subproblems.merit import Merit, metric_of

# A model that lies above the function is trusted far away. Any other has lost its curvature,
# and is trusted for a move of about ten times the size of x.
_WEAK, _LOCAL = 1e-5, 1e-2
# (trust radius, penalty on the nonconvex rows). Each gives an upper bound on the gap; the first
# is the best scaled, and the others are tried if it is loose.
_ATTEMPTS = ((1e-2, 10.0), (1e-3, 1e4), (1.0, 1e2))
_MOST_INFLATION, _LEAST_SHARE = 10.0, 1e-4  # of the terms at the point, and of their variation
_EXACT_FIT = 1e-8
SOLVER_ERROR, _SLIGHTLY = 1e-9, 3.0  # a share of the terms, and a multiple of the tolerance
_OVER_THE_MULTIPLIERS = 10  # so that a penalty is exact
# A decrease this many times the tolerance, and the solver's error, needs no second opinion.
_CLEAR_OF_TOL, _CLEAR_OF_ERROR = 100, 10


def model_gap(
    problem: Decomposition, x: Array, settings: Settings, hint: Iterate | None = None
) -> tuple[float, Multipliers]:
    """The model's decrease from x over the size of the objective's terms, and its multipliers.

    Rows that x violates are relaxed to meet it, so this says nothing about feasibility. The gap
    is infinite if x is outside a domain, or if no solver can measure it.
    """
    model, box = problem.model, (problem.h.lower, problem.h.upper)
    known = hint.multipliers if hint and hint.multipliers else model.no_multipliers()
    point, found = model.graph.at(x), None
    # A capped penalty can only widen the gap, and no longer hides the other terms.
    for factor in PENALTY_CAPS:
        if (capped := with_capped_penalties(model, point, box, factor)) is None:
            break
        gap, multipliers = _gap(problem, capped, x, settings, known)
        shed = model.value_at(point) - capped.value_at(point)
        gap += abs(shed) / Sizes(capped, point).objective
        found = gap, at_full_weight(model, capped, multipliers)
        if gap <= settings.tol:
            break
    return found or _gap(problem, model, x, settings, known)


def multiplier_gap(problem: Decomposition, x: Array, multipliers: Multipliers) -> float:
    """A bound on `model_gap` by duality, from an engine's own multipliers and with no solve."""
    model, box = problem.model, (problem.h.lower, problem.h.upper)
    point = model.graph.at(x)
    if not np.isfinite(point.z).all():
        return math.inf
    everyone = np.ones(model.equalities.size, dtype=bool)  # a curved one counts by its tangent
    minorant = Minorant(model, point, model.weights, multipliers, everyone, box)
    sizes = minorant.sizes
    sizes.objective = busy_size(model, point, sizes, box)
    curved = (model.weights > 0) & ~model.curvature.convex & ~model.curvature.rough
    added = problem.composite & (model.weights > 0)
    local = curved.any() or (added.any() and (added & problem.over_smooth_maps).any())
    weight = _LOCAL if local or not problem.has_convex_constraints else _WEAK
    sizes.objective = _scale(model, point, sizes)
    decrease = minorant.decrease(weight * metric_of(model, sizes, problem.units))
    return max(decrease + 2 * minorant.weighted_violation, 0.0) / sizes.objective


class Coarseness(NamedTuple):
    """A gap that is small beside the terms may be large beside the value. All are multiples of
    what the value allows."""

    gap: float = 0.0
    error: float = 0.0  # of the solver that measured the gap
    hidden: float = 0.0  # by the proximal term, along a valley of unit length; it grows as length^2


def coarseness(problem: Decomposition, x: Array, gap: float, tol: float) -> Coarseness:
    model, point = problem.model, problem.model.graph.at(x)
    sizes = Sizes(model, point)
    fine = _SLIGHTLY * value_scale(model, point, sizes).least
    floor = least_value(model.weights, graph_range(model.graph, problem.h.lower, problem.h.upper))
    if model.weights @ point.z - floor <= tol * fine:
        return Coarseness()
    inflation = _scale(model, point, sizes) / fine
    gap *= inflation / tol
    # The proximal term is on the inflated scale too.
    hidden = gap * _LOCAL * max(inflation, 1.0)
    return Coarseness(gap, SOLVER_ERROR * sizes.objective / (tol * fine), hidden)


def _scale(model: Model, point: Point, sizes: Sizes) -> float:
    """The objective's size. Offsets, near-dependent columns and idle terms inflate what it varies
    by, so that counts only so far. Far out along a valley, x's own size would excuse any gap."""
    scale, most, n = sizes.objective, LOOSE * natural_sizes(model), model.n
    terms = float(
        np.abs(model.weights[n:]) @ np.abs(point.z[n:])
        + np.abs(model.weights[:n]) @ np.abs(point.x)
    )
    if (sizes.x > most).any():
        nearer = Sizes(model, model.graph.at(np.clip(point.x, -most, most))).objective
        scale = min(
            scale,
            Sizes(model, point, np.fmin(sizes.x, most)).objective,
            float(np.fmax(nearer, terms)),
        )
    is_fitted = terms <= _EXACT_FIT * scale  # so that only solvers' errors are left of them
    return min(scale, max(_MOST_INFLATION * terms, _LEAST_SHARE * scale, 1.0 * is_fitted))


def _gap(
    problem: Decomposition, model: Model, x: Array, settings: Settings, known: Multipliers
) -> tuple[float, Multipliers]:
    merit = Merit(model, problem.units, settings)
    here = merit.at(x)
    if not math.isfinite(here.cost):
        return math.inf, known
    scale = _scale(model, here.point, here.sizes)
    hinted = _OVER_THE_MULTIPLIERS * np.abs(known.stacked)
    # A published method is judged by the subgradient it would choose itself.
    point = break_ties(here.point) if settings.accelerate else here.point
    gap, multipliers = math.inf, known
    for trust_radius, strength in _ATTEMPTS:
        merit.penalties[merit.soft] = np.fmax(strength * scale / here.row_sizes, hinted)[merit.soft]
        local = LocalModel(merit.expander, point, here.sizes, trust_radius)
        weight = (_WEAK if local.expansion.majorises else _LOCAL) * scale / here.sizes.objective
        terms = merit.terms(local, weight * here.metric)
        assert terms.values is not None
        equalities = merit.expander.origin >= problem.model.inequalities.size
        met = np.where(equalities, 0.0, np.minimum(terms.values, 0.0))
        try:
            step = local.solve(replace(terms, values=met, rough=False), settings)
        except (ProvedInfeasible, StepFailed):
            continue
        bound = (max(step.decrease, 0.0) + step.uncertainty) / scale
        if bound < gap:
            gap, multipliers = bound, step.multipliers
            if multipliers.excess:  # its subgradients are those at the end of the step
                multipliers = replace(
                    multipliers, excess=multipliers.excess + max(step.decrease, 0.0)
                )
        clear = step.decrease > max(
            _CLEAR_OF_TOL * settings.tol * scale, _CLEAR_OF_ERROR * step.uncertainty
        )
        if gap <= settings.tol or (clear and not merit.left_violated(here, step).any()):
            break
    return gap, multipliers
