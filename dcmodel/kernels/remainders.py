"""What each separable penalty subtracts from |u|: penalty(u) = weight * (|u| - remainder(u))."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dcmodel.kernels.kernel import Elementwise, Trend
from dcmodel.linalg.arrays import Array

_NEWTON_STEPS = 100
_NEWTON_TOLERANCE = 1e-15
_LEAST_CURVATURE = 1e-12


class Remainder(Elementwise):
    """Even and convex, with a slope that rises from 0 towards 1."""

    trends = (Trend.EVEN,)
    has_prox = True
    length: float  # the size of argument at which the penalty flattens

    def prox(self, v: Array, step: Array) -> Array:
        # The slope is concave for u > 0, so Newton's method rises to the root from zero.
        target, u = np.abs(v), np.zeros_like(v)
        for _ in range(_NEWTON_STEPS):
            move = (target - u - step * self.slope(u)) / (1 + step * self.bend(u))
            u += move
            if (np.abs(move) <= _NEWTON_TOLERANCE * target).all():
                break
        return np.sign(v) * u

    def local_minima(self, v: Array, weight: Array) -> list[Array]:
        """Points that include each minimiser over u > 0 of (u - v)**2 / 2 - weight * f(u)."""
        # The derivative is convex, so Newton's method falls to its largest root.
        u = np.maximum(v + weight, 0.0)
        for _ in range(_NEWTON_STEPS):
            curvature = 1 - weight * self.bend(u)
            move = (u - v - weight * self.slope(u)) / np.maximum(curvature, _LEAST_CURVATURE)
            previous, u = u, np.maximum(u - np.maximum(move, 0.0), 0.0)
            if (previous - u <= _NEWTON_TOLERANCE * previous).all():
                break
        return [u]


@dataclass(frozen=True)
class Ramp(Remainder):
    """The slope rises linearly between |u| = start and |u| = end: MCP, SCAD and capped l1."""

    start: float
    end: float

    def __post_init__(self) -> None:
        sharp = self.end == self.start
        lipschitz = np.inf if sharp else 1 / (self.end - self.start)
        vars(self).update(smooth=not sharp, polyhedral=sharp, lipschitz=lipschitz, length=self.end)

    def f(self, u: Array) -> Array:
        beyond = np.maximum(np.abs(u) - self.start, 0.0)
        if not self.smooth:
            return beyond
        rising = np.minimum(beyond, self.end - self.start)
        return beyond - rising + rising * rising * (self.lipschitz / 2)

    def slope(self, u: Array) -> Array:
        if not self.smooth:
            return np.sign(u) * (np.abs(u) > self.start)
        beyond = u - np.minimum(np.maximum(u, -self.start), self.start) if self.start else u
        return np.minimum(np.maximum(beyond * self.lipschitz, -1.0), 1.0)

    def bend(self, u: Array) -> Array:
        size = np.abs(u)
        return np.where((size >= self.start) & (size < self.end), self.lipschitz, 0.0)

    def prox(self, v: Array, step: Array) -> Array:
        share = np.clip((np.abs(v) - self.start) / (self.end - self.start + step), 0, 1)
        return v - np.sign(v) * step * share

    def local_minima(self, v: Array, weight: Array) -> list[Array]:
        points = [np.clip(v, 0, self.start), np.maximum(v + weight, self.end)]
        if self.smooth:
            curvature = np.maximum(1 - weight * self.lipschitz, _LEAST_CURVATURE)
            points.append(np.clip(self.start + (v - self.start) / curvature, self.start, self.end))
        return points

    def in_cvxpy(self, cp: Any, u: Any) -> Any:
        beyond = cp.pos(cp.abs(u) - self.start)
        return (
            cp.huber(beyond, self.end - self.start) * self.lipschitz / 2 if self.smooth else beyond
        )


@dataclass(frozen=True)
class LogRemainder(Remainder):
    """|u| - length * log(1 + |u| / length)."""

    length: float

    def __post_init__(self) -> None:
        vars(self).update(lipschitz=1 / self.length)

    def f(self, u: Array) -> Array:
        size = np.abs(u)
        return size - self.length * np.log1p(size / self.length)

    def slope(self, u: Array) -> Array:
        return u / (self.length + np.abs(u))

    def bend(self, u: Array) -> Array:
        return self.length / (self.length + np.abs(u)) ** 2


@dataclass(frozen=True)
class RatioRemainder(Remainder):
    """|u| - length * |u| / (length + |u|)."""

    length: float

    def __post_init__(self) -> None:
        vars(self).update(lipschitz=2 / self.length)

    def f(self, u: Array) -> Array:
        return u * u / (self.length + np.abs(u))

    def slope(self, u: Array) -> Array:
        return np.sign(u) * (1 - (self.length / (self.length + np.abs(u))) ** 2)

    def bend(self, u: Array) -> Array:
        return 2 * self.length**2 / (self.length + np.abs(u)) ** 3
