"""The stages that take a start to a critical point: the method, and a finisher if it gives up."""

from __future__ import annotations

import math
from dataclasses import replace

from dcmodel.algorithms import CCP, ProxLinear
from dcmodel.decomposition.parts import Decomposition
from dcmodel.linalg.arrays import Array
from dcmodel.settings import Settings
from dcmodel.solving.attempt import Attempt, Event, Step
from dcmodel.solving.loop import Loop, Run

# Subproblems finish what a first-order method could not, up to this many matrix entries.
_MOST_CONIC_WORK = 3e6
# Below this size they are quick, so a slow first-order run hands over early.
_QUICK_CONIC_WORK, _WORK_PER_VARIABLE = 1e5, 100
_HANDOVER = 2000
_ASTRAY = 1e6  # times the size of the start; a run that went further is finished from the start


def _work(problem: Decomposition) -> int:
    if not problem.is_prox_simple:
        return 0
    return int(problem.f.work + problem.g.work + problem.equalities.A.size)


def _has_a_finisher(attempt: Attempt) -> bool:
    general = isinstance(attempt.method, ProxLinear | CCP) and attempt.method.automatic
    affordable = _work(attempt.problem) <= _MOST_CONIC_WORK
    return attempt.settings.accelerate and not general and affordable


def _run_the_method(attempt: Attempt) -> None:
    problem, method, monitor = attempt.problem, attempt.method, attempt.monitor
    budget = monitor.max_iter or method.iterations
    quick = max(_work(problem), _WORK_PER_VARIABLE * problem.n) <= _QUICK_CONIC_WORK
    if quick and method.automatic and _has_a_finisher(attempt):
        budget = min(budget, _HANDOVER)
    loop = Loop(problem, method, attempt.settings, monitor)
    attempt.reached = loop.run(attempt.start, budget, attempt.stage)


def _needs_finishing(attempt: Attempt) -> bool:
    return attempt.unfinished and not attempt.monitor.exhausted and _has_a_finisher(attempt)


def _hand_over(attempt: Attempt) -> None:
    problem, run, monitor = attempt.problem, attempt.run, attempt.monitor
    finisher = ProxLinear() if problem.has_convex_constraints else CCP()
    reach = _ASTRAY * problem.extent(attempt.start)
    sound = math.isfinite(run.objective) and problem.size_of(run.x) < reach
    finished = Loop(problem, finisher, attempt.settings, monitor).run(
        run.x if sound else attempt.start, monitor.max_iter or finisher.iterations, attempt.stage
    )
    attempt.note(Event.TOOK_OVER, finisher.name, attempt.method.name)
    if not finished.iterate.auxiliary:
        kept = replace(finished.iterate, auxiliary=run.iterate.auxiliary)
        finished = replace(finished, iterate=kept)
    attempt.reached = finished


METHOD = Step(lambda attempt: True, _run_the_method)
HANDOVER = Step(_needs_finishing, _hand_over)


def run_from(attempt: Attempt, x: Array, settings: Settings, stage: str) -> Run:
    """Another run on the attempt's model. The attempt's own run stays."""
    return replace(attempt, start=x, settings=settings, stage=stage).through((METHOD, HANDOVER)).run
