"""The proximal term that keeps steps short where the convex model may lie below the objective."""

from __future__ import annotations

import math

import numpy as np

from dcmodel.engines.splitting.state import State
from dcmodel.engines.splitting.sweep import Sweep
from dcmodel.linalg.arrays import EPSILON, TINY, norm

_NOISE = 1e3 * EPSILON  # the relative rounding error of a value
_TIGHTENING, _LOOSENING = 4.0, 3.0  # of the weight
_WELL_WITHIN = 0.25  # the share of the allowed error under which the weight falls


class Trust:
    def __init__(self, state: State) -> None:
        self._state, self._weight = state, 0.0

    def accepts(self, before: Sweep, after: Sweep) -> bool:
        """Whether the model's error is small beside the gain or the proximal term. Sets that."""
        state, move, units = self._state, after.x - before.x, self._state.problem.units
        modelled = before.slope @ move + move @ state.system.times(move) / 2
        modelled += state.lifted_change(move)
        value = before.swept_value(before.point)
        error = before.swept_value(after.point) - value - modelled
        squares, weight = max(norm(move / units) ** 2, TINY), self._weight
        allowed = max(weight * squares / 2, -modelled / 2, _NOISE * abs(value))
        if not error <= allowed:
            usual = float(np.mean(state.least_curvature * units**2))
            weight = max(_TIGHTENING * weight, error / squares if math.isfinite(error) else usual)
        elif error < _WELL_WITHIN * allowed:
            weight /= _LOOSENING
        if weight != self._weight:
            self._weight = weight
            state.damping = weight / units**2
            state.version += 1
        return bool(error <= allowed)
