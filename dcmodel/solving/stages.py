"""The life of one start: an ordered table of stages, and the outcome that they leave."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from dcmodel.certificate.certificate import Certificate, violation_at
from dcmodel.errors import DCError, OutOfTime
from dcmodel.linalg import spectra
from dcmodel.linalg.arrays import Array
from dcmodel.settings import Iterate
from dcmodel.solving import status
from dcmodel.solving.attempt import Attempt, Event, Note, Step
from dcmodel.solving.convergence import GO_ON, HANDOVER, METHOD, SOLVE_WHOLE
from dcmodel.solving.fallbacks import ASK_CVXPY, BEGIN_AFRESH, CLAIM_LESS
from dcmodel.solving.hard_data import (
    CENTRE,
    LIGHTEN,
    MEET_ROWS,
    RECENTRE,
    RECONCILE,
    SHARPEN,
    WHITEN,
    WHITEN_ANYWAY,
)
from dcmodel.solving.improvement import ESCAPE
from dcmodel.solving.journal import Stage
from dcmodel.solving.loop import Ending, Run
from dcmodel.solving.probes import PROBE_FOR_ANY, PROBE_LOWER


def _overflowed(attempt: Attempt) -> bool:
    stuck = attempt.run.ending is Ending.FAILED and not attempt.monitor.records
    return stuck and not math.isfinite(attempt.run.objective)


def _refuse(attempt: Attempt) -> None:
    raise DCError(
        "The objective overflows at the start. Give the variables smaller values or None, "
        "or scale the data down."
    )


_REFUSE_OVERFLOW = Step(_overflowed, _refuse)
_RETURN_IF_CONVEX = Step(lambda attempt: attempt.problem.is_convex, Attempt.untransform)
_RECHECKS = (RECENTRE, *LIGHTEN, SHARPEN, MEET_ROWS)
_MOST_ROUNDS = 3


def _improve(attempt: Attempt) -> None:
    """A lower point may lie among other data, so it is checked as the first one was."""
    checked = attempt.run
    attempt.through((PROBE_LOWER, ESCAPE))
    for _ in range(_MOST_ROUNDS):
        found = attempt.run
        if found.x is checked.x or (checked := attempt.through(_RECHECKS).run) is found:
            return
        attempt.through((ESCAPE,))


_IMPROVE = Step(lambda attempt: True, _improve)

STAGES = (
    CENTRE,  # if bounds hold variables far from zero, put the origin between them
    METHOD,  # run the method, or the engine that stands in for it
    SOLVE_WHOLE,  # if that left a convex model unproved, solve it as one conic program
    PROBE_FOR_ANY,  # if barrier steps from a default start led nowhere, try other starts
    HANDOVER,  # if it gave up, finish by convex subproblems
    _REFUSE_OVERFLOW,
    BEGIN_AFRESH,  # if an earlier solve's answer was a dead end, use the default start
    RECONCILE,  # if redundant equalities all but agree, make them agree
    LIGHTEN[0],  # if a huge penalty is idle, go on with a lighter one
    WHITEN,  # if columns are nearly dependent, go on in variables in which they are not
    RECENTRE,  # if the data lie far from zero, go on from an origin among them
    *LIGHTEN,  # a penalty may show as huge only on that finer scale, or need to be less light
    WHITEN_ANYWAY,  # and if a convex model is unproved, even if they seem not to be
    GO_ON,  # if none of that helped, spend as many subproblems as it takes
    SHARPEN,  # if a point passed on a scale far above its value's, check it in new variables
    MEET_ROWS,  # if only a far origin excuses a broken row, go on from a near one
    _RETURN_IF_CONVEX,  # a proof may not survive the way back to the user's own model
    ASK_CVXPY,  # if a convex model is still unproved, see whether CVXPY does better
    CLAIM_LESS,  # and if it stays so, say that
    _IMPROVE,  # try other starts, move to lower critical points, and say what the last one is
)


@dataclass(frozen=True)
class Outcome:
    run: Run
    status: str
    summary: str
    notes: tuple[Note, ...] = ()
    stages: tuple[Stage, ...] = ()
    bound: float = -math.inf  # on the optimum
    transformed: bool = False  # the data were so hard that another form of the model was solved

    @property
    def value(self) -> float:
        """The value to report, as minimised."""
        return float(status.NO_OPTIMUM.get(self.status, self.run.objective))

    @property
    def message(self) -> str:
        return " ".join([self.summary, *map(str, self.notes)])


def solve_start(attempt: Attempt) -> Outcome:
    problem, monitor, start = attempt.problem, attempt.monitor, attempt.start
    attempt.settings = settings = replace(attempt.settings, answers=monitor.journal.answers)
    spectra.forget()
    try:
        attempt.through(STAGES).untransform()
    except KeyboardInterrupt:  # between runs, which catch their own
        _stop_short(attempt, Ending.INTERRUPTED)
    except OutOfTime:
        _stop_short(attempt, Ending.TIME)
    word, summary = status.status_of(problem, attempt.run, settings, monitor.exhausted)
    if word == status.USER_LIMIT and settings.accelerate:
        _keep_the_best_seen(attempt, start)
    if others := monitor.journal.solvers_besides(settings.solver):
        attempt.note(Event.SOLVER_REPLACED, str(settings.solver), " and ".join(others))
    attempt.claim((attempt.run.certificate.kind or "critical") if attempt.certified else None)
    stages = monitor.journal.stages(published=not settings.accelerate)
    bound = min(attempt.run.bound, attempt.run.objective) if attempt.proved else -math.inf
    notes = tuple(attempt.notes)
    return Outcome(attempt.run, word, summary, notes, stages, bound, attempt.was_transformed)


def _unjudged(attempt: Attempt, iterate: Iterate, ending: Ending) -> Run:
    certificate = Certificate(infeasibility=violation_at(attempt.problem, iterate))
    return Run(ending, iterate, attempt.problem.model.value(iterate.x), certificate)


def _stop_short(attempt: Attempt, ending: Ending) -> None:
    attempt.untransform()
    if attempt.reached is not None and attempt.certified:
        attempt.reached = replace(attempt.run, ending=ending)
    else:
        latest = attempt.monitor.latest or Iterate(attempt.start, math.inf)
        attempt.reached = _unjudged(attempt, latest, ending)


def _keep_the_best_seen(attempt: Attempt, start: Array) -> None:
    """A run that is cut short may be passing through infeasible or higher points."""
    tol = attempt.settings.tol
    for iterate in (attempt.monitor.best, Iterate(start, math.inf)):
        if iterate is not None:
            seen, run = _unjudged(attempt, iterate, attempt.run.ending), attempt.run
            stands = run.certificate.infeasibility <= tol and run.objective <= seen.objective
            if seen.certificate.infeasibility <= tol and seen.objective < math.inf and not stands:
                attempt.reached = seen
                attempt.note(Event.BEST_SEEN)
