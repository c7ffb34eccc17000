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
_WORK_FOR_A_LOWER_POINT, _WORK_FOR_ANY_POINT = 100, 3000
_MOST_PROBES = 6
_MOST_STEPS = 400
_STAGE = "restart"


def _on_the_barrier(attempt: Attempt) -> bool:
    engine = engine_for(attempt.method, attempt.problem, attempt.settings)
    return engine is BARRIER and not attempt.monitor.exhausted


def _probe(attempt: Attempt, work: float, first: int) -> None:
    """While the run that stands is certified, look for a lower one, and otherwise for any."""
    problem, settings, wants_any = attempt.problem, attempt.settings, not attempt.certified
    runs, centre = Runs.of(problem, settings), default_start(problem)
    steps, bar = work / runs.step_cost, math.inf if wants_any else _bar(attempt)
    for index in range(first, first + _MOST_PROBES):
        settings.deadline.check()
        x = scattered(problem, centre, np.random.default_rng(index))
        with attempt.monitor.journal.running(_STAGE):
            found, taken = probe(runs, x, bar, min(int(2 * steps), _MOST_STEPS), settings)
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
        if (steps := steps - taken) < taken / 2:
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
    lambda attempt: attempt.unfinished and attempt.settings.cold and _on_the_barrier(attempt),
    lambda attempt: _probe(attempt, _WORK_FOR_ANY_POINT, _MOST_PROBES),
)
PROBE_LOWER = Step(
    lambda attempt: (
        attempt.certified
        and not attempt.proved
        and attempt.settings.cold
        and _on_the_barrier(attempt)
    ),
    _look_lower,
)
