"""Extrapolated proximal DC steps with an adaptive step size, and Newton jumps between them."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from dcmodel.engines.proximal.forward_backward import ForwardBackward, Landing
from dcmodel.engines.proximal.newton import newton_jump
from dcmodel.errors import StepFailed
from dcmodel.linalg.arrays import EPSILON, Array

_FIRST_JUMP = 6
_FACE_FOUND = 2e-3  # before this residual, a jump under many equalities is costly and of no use
_STILL = 4 * EPSILON
_PATIENCE = 3  # steps that leave x still
_NOISE = 100 * EPSILON  # the relative rounding error of the objective
_EXTRAPOLATED_TRIES, _JUMP_TRIES = 6, 4  # of a step size
_LONGEST_JUMP = 10  # times the size of x
_JUMP_DIVISORS = (1, 3, 10, 100)  # of the longest jump, tried in turn
_FAILED_JUMP_COST = 4  # in steps


def descend(
    stepper: ForwardBackward, x: Array, step: float | None = None, jumps: bool = True
) -> Iterator[tuple[Landing, float]]:
    """Points with falling objective, each with the relative length of the step that led to it."""
    slope, smooth = stepper.concave_part(x)[1], stepper.f.value_and_gradient(x)
    step = step or stepper.first_step(x, smooth[1] - slope)
    here = stepper.advance(x, slope, step, smooth=smooth)
    residual = stepper.norm(here.x - x) / stepper.size_of(here.x)
    previous, momentum = here, 1.0
    wait = patience = _FIRST_JUMP
    still = 0
    while still < _PATIENCE:
        yield here, residual
        wait -= 1
        if jumps and wait <= 0 and not (stepper.softens and residual > _FACE_FOUND):
            jumped, cost = _jump(stepper, here, residual)
            if jumped is not None:
                here, residual, whole = jumped
                previous, momentum = here, 1.0
                patience = max(_FIRST_JUMP, patience // 2)
                wait = 1 if whole else max(patience, cost // 2)
                still = still + 1 if residual <= _STILL else 0
                continue
            patience *= 2
            wait = max(patience, cost)
        following = (1 + math.sqrt(1 + 4 * momentum**2)) / 2
        share = (momentum - 1) / following
        y = here.x + share * (here.x - previous.x)
        landing = _improving_step(stepper, y, here, previous, share) if share else None
        if landing is None:
            y, following = here.x, 1.0 if share else following
            landing = stepper.advance(y, here.concave_slope, here.next_step, smooth=here.smooth)
        elif (y - landing.x) @ ((landing.x - here.x) / stepper.metric) > 0:
            following = 1.0
        residual = stepper.norm(landing.x - y) / stepper.size_of(landing.x)
        still = still + 1 if residual <= _STILL else 0
        previous, here, momentum = here, landing, following
    yield here, residual


def _noise(here: Landing) -> float:
    return _NOISE * abs(here.objective)


def _improving_step(
    stepper: ForwardBackward, y: Array, here: Landing, previous: Landing, share: float
) -> Landing | None:
    smooth = None
    if here.smooth and previous.smooth:  # a quadratic's gradient extrapolates as the points do
        value, gradient = here.smooth
        ahead = gradient + share * (gradient - previous.smooth[1])
        smooth = value + (gradient + ahead) @ (y - here.x) / 2, ahead
    try:
        landing = stepper.advance(
            y, here.concave_slope, here.next_step, _EXTRAPOLATED_TRIES, smooth
        )
    except StepFailed:
        return None
    return landing if landing.objective <= here.objective + _noise(here) else None


def _jump(
    stepper: ForwardBackward, here: Landing, residual: float
) -> tuple[tuple[Landing, float, bool] | None, int]:
    """A better point along the Newton direction, if any, and the cost of looking.

    The point comes with its residual, and whether the whole step was taken.
    """
    try:
        jump = newton_jump(stepper, here)
    except (StepFailed, np.linalg.LinAlgError):
        jump = None
    if jump is None:
        return None, 0
    lower, upper = _piece(stepper, jump.origin)
    reach = _LONGEST_JUMP * max(stepper.norm(here.x), stepper.length)
    longest = min(1.0, reach / stepper.norm(jump.direction))
    for share in (longest / divisor for divisor in _JUMP_DIVISORS):
        y = np.minimum(np.maximum(jump.origin + share * jump.direction, lower), upper)
        try:
            landing = stepper.advance(y, stepper.concave_part(y)[1], here.step, tries=_JUMP_TRIES)
        except StepFailed:
            continue
        moved = stepper.norm(landing.x - y) / stepper.size_of(landing.x)
        gain = here.objective - landing.objective
        if gain > _noise(here) or (gain >= -_noise(here) and moved < residual / 2):
            return (landing, moved, share == longest), jump.cost
    return None, jump.cost + _FAILED_JUMP_COST


def _piece(stepper: ForwardBackward, x: Array) -> tuple[Array, Array]:
    """The box round x in which the separable part of h is linear, as the Newton step assumes."""
    part = stepper.h.separable
    if stepper.equalities:
        return np.full(x.size, -np.inf), np.full(x.size, np.inf)
    kinked = part.left != part.right
    lower = np.where(kinked & (x > part.kink), np.maximum(part.lower, part.kink), part.lower)
    upper = np.where(kinked & (x < part.kink), np.minimum(part.upper, part.kink), part.upper)
    return lower, upper
