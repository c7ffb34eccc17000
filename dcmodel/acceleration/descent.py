"""Extrapolated proximal DC steps with an adaptive step size, and Newton jumps between them."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from dcmodel.acceleration.newton import newton_jump
from dcmodel.acceleration.splitting import Landing, Splitting
from dcmodel.errors import StepFailed
from dcmodel.functions.arrays import EPSILON, Array, largest
from dcmodel.functions.model import Multipliers
from dcmodel.functions.settings import Iterate, Settings
from dcmodel.structure.decomposition import Decomposition

_FIRST_JUMP = 3
_STILL = 4 * EPSILON


def accelerated_iterates(problem: Decomposition, x: Array, settings: Settings) -> Iterator[Iterate]:
    """The accelerated form of pDCAe and, with the penalty taken to infinity, of both ALMs."""
    splitting, rows = Splitting.of(problem), problem.equalities
    if rows and settings.warm is not None:
        splitting.multipliers = settings.warm.equality[rows.rows] * rows.lengths
    none = problem.model.no_multipliers()
    for landing, residual in descend(splitting, x):
        multipliers, misfit = None, 0.0  # a prox lands inside h's sets
        if rows:
            misfit = largest(rows.unit_A @ landing.x - rows.unit_b) / splitting.size_of(landing.x)
            multipliers = Multipliers(
                none.inequality, rows.spread(landing.multipliers / rows.lengths)
            )
        yield Iterate(landing.x, residual, landing.objective, multipliers, infeasibility=misfit)


def descend(splitting: Splitting, x: Array) -> Iterator[tuple[Landing, float]]:
    """Points with falling objective, each with the relative length of the step that led to it."""
    slope = splitting.concave_part(x)[1]
    step = splitting.first_step(x, splitting.f.value_and_gradient(x)[1] - slope)
    here = splitting.advance(x, slope, step)
    residual = splitting.norm(here.x - x) / splitting.size_of(here.x)
    previous, momentum = here.x, 1.0
    wait = patience = _FIRST_JUMP
    still = 0
    while still < 3:
        yield here, residual
        wait -= 1
        if wait <= 0:
            jumped, cost = _jump(splitting, here, residual)
            if jumped is not None:
                here, residual, whole = jumped
                previous, momentum = here.x, 1.0
                patience = max(_FIRST_JUMP, patience // 2)
                wait = 1 if whole else max(patience, cost // 2)
                still = still + 1 if residual <= _STILL else 0
                continue
            patience *= 2
            wait = max(patience, cost)
        following = (1 + math.sqrt(1 + 4 * momentum**2)) / 2
        y = here.x + (momentum - 1) / following * (here.x - previous)
        landing = _improving_step(splitting, y, here) if momentum > 1 else None
        if landing is None:
            y, following = here.x, 1.0 if momentum > 1 else following
            landing = splitting.advance(y, here.concave_slope, here.next_step)
        elif (y - landing.x) @ ((landing.x - here.x) / splitting.metric) > 0:
            following = 1.0
        residual = splitting.norm(landing.x - y) / splitting.size_of(landing.x)
        still = still + 1 if residual <= _STILL else 0
        previous, here, momentum = here.x, landing, following
    yield here, residual


def _noise(here: Landing) -> float:
    return 100 * EPSILON * abs(here.objective)


def _improving_step(splitting: Splitting, y: Array, here: Landing) -> Landing | None:
    try:
        landing = splitting.advance(y, here.concave_slope, here.next_step, tries=6)
    except StepFailed:
        return None
    return landing if landing.objective <= here.objective + _noise(here) else None


def _jump(
    splitting: Splitting, here: Landing, residual: float
) -> tuple[tuple[Landing, float, bool] | None, int]:
    """A better point along the Newton direction, if any, and the cost of looking.

    The point comes with its residual, and whether the whole step was taken.
    """
    try:
        jump = newton_jump(splitting, here)
    except (StepFailed, np.linalg.LinAlgError):
        jump = None
    if jump is None:
        return None, 0
    lower, upper = _piece(splitting, jump.origin)
    reach = 10 * max(splitting.norm(here.x), splitting.length)
    longest = min(1.0, reach / splitting.norm(jump.direction))
    for share in (longest, longest / 3, longest / 10, longest / 100):
        y = np.minimum(np.maximum(jump.origin + share * jump.direction, lower), upper)
        try:
            landing = splitting.advance(y, splitting.concave_part(y)[1], here.step, tries=4)
        except StepFailed:
            continue
        moved = splitting.norm(landing.x - y) / splitting.size_of(landing.x)
        gain = here.objective - landing.objective
        if gain > _noise(here) or (gain >= -_noise(here) and moved < residual / 2):
            return (landing, moved, share == longest), jump.cost
    return None, jump.cost + 4


def _piece(splitting: Splitting, x: Array) -> tuple[Array, Array]:
    """The box round x in which the separable part of h is linear, as the Newton step assumes."""
    part = splitting.h.separable
    if splitting.equalities:
        return np.full(x.size, -np.inf), np.full(x.size, np.inf)
    kinked = part.left != part.right
    lower = np.where(kinked & (x > part.kink), np.maximum(part.lower, part.kink), part.lower)
    upper = np.where(kinked & (x < part.kink), np.minimum(part.upper, part.kink), part.upper)
    return lower, upper
