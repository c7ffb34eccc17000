"""Which scaling a model gets: one from its data, and another at a point that is in doubt."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

from dcmodel.certificate.feasibility import violation_at
from dcmodel.certificate.model_gap import coarseness
from dcmodel.decomposition.parts import Decomposition
from dcmodel.linalg.arrays import Array
from dcmodel.model.value_scale import PENALTY_CAPS, with_capped_penalties
from dcmodel.presolve.origin import far_centre, nearer_origin, origin_for_missed_sides
from dcmodel.presolve.preconditioner import (
    has_nearly_dependent_columns,
    is_plainly_collinear,
    is_quick_to_precondition,
    preconditioner,
)
from dcmodel.presolve.redundancy import agreeing
from dcmodel.presolve.scaling import Scaling

_MISSED = 3  # times the tolerance, by which a row may be broken as seen from nearby
# Equalities that disagree by up to this many times `tol` are too close for a solver to judge.
NEARLY_AGREE = 30


class Changes(NamedTuple):
    """What is new in a scaling."""

    reconciled: bool = False
    shifted: bool = False
    cap: float = 0.0
    preconditioned: bool = False
    with_bounds: bool = False  # the preconditioner heeds them


class Scaled(NamedTuple):
    """A scaling, and a point in its variables."""

    scaling: Scaling
    w: Array
    changes: Changes = Changes()

    def then(self, scaling: Scaling, w: Array, **changes: Any) -> Scaled:
        return Scaled(scaling, w, self.changes._replace(**changes))


class Standing(NamedTuple):
    """What a run has shown at its point, in the variables that it ran in."""

    w: Array
    stationarity: float
    passed: bool
    proved: bool
    gave_up: bool  # or called the model infeasible
    is_exactly_feasible: bool
    passes: float  # the work done so far, which a check may spend again


def presolve(problem: Decomposition, x: Array, tol: float) -> Scaled:
    """An origin between bounds that lie far from zero, and a preconditioner for collinear data.

    A closed-form prox or a single conic solve is worth more than the preconditioner.
    """
    scaled = Scaled(Scaling.identity(problem), x)
    centred = _shifted(scaled, far_centre(problem.h.lower, problem.h.upper), tol)
    if centred.scaling.problem.is_prox_simple == problem.is_prox_simple:
        scaled = centred
    if problem.is_prox_simple or problem.is_convex or not is_plainly_collinear(problem):
        return scaled
    return _preconditioned(scaled, tol, with_bounds=True)


def rescale(scaling: Scaling, standing: Standing, tol: float, effort: int) -> Scaled:
    """A scaling in which the point can be judged better. It has no changes if none is needed.

    `effort` counts the rescalings that have left this point in doubt.
    """
    scaled = Scaled(scaling, standing.w)
    if standing.gave_up and (agreed := agreeing(scaling.problem, NEARLY_AGREE * tol)):
        contradictory = agreeing(scaling.problem, tol) is None
        scaling = replace(scaling, problem=agreed, contradictory=contradictory)
        scaled = scaled.then(scaling, scaled.w, reconciled=True)
    scaled = _recentred(scaled, standing, tol)
    if standing.proved:
        return scaled
    scaled = _capped(scaled, PENALTY_CAPS[min(effort, len(PENALTY_CAPS) - 1)])
    problem = scaled.scaling.problem
    unproved = problem.is_convex and (effort or not any(scaled.changes))
    if is_plainly_collinear(problem) or _hides_a_valley(scaled, standing, tol):
        return _preconditioned(scaled, tol, with_bounds=not (problem.is_convex and effort))
    return _preconditioned(scaled, tol, with_bounds=False) if unproved else scaled


def _shifted(scaled: Scaled, origin: Array | None, tol: float) -> Scaled:
    if origin is None or (moved := scaled.scaling.shifted(origin, tol)).problem.h.empty:
        return scaled
    return scaled.then(moved, scaled.w - origin, shifted=True)


def _recentred(scaled: Scaled, standing: Standing, tol: float) -> Scaled:
    """About an origin among the data. A proof is spared that, unless it rests on a broken row."""
    model, w = scaled.scaling.problem.model, scaled.w
    may_be_excused = standing.passed and not standing.is_exactly_feasible
    if not standing.proved and (origin := nearer_origin(model, w)) is not None:
        return _shifted(scaled, origin, tol)
    if not may_be_excused:
        return scaled
    if (origin := origin_for_missed_sides(model, w, _MISSED * tol)) is not None:
        return _shifted(scaled, origin, tol)
    near = _shifted(scaled, nearer_origin(model, w) if standing.proved else None, tol)
    is_broken = near is not scaled and violation_at(near.scaling.problem, near.w) > _MISSED * tol
    return near if is_broken else scaled


def _capped(scaled: Scaled, factor: float) -> Scaled:
    model, h = scaled.scaling.problem.model, scaled.scaling.problem.h
    capped = with_capped_penalties(model, model.graph.at(scaled.w), (h.lower, h.upper), factor)
    if capped is None:
        return scaled
    return scaled.then(scaled.scaling.capped(capped), scaled.w, cap=factor)


def _preconditioned(scaled: Scaled, tol: float, with_bounds: bool) -> Scaled:
    if (basis := preconditioner(scaled.scaling.problem, scaled.w, with_bounds)) is None:
        return scaled
    scaling = scaled.scaling.preconditioned(basis, tol)
    return scaled.then(scaling, basis.start, preconditioned=True, with_bounds=with_bounds)


def _hides_a_valley(scaled: Scaled, standing: Standing, tol: float) -> bool:
    """Whether the run may have failed, or passed, only because of the variables that it ran in."""
    problem = scaled.scaling.problem
    if problem.is_convex or not standing.passed:
        return has_nearly_dependent_columns(problem, suspected=True)
    if any(scaled.changes) or problem.is_prox_simple:
        return False
    if not is_quick_to_precondition(problem.model, standing.passes):
        return False
    found = coarseness(problem, scaled.w, standing.stationarity, tol)
    if max(found) > 1:
        return True
    return found.hidden > 0 and has_nearly_dependent_columns(problem, True, math.sqrt(found.hidden))
