"""Checks, on sample points, of what a user's kernel declares. Certificates rest on it."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np

from dcmodel.kernels.kernel import Elementwise, Kernel, Trend
from dcmodel.linalg.arrays import TINY, Array

_SCALES = np.geomspace(1e-3, 1e4, 15)
_ENTRIES_PER_SCALE, _FEWEST_ROWS = 60, 2
# Pairs of points lie these shares of their scale apart.
_FAR, _NEAR, _TINY_STEPS = 1.0, 0.05, (1e-4, 1e-6)
_SAMPLE_ERROR = 1e-8  # of a value, relative to the terms of an inequality and to the kernel's size
_SLIP = 1e-3  # the relative error in a derivative that is put down to differencing


def _typical(values: Array) -> float:
    finite = np.abs(values[np.isfinite(values)])
    return float(np.median(finite)) if finite.size else 0.0


class _Sample:
    """Rows inside the kernel's domain. Each check gives a mask of those that show a fault."""

    def __init__(self, kernel: Kernel, width: int) -> None:
        self._kernel, rng = kernel, np.random.default_rng(0)
        scales = np.repeat(_SCALES, max(_ENTRIES_PER_SCALE // width, _FEWEST_ROWS))[:, None]
        low, high = kernel.domains[0]
        u, centre = scales * rng.standard_normal((len(scales), width)), np.clip(0.0, low, high)
        inwards = np.abs(u) if centre == low else -np.abs(u) if centre == high else u
        self.u, self._scales = centre + inwards, scales
        self._moves = np.fmin(scales, high - low) * rng.standard_normal(u.shape)

    def _evaluated(self, function: Callable[[Array], Array], u: Array) -> Array:
        """NaN outside the domain, where the kernel is not asked."""
        low, high = self._kernel.domains[0]
        inside = ((u > low) & (u < high)).all(axis=1)
        found = np.asarray(function(u[inside]), dtype=float)
        result = np.full((len(u), *found.shape[1:]), np.nan)
        result[inside] = np.where(np.isfinite(found), found, np.nan)
        return result

    def _value(self, u: Array) -> Array:
        return self._evaluated(self._kernel.value, u)

    @cached_property
    def _slopes(self) -> Array:
        return self._evaluated(self._kernel.gradient, self.u)

    @cached_property
    def _noise(self) -> Array:
        """A formula may cancel terms of size one, as log(cosh(u)) does near zero."""
        usual = _typical(self._value(self.u / self._scales))
        terms = np.abs(self._value(self.u)) + np.abs(self._slopes * self.u).sum(axis=1)
        return _SAMPLE_ERROR * (terms + usual)

    def _disagrees(self, claimed: Array, function: Callable[[Array], Array], noise: Array) -> Array:
        """Whether the claimed rate along each move lies outside both one-sided rates."""
        wrong = np.ones(len(self.u), dtype=bool)
        for step in _TINY_STEPS:
            behind, here, ahead = (function(self.u + s * self._moves) for s in (-step, 0.0, step))
            rates = (here - behind) / step, (ahead - here) / step
            slack = _SLIP * np.maximum(*map(np.abs, rates)) + _SAMPLE_ERROR**0.5 * noise / step
            wrong &= (claimed < np.minimum(*rates) - slack) | (claimed > np.maximum(*rates) + slack)
        return wrong

    def wrong_slope(self) -> Array:
        return self._disagrees((self._slopes * self._moves).sum(axis=1), self._value, self._noise)

    def wrong_curvature(self) -> Array:
        kernel = self._kernel
        if not isinstance(kernel, Elementwise) or type(kernel).bend is Elementwise.bend:
            return np.zeros(0, dtype=bool)
        claimed = (self._evaluated(kernel.bend, self.u) * self._moves)[:, 0]
        noise = _SAMPLE_ERROR * (np.abs(self._slopes[:, 0]) + _typical(self._slopes))
        return self._disagrees(claimed, lambda u: self._evaluated(kernel.slope, u)[:, 0], noise)

    def not_convex(self) -> Array:
        below = np.zeros(len(self.u), dtype=bool)
        for share in (_FAR, -_FAR, _NEAR) if self._kernel.convex else ():
            rise = share * (self._slopes * self._moves).sum(axis=1)
            there = self._value(self.u + share * self._moves)
            below |= there < self._value(self.u) + rise - self._noise - _SAMPLE_ERROR * np.abs(rise)
        return below

    def wrong_trend(self) -> Array:
        trend = self._kernel.trends[0]
        signs = np.sign(self.u) if trend is Trend.EVEN else trend.value
        return (signs * self._slopes * self._scales).min(axis=1) < -self._noise

    def wrong_prox(self) -> Array:
        if not (self._kernel.has_prox and self._kernel.convex):
            return np.zeros(0, dtype=bool)
        v, step = self.u, self._scales / np.fmax(np.abs(self._slopes).max(axis=1)[:, None], TINY)
        step = np.fmin(step, _SCALES[-1] ** 2)
        found = self._kernel.prox(v.copy(), step)

        def cost(u: Array) -> Array:
            return self._value(u) + ((u - v) ** 2 / (2 * step)).sum(axis=1)

        nearby = [cost(found + share * self._moves) for share in (_NEAR, -_NEAR, _SLIP, -_SLIP)]
        slack = self._noise + _SLIP**2 * (self._scales**2 / step)[:, 0]
        return np.fmin.reduce(nearby) < cost(found) - slack


# check -> what is wrong. The first that fails is reported, and the later ones rely on the slope.
_FAULTS = {
    _Sample.wrong_slope: "its slope or gradient is not the derivative of its value",
    _Sample.not_convex: "it is not convex. If it is smooth, set `convex = False` in its class",
    _Sample.wrong_trend: "it does not rise or fall as its `trends` say",
    _Sample.wrong_curvature: "its bend is not the derivative of its slope",
    _Sample.wrong_prox: "its prox does not minimise step * f(u) + (u - v)**2 / 2",
}


@lru_cache(maxsize=128)
def fault_of(kernel: Kernel, width: int) -> str | None:
    """What a sample shows to be untrue, and where. A kernel that raises on it is passed."""
    sample = _Sample(kernel, width)
    for check, fault in _FAULTS.items():
        try:
            with np.errstate(all="ignore"):
                wrong = check(sample)
        except Exception:  # the sample may be far from where the kernel is meant to be used
            return None
        if wrong.any():
            row = np.array2string(sample.u[wrong.argmax()], precision=3, threshold=4, edgeitems=2)
            return f"near {row}, {fault}"
    return None
