"""Kernels: every nonlinear atom is a scalar function applied to each row of a matrix."""

from __future__ import annotations

import math
from enum import Enum
from typing import Any

import numpy as np

from dcmodel.linalg.arrays import TINY, Array, row_maxima

_DIFFERENCE_STEP = 1e-6  # relative to a row's largest entry
_LEAST_DIRECTION = 1e-150  # keeps the step along a zero direction finite
_LEAST_SIZE = 1e-3  # of a normalised argument of degree below one, as a share of its reach


class Trend(Enum):
    """How a kernel moves with one of its arguments. `EVEN` rises with its absolute value."""

    RISING = 1
    FALLING = -1
    EVEN = 2
    MIXED = 0


REALS = (-math.inf, math.inf)
NONNEGATIVE = (0.0, math.inf)
# diagonal (rows x width), vectors (rows x width), coefficients: diag + coefficient * v v' per row
RankOne = tuple[Array, Array, Array]


class Kernel:
    """A function of the `width` numbers in a row. A concave atom is minus a convex kernel.

    Methods take a matrix with one row per application. Outside the domain, values are NaN or
    infinite; gradients are finite up to the boundary.
    """

    convex: bool = True
    smooth: bool = True  # differentiable inside its domain
    hides_kinks: bool = False  # it is called smooth only because nothing else is known
    hides_domain: bool = False  # only its conic form says where it is finite
    polyhedral: bool = False
    quadratic: bool = False
    barrier: bool = False  # tends to infinity at the edge of its domain
    trends: tuple[Trend, ...] = (Trend.MIXED,)  # one per argument
    domains: tuple[tuple[float, float], ...] = (REALS,)  # an interval per argument
    degree: float | None = None  # of positive homogeneity
    lipschitz: float = math.inf  # of the gradient
    has_prox: bool = False
    has_projection: bool = False
    keeps_signs: bool = False  # its prox and projection shrink entries towards zero
    order_free: bool = False  # transposing a square argument leaves it unchanged

    def value(self, u: Array) -> Array:
        """One number for each row."""
        raise NotImplementedError

    def gradient(self, u: Array) -> Array:
        """A subgradient where there is no gradient."""
        raise NotImplementedError

    def hessian_product(self, u: Array, directions: Array) -> Array:
        """Hessians times `directions` (rows x width x count); by default, by differences."""
        if self.polyhedral:
            return np.zeros_like(directions)
        width, count = directions.shape[1:]
        if width < count:
            basis = np.broadcast_to(np.eye(width), (len(u), width, width))
            return self.hessian_product(u, basis) @ directions
        size = np.abs(u).max(axis=1, keepdims=True)
        size[size == 0] = 1.0
        product = np.empty(directions.shape)
        for j in range(count):
            direction = directions[:, :, j]
            step = (
                _DIFFERENCE_STEP
                * size
                / np.maximum(np.abs(direction).max(axis=1, keepdims=True), _LEAST_DIRECTION)
            )
            change = self.gradient(u + step * direction) - self.gradient(u - step * direction)
            product[:, :, j] = change / (2 * step)
        return np.nan_to_num(product, posinf=0.0, neginf=0.0)

    def work(self, width: int) -> float:
        """Roughly, the multiplications for one row, beyond a few for each entry."""
        return 0.0

    def at_kink(self, u: Array, tolerance: Array) -> Array:
        """Which rows may lie within their tolerance of a kink."""
        return np.full(len(u), self.hides_kinks or not self.smooth)

    def pieces(self, row: Array, tolerance: float) -> list[Array] | None:
        """The gradient of every piece that meets at a kink, or None if they cannot be listed."""
        return None

    def prox(self, v: Array, step: Array) -> Array:
        """The prox of each row, with `step` a column of step sizes."""
        raise NotImplementedError

    def project(self, v: Array, level: Array) -> Array:
        """The projection of each row on {value <= level}, with `level` a column."""
        raise NotImplementedError

    def sublevel_interval(self, level: Array) -> tuple[Array, Array] | None:
        """The bounds on every entry that {value <= level} amounts to, if it is a box."""
        return None

    def shrink_derivative(self, v: Array, shrunk: Array, projected: bool) -> RankOne | None:
        """The Jacobian of the prox or projection that took `v` to `shrunk`, if it is known."""
        return None

    def normalise(self, u: Array, reach: Array) -> tuple[Array, Array, Array]:
        """Per row, (shift, inner, outer) such that changes of value(u) are `outer` times those
        of value((u - shift) / inner), with numbers near one. Conic solvers need that."""
        ones = np.ones(len(u))
        if self.degree is None:
            return 0 * ones, ones, ones
        size = np.maximum(row_maxima(np.abs(u)), reach if self.degree >= 1 else _LEAST_SIZE * reach)
        size[size < TINY] = 1.0
        return 0 * ones, size, size**self.degree

    def in_cvxpy(self, cp: Any, u: Any) -> Any:
        """The kernel of one row as a convex CVXPY expression, or None if it has no such form.

        A pair (expression, constraints) stands for a minimum over further variables.
        """
        return None


class Elementwise(Kernel):
    """A kernel of one number, given by `f` and its derivatives."""

    def f(self, u: Array) -> Array:
        """The function, applied to each entry."""
        raise NotImplementedError

    def slope(self, u: Array) -> Array:
        """The first derivative, or a subgradient at a kink."""
        raise NotImplementedError

    def bend(self, u: Array) -> Array:
        """The second derivative."""
        return np.zeros_like(u)

    def value(self, u: Array) -> Array:
        return self.f(u[:, 0])

    def gradient(self, u: Array) -> Array:
        return self.slope(u)

    def hessian_product(self, u: Array, directions: Array) -> Array:
        return self.bend(u)[:, :, None] * directions

    def at_kink(self, u: Array, tolerance: Array) -> Array:
        if self.smooth:
            return np.zeros(len(u), dtype=bool)
        return self.slope(u[:, 0] + tolerance) != self.slope(u[:, 0] - tolerance)

    def pieces(self, row: Array, tolerance: float) -> list[Array] | None:
        return [self.slope(row + tolerance), self.slope(row - tolerance)]
