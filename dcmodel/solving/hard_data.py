"""The stages for hard data: when each transformation is tried, and the run that it gets."""

from __future__ import annotations

import math
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial

from dcmodel.certificate.model_gap import coarseness
from dcmodel.decomposition.origin import far_centre, nearer_origin, origin_for_missed_sides
from dcmodel.decomposition.parts import Decomposition
from dcmodel.decomposition.redundancy import agreeing
from dcmodel.decomposition.whitening import (
    has_nearly_dependent_columns,
    is_quick_to_whiten,
    whitening,
)
from dcmodel.dispatch import default_method
from dcmodel.escapes.landscape import Landscape
from dcmodel.linalg.arrays import Array
from dcmodel.model.value_scale import LIGHTER_PENALTIES, lightened
from dcmodel.solving.attempt import Attempt, Step, WayBack
from dcmodel.solving.convergence import descend_from, run_from
from dcmodel.solving.loop import Ending
from dcmodel.solving.transformations import (
    NEARLY_AGREE,
    Lightened,
    Recentred,
    Reconciled,
    Sharpened,
    Transformation,
    Whitened,
)

_MISSED = 3  # times the tolerance, by which a row may be broken as seen from nearby


def _solve_transformed(find: Callable[[Attempt], Transformation | None], attempt: Attempt) -> None:
    """If the run on the transformed model is adopted, the later stages work on that model too."""
    if (change := find(attempt)) is None:
        return
    trial, before = copy(attempt), attempt.monitor.restore
    _enter(trial, change)
    run = run_from(trial, trial.start, trial.settings, change.name, change.is_precaution)
    if change.went_uphill(run):
        run = descend_from(trial, trial.start, change.name) or run
    if (adopted := change.adopt(run)) is None:
        attempt.monitor.restore = before
    else:
        vars(attempt).update(vars(trial), reached=adopted)


def _enter(attempt: Attempt, change: Transformation) -> None:
    before = attempt.monitor.restore
    way = WayBack(
        attempt.landscape, attempt.method, attempt.settings, attempt.start, before, change.back
    )
    if attempt.problem.is_prox_simple and not change.problem.is_prox_simple:
        attempt.method = default_method(change.problem)
    attempt.monitor.restore = lambda iterate: before(change.restore(iterate))
    attempt.landscape, attempt.start = Landscape(change.problem), change.start
    attempt.settings = replace(attempt.settings, warm=change.warm, memory={})
    attempt.ways_back, attempt.was_transformed = (*attempt.ways_back, way), True


def _is_stuck(attempt: Attempt) -> bool:
    stuck = attempt.unfinished or attempt.run.ending is Ending.INFEASIBLE
    return stuck and attempt.settings.accelerate


def _reconciled(attempt: Attempt) -> Transformation | None:
    problem = agreeing(attempt.problem, NEARLY_AGREE * attempt.settings.tol)
    if problem is None:
        return None
    return Reconciled(attempt, problem, attempt.start, attempt.settings.warm)


def _in_doubt(attempt: Attempt) -> bool:
    """Whether the run left room for a fault of scale: it gave up, or passed without a proof."""
    passed = attempt.certified and not attempt.proved
    wanted = attempt.may_improvise and not attempt.monitor.exhausted
    return wanted and (passed or attempt.unsettled)


def _recentred(attempt: Attempt) -> Transformation | None:
    return _about(attempt, nearer_origin(attempt.problem.model, attempt.run.x))


def _is_inexact(attempt: Attempt) -> bool:
    inexact = attempt.certified and attempt.run.certificate.infeasibility > 0
    return inexact and attempt.may_improvise and not attempt.monitor.exhausted


def _to_meet_the_rows(attempt: Attempt) -> Transformation | None:
    least = _MISSED * attempt.settings.tol
    origin = origin_for_missed_sides(attempt.problem.model, attempt.run.x, least)
    if origin is not None or not attempt.proved:
        return _about(attempt, origin)
    change = _recentred(attempt)  # which a proof was spared, though it takes feasibility on trust
    return change if change and change.start_violation > least else None


def _centre_on_the_bounds(attempt: Attempt) -> None:
    h = attempt.problem.h
    change = _about(attempt, far_centre(h.lower, h.upper))
    if change and change.problem.is_prox_simple == attempt.problem.is_prox_simple:
        _enter(attempt, change)


def _about(attempt: Attempt, origin: Array | None) -> Transformation | None:
    if origin is None:
        return None
    problem = Decomposition(attempt.problem.model.about(origin))
    if problem.h.empty:
        return None
    # Constants that were rounded far from zero now disagree in their leading digits.
    return Recentred(attempt, agreeing(problem, attempt.settings.tol) or problem, origin)


def _whitened(
    form: type[Whitened], needed: Callable[[Attempt], bool], with_bounds: bool, attempt: Attempt
) -> Transformation | None:
    if not needed(attempt):
        return None
    sound = math.isfinite(attempt.run.objective) and attempt.run.ending is not Ending.DIVERGED
    basis = whitening(attempt.problem, attempt.run.x if sound else attempt.start, with_bounds)
    return None if basis is None else form(attempt, basis)


def _is_collinear(attempt: Attempt) -> bool:
    if attempt.landscape.plainly_collinear:
        return True
    return attempt.unsettled and has_nearly_dependent_columns(attempt.problem, suspected=True)


def _is_unproved(attempt: Attempt) -> bool:
    return attempt.unsettled and attempt.problem.is_convex


def _passed_coarsely(attempt: Attempt) -> bool:
    problem, run = attempt.problem, attempt.run
    if problem.is_convex or problem.is_prox_simple or not attempt.certified:
        return False
    if not is_quick_to_whiten(problem.model, attempt.monitor.passes):
        return False
    found = coarseness(problem, run.x, run.certificate.stationarity, attempt.settings.tol)
    if max(found) > 1:
        return True
    return found.hidden > 0 and has_nearly_dependent_columns(problem, True, math.sqrt(found.hidden))


def _lightened(factor: float, attempt: Attempt) -> Transformation | None:
    model, h = attempt.problem.model, attempt.problem.h
    lighter = lightened(model, model.graph.at(attempt.run.x), (h.lower, h.upper), factor)
    return None if lighter is None else Lightened(attempt, lighter)


def _stage(
    applies: Callable[[Attempt], object], find: Callable[..., Transformation | None], *given: object
) -> Step:
    return Step(applies, partial(_solve_transformed, partial(find, *given)))


CENTRE = Step(lambda attempt: attempt.may_improvise, _centre_on_the_bounds)
RECONCILE = _stage(_is_stuck, _reconciled)
RECENTRE = _stage(_in_doubt, _recentred)
MEET_ROWS = _stage(_is_inexact, _to_meet_the_rows)
WHITEN = _stage(_in_doubt, _whitened, Whitened, _is_collinear, True)
WHITEN_ANYWAY = _stage(_in_doubt, _whitened, Whitened, _is_unproved, False)
SHARPEN = _stage(_in_doubt, _whitened, Sharpened, _passed_coarsely, True)
LIGHTEN = [_stage(_in_doubt, _lightened, factor) for factor in LIGHTER_PENALTIES]
