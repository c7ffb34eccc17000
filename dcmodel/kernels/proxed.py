"""A prox for any smooth convex kernel of one number, by Newton's method inside a bracket."""

from __future__ import annotations

import numpy as np

from dcmodel.kernels.kernel import Elementwise
from dcmodel.linalg.arrays import TINY, Array
from dcmodel.linalg.tolerances import LAST_DIGITS

_STEPS = 60
_SETTLED = 1e-5  # a Newton step this short, relative to the move, leaves an error of its square
_TO_EDGE = 0.05  # the share of the distance to a domain's edge that a step may leave


class Proxed(Elementwise):
    """Each prox begins at the last one's answer, so an instance serves one run."""

    has_prox = True

    def __init__(self, kernel: Elementwise) -> None:
        self._kernel, self._last = kernel, np.zeros(0)

    def f(self, u: Array) -> Array:
        return self._kernel.f(u)

    def slope(self, u: Array) -> Array:
        return self._kernel.slope(u)

    def bend(self, u: Array) -> Array:
        return self._kernel.bend(u)

    def prox(self, v: Array, step: Array) -> Array:
        first, last = self._kernel.domains[0]
        low, high = np.full(v.shape, first), np.full(v.shape, last)
        u = self._last if self._last.shape == v.shape else v
        inside = np.clip(np.abs(v) + np.sqrt(step) + first, first, (first + last) / 2)
        u = np.where((u > low) & (u < high), u, inside if first > -np.inf else last - np.abs(v) - 1)
        for _ in range(_STEPS):
            excess = u - v + step * self.slope(u)
            move = excess / (1 + step * self.bend(u))
            room = np.fmin(np.abs(u - v), np.fmin(u - first, last - u))
            if (np.abs(move) <= _SETTLED * room + LAST_DIGITS * np.abs(u) + TINY).all():
                u = u - move
                break
            # The root lies between u and the end of a gradient step from v.
            above = excess > 0
            low = np.where(above, np.maximum(low, u - excess), u)
            high = np.where(above, u, np.minimum(high, u - excess))
            ahead = u - move
            middle = np.where(low == first, low + _TO_EDGE * (high - low), (low + high) / 2)
            u = np.where((ahead > first) & (ahead >= low) & (ahead <= high), ahead, middle)
        self._last = u
        return u
