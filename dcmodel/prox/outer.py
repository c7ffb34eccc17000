"""Nonconvex functions of an argument whose prox, a global minimiser, is known exactly."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dcmodel.kernels.elementwise import slopes_of, soft_threshold
from dcmodel.kernels.kernel import Kernel
from dcmodel.kernels.norms import Norm2, SumLargest
from dcmodel.kernels.remainders import Remainder
from dcmodel.linalg.arrays import TINY, Array, generic_vector


class Outer(Protocol):
    """A sum over the rows of u. `step` is a column, with one step per row."""

    def value(self, u: Array) -> float: ...

    def prox(self, v: Array, step: Array) -> Array: ...

    def lipschitz(self, width: int) -> float: ...


@dataclass(frozen=True, eq=False)
class Convex:
    """weight * kernel(u)."""

    kernel: Kernel
    weight: Array  # a column

    def value(self, u: Array) -> float:
        return float(self.weight[:, 0] @ self.kernel.value(u))

    def prox(self, v: Array, step: Array) -> Array:
        if slopes := slopes_of(self.kernel):
            return v - np.clip(v, *(slope * step * self.weight for slope in slopes))
        return self.kernel.prox(v, step * self.weight)

    def lipschitz(self, width: int) -> float:
        # The longest subgradient of a norm or a maximum is met at a generic point.
        if self.kernel.degree != 1:
            return math.inf
        probes = np.stack([generic_vector(width), -generic_vector(width)])
        longest = np.linalg.norm(self.kernel.gradient(probes), axis=1).max()
        return float(longest * np.linalg.norm(self.weight))


@dataclass(frozen=True, eq=False)
class _L1Minus:
    """weight * |u|_1 - subtracted * kernel(u), with a column of each."""

    kernel: Kernel
    weight: Array
    subtracted: Array

    def value(self, u: Array) -> float:
        rest = self.subtracted[:, 0] @ self.kernel.value(u)
        return float((self.weight * np.abs(u)).sum() - rest)

    def lipschitz(self, width: int) -> float:
        steepest = np.maximum(self.weight, self.subtracted - self.weight)
        return math.sqrt(width) * float(np.linalg.norm(steepest))


class L1MinusRemainder(_L1Minus):
    """MCP, SCAD, capped l1, the log penalty and transformed l1."""

    kernel: Remainder

    def prox(self, v: Array, step: Array) -> Array:
        best = np.zeros_like(v)
        size, weight, subtracted = np.abs(v), step * self.weight, step * self.subtracted
        least = np.zeros_like(v)
        for u in self.kernel.local_minima(size - weight, subtracted):
            cost = self._cost(u, size, step)
            best, least = np.where(cost < least, u, best), np.minimum(cost, least)
        return np.copysign(best, v) + 0.0

    def _cost(self, u: Array, v: Array, step: Array) -> Array:
        """The prox's objective, less its value at zero."""
        return u * (u / 2 - v) + step * (
            self.weight * np.abs(u) - self.subtracted * self.kernel.f(u)
        )

    def prox_within(self, v: Array, step: Array, lower: Array, upper: Array) -> Array:
        """The minimiser over an interval is an end, or a local minimiser inside it."""
        points = [np.zeros_like(v), *(np.where(np.isinf(end), 0.0, end) for end in (lower, upper))]
        for sign in (1.0, -1.0):
            minima = self.kernel.local_minima(sign * v - step * self.weight, step * self.subtracted)
            points += [sign * u for u in minima]
        inside = np.clip(points, lower, upper)
        costs = np.array([self._cost(u, v, step) for u in inside])
        return np.take_along_axis(inside, costs.argmin(axis=0)[None], axis=0)[0]


class L1MinusL2(_L1Minus):
    """From Lou and Yan, "Fast L1-L2 minimization via a proximal operator"."""

    def prox(self, v: Array, step: Array) -> Array:
        weight, subtracted = step * self.weight, step * self.subtracted
        shrunk = soft_threshold(v, weight)
        length = Norm2().value(shrunk)[:, None]
        u = shrunk + shrunk / np.maximum(length, TINY) * subtracted
        # Where every entry is under the threshold, only the largest can survive.
        rows = np.flatnonzero(length == 0)
        top = np.abs(v[rows]).argmax(axis=1)
        size = np.maximum(np.abs(v[rows, top]) + (subtracted - weight)[rows, 0], 0.0)
        u[rows, top] = np.copysign(size, v[rows, top])
        return u


class TrimmedL1(_L1Minus):
    """The largest entries of v stay the largest, so they are the ones that are spared."""

    kernel: SumLargest

    def prox(self, v: Array, step: Array) -> Array:
        spared = self.kernel.gradient(np.abs(v) + TINY)
        size = np.abs(v) - step * (self.weight - self.subtracted * spared)
        return np.copysign(np.maximum(size, 0.0), v) + 0.0


def l1_minus(kernel: Kernel) -> type[L1MinusRemainder | L1MinusL2 | TrimmedL1] | None:
    """The family of weight * |u|_1 - subtracted * kernel(u), if its prox is known."""
    if isinstance(kernel, Remainder):
        return L1MinusRemainder
    if isinstance(kernel, SumLargest) and kernel.absolute:
        return TrimmedL1
    return L1MinusL2 if isinstance(kernel, Norm2) else None
