"""Limited-memory BFGS on the variables that no kink or bound holds.

Where a Hessian is costly and changes from step to step, as in a matrix factorisation, this needs
far fewer products than Newton steps do. Kinks are met as in Andrew and Gao, "Scalable training of
L1-regularized log-linear models", 2007.
"""

from __future__ import annotations

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from dcmodel.decomposition.parts import Decomposition
from dcmodel.engines.proximal.forward_backward import ForwardBackward
from dcmodel.linalg.arrays import EPSILON, Array
from dcmodel.linalg.secants import Secants
from dcmodel.prox.separable import Separable
from dcmodel.settings import Iterate

_LEAST_VARIABLES = 150  # with fewer, a Newton step is one small dense solve
_MEMORY, _MOST_STEPS = 10, 3000
_TRIALS, _SHORTENING, _SUFFICIENT_DECREASE = 12, 3, 1e-4
_NOISE = 100 * EPSILON  # the relative rounding error of the objective
_LEAST_CURVATURE = 1e-10  # of a secant, relative to the lengths of its two vectors
_MOST_FLAT_STEPS = 10  # that gain no more than rounding


class _Iterate(NamedTuple):
    x: Array
    objective: float
    gradient: Array  # of f - g


def suits_quasi_newton(problem: Decomposition) -> bool:
    large = problem.n > _LEAST_VARIABLES and not problem.f.is_quadratic
    return large and not problem.h.blocks and not problem.equalities


def quasi_newton_iterates(stepper: ForwardBackward, x: Array) -> Generator[Iterate, None, Array]:
    """Until no step descends. Then it returns the point reached."""
    slope, smooth = stepper.concave_part(x)[1], stepper.f.value_and_gradient(x)
    prox_iterate = stepper.advance(
        x, slope, stepper.first_step(x, smooth[1] - slope), smooth=smooth
    )
    here, step, flat = _iterate_at(stepper, prox_iterate.x), prox_iterate.step, 0
    secants = Secants(step * stepper.metric, _MEMORY)
    for _ in range(_MOST_STEPS):
        gradient = _least_gradient(stepper.h.separable, here)
        free = (gradient != 0) | stepper.h.separable.free(here.x)
        direction = -secants.times(gradient) * free
        residual = stepper.norm(direction) / stepper.size_of(here.x)
        yield Iterate(here.x, residual, here.objective, infeasibility=0.0)
        if (there := _search(stepper, here, gradient, direction)) is None:
            if not secants:
                break
            secants.clear()
            continue
        move, change = there.x - here.x, (there.gradient - here.gradient) * free
        if move @ change > _LEAST_CURVATURE * stepper.norm(move) * stepper.norm(
            change * stepper.metric
        ):
            secants.add(move, change)
        flat = flat + 1 if here.objective - there.objective <= _NOISE * abs(here.objective) else 0
        here = there
        if flat > _MOST_FLAT_STEPS:
            break
    return here.x


def _iterate_at(stepper: ForwardBackward, x: Array) -> _Iterate:
    value, gradient = stepper.f.value_and_gradient(x)
    subtracted, slope = stepper.concave_part(x)
    return _Iterate(x, value + stepper.h.value(x) - subtracted, gradient - slope)


def _least_gradient(part: Separable, at: _Iterate) -> Array:
    """The shortest subgradient."""
    x, low, high = at.x, at.gradient, at.gradient
    if part.sloped:
        low = low + np.where(x > part.kink, part.right, part.left)
        high = high + np.where(x < part.kink, part.left, part.right)
    return np.maximum(low, 0.0) * (x > part.lower) + np.minimum(high, 0.0) * (x < part.upper)


def _search(
    stepper: ForwardBackward, here: _Iterate, gradient: Array, direction: Array
) -> _Iterate | None:
    """A lower point along the direction, which stops at each kink and bound that it meets."""
    part = stepper.h.separable
    lower, upper = part.lower, part.upper
    if part.sloped:
        side = np.where(here.x == part.kink, -gradient, here.x - part.kink) * (
            part.left != part.right
        )
        lower = np.where(side > 0, np.maximum(lower, part.kink), lower)
        upper = np.where(side < 0, np.minimum(upper, part.kink), upper)
    for trial in range(_TRIALS if gradient @ direction < 0 else 0):
        x = np.minimum(np.maximum(here.x + direction / _SHORTENING**trial, lower), upper)
        there, promised = _iterate_at(stepper, x), min(gradient @ (x - here.x), 0.0)
        bar = here.objective + _SUFFICIENT_DECREASE * promised + _NOISE * abs(here.objective)
        if there.objective <= bar and np.isfinite(there.gradient).all():
            return there
    return None
