"""The stages that take a start to a critical point: the method, and a finisher if it gives up."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

from dcmodel.algorithms import CCP, Algorithm, ProxLinear
from dcmodel.decomposition.parts import Decomposition
from dcmodel.dispatch import CONIC, CONVEX, PROXIMAL, Engine, engine_for
from dcmodel.engines.convex import is_conic
from dcmodel.linalg.arrays import Array
from dcmodel.model.value_scale import has_wide_weights
from dcmodel.settings import Settings
from dcmodel.solving.attempt import Attempt, Event, Step
from dcmodel.solving.loop import Ending, Loop, Run
from dcmodel.subproblems.cost import conic_work

# Subproblems finish what a first-order method could not, up to this many matrix entries.
_MOST_CONIC_WORK = 3e6
# Below this size they are quick, so a slow first-order run hands over early.
_QUICK_CONIC_WORK, _WORK_PER_VARIABLE = 1e5, 100
_HANDOVER = 2000
_FAIR_TRIAL, _FAIR_SHARE = 60, 0.3  # for a convex model: steps, and a share of that solve
_STEP_OVERHEAD, _PASSES_PER_STEP = 1e5, 6
_BRIEF = {CONIC: 30, CONVEX: 2}  # subproblems
_ASTRAY = 1e6  # times the size of the start; a run that went further is finished from the start


def _work(problem: Decomposition) -> int:
    if not problem.is_prox_simple:
        return 0
    return int(problem.f.work + problem.g.work + problem.equalities.A.size)


def _finishers(attempt: Attempt) -> list[Engine]:
    """The engines that may finish for the method's own, in order."""
    problem, settings = attempt.problem, attempt.settings
    if not settings.accelerate or _work(problem) > _MOST_CONIC_WORK:
        return []
    own = engine_for(attempt.method, problem, settings) if attempt.method.automatic else None
    engines = [CONVEX, CONIC] if is_conic(problem) else [CONIC]
    return [engine for engine in engines if engine is not own]


def _may_crawl(attempt: Attempt) -> bool:
    """Whether a transformed model should be tried before many subproblems are spent."""
    if attempt.stage is not None or not attempt.may_improvise:
        return False
    return has_wide_weights(attempt.problem.model) or attempt.landscape.plainly_collinear


def _first_budget(attempt: Attempt, engine: Engine) -> float:
    return _BRIEF[engine] if engine in _BRIEF and _may_crawl(attempt) else math.inf


def _run(attempt: Attempt, method: Algorithm, engine: Engine, x: Array, most: float) -> Run:
    monitor = attempt.monitor
    settings = replace(attempt.settings, hurried=most <= _BRIEF[CONIC])
    loop = Loop(attempt.landscape, method, engine, settings, monitor)
    budget = int(min(monitor.max_iter or method.iterations, most))
    may_switch = engine is PROXIMAL and CONVEX in _finishers(attempt)
    return loop.run(x, budget, attempt.stage, _outstays(attempt.problem) if may_switch else None)


def _outstays(problem: Decomposition) -> Callable[[int], bool]:
    """Whether so many first-order steps have cost a fair share of one conic solve."""
    whole = cache(partial(conic_work, problem.model))
    step = _STEP_OVERHEAD + _PASSES_PER_STEP * problem.model.work
    return lambda count: count >= _FAIR_TRIAL and count * step > _FAIR_SHARE * whole()


def _run_the_method(attempt: Attempt) -> None:
    problem, method = attempt.problem, attempt.method
    quick = max(_work(problem), _WORK_PER_VARIABLE * problem.n) <= _QUICK_CONIC_WORK
    most = _HANDOVER if quick and method.automatic and _finishers(attempt) else math.inf
    engine = engine_for(method, problem, attempt.settings)
    attempt.reached = _run(
        attempt, method, engine, attempt.start, min(most, _first_budget(attempt, engine))
    )


def _finisher(problem: Decomposition) -> Algorithm:
    return ProxLinear() if problem.has_convex_constraints else CCP()


def _hand_over(engine: Engine, most: float, attempt: Attempt) -> None:
    problem, run = attempt.problem, attempt.run
    finisher = _finisher(problem)
    reach = _ASTRAY * problem.extent(attempt.start)
    sound = math.isfinite(run.objective) and problem.size_of(run.x) < reach
    finished = _run(attempt, finisher, engine, run.x if sound else attempt.start, most)
    if problem.is_convex and not attempt.prefers(finished):
        return
    if finisher.name != attempt.method.name:
        attempt.note(Event.TOOK_OVER, finisher.name, attempt.method.name)
    if not finished.iterate.auxiliary:
        kept = replace(finished.iterate, auxiliary=run.iterate.auxiliary)
        finished = replace(finished, iterate=kept)
    attempt.reached = finished


def _was_cut_short(attempt: Attempt) -> bool:
    brief = attempt.run.ending is Ending.ITERATIONS and _may_crawl(attempt)
    waiting = brief or (is_conic(attempt.problem) and attempt.may_improvise)
    return attempt.unsettled and waiting and _work(attempt.problem) <= _MOST_CONIC_WORK


def _go_on(attempt: Attempt) -> None:
    """A convex model's last solve begins where the conic engine has found the right scale."""
    whole = is_conic(attempt.problem)
    for engine in (CONVEX, CONIC, CONVEX) if whole else (CONIC,):
        if attempt.unfinished or (engine is CONVEX and attempt.unsettled):
            _hand_over(engine, math.inf, attempt)


METHOD = Step(lambda attempt: True, _run_the_method)
SOLVE_WHOLE = Step(
    lambda attempt: attempt.unsettled and CONVEX in _finishers(attempt),
    lambda attempt: _hand_over(CONVEX, _first_budget(attempt, CONVEX), attempt),
)
HANDOVER = Step(
    lambda attempt: (
        attempt.unfinished
        and CONIC in _finishers(attempt)
        and not (is_conic(attempt.problem) and attempt.may_improvise)
    ),
    lambda attempt: _hand_over(CONIC, _first_budget(attempt, CONIC), attempt),
)
GO_ON = Step(_was_cut_short, _go_on)


def run_from(
    attempt: Attempt, x: Array, settings: Settings, stage: str, optional: bool = False
) -> Run:
    """Another run on the attempt's model. The attempt's own run stays.

    An `optional` one is given up, not handed over, if it ends far from feasible.
    """
    other = replace(attempt, start=x, settings=settings, stage=stage).through((METHOD,))
    if optional and other.run.certificate.infeasibility > math.sqrt(settings.tol):
        return other.run
    return other.through((SOLVE_WHOLE, HANDOVER)).run


def descend_from(attempt: Attempt, x: Array, stage: str) -> Run | None:
    """A certified run by convex subproblems, which unlike the faster engines never go uphill."""
    if CONIC not in _finishers(attempt):
        return None
    other = replace(attempt, start=x, stage=stage)
    run = _run(other, _finisher(attempt.problem), CONIC, x, _BRIEF[CONIC])
    return run if run.ending is Ending.CERTIFIED else None
