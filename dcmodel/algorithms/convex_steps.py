"""The plain iteration that `prox_linear` and `ccp` share: minimise the convex model, and repeat."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from dcmodel.acceleration.merit import Merit, Visit
from dcmodel.errors import ProvedInfeasible, StepFailed
from dcmodel.functions.arrays import Array, largest
from dcmodel.functions.settings import Iterate
from dcmodel.subproblems.local import CLOSEST, LocalModel, Step

_HALVINGS = 60
_MOST_GROWTH = 1e8


def convex_steps(
    merit: Merit, x: Array, step: float | None, penalty: float | None = None, growth: float = 1.0
) -> Iterator[Iterate]:
    """With no `step`, it is halved until the model with its proximal term bounds the merit."""
    size, zoom, grown = step, 1.0, 1.0

    def solve_at(here: Visit) -> Step:
        nonlocal size, penalty
        size = size or 10 / float(here.metric.mean())
        penalty = penalty or here.sizes.objective / float(here.row_sizes[merit.soft].sum() or 1.0)
        merit.penalties[merit.soft] = penalty * grown
        local = LocalModel(merit.expander, here.point, here.sizes, zoom)
        return local.solve(merit.terms(local, np.full(x.size, 1 / size)), merit.settings)

    here, entry = merit.enter(x, solve_at)
    if entry is not None:
        yield Iterate(here.x, 1.0, here.objective, entry.multipliers)
    while True:
        for _ in range(_HALVINGS):
            try:
                found = solve_at(here)
            except ProvedInfeasible:
                raise StepFailed("a subproblem had no feasible point") from None
            assert size is not None
            there, scale = merit.visit(here.x + found.move), here.sizes.objective
            promised = found.decrease - float(found.move @ found.move) / (2 * size)
            if step or merit(here) - merit(there) >= promised - 1e-9 * scale:
                break
            size /= 2
        if not math.isfinite(there.cost):
            raise StepFailed("the step left an atom's domain; choose a smaller `step`")
        moved = largest(found.move / here.sizes.x)
        residual = 100 * max(found.decrease / scale, largest(there.relative))
        here, zoom = there, min(max(moved, CLOSEST), 1.0)
        yield Iterate(here.x, residual, here.objective, found.multipliers, auxiliary={"step": size})
        violated = (found.slacks > merit.settings.tol / 1e3 * here.row_sizes).any()
        if violated and growth > 1 and grown < _MOST_GROWTH:
            grown *= growth
        elif moved <= 1e-12:
            return
