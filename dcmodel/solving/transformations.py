"""The stages that solve a transformed model, and map the answer back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from dcmodel.certificate.certificate import Certificate, violation_at
from dcmodel.decomposition.origin import nearer_origin
from dcmodel.decomposition.parts import Decomposition
from dcmodel.decomposition.redundancy import disagreement
from dcmodel.escapes.landscape import Landscape
from dcmodel.linalg.arrays import Array
from dcmodel.model.model import Multipliers
from dcmodel.model.sizes import Sizes
from dcmodel.settings import Iterate
from dcmodel.solving.attempt import Attempt, Step
from dcmodel.solving.convergence import run_from
from dcmodel.solving.loop import UNFINISHED, Ending, Run

# Equalities that disagree by up to this many times `tol` are too close for a solver to judge.
_NEARLY_AGREE = 30


class Transformation:
    """Another form of an attempt's model, and where to begin on it."""

    name: str

    def __init__(
        self, attempt: Attempt, problem: Decomposition, start: Array, warm: Multipliers | None
    ) -> None:
        self.original, self.first, self.tol = attempt.problem, attempt.run, attempt.settings.tol
        self.problem, self.start, self.warm = problem, start, warm

    def restore(self, iterate: Iterate) -> Iterate:
        """The iterate in the original variables."""
        return iterate

    def adopt(self, run: Run, at_max_iter: bool) -> Run | None:
        """The run to go on from, or None if the one on the original model should stand."""
        return run

    def back(self, run: Run) -> Run:
        """The final run, as one of the original model."""
        raise NotImplementedError


def _solve_transformed(find: Callable[[Attempt], Transformation | None], attempt: Attempt) -> None:
    """If the run on the transformed model is adopted, the later stages work on that model too."""
    if (change := find(attempt)) is None:
        return
    monitor, landscape = attempt.monitor, Landscape(change.problem)
    settings = replace(attempt.settings, warm=change.warm, memory={})
    before, monitor.restore = monitor.restore, change.restore
    run = run_from(replace(attempt, landscape=landscape), change.start, settings, change.name)
    if (adopted := change.adopt(run, monitor.exhausted)) is None:
        monitor.restore = before
        return
    attempt.landscape, attempt.settings = landscape, settings
    attempt.reached, attempt.way_back = adopted, change.back


class _Reconciled(Transformation):
    """Redundant equalities made to agree."""

    name = "reconciled equalities"

    def back(self, run: Run) -> Run:
        violation = violation_at(self.original, run.iterate)
        if run.certificate.infeasibility <= self.tol < violation:
            return replace(run, ending=Ending.INFEASIBLE, certificate=Certificate())
        return replace(run, certificate=replace(run.certificate, infeasibility=violation))


def _is_stuck(attempt: Attempt) -> bool:
    stuck = attempt.unfinished or attempt.run.ending is Ending.INFEASIBLE
    return stuck and attempt.settings.accelerate and not attempt.monitor.exhausted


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
        super().__init__(attempt, problem, attempt.run.x - origin, attempt.run.multipliers)
        self._origin = origin

    def restore(self, iterate: Iterate) -> Iterate:
        return iterate.shifted(self._origin)

    def adopt(self, run: Run, at_max_iter: bool) -> Run | None:
        first, model = self.first, self.problem.model
        gain = first.objective - run.objective
        if first.ending is Ending.CERTIFIED and run.ending in UNFINISHED and not run.drifted:
            # Where the data are all but fitted, the finer scale may be one of rounding errors.
            return run if gain > self.tol * abs(first.objective) or at_max_iter else None
        both = first.ending is run.ending is Ending.CERTIFIED
        if both and abs(gain) <= self.tol * Sizes(model, model.graph.at(run.x)).objective:
            # The first point was good enough, and the finer scale may hide forces on x.
            return replace(run, multipliers=first.multipliers)
        return run

    def back(self, run: Run) -> Run:
        iterate = self.restore(run.iterate)
        return replace(run, iterate=iterate, objective=self.original.model.value(iterate.x))


def _has_settled(attempt: Attempt) -> bool:
    settled = attempt.unfinished or (attempt.certified and not attempt.run.drifted)
    return settled and attempt.may_improvise and attempt.way_back is None


def _recentred(attempt: Attempt) -> Transformation | None:
    model = attempt.problem.model
    if (origin := nearer_origin(model, attempt.run.x)) is None:
        return None
    problem = Decomposition(model.about(origin))
    if problem.is_prox_simple != attempt.problem.is_prox_simple or problem.h.empty:
        return None
    return _Recentred(attempt, problem, origin)


RECONCILE = Step(_is_stuck, partial(_solve_transformed, _reconciled))
RECENTRE = Step(_has_settled, partial(_solve_transformed, _recentred))
