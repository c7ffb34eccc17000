"""One start, solved to the end: converge, finish by subproblems if need be, and escape."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from dcmodel.algorithms import CCP, Algorithm, ProxLinear
from dcmodel.errors import DCError, OutOfTime, StepFailed
from dcmodel.functions.arrays import Array
from dcmodel.functions.settings import Settings
from dcmodel.functions.sizes import Sizes
from dcmodel.solving import status
from dcmodel.solving.certificate import Certificate, Kind, violation_at
from dcmodel.solving.escape import Surroundings
from dcmodel.solving.landscape import Landscape
from dcmodel.solving.loop import STOPPED_BY_USER, UNFINISHED, Ending, Loop, Run
from dcmodel.solving.monitor import Monitor
from dcmodel.structure.decomposition import Decomposition
from dcmodel.structure.origin import nearer_origin
from dcmodel.structure.redundancy import disagreement

_MOST_ESCAPES = 200
_MOST_FRUITLESS_EXITS = 3
# Subproblems finish what a first-order method could not, up to this many matrix entries.
_MOST_CONIC_WORK = 3e6
# Below this size they are quick, so a slow first-order run hands over early.
_QUICK_CONIC_WORK = 1e5
_HANDOVER = 2000
_ASTRAY = 1e6  # times the size of the start; a run that went further is finished from the start
# Equalities that disagree by up to this many times `tol` are too close for a solver to judge.
_NEARLY_AGREE = 30


@dataclass(frozen=True)
class Outcome:
    run: Run
    status: str
    message: str

    @property
    def value(self) -> float:
        """The value to report, as minimised."""
        return float(status.NO_OPTIMUM.get(self.status, self.run.objective))


class LocalSolve:
    def __init__(
        self, landscape: Landscape, algorithm: Algorithm, settings: Settings, monitor: Monitor
    ) -> None:
        self._landscape, self._problem, self._algorithm = landscape, landscape.problem, algorithm
        self._settings, self._monitor = settings, monitor
        self._notes: list[str] = []

    def solve(self, x: Array, generic: bool, bar: float = math.inf) -> Outcome:
        """`generic` says that x has no symmetry that could lead to a saddle.

        A point whose value is not below `bar` is of no use, so less is done to improve it.
        """
        try:
            self._run = self._converge(x, self._settings)
            self._refuse_overflow()
            return (
                self._reconciled(x, generic, bar)
                or self._recentred(generic, bar)
                or self._conclude(generic, bar)
            )
        except KeyboardInterrupt:  # between runs, which catch their own
            if (latest := self._monitor.latest) is None:
                raise
            problem = self._problem
            certificate = Certificate(infeasibility=violation_at(problem, latest))
            run = Run(Ending.INTERRUPTED, latest, problem.model.value(latest.x), certificate)
            return Outcome(run, *status.status_of(problem, run, self._settings, False))

    def _refuse_overflow(self) -> None:
        stuck = self._run.ending is Ending.FAILED and not self._monitor.records
        if stuck and not math.isfinite(self._run.objective):
            raise DCError(
                "The objective overflows at the start. Give the variables smaller values or None, "
                "or scale the data down."
            )

    def _reconciled(self, x: Array, generic: bool, bar: float) -> Outcome | None:
        """The outcome with redundant equalities made to agree, if they all but do."""
        problem, settings, monitor = self._problem, self._settings, self._monitor
        stuck = self._run.ending in (Ending.INFEASIBLE, *UNFINISHED) and not self._run.drifted
        if not (stuck and settings.accelerate) or monitor.exhausted:
            return None
        if (amounts := disagreement(problem, _NEARLY_AGREE * settings.tol)) is None:
            return None
        agreeing = Landscape(Decomposition(problem.model.less_in_equalities(amounts)))
        again = LocalSolve(agreeing, self._algorithm, replace(settings, memory={}), monitor)
        again._run = again._converge(x, again._settings)
        outcome = again._conclude(generic, bar)
        run, violation = outcome.run, violation_at(problem, outcome.run.iterate)
        if run.certificate.infeasibility <= settings.tol < violation:
            run = replace(run, ending=Ending.INFEASIBLE, certificate=Certificate())
            return Outcome(run, *status.status_of(problem, run, settings, False))
        certificate = replace(run.certificate, infeasibility=violation)
        return replace(outcome, run=replace(run, certificate=certificate))

    def _recentred(self, generic: bool, bar: float) -> Outcome | None:
        """The outcome of going on from an origin among the data, if they are far from zero."""
        first, model, monitor = self._run, self._problem.model, self._monitor
        settled = first.ending in (Ending.CERTIFIED, *UNFINISHED) and not first.drifted
        if not (settled and self._settings.accelerate and self._algorithm.automatic):
            return None
        if (origin := nearer_origin(model, first.x)) is None:
            return None
        problem = Decomposition(model.about(origin))
        if problem.is_prox_simple != self._problem.is_prox_simple or problem.h.empty:
            return None
        settings = replace(self._settings, warm=first.multipliers, memory={})
        again = LocalSolve(Landscape(problem), self._algorithm, settings, monitor)
        monitor.origin, again._notes = origin, self._notes
        run = again._run = again._converge(first.x - origin, settings)
        if first.ending is Ending.CERTIFIED and run.ending in UNFINISHED and not run.drifted:
            # Where the data are all but fitted, the finer scale may be one of rounding errors.
            gain = first.objective - run.objective
            if not gain > settings.tol * abs(first.objective) and not monitor.exhausted:
                monitor.origin = None
                return None
        if first.ending is run.ending is Ending.CERTIFIED:
            terms = Sizes(problem.model, problem.model.graph.at(run.x)).objective
            if abs(first.objective - run.objective) <= settings.tol * terms:
                # The first point was good enough, and the finer scale may hide forces on x.
                again._run = replace(run, multipliers=first.multipliers)
        outcome = again._conclude(generic, bar)
        iterate = outcome.run.iterate.shifted(origin)
        run = replace(outcome.run, iterate=iterate, objective=model.value(iterate.x))
        return replace(outcome, run=run)

    def _conclude(self, generic: bool, bar: float) -> Outcome:
        if self._run.ending is Ending.CERTIFIED:
            self._kind: Kind = "critical"
            try:
                self._improve(generic, bar)
            except OutOfTime:
                self._notes.append("Time ran out during the search for a lower point.")
            except KeyboardInterrupt:
                self._run = replace(self._run, ending=Ending.INTERRUPTED)
        run = self._run
        if run.ending is Ending.CERTIFIED:
            run = replace(run, certificate=replace(run.certificate, kind=self._kind))
        word, text = status.status_of(self._problem, run, self._settings, self._monitor.exhausted)
        return Outcome(run, word, " ".join([text, *dict.fromkeys(self._notes)]))

    def _converge(self, x: Array, settings: Settings) -> Run:
        problem, algorithm, monitor = self._problem, self._algorithm, self._monitor
        budget = monitor.max_iter or algorithm.iterations
        work = (
            problem.f.work + problem.g.work + problem.equalities.A.size
            if problem.is_prox_simple
            else 0
        )
        general = isinstance(algorithm, ProxLinear | CCP) and algorithm.automatic
        can_finish = settings.accelerate and not general and work <= _MOST_CONIC_WORK
        if can_finish and max(work, 100 * problem.n) <= _QUICK_CONIC_WORK and algorithm.automatic:
            budget = min(budget, _HANDOVER)
        run = Loop(problem, algorithm, settings, monitor).run(x, budget)
        if not (can_finish and run.ending in UNFINISHED) or monitor.exhausted or run.drifted:
            return run
        finisher = ProxLinear() if problem.has_convex_constraints else CCP()
        reach = _ASTRAY * problem.extent(x)
        sound = math.isfinite(run.objective) and problem.size_of(run.x) < reach
        loop = Loop(problem, finisher, settings, monitor)
        finished = loop.run(run.x if sound else x, monitor.max_iter or finisher.iterations)
        self._notes.append(f"{finisher.name} took over from {algorithm.name}.")
        if not finished.iterate.auxiliary:
            kept = replace(finished.iterate, auxiliary=run.iterate.auxiliary)
            finished = replace(finished, iterate=kept)
        return finished

    def _improve(self, generic: bool, bar: float) -> None:
        """Move to lower critical points while there are any, and say what the last one is."""
        landscape = self._landscape
        if landscape.only_global_minima:
            self._kind = "global"
            return
        self._rearrange(Surroundings(landscape, self._run, self._settings, generic))
        if self._run.ending is not Ending.CERTIFIED:
            return
        for _ in range(_MOST_ESCAPES):
            around = Surroundings(landscape, self._run, self._settings, generic)
            leads = self._run.objective < bar
            lower = self._examine(around) if leads else None
            # A search has moved coordinates before its run, and subproblems cost too much.
            if lower is None and (leads or (self._problem.is_prox_simple and not landscape.box)):
                lower = self._jump(around)
            if lower is None:
                return
            if lower.objective < self._run.objective:
                self._notes.append("It escaped from a poorer critical point.")
            self._run, self._kind = lower, "critical"
            # An escape may leave some variables on a saddle. The prox path sees that in a Hessian.
            generic = generic or self._problem.is_prox_simple
            if lower.ending is not Ending.CERTIFIED:
                return

    def _rearrange(self, around: Surroundings) -> None:
        """Keep the lowest certified run from fresh starts."""
        wanted, run = self._settings.accelerate and self._algorithm.automatic, self._run
        for x in around.fresh_starts() if wanted else ():
            run = self._converge(x, self._settings)
            if run.ending in STOPPED_BY_USER:
                self._run = replace(self._run, ending=run.ending)
                return
            lower = run.objective < self._run.objective - around.margin
            if lower and run.ending is Ending.CERTIFIED:
                self._run = run
                self._notes.append("Another default start led lower than the first.")
        kept = self._run
        if run is not kept and not self._monitor.exhausted:  # so the history ends at the answer
            self._monitor.record(kept.iterate, kept.objective, kept.certificate.infeasibility)

    def _examine(self, around: Surroundings) -> Run | None:
        """A lower run if the point is no local minimum. Otherwise, note what was verified."""
        lower, stuck = None, True
        if self._settings.accelerate:
            lower, stuck = self._lower_run(around.exits(), around.margin)
        else:
            with contextlib.suppress(StepFailed):
                stuck = next(around.other_pieces(), None) is not None
        verified = lower is None and not stuck and around.every_piece_checked
        if verified and self._problem.has_convex_constraints:
            self._kind = "d-stationary"
        return lower

    def _jump(self, around: Surroundings) -> Run | None:
        """A lower run from beyond a barrier, unless it is too doubtful to replace this one."""
        if not self._settings.accelerate or self._monitor.exhausted:
            return None
        lower = self._lower_run(around.jumps(), around.margin)[0]
        doubtful = lower is not None and lower.ending in UNFINISHED and not lower.drifted
        return None if doubtful else lower

    def _lower_run(self, exits: Iterator[Array], margin: float) -> tuple[Run | None, bool]:
        """A run that ends lower, and whether an exit was found that led to none."""
        fruitless, settings = 0, replace(self._settings, warm=self._run.multipliers)
        for x in exits:
            run = self._converge(x, settings)
            feasible = run.certificate.infeasibility <= settings.tol
            if feasible and run.objective < self._run.objective - margin:
                return run, False
            if run.ending in STOPPED_BY_USER:
                return replace(self._run, ending=run.ending), False
            if (fruitless := fruitless + 1) >= _MOST_FRUITLESS_EXITS:
                break
        return None, fruitless > 0
