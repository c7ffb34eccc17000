"""The plain iteration that `prox_linear` and `ccp` share: minimise the convex model, and repeat."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from dcmodel.errors import Failure, ProvedInfeasible, StepFailed
from dcmodel.linalg.arrays import Array, largest
from dcmodel.settings import Iterate
from dcmodel.subproblems.local import CLOSEST, LocalModel, Step
from dcmodel.subproblems.merit import Merit, MeritIterate

_HALVINGS = 60
_MOST_GROWTH = 1e8
# Automatic steps are multiples of the inverse of `MeritIterate.metric`.
_FIRST_STEP, _LONGEST_STEP = 10.0, 1e4
_NOISE = 1e-9  # the relative error of a subproblem's decrease
_RESIDUAL_MARGIN = 100  # on the relative decrease and violation
_STILL = 1e-12  # a move, relative to the size of x


def convex_steps(
    merit: Merit, x: Array, step: float | None, penalty: float | None = None, growth: float = 1.0
) -> Iterator[Iterate]:
    """With no `step`, twice the last one is halved until the proximal model bounds the merit."""
    size, trust_radius, grown = step or 0.0, 1.0, 1.0

    def solve_at(here: MeritIterate) -> Step:
        nonlocal size, penalty
        size = size or _FIRST_STEP / float(here.metric.mean())
        penalty = penalty or merit.balanced_penalties(here).max(initial=0.0)
        merit.penalties[merit.soft] = penalty * grown
        local = LocalModel(merit.expander, here.point, here.sizes, trust_radius)
        return local.solve(merit.terms(local, np.full(x.size, 1 / size)), merit.settings)

    here, entry = merit.enter(x, solve_at)
    if entry is not None:
        yield Iterate(here.x, 1.0, here.objective, entry.multipliers)
    while True:
        for _ in range(_HALVINGS):
            try:
                found = solve_at(here)
            except ProvedInfeasible:
                raise StepFailed(Failure.INFEASIBLE_SUBPROBLEM) from None
            there, scale = merit.iterate_at(here.x + found.move), here.sizes.objective
            promised = found.decrease - float(found.move @ found.move) / (2 * size)
            if step or merit(here) - merit(there) >= promised - _NOISE * scale:
                break
            size /= 2
        if not math.isfinite(there.cost):
            raise StepFailed(Failure.LEFT_DOMAIN)
        moved, infeasible = largest(found.move / here.sizes.x), largest(there.relative)
        auxiliary = {"step": size, **merit.figures(here, found)}
        here, trust_radius = there, min(max(moved, CLOSEST), 1.0)
        residual = _RESIDUAL_MARGIN * max(found.decrease / scale, infeasible)
        yield Iterate(here.x, residual, here.objective, found.multipliers, auxiliary=auxiliary)
        size = step or min(2 * size, _LONGEST_STEP / float(here.metric.mean()))
        violated = merit.left_violated(here, found).any()
        if violated and growth > 1 and grown < _MOST_GROWTH:
            grown *= growth
        elif moved <= _STILL or (
            violated and found.decrease <= _NOISE * merit.penalty(found.slacks)
        ):
            return
