"""The one loop that runs every method: it owns the limits and the decision to stop."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from dcmodel.algorithms import Algorithm
from dcmodel.errors import OutOfTime, ProvedInfeasible, StepFailed
from dcmodel.functions.arrays import EPSILON, Array
from dcmodel.functions.model import Multipliers
from dcmodel.functions.settings import Iterate, Settings
from dcmodel.solving.certificate import Certificate, stationarity_at, violation_at
from dcmodel.solving.monitor import Monitor
from dcmodel.solving.poles import falls_into_pole
from dcmodel.structure.decomposition import Decomposition

# The loop goes on until constraints hold this much more tightly than the certificate needs.
_FEASIBILITY_MARGIN = 1e-2
# How many times the size of its start a point must reach to have diverged, or drifted.
_DIVERGED = 1e15
_DRIFTED = 1e7


class Ending(Enum):
    """Why a run ended, as a message says it."""

    CERTIFIED = "The certificate passed"
    STALLED = "The method stopped making progress"
    FAILED = "The method could not take a step"
    DIVERGED = "The objective fell without limit"
    LEVELLED = "The objective levelled off as the point ran away"
    INFEASIBLE = "The convex constraints have no common point"
    ITERATIONS = "The iteration limit was reached"
    TIME = "The time limit was reached"
    CALLBACK = "The callback stopped the run"
    INTERRUPTED = "The run was interrupted"


UNFINISHED = (Ending.STALLED, Ending.FAILED, Ending.ITERATIONS)
STOPPED_BY_USER = (Ending.CALLBACK, Ending.INTERRUPTED)


@dataclass(frozen=True)
class Run:
    """The point a run reached. `drifted` says that it went very far, downhill."""

    ending: Ending
    iterate: Iterate
    objective: float
    certificate: Certificate
    multipliers: Multipliers | None = None
    cause: str = ""
    drifted: bool = False

    @property
    def x(self) -> Array:
        return self.iterate.x


class _Progress:
    """Counts the iterations since the objective, the residual or the violation last improved."""

    def __init__(self) -> None:
        self.idle = self.still = 0
        self._objective = self._residual = self._violation = math.inf

    def note(self, objective: float, residual: float, violation: float) -> None:
        self.idle += 1
        self.still = self.still + 1 if residual <= EPSILON else 0
        if objective + 1e-12 * abs(objective) < self._objective:
            self._objective, self.idle = objective, 0
        elif violation > 1e-4:  # a low value far outside the constraints sets no record
            self._objective = objective
        if residual < 0.9 * self._residual:
            self._residual, self.idle = residual, 0
        if violation < 0.9 * self._violation:
            self._violation, self.idle = violation, 0


class Loop:
    """One run of a method from x, for at most `budget` iterations."""

    def __init__(
        self, problem: Decomposition, algorithm: Algorithm, settings: Settings, monitor: Monitor
    ) -> None:
        self._problem, self._algorithm = problem, algorithm
        self._settings, self._monitor = settings, monitor

    def run(self, x: Array, budget: int) -> Run:
        self._iterate, self._objective = Iterate(x, math.inf), math.nan
        self._judged: tuple[Iterate, float, Multipliers | None] | None = None
        self._start_size = self._problem.extent(x)
        self._start, self._first = x, math.inf
        self._monitor.begin(x)
        cause = ""
        try:
            ending = self._iterate_until_done(x, budget)
        except (StepFailed, np.linalg.LinAlgError) as error:
            ending, cause = Ending.FAILED, str(error)
        except ArithmeticError:
            ending, cause = Ending.FAILED, "its numbers left the range of floating point"
        except ProvedInfeasible:
            ending = Ending.INFEASIBLE
        except OutOfTime:
            ending = Ending.TIME
        except KeyboardInterrupt:
            ending = Ending.INTERRUPTED
        return self._conclude(ending, cause)

    def _iterate_until_done(self, x: Array, budget: int) -> Ending:
        problem, settings, monitor = self._problem, self._settings, self._monitor
        progress, threshold, next_look = _Progress(), settings.tol, 0
        patience = max(budget // 10, 30) if settings.accelerate or not monitor.max_iter else budget
        if monitor.exhausted:
            return Ending.ITERATIONS
        settings.deadline.check()
        for count, iterate in enumerate(self._algorithm.iterates(problem, x, settings), 1):
            if not np.isfinite(iterate.x).all():
                raise StepFailed("an iterate overflowed")
            objective, violation = self._measure(iterate)
            self._iterate, self._objective = iterate, objective
            self._first = objective if count == 1 else self._first
            if monitor.record(iterate, objective, violation):
                return Ending.CALLBACK
            feasible = violation <= settings.tol * _FEASIBILITY_MARGIN
            small = iterate.residual <= (settings.tol if count >= next_look else threshold)
            if feasible and small and math.isfinite(objective):
                stationarity = self._stationarity()[0]
                if stationarity <= settings.tol:
                    return Ending.CERTIFIED
                threshold = iterate.residual * max(min(settings.tol / stationarity, 0.5), 1e-3)
                next_look = count + max(count // 2, 20)
            if violation <= settings.tol and self._has_gone(_DIVERGED):
                return Ending.LEVELLED if self._has_levelled() else Ending.DIVERGED
            if monitor.exhausted or count >= budget:
                return Ending.ITERATIONS
            progress.note(objective, iterate.residual, violation)
            if progress.idle > patience or progress.still > 5:
                return Ending.STALLED
            settings.deadline.check()
        return Ending.STALLED

    def _measure(self, iterate: Iterate) -> tuple[float, float]:
        objective, violation = iterate.objective, iterate.infeasibility
        if objective is None:
            objective = self._problem.model.value(iterate.x)
        return objective, violation_at(self._problem, iterate) if violation is None else violation

    def _has_gone(self, factor: float) -> bool:
        if self._objective < -(factor**14):
            return True
        far = self._problem.size_of(self._iterate.x) > factor * self._start_size
        return far and self._objective < self._first

    def _has_levelled(self) -> bool:
        """Whether the second half of the way from the start gained next to nothing."""
        value = self._problem.model.value
        late = value((self._start + self._iterate.x) / 2) - self._objective
        whole = max(value(self._start), self._first) - self._objective
        return abs(late) <= 1e-5 * whole < math.inf

    def _stationarity(self) -> tuple[float, Multipliers | None]:
        iterate, exact = self._iterate, self._algorithm.exact_prox
        if self._judged is None or self._judged[0] is not iterate:
            self._judged = iterate, *stationarity_at(self._problem, iterate, self._settings, exact)
        return self._judged[1:]

    def _conclude(self, ending: Ending, cause: str) -> Run:
        problem, iterate, tol = self._problem, self._iterate, self._settings.tol
        self._objective = problem.model.value(iterate.x)
        violation = violation_at(problem, iterate)
        if ending is Ending.DIVERGED and violation > math.sqrt(tol):
            ending, cause = Ending.FAILED, "the point ran away from the constraints"
        stationarity, multipliers = math.inf, iterate.multipliers
        hurried = ending in (Ending.TIME, Ending.INTERRUPTED) and not problem.is_prox_simple
        pointless = ending in (Ending.INFEASIBLE, Ending.DIVERGED)
        if math.isfinite(self._objective) and not hurried and not pointless:
            try:
                stationarity, multipliers = self._stationarity()
            except OutOfTime:
                ending = ending if ending is Ending.INTERRUPTED else Ending.TIME
            except KeyboardInterrupt:
                ending = Ending.INTERRUPTED
        passes = stationarity <= tol and violation <= tol
        if passes and ending in UNFINISHED:
            ending, cause = Ending.CERTIFIED, ""
        elif not passes and ending is Ending.CERTIFIED:
            ending = Ending.STALLED
        at_rest = ending in (Ending.CERTIFIED, Ending.STALLED, Ending.FAILED) and violation <= tol
        if at_rest and not problem.is_convex and falls_into_pole(problem.model, iterate.x, tol):
            ending, stationarity = Ending.DIVERGED, math.inf
        certificate = Certificate(stationarity, violation)
        run = Run(ending, iterate, self._objective, certificate, multipliers, cause)
        drifted = violation <= tol and self._has_gone(_DRIFTED) and not self._has_levelled()
        return replace(run, drifted=drifted)
