"""The stages that try other starts with the barrier engine, whose runs cost little."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from dcmodel.dispatch import BARRIER, engine_for
from dcmodel.engines.barrier.engine import Runs, probe
from dcmodel.errors import OutOfTime
from dcmodel.model.sizes import Sizes
from dcmodel.solving.attempt import Attempt, Event, Step
from dcmodel.solving.convergence import run_from
from dcmodel.solving.draws import scattered
from dcmodel.solving.loop import STOPS, Ending
from dcmodel.solving.start import default_start

# Work is counted in the steps of a tiny model, so that answers repeat.
_WORK_FOR_A_LOWER_POINT, _WORK_FOR_ANY_POINT = 60, 3000
_MOST_PROBES, _ENOUGH_REPEATS = 6, 2  # in all, and in a row that come back to the same value
_MOST_STEPS = 400
_STAGE = "restart"


def _may_probe(attempt: Attempt) -> bool:
    """A start with all its entries alike says no more than none."""
    if not (attempt.settings.cold or (attempt.start.size > 2 and np.ptp(attempt.start) == 0)):
        return False
    engine = engine_for(attempt.method, attempt.problem, attempt.settings)
    return engine is BARRIER and not attempt.monitor.exhausted


def _probe(attempt: Attempt, work: float, first: int) -> None:
    """While the run that stands is certified, look for a lower one, and otherwise for any."""
    problem, settings, wants_any = attempt.problem, attempt.settings, not attempt.certified
    runs, centre = Runs.of(problem, settings), default_start(problem)
    steps, bar = work / runs.step_cost, math.inf if wants_any else _bar(attempt)
    repeats = 0
    for index in range(first, first + _MOST_PROBES):
        settings.deadline.check()
        x = scattered(problem, centre, np.random.default_rng(index))
        with attempt.monitor.journal.running(_STAGE):
            taken, found, is_level = probe(runs, x, bar, min(int(2 * steps), _MOST_STEPS), settings)
        if found is not None:
            run = run_from(attempt, found.x, replace(settings, warm=found.multipliers), _STAGE)
            if run.ending in STOPS:
                attempt.reached = replace(attempt.run, ending=run.ending)
                return
            if run.ending is Ending.CERTIFIED and run.objective < bar:
                attempt.reached = run
                attempt.note(Event.RESTARTED)
                if wants_any:
                    return
                bar = _bar(attempt)
        repeats = repeats + 1 if is_level else 0
        if (steps := steps - taken) < taken / 2 or repeats >= _ENOUGH_REPEATS:
            return


def _bar(attempt: Attempt) -> float:
    model, run = attempt.problem.model, attempt.run
    return run.objective - attempt.settings.tol * Sizes(model, model.graph.at(run.x)).objective


def _look_lower(attempt: Attempt) -> None:
    try:
        _probe(attempt, _WORK_FOR_A_LOWER_POINT, 0)
    except OutOfTime:
        attempt.note(Event.ESCAPE_TIMED_OUT)


PROBE_FOR_ANY = Step(
    lambda attempt: attempt.unfinished and _may_probe(attempt),
    lambda attempt: _probe(attempt, _WORK_FOR_ANY_POINT, _MOST_PROBES),
)
PROBE_LOWER = Step(
    lambda attempt: attempt.certified and not attempt.proved and _may_probe(attempt),
    _look_lower,
)
