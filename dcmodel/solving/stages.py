"""The life of one start: an ordered table of stages, and the outcome that they leave."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from dcmodel.certificate.certificate import Certificate, violation_at
from dcmodel.errors import DCError
from dcmodel.solving import status
from dcmodel.solving.attempt import Attempt, Note, Step
from dcmodel.solving.convergence import HANDOVER, METHOD
from dcmodel.solving.improvement import ESCAPE, RESTART
from dcmodel.solving.journal import Stage
from dcmodel.solving.loop import Ending, Run
from dcmodel.solving.transformations import RECENTRE, RECONCILE


def _overflowed(attempt: Attempt) -> bool:
    stuck = attempt.run.ending is Ending.FAILED and not attempt.monitor.records
    return stuck and not math.isfinite(attempt.run.objective)


def _refuse(attempt: Attempt) -> None:
    raise DCError(
        "The objective overflows at the start. Give the variables smaller values or None, "
        "or scale the data down."
    )


_REFUSE_OVERFLOW = Step(_overflowed, _refuse)
_CLAIM_GLOBAL = Step(
    lambda attempt: attempt.certified and attempt.landscape.only_global_minima,
    lambda attempt: attempt.claim("global"),
)

STAGES = (
    METHOD,  # run the method, or the engine that stands in for it
    HANDOVER,  # if it gave up, finish by convex subproblems
    _REFUSE_OVERFLOW,
    RECONCILE,  # if redundant equalities all but agree, make them agree
    RECENTRE,  # if the data lie far from zero, go on from an origin among them
    _CLAIM_GLOBAL,
    RESTART,  # if nonconvex rows jammed a default start, try other ones
    ESCAPE,  # move to lower critical points, and say what the last one is
)


@dataclass(frozen=True)
class Outcome:
    run: Run
    status: str
    summary: str
    notes: tuple[Note, ...] = ()
    stages: tuple[Stage, ...] = ()

    @property
    def value(self) -> float:
        """The value to report, as minimised."""
        return float(status.NO_OPTIMUM.get(self.status, self.run.objective))

    @property
    def message(self) -> str:
        return " ".join([self.summary, *map(str, self.notes)])


def solve_start(attempt: Attempt) -> Outcome:
    problem, monitor = attempt.problem, attempt.monitor
    attempt.settings = settings = replace(attempt.settings, answers=monitor.journal.answers)
    try:
        run = _final_run(attempt.through(STAGES))
    except KeyboardInterrupt:  # between runs, which catch their own
        if attempt.reached is not None and attempt.certified:
            attempt.reached = replace(attempt.run, ending=Ending.INTERRUPTED)
            run = _final_run(attempt)
        elif (latest := monitor.latest) is not None:
            certificate = Certificate(infeasibility=violation_at(problem, latest))
            run = Run(Ending.INTERRUPTED, latest, problem.model.value(latest.x), certificate)
        else:
            raise
    word, summary = status.status_of(problem, run, settings, monitor.exhausted)
    stages = monitor.journal.stages(published=not settings.accelerate)
    return Outcome(run, word, summary, tuple(attempt.notes), stages)


def _final_run(attempt: Attempt) -> Run:
    """The run on the user's own model, with a kind only if it is certified."""
    run = attempt.run if attempt.way_back is None else attempt.way_back(attempt.run)
    kind = (run.certificate.kind or "critical") if run.ending is Ending.CERTIFIED else None
    return replace(run, certificate=replace(run.certificate, kind=kind))
