"""The stages that solve a transformed model, and map the answer back."""

from __future__ import annotations

import math
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from dcmodel.certificate.certificate import Certificate, violation_at
from dcmodel.certificate.model_gap import coarseness
from dcmodel.decomposition.origin import far_centre, nearer_origin
from dcmodel.decomposition.parts import Decomposition
from dcmodel.decomposition.redundancy import disagreement
from dcmodel.decomposition.whitening import (
    Basis,
    has_nearly_dependent_columns,
    is_quick_to_whiten,
    whitening,
)
from dcmodel.dispatch import default_method
from dcmodel.escapes.landscape import Landscape
from dcmodel.linalg.arrays import Array
from dcmodel.model.model import Model, Multipliers
from dcmodel.model.sizes import Sizes
from dcmodel.model.value_scale import LIGHTER_PENALTIES, at_full_weight, lightened, value_scale
from dcmodel.model.violation import infeasibility, row_sizes, violations
from dcmodel.settings import Iterate
from dcmodel.solving.attempt import Attempt, Step, WayBack
from dcmodel.solving.convergence import descend_from, run_from
from dcmodel.solving.loop import PROOFS, STOPS, UNFINISHED, Ending, Run

# Equalities that disagree by up to this many times `tol` are too close for a solver to judge.
_NEARLY_AGREE = 30
_ON_THE_WAY_BACK = 5  # times the tolerance that rounding may add to the value
_ROUNDING = 1e-15
_MOST_SLIPPED = 100  # times the tolerance, that a far point may break a row of the first one's size


class Transformation:
    """Another form of an attempt's model, and where to begin on it."""

    name: str
    is_precaution = False  # nothing is known to be wrong with the original form

    def __init__(
        self, attempt: Attempt, problem: Decomposition, start: Array, warm: Multipliers | None
    ) -> None:
        self.original, self._first, self.tol = (
            attempt.problem,
            attempt.reached,
            attempt.settings.tol,
        )
        self.problem, self.start, self.warm = problem, start, warm

    @property
    def first(self) -> Run:
        """The run on the original model, which `adopt` compares with."""
        assert self._first is not None
        return self._first

    @cached_property
    def allowance(self) -> float:
        """The error in the value that the first run's point is allowed."""
        model = self.original.model
        point = model.graph.at(self.first.x)
        return self.tol * value_scale(model, point, Sizes(model, point)).least

    def rechecks(self, run: Run) -> bool:
        """Whether both runs passed, and the first one's point is feasible in this form too."""
        passed = self.first.ending is run.ending is Ending.CERTIFIED
        return passed and violation_at(self.problem, Iterate(self.start, 0.0)) <= self.tol

    def went_uphill(self, run: Run) -> bool:
        """Whether the run left for a higher critical point, which says nothing of the first."""
        rise = run.objective - self.problem.model.value(self.start)
        return not self.original.is_convex and self.rechecks(run) and rise > self.allowance

    def restore(self, iterate: Iterate) -> Iterate:
        """The iterate in the original variables."""
        return iterate

    def adopt(self, run: Run, attempt: Attempt) -> Run | None:
        """The run to go on from, or None if the one on the original model should stand."""
        first = self.first
        if self.original.is_convex:
            return run if attempt.prefers(self.back(run)) else None
        if run.ending in STOPS or attempt.monitor.exhausted:
            return run
        if run.certificate.infeasibility > max(first.certificate.infeasibility, self.tol):
            return None
        if first.ending is Ending.CERTIFIED and run.ending in UNFINISHED and not run.drifted:
            # Where the data are all but fitted, the finer scale may be one of rounding errors.
            return (
                run if first.objective - run.objective > self.tol * abs(first.objective) else None
            )
        return run

    def back(self, run: Run) -> Run:
        """The final run, as one of the original model."""
        iterate = self.restore(run.iterate)
        doubted = run.ending is Ending.CERTIFIED and not self.keeps_its_value(run)
        ending = Ending.DOUBTED if doubted else run.ending
        return replace(
            run, ending=ending, iterate=iterate, objective=self.original.model.value(iterate.x)
        )

    def keeps_its_value(self, run: Run) -> bool:
        """Whether the original objective is the same at the run's point, within the tolerance."""
        model, original = self.problem.model, self.original.model
        point, x = model.graph.at(run.x), self.restore(run.iterate).x
        sizes = Sizes(model, point)
        scale = value_scale(model, point, sizes).least
        if not self.original.is_convex:
            atoms = float(np.abs(model.weights[model.n :]) @ np.abs(point.z[model.n :]))
            scale = min(sizes.objective, max(scale, atoms))
        change = abs(original.value(x) - model.value_at(point))
        return bool(
            change <= _ON_THE_WAY_BACK * self.tol * scale + _ROUNDING * abs(original.constant)
        )


def _solve_transformed(find: Callable[[Attempt], Transformation | None], attempt: Attempt) -> None:
    """If the run on the transformed model is adopted, the later stages work on that model too."""
    if (change := find(attempt)) is None:
        return
    trial, before = copy(attempt), attempt.monitor.restore
    _enter(trial, change)
    run = run_from(trial, trial.start, trial.settings, change.name, change.is_precaution)
    if change.went_uphill(run):
        run = descend_from(trial, trial.start, change.name) or run
    if (adopted := change.adopt(run, attempt)) is None:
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
    attempt.ways_back = (*attempt.ways_back, way)


class _Reconciled(Transformation):
    """Redundant equalities made to agree."""

    name = "reconciled equalities"

    def adopt(self, run: Run, attempt: Attempt) -> Run:
        return run

    def back(self, run: Run) -> Run:
        violation = violation_at(self.original, run.iterate)
        if run.certificate.infeasibility <= self.tol < violation:
            return replace(run, ending=Ending.INFEASIBLE, certificate=Certificate())
        return replace(run, certificate=replace(run.certificate, infeasibility=violation))


def _is_stuck(attempt: Attempt) -> bool:
    stuck = attempt.unfinished or attempt.run.ending is Ending.INFEASIBLE
    return stuck and attempt.settings.accelerate


def _reconciled(attempt: Attempt) -> Transformation | None:
    problem, settings = attempt.problem, attempt.settings
    if (amounts := disagreement(problem, _NEARLY_AGREE * settings.tol)) is None:
        return None
    agreeing = Decomposition(problem.model.less_in_equalities(amounts))
    return _Reconciled(attempt, agreeing, attempt.start, settings.warm)


class _Recentred(Transformation):
    """The origin moved among the data."""

    name = "new origin"

    def __init__(self, attempt: Attempt, problem: Decomposition, origin: Array) -> None:
        run = attempt.reached
        x, warm = (run.x, run.multipliers) if run else (attempt.start, attempt.settings.warm)
        super().__init__(attempt, problem, x - origin, warm)
        self._origin = origin

    def restore(self, iterate: Iterate) -> Iterate:
        return replace(iterate, x=iterate.x + self._origin, concave_slope=None)

    def adopt(self, run: Run, attempt: Attempt) -> Run | None:
        first, model = self.first, self.problem.model
        broken = min(
            run.certificate.infeasibility, infeasibility(model, model.graph.at(self.start))
        )
        if first.certificate.infeasibility <= self.tol and broken > _NEARLY_AGREE * self.tol:
            return run  # only the far origin made the first point look feasible
        if first.ending is run.ending is Ending.CERTIFIED and not self.original.is_convex:
            terms = Sizes(model, model.graph.at(run.x)).objective
            if abs(first.objective - run.objective) <= self.tol * terms:
                # The first point was good enough, and the finer scale may hide forces on x.
                return replace(run, multipliers=first.multipliers)
        return super().adopt(run, attempt)


def _in_doubt(attempt: Attempt) -> bool:
    """Whether the run left room for a fault of scale: it gave up, or passed without a proof."""
    passed = attempt.certified and not attempt.proved
    wanted = attempt.may_improvise and not attempt.monitor.exhausted
    return wanted and (passed or attempt.unsettled)


def _recentred(attempt: Attempt) -> Transformation | None:
    return _about(attempt, nearer_origin(attempt.problem.model, attempt.run.x))


def _centre_on_the_bounds(attempt: Attempt) -> None:
    h = attempt.problem.h
    if change := _about(attempt, far_centre(h.lower, h.upper)):
        _enter(attempt, change)


def _about(attempt: Attempt, origin: Array | None) -> Transformation | None:
    if origin is None:
        return None
    problem = Decomposition(attempt.problem.model.about(origin))
    if problem.is_prox_simple != attempt.problem.is_prox_simple or problem.h.empty:
        return None
    return _Recentred(attempt, problem, origin)


class _Whitened(Transformation):
    """Variables in which the data's columns are far from dependent."""

    name = "new variables"

    def __init__(self, attempt: Attempt, basis: Basis) -> None:
        model = attempt.problem.model.about(basis.origin, basis.axes)
        model.known_sizes = 1.0 * basis.mixed  # rounding errors in the new data would mislead
        super().__init__(attempt, Decomposition(model), basis.start, None)
        self._basis = basis

    def restore(self, iterate: Iterate) -> Iterate:
        x, h = self._basis.origin + self._basis.axes @ iterate.x, self.original.h
        return replace(iterate, x=np.clip(x, h.lower, h.upper), concave_slope=None)

    def adopt(self, run: Run, attempt: Attempt) -> Run | None:
        if run.ending in PROOFS:  # which must hold in the user's own data
            return None
        # Rounding on the way back must not undo what was certified.
        if violation_at(self.original, self.restore(run.iterate)) > max(
            run.certificate.infeasibility, self.tol
        ):
            return None
        return None if self._has_slipped(run) else super().adopt(run, attempt)

    def _has_slipped(self, run: Run) -> bool:
        """Whether it left a feasible point for one whose size alone excuses a broken row."""
        model = self.original.model
        if self.first.certificate.infeasibility > self.tol:
            return False
        sizes = row_sizes(model, Sizes(model, model.graph.at(self.first.x)))
        amounts = violations(model, model.graph.at(self.restore(run.iterate).x))
        return bool((amounts > _MOST_SLIPPED * self.tol * np.fmax(sizes, 1.0)).any())

    def back(self, run: Run) -> Run:
        first, restored = self.first, super().back(run)
        if self.rechecks(run) and abs(first.objective - restored.objective) <= self.allowance:
            # The first point was good enough, and it lies exactly on its kinks.
            certificate = replace(first.certificate, kind=run.certificate.kind)
            prices = (run if certificate.kind == "global" else first).multipliers
            return replace(first, certificate=certificate, bound=run.bound, multipliers=prices)
        return restored


def _whitened(
    needed: Callable[[Attempt], bool], with_bounds: bool, attempt: Attempt
) -> Transformation | None:
    if not needed(attempt):
        return None
    sound = math.isfinite(attempt.run.objective) and attempt.run.ending is not Ending.DIVERGED
    basis = whitening(attempt.problem, attempt.run.x if sound else attempt.start, with_bounds)
    return None if basis is None else _Whitened(attempt, basis)


def _is_collinear(attempt: Attempt) -> bool:
    if attempt.landscape.plainly_collinear:
        return True
    return attempt.unsettled and has_nearly_dependent_columns(attempt.problem, suspected=True)


def _is_unproved(attempt: Attempt) -> bool:
    return attempt.unsettled and attempt.problem.is_convex


def _sharpened(attempt: Attempt) -> Transformation | None:
    if change := _whitened(_passed_coarsely, True, attempt):
        change.is_precaution = True
    return change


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


class _Lightened(Transformation):
    """Huge penalties cut to a weight that still keeps them idle."""

    name = "lighter penalties"

    def __init__(self, attempt: Attempt, model: Model) -> None:
        super().__init__(attempt, Decomposition(model), attempt.run.x, None)

    def adopt(self, run: Run, attempt: Attempt) -> Run | None:
        exact = run.ending is not Ending.UNBOUNDED and self.keeps_its_value(run)
        return super().adopt(run, attempt) if exact else None

    def back(self, run: Run) -> Run:
        found = run.multipliers
        found = found and at_full_weight(self.original.model, self.problem.model, found)
        return replace(super().back(run), multipliers=found)


def _lightened(factor: float, attempt: Attempt) -> Transformation | None:
    model, h = attempt.problem.model, attempt.problem.h
    lighter = lightened(model, model.graph.at(attempt.run.x), (h.lower, h.upper), factor)
    return None if lighter is None else _Lightened(attempt, lighter)


def _stage(
    applies: Callable[[Attempt], object], find: Callable[..., Transformation | None], *given: object
) -> Step:
    return Step(applies, partial(_solve_transformed, partial(find, *given)))


CENTRE = Step(lambda attempt: attempt.may_improvise, _centre_on_the_bounds)
RECONCILE = _stage(_is_stuck, _reconciled)
RECENTRE = _stage(_in_doubt, _recentred)
WHITEN = _stage(_in_doubt, _whitened, _is_collinear, True)
WHITEN_ANYWAY = _stage(_in_doubt, _whitened, _is_unproved, False)
SHARPEN = _stage(_in_doubt, _sharpened)
LIGHTEN = [_stage(_in_doubt, _lightened, factor) for factor in LIGHTER_PENALTIES]
