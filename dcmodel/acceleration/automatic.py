"""The accelerated form of pDCAe and, with the penalty taken to infinity, of both ALMs."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dcmodel.acceleration.descent import descend
from dcmodel.acceleration.splitting import Splitting
from dcmodel.acceleration.working_set import WorkingSets, suits_working_sets
from dcmodel.functions.arrays import Array, largest
from dcmodel.functions.model import Multipliers
from dcmodel.functions.settings import Iterate, Settings
from dcmodel.structure.decomposition import Decomposition


def accelerated_iterates(problem: Decomposition, x: Array, settings: Settings) -> Iterator[Iterate]:
    if suits_working_sets(problem):
        sets = WorkingSets(problem, settings)
        x, whole = sets.snapped(x), None
        while not sets.suit(x):
            whole = whole or _on_all_variables(problem, x, settings)
            if (iterate := next(whole, None)) is None:
                return
            yield iterate
            x = iterate.x
        x = yield from sets.iterates(np.clip(x, problem.h.lower, problem.h.upper))
    yield from _on_all_variables(problem, x, settings)


def _on_all_variables(problem: Decomposition, x: Array, settings: Settings) -> Iterator[Iterate]:
    splitting, rows = Splitting.of(problem), problem.equalities
    if rows and settings.warm is not None:
        splitting.multipliers = settings.warm.equality[rows.rows] * rows.lengths
    unpriced = np.zeros(problem.model.inequalities.size)
    for landing, residual in descend(splitting, x):
        multipliers, misfit = None, 0.0  # a prox lands inside h's sets
        if rows:
            misfit = largest(rows.unit_A @ landing.x - rows.unit_b) / splitting.size_of(landing.x)
            multipliers = Multipliers(unpriced, rows.spread(landing.multipliers / rows.lengths))
        yield Iterate(landing.x, residual, landing.objective, multipliers, infeasibility=misfit)
