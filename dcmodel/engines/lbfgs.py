"""Limited-memory BFGS, with a safe gradient step to fall back on."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Protocol, TypeVar

from dcmodel.linalg.arrays import EPSILON, TINY, Array, Step, norm
from dcmodel.linalg.secants import Secants

_MEMORY = 12
_TRIALS = 12
_LEAST_CURVATURE = 1e-10  # of a secant, relative to the one that the safe step allows for
_NOISE = 10 * EPSILON  # the relative rounding error of a value
# The Wolfe conditions, and the steepest rise at a trial, as multiples of the first slope.
_SUFFICIENT_DECREASE, _SUFFICIENT_FLATTENING, _MOST_RISE = 1e-4, 0.9, 2
_LENGTHENING, _SHORTENING = 4, 3  # of a trial, until the step is bracketed


class Evaluation(Protocol):
    @property
    def value(self) -> float: ...

    @property
    def gradient(self) -> Array: ...


E = TypeVar("E", bound=Evaluation)


def lbfgs(evaluate: Callable[[Array], E], z: Array, safe_step: Step) -> Iterator[tuple[Array, E]]:
    """Each point and its evaluation. A gradient step of `safe_step` must give descent."""
    here, secants, stretch = evaluate(z), Secants(safe_step, _MEMORY), 1.0
    while True:
        yield z, here
        if not here.gradient.any():
            return
        direction = -stretch * secants.times(here.gradient)
        found = _search(evaluate, z, here, direction)
        if found is None:
            secants.clear()
            found = z - safe_step * here.gradient, evaluate(z - safe_step * here.gradient)
        move, change = found[0] - z, found[1].gradient - here.gradient
        if move @ change > _LEAST_CURVATURE * (move @ (move / safe_step)):
            secants.add(move, change)
            stretch = 1.0
        else:  # with no curvature to learn from, the next search starts at this one's length
            stretch = max(stretch * norm(move) / (norm(direction) + TINY), 1.0)
        z, here = found


def _search(
    evaluate: Callable[[Array], E], z: Array, here: E, direction: Array
) -> tuple[Array, E] | None:
    """A point that meets the weak Wolfe conditions, or at least the one on decrease."""
    slope = here.gradient @ direction
    low, high, share, best = 0.0, math.inf, 1.0, None
    for _ in range(_TRIALS if slope < 0 else 0):
        trial = z + share * direction
        there = evaluate(trial)
        new_slope, noise = there.gradient @ direction, _NOISE * abs(here.value)
        if (
            there.value <= here.value + _SUFFICIENT_DECREASE * share * slope + noise
            and new_slope <= -_MOST_RISE * slope
        ):
            low, best = share, (trial, there)
            if new_slope >= _SUFFICIENT_FLATTENING * slope:
                break
        else:
            high = share
        if math.isinf(high):
            share = _LENGTHENING * share
        else:
            share = (low + high) / 2 if low else high / _SHORTENING
    return best
