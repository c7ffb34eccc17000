"""One start, solved to the end: converge, finish by subproblems if need be, and escape."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass, replace

from dcmodel.algorithms import CCP, Algorithm, ProxLinear
from dcmodel.errors import OutOfTime, StepFailed
from dcmodel.functions.arrays import Array
from dcmodel.functions.settings import Settings
from dcmodel.solving.certificate import Kind, critical_points_are_global
from dcmodel.solving.escape import Surroundings
from dcmodel.solving.loop import Ending, Loop, Run
from dcmodel.solving.monitor import Monitor
from dcmodel.solving.status import status_of
from dcmodel.structure.decomposition import Decomposition

_MOST_ESCAPES = 200
_MOST_FRUITLESS_EXITS = 3
# Subproblems finish what a first-order method could not, up to this many matrix entries.
_MOST_CONIC_WORK = 3e6
# Below this size they are quick, so a slow first-order run hands over early.
_QUICK_CONIC_WORK = 1e5
_HANDOVER = 2000


@dataclass(frozen=True)
class Outcome:
    run: Run
    status: str
    message: str


class LocalSolve:
    def __init__(
        self, problem: Decomposition, algorithm: Algorithm, settings: Settings, monitor: Monitor
    ) -> None:
        self._problem, self._algorithm = problem, algorithm
        self._settings, self._monitor = settings, monitor
        self._notes: list[str] = []

    def solve(self, x: Array, generic: bool) -> Outcome:
        """`generic` says that x has no symmetry that could lead to a saddle."""
        self._run = self._converge(x, self._settings)
        if self._run.ending is Ending.CERTIFIED:
            self._kind: Kind = "critical"
            try:
                self._improve(generic)
            except OutOfTime:
                self._notes.append("Time ran out during the search for a lower point.")
            except KeyboardInterrupt:
                self._run = replace(self._run, ending=Ending.INTERRUPTED)
        run = self._run
        if run.ending is Ending.CERTIFIED:
            run = replace(run, certificate=replace(run.certificate, kind=self._kind))
        status, message = status_of(self._problem, run, self._settings, self._monitor.exhausted)
        return Outcome(run, status, " ".join([message, *dict.fromkeys(self._notes)]))

    def _converge(self, x: Array, settings: Settings) -> Run:
        problem, algorithm, monitor = self._problem, self._algorithm, self._monitor
        budget = monitor.max_iter or algorithm.iterations
        work = problem.f.work + problem.g.work if problem.is_prox_simple else 0
        general = isinstance(algorithm, ProxLinear | CCP) and algorithm.automatic
        can_finish = settings.accelerate and not general and work <= _MOST_CONIC_WORK
        if can_finish and work <= _QUICK_CONIC_WORK and algorithm.automatic:
            budget = min(budget, _HANDOVER)
        run = Loop(problem, algorithm, settings, monitor).run(x, budget)
        unfinished = run.ending in (Ending.STALLED, Ending.FAILED, Ending.ITERATIONS)
        if not (can_finish and unfinished) or monitor.exhausted or run.drifted:
            return run
        finisher = ProxLinear() if problem.has_convex_constraints else CCP()
        sound = math.isfinite(run.objective) and problem.size_of(run.x) < 1e6 * max(
            problem.size_of(x), problem.length
        )
        loop = Loop(problem, finisher, settings, monitor)
        finished = loop.run(run.x if sound else x, monitor.max_iter or finisher.iterations)
        self._notes.append(f"{finisher.name} took over from {algorithm.name}.")
        if not finished.iterate.auxiliary:
            kept = replace(finished.iterate, auxiliary=run.iterate.auxiliary)
            finished = replace(finished, iterate=kept)
        return finished

    def _improve(self, generic: bool) -> None:
        """Move to lower critical points while there are any, and say what the last one is."""
        problem = self._problem
        if critical_points_are_global(problem):
            self._kind = "global"
            return
        for _ in range(_MOST_ESCAPES):
            around = Surroundings(problem, self._run, self._settings, generic)
            if self._settings.accelerate:
                lower, stuck = self._lower_run(around)
            else:
                lower, stuck = None, False
                with contextlib.suppress(StepFailed):
                    stuck = next(around.other_pieces(), None) is not None
            if lower is None:
                if problem.has_convex_constraints and around.every_piece_checked and not stuck:
                    self._kind = "d-stationary"
                return
            self._run, generic = lower, True
            self._notes.append("It escaped from a poorer critical point.")
            if lower.ending is not Ending.CERTIFIED:
                return

    def _lower_run(self, around: Surroundings) -> tuple[Run | None, bool]:
        """A run that ends lower, and whether an exit was found that led to none."""
        fruitless, settings = 0, replace(self._settings, warm=self._run.multipliers)
        for x in around.exits():
            run = self._converge(x, settings)
            feasible = run.certificate.infeasibility <= settings.tol
            if feasible and run.objective < self._run.objective - around.margin:
                return run, False
            if run.ending in (Ending.CALLBACK, Ending.INTERRUPTED):
                return replace(self._run, ending=run.ending), False
            if (fruitless := fruitless + 1) >= _MOST_FRUITLESS_EXITS:
                break
        return None, fruitless > 0
