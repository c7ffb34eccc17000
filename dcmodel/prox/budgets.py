"""Piecewise linear rows on disjoint variables: half-spaces, l1 balls, hyperplanes and hinges."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dcmodel.linalg.arrays import Array, Step
from dcmodel.prox.jacobian import Jacobian
from dcmodel.prox.multipliers import MultiplierSplit
from dcmodel.prox.ramps import Ramps
from dcmodel.prox.separable import Separable, steps_at

# Sets are called disjoint only when they miss by more than this share of the numbers involved.
ROUNDING = 1e-11


@dataclass(frozen=True, eq=False)
class Budgets:
    """`part` on x[cols], plus for each group the maximum of multiplier * spent over multipliers
    from `least` to `most`.

    A group's `spent` is its offset plus the sum of max(left * d, right * d), for d = x - kink. So
    multipliers from 0 to infinity mean spent <= 0, and from -1 to 1 mean |spent|. At a known
    multiplier the prox is separable, which leaves one root to find per group.
    """

    cols: Array
    group: Array
    part: Separable
    left: Array
    right: Array
    offset: Array
    least: Array
    most: Array
    rows: Array  # per group: its row of the node, or without a node, of the constraints
    node: int | None = None

    @staticmethod
    def linear(
        separable: Separable,
        triples: tuple[Array, Array, Array],
        offset: Array,
        multipliers: tuple[Array, Array],
        rows: Array,
        node: int | None = None,
    ) -> Budgets:
        """From the entries (group, column, value) of affine rows."""
        group, cols, values = triples
        part = separable.take(cols)
        offset = offset + np.bincount(group, values * part.kink, offset.size)
        return Budgets(cols, group, part, values, values, offset, *multipliers, rows, node)

    @cached_property
    def _lines(self) -> tuple[Ramps, Array, Array, Array, Array, Array]:
        """A ramp for each side of a kink, with its variable, the slopes of the row and of
        `part` there, and the point it is measured from; then each group's level."""
        part = self.part
        bent = (part.left != part.right) | (self.left != self.right)
        anchor = np.where(bent, np.clip(part.kink, part.lower, part.upper), part.kink)
        at = np.concatenate([np.arange(bent.size), np.flatnonzero(bent)])
        slope, base = np.append(self.right, self.left[bent]), np.append(part.right, part.left[bent])
        low = np.append(np.where(bent, anchor, part.lower), part.lower[bent]) - anchor[at]
        high = np.append(part.upper, anchor[bent]) - anchor[at]
        kept = (slope != 0) & ((low != 0) | (high != 0))
        at, slope, base = at[kept], slope[kept], base[kept]
        ends = slope * low[kept], slope * high[kept]
        ramps = Ramps(self.group[at], np.minimum(*ends), np.maximum(*ends), self.least, self.most)
        return ramps, self.cols[at], slope, base, anchor[at], -self._spent(anchor)

    def _spent(self, local: Array) -> Array:
        away = local - self.part.kink
        each = np.maximum(self.left * away, self.right * away)
        return self.offset + np.bincount(self.group, each, self.offset.size)

    @cached_property
    def empty(self) -> bool:
        """Whether some group's constraint cannot be met inside the box."""
        ramps, *_, level = self._lines
        sizes = np.abs(level) + np.abs(self.offset)

        def missed(ends: Array, sign: float) -> Array:
            margin = ROUNDING * (sizes + ramps.totals(np.abs(ends)))
            return sign * (ramps.totals(ends) - level) > margin

        over = missed(ramps.low, 1.0) & np.isinf(self.most)
        return bool((over | (missed(ramps.high, -1.0) & np.isinf(self.least))).any())

    def multipliers(
        self, v: Array, step: Step, softness: float = 0.0, centre: Array | float = 0.0
    ) -> Array:
        """With `softness`, the multipliers at which spent = softness * (multiplier - centre)."""
        ramps, cols, slope, base, anchor, level = self._lines
        scaled = slope * steps_at(step, cols)
        height = slope * (v[cols] - anchor)
        if self.part.sloped:
            height -= scaled * base
        level = level - softness * centre if softness else level
        return ramps.roots(height, scaled * slope, level, softness)

    def _slopes(self, multipliers: Array) -> tuple[Array, Array]:
        multiplier = multipliers[0] if multipliers.size == 1 else multipliers[self.group]
        return self.part.left + multiplier * self.left, self.part.right + multiplier * self.right

    def point(self, v: Array, step: Step, multipliers: Array) -> Array:
        """The prox on `cols`, given the multipliers."""
        return self.part.prox_with_slopes(
            v[self.cols], steps_at(step, self.cols), *self._slopes(multipliers)
        )

    def apply(self, x: Array, v: Array, step: Step) -> None:
        x[self.cols] = self.point(v, step, self.multipliers(v, step))

    def linearise(self, x: Array, v: Array, step: Step, jacobian: Jacobian) -> bool:
        multipliers, part = self.multipliers(v, step), self.part
        (left, right), steps = self._slopes(multipliers), steps_at(step, self.cols)
        x[self.cols] = local = part.prox_with_slopes(v[self.cols], steps, left, right)
        free = part.inside(local) & ((local != part.kink) | (left == right))
        normal = np.where(local > part.kink, self.right, self.left) * free
        rate = np.bincount(self.group, steps * normal * normal, multipliers.size)
        moving = (multipliers > self.least) & (multipliers < self.most) & (rate > 0)
        jacobian.diagonal[self.cols] = free
        jacobian.add(self.cols, self.group, normal, -1 / np.where(moving, rate, np.inf))
        return True

    def account(self, gradients: MultiplierSplit) -> None:
        multipliers = self.multipliers(gradients.v, gradients.step)
        gradients.inner[self.cols] = gradients.x[self.cols]
        gradients.left[self.cols], gradients.right[self.cols] = self._slopes(multipliers)
        if self.node is None:
            gradients.multipliers.inequality[self.rows] = multipliers
        else:
            weights = np.where(self.most > 0, self.most, np.inf)
            gradients.choose(self.node, self.rows, (multipliers / weights)[:, None])

    def value(self, x: Array) -> float:
        if self.node is None:
            return 0.0
        spent = self._spent(x[self.cols])
        return float(np.maximum(self.least * spent, self.most * spent).sum())

    def equalise(self, step: Array) -> None:
        """Any steps will do."""

    def add_slope_sizes(self, sizes: Array) -> None:
        if self.node is not None:
            sizes[self.cols] += self.most[self.group] * np.abs(self.right)

    def scaled(self, factor: float) -> Budgets:
        part = self.part.scaled(factor)
        if self.node is None:
            return replace(self, part=part)
        return replace(self, part=part, least=self.least * factor, most=self.most * factor)
