"""Kernels of one number."""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from scipy import special

from dcmodel.kernels.kernel import NONNEGATIVE, REALS, Elementwise, Kernel, Trend
from dcmodel.linalg.arrays import Array

# Slopes that are infinite at zero are read this far inside the domain.
EDGE = 1e-60
_LARGEST_DENOMINATOR, _EXPONENT_ROUNDING = 8, 1e-15
_DEEPEST_CENTRE = 5  # how far the exponential's centre may lie below what is in reach
_LEAST_SIZE = 1e-3  # of a normalised argument, as a share of its reach


def soft_threshold(v: Array, amount: Array | float) -> Array:
    return v - np.minimum(np.maximum(v, -amount), amount)


def has_small_denominator(p: float) -> bool:
    """Whether a power is exact in a few second-order cones, which solvers handle best."""
    return abs(Fraction(p).limit_denominator(_LARGEST_DENOMINATOR) - p) < _EXPONENT_ROUNDING


class Kink(Elementwise):
    """Two lines that meet at the origin, with these `slopes` on the left and on the right."""

    smooth, polyhedral, degree = False, True, 1
    slopes: tuple[float, float]


def slopes_of(kernel: Kernel) -> tuple[float, float] | None:
    return kernel.slopes if isinstance(kernel, Kink) else None


@dataclass(frozen=True)
class Abs(Kink):
    trends = (Trend.EVEN,)
    has_prox = True
    slopes = (-1.0, 1.0)

    def f(self, u: Array) -> Array:
        return np.abs(u)

    def slope(self, u: Array) -> Array:
        return np.sign(u)

    def prox(self, v: Array, step: Array) -> Array:
        return soft_threshold(v, step)

    def sublevel_interval(self, level: Array) -> tuple[Array, Array]:
        return -level, level

    def in_cvxpy(self, cp: Any, u: Any) -> Any:
        return cp.abs(u)


@dataclass(frozen=True)
class Pos(Kink):
    trends = (Trend.RISING,)
    slopes = (0.0, 1.0)

    def f(self, u: Array) -> Array:
        return np.maximum(u, 0.0)

    def slope(self, u: Array) -> Array:
        return (u > 0).astype(float)

    def sublevel_interval(self, level: Array) -> tuple[Array, Array]:
        return np.where(level < 0, math.inf, -math.inf), level

    def in_cvxpy(self, cp: Any, u: Any) -> Any:
        return cp.pos(u)


@dataclass(frozen=True)
class Square(Elementwise):
    quadratic, degree, lipschitz, trends = True, 2, 2.0, (Trend.EVEN,)
    has_prox = True

    def f(self, u: Array) -> Array:
        return u * u

    def slope(self, u: Array) -> Array:
        return u + u

    def bend(self, u: Array) -> Array:
        return np.full(u.shape, 2.0)

    def prox(self, v: Array, step: Array) -> Array:
        return v / (1 + 2 * step)

    def sublevel_interval(self, level: Array) -> tuple[Array, Array]:
        radius = np.sign(level) * np.sqrt(np.abs(level))
        return -radius, radius

    def in_cvxpy(self, cp: Any, u: Any) -> Any:
        return cp.square(u)


@dataclass(frozen=True)
class Power(Elementwise):
    """u ** p, negated for 0 < p < 1. As in CVXPY, u >= 0 unless p is a power of two."""

    p: float

    def __post_init__(self) -> None:
        even = self.p > 1 and math.log2(self.p).is_integer()
        vars(self).update(
            degree=self.p,
            barrier=self.p < 0,
            domains=(REALS if even else NONNEGATIVE,),
            trends=(Trend.EVEN if even else Trend.RISING if self.p > 1 else Trend.FALLING,),
        )

    @property
    def sign(self) -> float:
        return -1.0 if 0 < self.p < 1 else 1.0

    def _inside(self, u: Array) -> Array:
        if self.domains[0] == REALS:
            return u
        return np.maximum(u, 0.0 if self.p >= 2 else EDGE ** (1 / max(1, 2 - self.p)))

    def f(self, u: Array) -> Array:
        powers = self.sign * u**self.p
        return np.where(u < 0, np.nan, powers) if self.p < 0 else powers

    def slope(self, u: Array) -> Array:
        return self.sign * self.p * self._inside(u) ** (self.p - 1)

    def bend(self, u: Array) -> Array:
        return self.sign * self.p * (self.p - 1) * self._inside(u) ** (self.p - 2)

    def in_cvxpy(self, cp: Any, u: Any) -> Any:
        return self.sign * cp.power(u, self.p, approx=has_small_denominator(self.p))


@dataclass(frozen=True)
class Huber(Elementwise):
    """CVXPY's huber with threshold one."""

    lipschitz, trends = 2.0, (Trend.EVEN,)
    has_prox = True

    def f(self, u: Array) -> Array:
        clipped = np.clip(u, -1, 1)
        return clipped * (2 * u - clipped)

    def slope(self, u: Array) -> Array:
        return 2 * np.clip(u, -1, 1)

    def bend(self, u: Array) -> Array:
        return 2.0 * (np.abs(u) <= 1)

    def prox(self, v: Array, step: Array) -> Array:
        return v - 2 * step * np.clip(v / (1 + 2 * step), -1, 1)

    def in_cvxpy(self, cp: Any, u: Any) -> Any:
        return cp.huber(u)


@dataclass(frozen=True)
class Logistic(Elementwise):
    lipschitz, trends = 0.25, (Trend.RISING,)

    def f(self, u: Array) -> Array:
        return np.logaddexp(0, u)

    def slope(self, u: Array) -> Array:
        return special.expit(u)

    def bend(self, u: Array) -> Array:
        small = np.exp(-np.abs(u))
        return small / (1 + small) ** 2

    def in_cvxpy(self, cp: Any, u: Any) -> Any:
        return cp.logistic(u)


@dataclass(frozen=True)
class Exp(Elementwise):
    trends = (Trend.RISING,)

    def f(self, u: Array) -> Array:
        return np.exp(u)

    slope = bend = f

    def normalise(self, u: Array, reach: Array) -> tuple[Array, Array, Array]:
        # Far down the tail, centring would put the cone's useful part out of the solver's reach.
        centre = np.maximum(u[:, 0], np.minimum(u[:, 0] + reach, 0.0) - _DEEPEST_CENTRE)
        return centre, np.ones(len(u)), np.exp(centre)

    def in_cvxpy(self, cp: Any, u: Any) -> Any:
        return cp.exp(u)


@dataclass(frozen=True)
class XExp(Elementwise):
    trends, domains = (Trend.RISING,), (NONNEGATIVE,)

    def f(self, u: Array) -> Array:
        return u * np.exp(u)

    def slope(self, u: Array) -> Array:
        return (1 + u) * np.exp(u)

    def bend(self, u: Array) -> Array:
        return (2 + u) * np.exp(u)

    def in_cvxpy(self, cp: Any, u: Any) -> Any:
        return cp.xexp(cp.pos(u))  # CVXPY calls it convex only for a nonnegative argument


@dataclass(frozen=True)
class NegLog(Elementwise):
    barrier, trends, domains = True, (Trend.FALLING,), (NONNEGATIVE,)

    def f(self, u: Array) -> Array:
        return -np.log(u)

    def slope(self, u: Array) -> Array:
        return -1 / np.maximum(u, EDGE)

    def bend(self, u: Array) -> Array:
        return self.slope(u) ** 2

    def normalise(self, u: Array, reach: Array) -> tuple[Array, Array, Array]:
        size = np.maximum(np.abs(u).max(axis=1), _LEAST_SIZE * reach)
        return np.zeros(len(u)), size, np.ones(len(u))

    def in_cvxpy(self, cp: Any, u: Any) -> Any:
        return -cp.log(u)


@dataclass(frozen=True)
class NegEntropy(Elementwise):
    domains = (NONNEGATIVE,)

    def f(self, u: Array) -> Array:
        return special.xlogy(u, u)

    def slope(self, u: Array) -> Array:
        return 1 + np.log(np.maximum(u, EDGE))

    def bend(self, u: Array) -> Array:
        return 1 / np.maximum(u, EDGE)

    def in_cvxpy(self, cp: Any, u: Any) -> Any:
        return -cp.entr(u)


def _density(u: Array) -> Array:
    return np.exp(-u * u / 2) / math.sqrt(2 * math.pi)


# name -> (value, slope, second derivative, Lipschitz constant of the slope, domain)
_CURVES: dict[str, tuple[Any, Any, Any, float, tuple[float, float]]] = {
    "sin": (np.sin, np.cos, lambda u: -np.sin(u), 1.0, REALS),
    "cos": (np.cos, lambda u: -np.sin(u), lambda u: -np.cos(u), 1.0, REALS),
    "tan": (
        np.tan,
        lambda u: np.cos(u) ** -2,
        lambda u: 2 * np.tan(u) / np.cos(u) ** 2,
        math.inf,
        (-math.pi / 2, math.pi / 2),
    ),
    "sinh": (np.sinh, np.cosh, np.sinh, math.inf, REALS),
    "tanh": (
        np.tanh,
        lambda u: np.cosh(u) ** -2,
        lambda u: -2 * np.tanh(u) / np.cosh(u) ** 2,
        0.77,
        REALS,
    ),
    "asinh": (
        np.arcsinh,
        lambda u: (1 + u * u) ** -0.5,
        lambda u: -u * (1 + u * u) ** -1.5,
        0.39,
        REALS,
    ),
    "atanh": (
        np.arctanh,
        lambda u: 1 / (1 - u * u),
        lambda u: 2 * u / (1 - u * u) ** 2,
        math.inf,
        (-1.0, 1.0),
    ),
    "normcdf": (special.ndtr, _density, lambda u: -u * _density(u), 0.25, REALS),
}
CURVE_NAMES = tuple(_CURVES)


@dataclass(frozen=True)
class Curve(Elementwise):
    """A smooth function that is neither convex nor concave."""

    name: str
    convex = False

    def __post_init__(self) -> None:
        *_, lipschitz, domain = _CURVES[self.name]
        vars(self).update(lipschitz=lipschitz, domains=(domain,))

    def f(self, u: Array) -> Array:
        return _CURVES[self.name][0](u)

    def slope(self, u: Array) -> Array:
        return _CURVES[self.name][1](u)

    def bend(self, u: Array) -> Array:
        return _CURVES[self.name][2](u)
