"""Moves from a critical point to lower ones, and the claim that the last one has earned."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace

from dcmodel.errors import OutOfTime, StepFailed
from dcmodel.escapes.budget import Budget
from dcmodel.escapes.surroundings import Surroundings
from dcmodel.linalg.arrays import Array
from dcmodel.solving.convergence import converge
from dcmodel.solving.events import Event
from dcmodel.solving.loop import STOPPED_BY_USER, UNFINISHED, Ending, Run
from dcmodel.solving.task import Task

_MOST_ESCAPES = 200
_MOST_FRUITLESS_EXITS = 3


def escape(task: Task, run: Run) -> Run:
    """Move to lower critical points while there are any."""
    if not run.certified or run.proved:
        return run
    monitor = task.monitor
    budget = Budget(task.problem, monitor.passes, task.start, run.x)
    try:
        with monitor.journal.running("search for an escape"):
            for _ in range(_MOST_ESCAPES):
                before = monitor.passes
                around = Surroundings(task.landscape, run, task.settings, task.generic, budget)
                lower, run = _examined(task, run, around)
                if (lower := lower or _jump(task, run, around)) is None:
                    break
                if lower.objective < run.objective:
                    monitor.journal.note(Event.ESCAPED)
                if not (run := lower).certified:
                    break
                # An escape may leave some variables on a saddle. The prox path sees that.
                task = replace(task, generic=task.generic or task.problem.is_prox_simple)
                budget.earn(monitor.passes - before)
    except OutOfTime:
        monitor.journal.note(Event.ESCAPE_TIMED_OUT)
    except KeyboardInterrupt:
        return replace(run, ending=Ending.INTERRUPTED)
    return run


def _examined(task: Task, run: Run, around: Surroundings) -> tuple[Run | None, Run]:
    """A lower run if the point is no local minimum, and the run with the claim it has earned."""
    if not run.objective < task.bar:
        return None, run
    lower, stuck = None, True
    if task.settings.accelerate:
        lower, stuck = _lower_run(task, run, around.exits(), around.margin)
    else:
        with contextlib.suppress(StepFailed):
            stuck = next(around.other_pieces(), None) is not None
    return lower, run if lower or stuck else run.claiming(around.pieces.kind)


def _jump(task: Task, run: Run, around: Surroundings) -> Run | None:
    """A lower run from beyond a barrier, unless it is too doubtful to replace this one."""
    # A search has moved coordinates before its run, and subproblems cost too much.
    is_cheap = task.problem.is_prox_simple and not task.landscape.box
    if not task.settings.accelerate or task.monitor.exhausted:
        return None
    if not (run.objective < task.bar or is_cheap):
        return None
    lower = _lower_run(task, run, around.jumps(), around.margin)[0]
    doubtful = lower is not None and lower.ending in UNFINISHED and not lower.drifted
    return None if doubtful else lower


def _lower_run(
    task: Task, run: Run, exits: Iterator[Array], margin: float
) -> tuple[Run | None, bool]:
    """A run that ends lower, and whether an exit was found that led to none."""
    fruitless, settings = 0, replace(task.settings, warm=run.multipliers)
    for x in exits:
        other = converge(replace(task, start=x, settings=settings, stage="escape"))
        feasible = other.certificate.infeasibility <= settings.tol
        if feasible and other.objective < run.objective - margin:
            return other, False
        if other.ending in STOPPED_BY_USER:
            return replace(run, ending=other.ending), False
        if (fruitless := fruitless + 1) >= _MOST_FRUITLESS_EXITS:
            break
    return None, fruitless > 0
