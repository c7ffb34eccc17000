"""The stages that move from a critical point to a lower one, and say what the last one is."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace

from dcmodel.errors import OutOfTime, StepFailed
from dcmodel.escapes.budget import Budget
from dcmodel.escapes.surroundings import Surroundings
from dcmodel.linalg.arrays import Array
from dcmodel.solving.attempt import Attempt, Event, Step
from dcmodel.solving.convergence import run_from
from dcmodel.solving.loop import STOPPED_BY_USER, UNFINISHED, Run

_MOST_ESCAPES = 200
_MOST_FRUITLESS_EXITS = 3


def _budget(attempt: Attempt) -> Budget:
    return Budget(attempt.problem, attempt.monitor.passes, attempt.start, attempt.run.x)


def _surroundings(attempt: Attempt, budget: Budget | None = None) -> Surroundings:
    budget = budget or _budget(attempt)
    return Surroundings(attempt.landscape, attempt.run, attempt.settings, attempt.generic, budget)


def _may_be_lower(attempt: Attempt) -> bool:
    return attempt.certified and not (attempt.proved or attempt.problem.is_convex)


def _escape(attempt: Attempt) -> None:
    """Move to lower critical points while there are any."""
    budget = _budget(attempt)
    try:
        with attempt.monitor.journal.running("search for an escape"):
            for _ in range(_MOST_ESCAPES):
                before = attempt.monitor.passes
                if not _escape_once(attempt, budget):
                    return
                budget.earn(attempt.monitor.passes - before)
    except OutOfTime:
        attempt.note(Event.ESCAPE_TIMED_OUT)


def _escape_once(attempt: Attempt, budget: Budget) -> bool:
    """Whether it reached another certified point."""
    around, on_prox_path = _surroundings(attempt, budget), attempt.problem.is_prox_simple
    leads = attempt.run.objective < attempt.bar
    lower = _examine(attempt, around) if leads else None
    # A search has moved coordinates before its run, and subproblems cost too much.
    if lower is None and (leads or (on_prox_path and not attempt.landscape.box)):
        lower = _jump(attempt, around)
    if lower is None:
        return False
    if lower.objective < attempt.run.objective:
        attempt.note(Event.ESCAPED)
    attempt.reached = lower
    # An escape may leave some variables on a saddle. The prox path sees that in a Hessian.
    attempt.generic = attempt.generic or on_prox_path
    return attempt.certified


def _examine(attempt: Attempt, around: Surroundings) -> Run | None:
    """A lower run if the point is no local minimum. Otherwise, claim what was verified."""
    lower, stuck = None, True
    if attempt.settings.accelerate:
        lower, stuck = _lower_run(attempt, around.exits(), around.margin)
    else:
        with contextlib.suppress(StepFailed):
            stuck = next(around.other_pieces(), None) is not None
    verified = lower is None and not stuck and around.every_piece_checked
    if verified and attempt.problem.has_convex_constraints:
        attempt.claim("d-stationary")
    return lower


def _jump(attempt: Attempt, around: Surroundings) -> Run | None:
    """A lower run from beyond a barrier, unless it is too doubtful to replace this one."""
    if not attempt.settings.accelerate or attempt.monitor.exhausted:
        return None
    lower = _lower_run(attempt, around.jumps(), around.margin)[0]
    doubtful = lower is not None and lower.ending in UNFINISHED and not lower.drifted
    return None if doubtful else lower


def _lower_run(attempt: Attempt, exits: Iterator[Array], margin: float) -> tuple[Run | None, bool]:
    """A run that ends lower, and whether an exit was found that led to none."""
    fruitless, settings = 0, replace(attempt.settings, warm=attempt.run.multipliers)
    for x in exits:
        run = run_from(attempt, x, settings, "escape")
        feasible = run.certificate.infeasibility <= settings.tol
        if feasible and run.objective < attempt.run.objective - margin:
            return run, False
        if run.ending in STOPPED_BY_USER:
            return replace(attempt.run, ending=run.ending), False
        if (fruitless := fruitless + 1) >= _MOST_FRUITLESS_EXITS:
            break
    return None, fruitless > 0


ESCAPE = Step(_may_be_lower, _escape)
