"""Exact roots of sums of clipped lines, by bisection over their corners."""

from __future__ import annotations

import math
from bisect import bisect_left

import numpy as np

from dcmodel.linalg.arrays import Array


class Ramps:
    """Per group, the falling function sum(clip(height - rate * t, low, high)) - level of t.

    A root is sought between `least` and `most`. A group with no root gets the end of that range
    or, if the end is infinite, the corner beyond which its function is flat.
    """

    def __init__(self, group: Array, low: Array, high: Array, least: Array, most: Array) -> None:
        self.group, self.low, self.high, self.least, self.most = group, low, high, least, most
        self.count = least.size
        self._hinges = bool(low.size and not low.any() and (high == math.inf).all())
        self._finite = np.flatnonzero(np.isfinite(np.concatenate([high, low])))
        self._corner_group = np.tile(group, 2)[self._finite]
        self._edges = np.append(0, np.cumsum(np.bincount(self._corner_group, None, self.count)))

    def totals(self, values: Array) -> Array:
        return np.bincount(self.group, values, self.count)

    def roots(self, height: Array, rate: Array, level: Array, softness: float = 0.0) -> Array:
        """With `softness`, the level rises by that much per unit of t."""
        if self.count == 1 and self._hinges and level[0] > 0 and not softness:
            return np.array([self._convex_root(height, rate, float(level[0]))])
        if self.count == 1:
            return np.array([self._single_root(height, rate, float(level[0]), softness)])
        start, end = (height - self.high) / rate, (height - self.low) / rate
        corners = np.concatenate([start, end])[self._finite]
        corners = np.append(corners[np.lexsort((corners, self._corner_group))], 0.0)
        first, last = self._edges[:-1], self._edges[1:]
        below, above = first, last
        while (searching := below < above).any():
            middle = (below + above) // 2
            t = corners[middle]
            total = self.totals(self._clip(height - rate * t[self.group]))
            positive = searching & (total > level + softness * t)
            below, above = np.where(positive, middle + 1, below), np.where(positive, above, middle)
        left = np.where(below > first, corners[below - 1], -np.inf)
        right = np.where(below < last, corners[below], np.inf)
        heights, rates = self._piece(height, rate, start, end, left[self.group], right[self.group])
        slope = self.totals(rates) + softness
        root = (self.totals(heights) - level) / np.where(slope > 0, slope, 1.0)
        for group in np.flatnonzero(slope == 0).tolist():
            root[group] = self._flat_root(group, left[group], right[group], root[group])
        return np.clip(root, self.least, self.most)

    def _convex_root(self, height: Array, rate: Array, level: float) -> float:
        """A sum of hinges is the largest of its pieces, so its root is the largest of theirs."""
        ends = height / rate
        live = np.flatnonzero(ends > self.least[0])
        order = live[ends[live].argsort()[::-1]]
        roots = (height[order].cumsum() - level) / rate[order].cumsum()
        return min(np.maximum.reduce(roots, initial=self.least[0]), self.most[0])

    def _single_root(self, height: Array, rate: Array, level: float, softness: float) -> float:
        """The same search with scalars, which is several times as fast on short vectors."""

        def passed(t: float) -> bool:
            return np.add.reduce(self._clip(height - rate * t)) <= level + softness * t

        least, most = self.least[0], self.most[0]
        if least > -math.inf and passed(least):
            return least
        start, end = (height - self.high) / rate, (height - self.low) / rate
        corners = np.concatenate([start, end])[self._finite]
        corners.sort()
        place = bisect_left(corners, True, lo=int(corners.searchsorted(least)), key=passed)
        left = corners[place - 1] if place else -math.inf
        right = corners[place] if place < corners.size else math.inf
        heights, rates = self._piece(height, rate, start, end, left, right)
        slope, excess = np.add.reduce(rates) + softness, np.add.reduce(heights) - level
        root = excess / slope if slope > 0 else self._flat_root(0, left, right, excess)
        return min(max(root, least), most)

    def _clip(self, lines: Array) -> Array:
        return np.minimum(np.maximum(lines, self.low, out=lines), self.high, out=lines)

    def _piece(
        self,
        height: Array,
        rate: Array,
        start: Array,
        end: Array,
        left: Array | float,
        right: Array | float,
    ) -> tuple[Array, Array]:
        """The height and rate of each ramp between two neighbouring corners."""
        before, after = start >= right, end <= left
        heights = np.where(before, self.high, np.where(after, self.low, height))
        return heights, np.where(before | after, 0.0, rate)

    def _flat_root(self, group: int, left: float, right: float, excess: float) -> float:
        if excess > 0:
            choices = (right, self.most[group], left)
        else:
            choices = (left, self.least[group], right)
        return next((t for t in choices if math.isfinite(t)), 0.0)
