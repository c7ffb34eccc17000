"""Solves of the continuous part, with the choices fixed or relaxed."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dcmodel.certificate.feasibility import broken_exactly
from dcmodel.decomposition.parts import Decomposition
from dcmodel.discrete.space import Pattern
from dcmodel.dispatch import default_method
from dcmodel.errors import OutOfTime, StepFailed
from dcmodel.escapes.landscape import Landscape
from dcmodel.linalg.arrays import Array
from dcmodel.linalg.maps import Pick
from dcmodel.model.edits import Restriction
from dcmodel.model.forms import Form
from dcmodel.model.model import Model, Rows
from dcmodel.model.violation import infeasibility, relative_violations
from dcmodel.settings import Settings
from dcmodel.solving.convergence import run_engine
from dcmodel.solving.loop import Ending, Run
from dcmodel.solving.monitor import Monitor
from dcmodel.solving.solve import answers
from dcmodel.solving.start import is_inside, moved_inside
from dcmodel.solving.task import Task

_BRIEF_STEPS = 120
_CONSTANT_ROUNDING = 1e-3  # of a row that the choices decide, as a share of the tolerance
_BROKEN = 2.0  # tolerances that such a row counts as broken by, at the least


class Trial(NamedTuple):
    """The best that was found with a pattern. `value` is infinite unless that is feasible."""

    pattern: Pattern
    x: Array
    value: float
    violation: float
    multipliers: Array  # of the relaxation's rows
    decided: Array  # a mask of the rows that the pattern alone decides
    run: Run | None = None


def solved(
    problem: Decomposition, x: Array, settings: Settings, thorough: bool = False
) -> Run | None:
    """A run that nobody watches. Unless `thorough`, it is brief. None if no start can be found."""
    if problem.h.empty:
        return None
    x = np.clip(x, problem.h.lower, problem.h.upper)
    try:
        inside = x if is_inside(problem, x) else moved_inside(problem, x, settings)
    except StepFailed:
        inside = None
    if inside is None:
        return None
    monitor = Monitor(None if thorough else _BRIEF_STEPS, (), settings.tol)
    method = default_method(problem)
    settings = replace(settings, memory={}, warm=None)
    task = Task(Landscape(problem), method, settings, monitor, inside, True)
    run = [*answers(task)][-1].run if thorough else run_engine(task)
    if run.ending is Ending.TIME:
        raise OutOfTime
    if run.ending is Ending.INTERRUPTED:
        raise KeyboardInterrupt
    return run


def bounded(model: Model, columns: Array, low: Array, high: Array) -> Model:
    """The model with bounds on some variables, whose rows come after its own inequalities."""
    rows = []
    for sign, ends in ((1.0, high), (-1.0, low)):
        if (finite := np.isfinite(ends)).any():
            rows.append(
                Rows(
                    Form([Pick(columns[finite], np.full(finite.sum(), sign))], -sign * ends[finite])
                )
            )
    return model.subject_to([*model.placed_constraints, *rows]) if rows else model


class Trials:
    """Of patterns for `columns`. `model` has all the variables, and no choices."""

    def __init__(self, model: Model, columns: Array) -> None:
        self.model, self._columns = model, columns

    def of(
        self,
        pattern: Pattern,
        near: Array,
        settings: Settings,
        thorough: bool = False,
    ) -> Trial:
        model, columns, tol = self.model, self._columns, settings.tol
        x, free, spans = near.copy(), np.ones(model.n, dtype=bool), pattern.low < pattern.high
        x[columns], free[columns] = np.clip(near[columns], *pattern), spans
        decided = np.ones(model.inequalities.size + model.equalities.size, dtype=bool)
        multipliers, run = np.zeros(decided.size), None
        if free.any():
            restriction = Restriction(model, x, free)
            decided[restriction.rows] = False
        errors = relative_violations(model, point := model.graph.at(x))
        holds = errors[decided].max(initial=0.0) <= _CONSTANT_ROUNDING * tol
        holds = holds and not broken_exactly(model, point, decided).any()
        own_error = 0.0  # among the free variables, where no large fixed term excuses anything
        if holds and free.any() and math.isfinite(restriction.model.constant):
            own = (np.cumsum(free) - 1)[columns[spans]]
            inner = bounded(restriction.model, own, pattern.low[spans], pattern.high[spans])
            run = solved(Decomposition(inner), x[free], settings, thorough)
            if run is None:
                own_error = infeasibility(inner, inner.graph.at(x[free]))
        if run is not None:
            own_error = run.certificate.infeasibility
            x[free] = run.x
            x[columns] = np.clip(x[columns], *pattern)
            errors = relative_violations(model, model.graph.at(x))
            if (found := run.multipliers) is not None:
                count = restriction.model.inequalities.size
                multipliers[restriction.rows] = np.append(found.inequality[:count], found.equality)
        violation = max(errors.max(initial=0.0), own_error)
        value = model.value(x) if holds and violation <= tol else math.inf
        if run is not None and (run.ending in (Ending.UNBOUNDED, Ending.DIVERGED) or run.drifted):
            value = -math.inf
        violation = violation if holds else max(violation, _BROKEN * tol)
        return Trial(pattern, x, value, violation, multipliers, decided, run)
