"""Cones as kernels: the least t for which u + t * interior lies in the cone.

That function is convex, and at most zero exactly on the cone, so a cone constraint becomes an
ordinary inequality.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dcmodel.kernels.kernel import Kernel
from dcmodel.linalg.arrays import TINY, Array

_BRACKET = 10  # times a row's largest entry
_BISECTIONS = 60
_DIFFERENCE_STEP = 1e-6  # relative to a row's largest entry


class ConeGauge(Kernel):
    smooth, degree = False, 1

    def interior(self, width: int) -> Array:
        raise NotImplementedError

    def contains(self, u: Array) -> Array:
        raise NotImplementedError

    def membership(self, cp: Any, u: Any) -> Any:
        raise NotImplementedError

    def value(self, u: Array) -> Array:
        direction = self.interior(u.shape[1])
        high = _BRACKET * np.abs(u).max(axis=1)
        low = -high
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            inside = self.contains(u + middle[:, None] * direction)
            low, high = np.where(inside, low, middle), np.where(inside, middle, high)
        return high

    def gradient(self, u: Array) -> Array:
        step = _DIFFERENCE_STEP * np.abs(u).max(axis=1, keepdims=True) + TINY
        changes = [self.value(u + step * e) - self.value(u - step * e) for e in np.eye(u.shape[1])]
        return np.stack(changes, axis=1) / (2 * step)

    def hessian_product(self, u: Array, directions: Array) -> Array:
        return np.zeros_like(directions)

    def in_cvxpy(self, cp: Any, u: Any) -> Any:
        t = cp.Variable()
        return t, [self.membership(cp, u + t * self.interior(u.size))]


@dataclass(frozen=True)
class ExponentialCone(ConeGauge):
    def interior(self, width: int) -> Array:
        return np.array([-1.0, 1.0, 1.0])

    def contains(self, u: Array) -> Array:
        x, y, z = u.T
        return (y > 0) & (z > 0) & (x <= y * np.log(z / y))

    def membership(self, cp: Any, u: Any) -> Any:
        return cp.ExpCone(u[0], u[1], u[2])


@dataclass(frozen=True)
class PowerCone(ConeGauge):
    """prod(u[:-1] ** exponents) >= |u[-1]|."""

    exponents: tuple[float, ...]

    def interior(self, width: int) -> Array:
        return np.r_[np.ones(width - 1), 0.0]

    def contains(self, u: Array) -> Array:
        mean = (np.abs(u[:, :-1]) ** np.array(self.exponents)).prod(axis=1)
        return (u[:, :-1] >= 0).all(axis=1) & (mean >= np.abs(u[:, -1]))

    def membership(self, cp: Any, u: Any) -> Any:
        if len(self.exponents) == 2:
            return cp.PowCone3D(u[0], u[1], u[2], self.exponents[0])
        return cp.PowConeND(u[:-1], u[-1], np.array(self.exponents))
