"""Extrapolated proximal DC steps with an adaptive step size, and Newton steps between them."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from dcmodel.engines.proximal.forward_backward import ForwardBackward, ProxIterate
from dcmodel.engines.proximal.newton import newton_step
from dcmodel.errors import StepFailed
from dcmodel.linalg.arrays import EPSILON, Array

_FIRST_NEWTON_STEP = 6
_FACE_FOUND = (
    2e-3  # before this residual, a Newton step under many equalities is costly and of no use
)
_STILL = 4 * EPSILON
_PATIENCE = 3  # steps that leave x still
_NOISE = 100 * EPSILON  # the relative rounding error of the objective
_EXTRAPOLATED_TRIES, _NEWTON_TRIES = 6, 4  # of a step size
_LONGEST_NEWTON_STEP = 10  # times the size of x
_NEWTON_DIVISORS = (1, 3, 10, 100)  # of the longest Newton step, tried in turn
_FAILED_NEWTON_COST = 4  # in steps


def descend(
    stepper: ForwardBackward, x: Array, step: float | None = None, newton_steps: bool = True
) -> Iterator[tuple[ProxIterate, float]]:
    """Points with falling objective, each with the relative length of the step that led to it."""
    slope, smooth = stepper.concave_part(x)[1], stepper.f.value_and_gradient(x)
    step = step or stepper.first_step(x, smooth[1] - slope)
    here = stepper.advance(x, slope, step, smooth=smooth)
    residual = stepper.norm(here.x - x) / stepper.size_of(here.x)
    previous, momentum = here, 1.0
    wait = patience = _FIRST_NEWTON_STEP
    still = 0
    while still < _PATIENCE:
        yield here, residual
        wait -= 1
        if newton_steps and wait <= 0 and not (stepper.softens and residual > _FACE_FOUND):
            jumped, cost = _newton_step(stepper, here, residual)
            if jumped is not None:
                here, residual, whole = jumped
                previous, momentum = here, 1.0
                patience = max(_FIRST_NEWTON_STEP, patience // 2)
                wait = 1 if whole else max(patience, cost // 2)
                still = still + 1 if residual <= _STILL else 0
                continue
            patience *= 2
            wait = max(patience, cost)
        following = (1 + math.sqrt(1 + 4 * momentum**2)) / 2
        share = (momentum - 1) / following
        y = here.x + share * (here.x - previous.x)
        prox_iterate = _improving_step(stepper, y, here, previous, share) if share else None
        if prox_iterate is None:
            y, following = here.x, 1.0 if share else following
            prox_iterate = stepper.advance(
                y, here.concave_slope, here.next_step, smooth=here.smooth
            )
        elif (y - prox_iterate.x) @ ((prox_iterate.x - here.x) / stepper.metric) > 0:
            following = 1.0
        residual = stepper.norm(prox_iterate.x - y) / stepper.size_of(prox_iterate.x)
        still = still + 1 if residual <= _STILL else 0
        previous, here, momentum = here, prox_iterate, following
    yield here, residual


def _noise(here: ProxIterate) -> float:
    return _NOISE * abs(here.objective)


def _improving_step(
    stepper: ForwardBackward, y: Array, here: ProxIterate, previous: ProxIterate, share: float
) -> ProxIterate | None:
    smooth = None
    if here.smooth and previous.smooth:  # a quadratic's gradient extrapolates as the points do
        value, gradient = here.smooth
        ahead = gradient + share * (gradient - previous.smooth[1])
        smooth = value + (gradient + ahead) @ (y - here.x) / 2, ahead
    try:
        prox_iterate = stepper.advance(
            y, here.concave_slope, here.next_step, _EXTRAPOLATED_TRIES, smooth
        )
    except StepFailed:
        return None
    return prox_iterate if prox_iterate.objective <= here.objective + _noise(here) else None


def _newton_step(
    stepper: ForwardBackward, here: ProxIterate, residual: float
) -> tuple[tuple[ProxIterate, float, bool] | None, int]:
    """A better point along the Newton direction, if any, and the cost of looking.

    The point comes with its residual, and whether the whole step was taken.
    """
    try:
        newton = newton_step(stepper, here)
    except (StepFailed, np.linalg.LinAlgError):
        newton = None
    if newton is None:
        return None, 0
    lower, upper = _piece(stepper, newton.origin)
    reach = _LONGEST_NEWTON_STEP * max(stepper.norm(here.x), stepper.length)
    longest = min(1.0, reach / stepper.norm(newton.direction))
    for share in (longest / divisor for divisor in _NEWTON_DIVISORS):
        y = np.minimum(np.maximum(newton.origin + share * newton.direction, lower), upper)
        try:
            prox_iterate = stepper.advance(
                y, stepper.concave_part(y)[1], here.step, tries=_NEWTON_TRIES
            )
        except StepFailed:
            continue
        moved = stepper.norm(prox_iterate.x - y) / stepper.size_of(prox_iterate.x)
        gain = here.objective - prox_iterate.objective
        if gain > _noise(here) or (gain >= -_noise(here) and moved < residual / 2):
            return (prox_iterate, moved, share == longest), newton.cost
    return None, newton.cost + _FAILED_NEWTON_COST


def _piece(stepper: ForwardBackward, x: Array) -> tuple[Array, Array]:
    """The box round x in which the separable part of h is linear, as the Newton step assumes."""
    part = stepper.h.separable
    if stepper.equalities:
        return np.full(x.size, -np.inf), np.full(x.size, np.inf)
    kinked = part.left != part.right
    lower = np.where(kinked & (x > part.kink), np.maximum(part.lower, part.kink), part.lower)
    upper = np.where(kinked & (x < part.kink), np.minimum(part.upper, part.kink), part.upper)
    return lower, upper
