"""The stages for a start that the method and the transformations have not settled."""

from __future__ import annotations

from dataclasses import replace

from dcmodel.certificate.certificate import Certificate, violation_at
from dcmodel.decomposition.whitening import has_nearly_dependent_columns
from dcmodel.settings import Iterate
from dcmodel.solving.attempt import Attempt, Event, Step
from dcmodel.solving.convergence import run_from
from dcmodel.solving.loop import Ending, Run
from dcmodel.solving.start import default_start, is_inside


def _inherited_a_dead_end(attempt: Attempt) -> bool:
    stuck = attempt.unfinished and attempt.run.certificate.infeasibility > attempt.settings.tol
    return stuck and attempt.inherited and attempt.may_improvise


def _begin_afresh(attempt: Attempt) -> None:
    """The answer for the old parameters may be on the wrong side of a nonconvex constraint."""
    if not is_inside(attempt.problem, x := default_start(attempt.problem)):
        return
    settings = replace(attempt.settings, warm=None, cold=True)
    run = run_from(attempt, x, settings, "restart")
    if run.certificate.infeasibility <= attempt.run.certificate.infeasibility:
        attempt.reached, attempt.settings, attempt.start = run, settings, x
        attempt.note(Event.BEGAN_AFRESH)


def _wants_a_second_opinion(attempt: Attempt) -> bool:
    wanted = attempt.may_improvise and attempt.second_opinion is not None
    return wanted and attempt.problem.is_convex and attempt.unsettled


def _ask_cvxpy(attempt: Attempt) -> None:
    """So that a convex model is never answered worse than CVXPY answers it."""
    assert attempt.second_opinion is not None
    problem, monitor = attempt.problem, attempt.monitor
    with monitor.journal.running("solve by CVXPY"):
        if (x := attempt.second_opinion(attempt.settings)) is None:
            return
        iterate, value = Iterate(x, 0.0), problem.model.value(x)
        violation = violation_at(problem, iterate)
        monitor.record(iterate, value, violation)
    theirs = Run(Ending.DOUBTED, iterate, value, Certificate(infeasibility=violation))
    for run in (theirs, run_from(attempt, x, attempt.settings, "solve by CVXPY")):
        if run.certificate.infeasibility <= attempt.settings.tol and attempt.prefers(run):
            attempt.reached = run
            attempt.note(Event.SECOND_OPINION)


def _claim_less(attempt: Attempt) -> None:
    """The gap is small nearby. That is enough unless the minimum may lie far along a valley."""
    if has_nearly_dependent_columns(attempt.problem, suspected=True):
        attempt.reached = replace(attempt.run, ending=Ending.DOUBTED)
    else:
        attempt.note(Event.UNPROVED)


BEGIN_AFRESH = Step(_inherited_a_dead_end, _begin_afresh)
ASK_CVXPY = Step(_wants_a_second_opinion, _ask_cvxpy)
CLAIM_LESS = Step(
    lambda attempt: attempt.problem.is_convex and attempt.certified and not attempt.proved,
    _claim_less,
)
