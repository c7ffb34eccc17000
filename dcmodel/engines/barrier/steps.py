"""A primal-dual barrier method with a filter line search, and restoration by least squares.

It follows Waechter and Biegler, "On the implementation of an interior-point filter line-search
algorithm for large-scale nonlinear programming", 2006.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np

from dcmodel.engines.barrier.kkt import KKT
from dcmodel.engines.barrier.scaled import BarrierIterate, Scaled
from dcmodel.linalg.arrays import EPSILON, Array, largest

# The barrier parameter, mu, falls by a factor or to a power, once the error is this many times it.
_SOLVED, _FALL, _FALL_POWER = 10.0, 0.2, 1.5
_LEAST_MU, _MOST_MU = 1e-16, 1.0
_TO_BOUNDARY = 0.99  # the share of a gap that a step may close, at least
_DAMPING = 0.1  # a slope towards each bound, so that no variable runs off along a level ray
_MOST_SPREAD = 1e10  # between a bound's multiplier and the one on the central path
_PRESSED = 1e-8  # a gap that counts as closed
_ALLOWANCE = 1.0  # on a relaxed row, times mu
_USUAL_MULTIPLIER = 100.0  # larger ones excuse larger errors

# Units are measured again after so many steps, and changed if one is out by this factor. Loose
# bounds suggest sizes that are far too large, so each time a size may shrink, down to a floor.
_RESCALING_STEPS, _OUT_OF_SCALE, _SHRINKING, _LEAST_SIZE = 20, 5.0, 0.1, 1e-3

# The line search. Violations are multiples of the first one, or of one.
_ARMIJO, _MARGIN, _NOISE, _TINY_STEP = 1e-8, 1e-5, 10 * EPSILON, 1e-13
_SWITCH_POWERS, _NEARLY_FEASIBLE, _MOST_VIOLATION = (2.3, 1.1), 1e-4, 1e4
_CORRECTIONS, _CORRECTED, _HALVINGS = 3, 0.99, 12
_SHORT, _MOST_SHORT = 1e-2, 8  # so many steps in a row, each this short, are a stall
_MOST_STALLS, _NO_CAUSE = 12, 1e-2  # a violation under this share of mu causes none

# Restoration. It ends at this share of the violation; mu and gains are shares of its square.
_RESTORED, _RESTORING_STEPS = 0.2, 100
_FIRST_RESTORATION_MU, _LEAST_RESTORATION_MU, _LEAST_GAIN = 0.1, 1e-9, 1e-4
_BOLDER, _WARIER = 0.2, 4.0  # on its proximal weight, after a full step and after a cut one


class Direction(NamedTuple):
    w: Array
    y: Array
    rhs: Array
    slack_gradients: Array
    gives: Array


class Barrier:
    """`y` holds the rows' multipliers, `z` the gaps', and `mu` is the barrier parameter.

    `error` is that of the optimality conditions, and infinite during restoration. `lengths`
    are those of the units in which the run began.
    """

    def __init__(self, scaled: Scaled, kkt: KKT, mu: float, push: float, lengths: Array) -> None:
        self.scaled, self._kkt, self.mu, self.error = scaled, kkt, mu, math.inf
        w = np.zeros(scaled.size)
        w[scaled.n :] = push
        scaled.allowance = _ALLOWANCE * mu
        self.iterate = BarrierIterate(scaled, w)
        self._begin_afresh()
        unit = max(1.0, self.iterate.violation)
        self._near, self._ceiling = _NEARLY_FEASIBLE * unit, _MOST_VIOLATION * unit
        self._lengths = lengths
        self._damping = self._damping_in(scaled)
        self._least_sizes = _LEAST_SIZE * scaled.sizes

    def _damping_in(self, scaled: Scaled) -> Array:
        """It must not weaken as units grow, or each growth would bring on the next."""
        return _DAMPING * scaled.spread(scaled.signs) * np.fmax(scaled.lengths / self._lengths, 1.0)

    def _begin_afresh(self) -> None:
        self.z = np.ones(self.scaled.signs.size)
        self.y = 1.0 * (np.arange(self.scaled.m) >= self.scaled.first_slack)
        self._filter: list[tuple[float, float]] = []
        self._kkt.forget()

    def steps(self) -> Iterator[None]:
        """It ends where it can make no more progress."""
        short = stalls = 0
        for count in itertools.count(1):
            if not count % _RESCALING_STEPS:
                self._rescale()
            gradient = self.iterate.gradient + self.iterate.row_gradient(self.y)
            self._lower_mu(gradient)
            yield
            if self.mu <= _LEAST_MU:
                return
            if self.scaled.program.relaxed.size and self.scaled.allowance != _ALLOWANCE * self.mu:
                self.scaled.allowance = _ALLOWANCE * self.mu
                self.iterate = BarrierIterate(self.scaled, self.iterate.w)
            length = self._advance(gradient)
            short = short + 1 if length < _SHORT else 0
            if length and short < _MOST_SHORT:
                continue
            short, stalls = 0, stalls + 1
            if stalls > _MOST_STALLS:
                return
            if self.iterate.violation <= _NO_CAUSE * self.mu:
                self.mu, self._filter = _FALL * self.mu, []
            elif not (yield from self._restore()):
                return

    def on_its_bounds(self) -> Array:
        """The variables, with those that are pressed all but against a bound put on it."""
        scaled, v = self.scaled, self.iterate.v.copy()
        pressed = (self.iterate.gaps < _PRESSED * np.minimum(self.z, 1.0)) & (
            scaled.bounded < scaled.n
        )
        for side, ends in ((1.0, scaled.program.lower), (-1.0, scaled.program.upper)):
            entries = scaled.bounded[pressed & (scaled.signs == side)]
            v[entries] = ends[entries]
        return v

    def _rescale(self) -> None:
        old, iterate = self.scaled, self.iterate
        sizes = np.maximum(np.maximum(_SHRINKING * old.sizes, np.abs(iterate.v)), self._least_sizes)
        new = Scaled(old.program, iterate.v, sizes, 0.0)
        ratios, cost = new.factors[:-1] / old.factors[:-1], new.factors[-1] / old.factors[-1]
        changes = np.concatenate([ratios, [cost], (new.units / old.units)[old.units > 0]])
        if largest(np.log(changes)) < math.log(_OUT_OF_SCALE):
            return
        new.allowance = old.allowance
        there = BarrierIterate(
            new, np.append(np.zeros(new.n), iterate.w[new.n :] * ratios[new.first_slack :])
        )
        if np.array_equal(new.bounded, old.bounded) and math.isfinite(there.logs):
            self.scaled, self.iterate, self._filter = new, there, []
            self.y, self.z = self.y * cost / ratios, self.z * cost * iterate.gaps / there.gaps
            self._damping = self._damping_in(new)
            self.mu = min(self.mu * cost, _MOST_MU)

    def _lower_mu(self, gradient: Array) -> None:
        scaled, iterate, z = self.scaled, self.iterate, self.z
        count, products = max(self.y.size + z.size, 1), z * iterate.gaps
        excuse = max((np.abs(self.y).sum() + z.sum()) / (count * _USUAL_MULTIPLIER), 1.0)
        error = max(
            largest(gradient - scaled.spread(scaled.signs * z)) / excuse, largest(iterate.rows)
        )
        self.error = max(error, largest(products) / excuse)
        while self.mu > _LEAST_MU and (
            max(error, largest(products - self.mu) / excuse) <= _SOLVED * self.mu
        ):
            self.mu, self._filter = min(_FALL * self.mu, self.mu**_FALL_POWER), []

    def _barrier_slope(self, mu: float) -> Array:
        return mu * (self._damping - self.scaled.spread(self.scaled.signs / self.iterate.gaps))

    def _value(self, iterate: BarrierIterate) -> float:
        return iterate.cost + self.mu * (float(self._damping @ iterate.w) - iterate.logs)

    def _direction(
        self, hessian: Array, gradient: Array, rows: Array, give: float, slope: float
    ) -> Direction:
        """Newton's, with the slacks eliminated."""
        scaled, n = self.scaled, self.scaled.n
        curvature = scaled.spread(self.z / self.iterate.gaps) + slope
        gives, gradients = np.zeros((2, scaled.m))
        gives[scaled.first_slack :], gradients[scaled.first_slack :] = (
            1 / curvature[n:],
            gradient[n:],
        )
        rhs = np.concatenate([-gradient[:n], gives * gradients - rows])
        diagonal = np.concatenate([curvature[:n], -gives - give])
        move = self._kkt.step(hessian, self.iterate.jacobian, diagonal, rhs)
        return self._completed(move, rhs, gradients, gives)

    def _completed(self, move: Array, rhs: Array, gradients: Array, gives: Array) -> Direction:
        n = self.scaled.n
        slacks = (-gives * (gradients + move[n:]))[self.scaled.first_slack :]
        return Direction(np.concatenate([move[:n], slacks]), move[n:], rhs, gradients, gives)

    def _longest(self, values: Array, changes: Array) -> float:
        worst = float((changes / values).min(initial=0.0))
        return min(max(_TO_BOUNDARY, 1 - self.mu) / -worst, 1.0) if worst < 0 else 1.0

    def _gap_changes(self, direction: Direction) -> Array:
        return self.scaled.signs * direction.w[self.scaled.bounded]

    def _advance(self, gradient: Array) -> float:
        """Take a step, and return its length as a share of Newton's; zero if none would do."""
        scaled, here, barrier_slope = self.scaled, self.iterate, self._barrier_slope(self.mu)
        direction = self._direction(
            scaled.hessians(here, self.y, 1.0), gradient + barrier_slope, here.rows, 0.0, 0.0
        )
        slope, value = float((here.gradient + barrier_slope) @ direction.w), self._value(here)
        length = first = self._longest(here.gaps, self._gap_changes(direction))
        tiny = largest(direction.w / (1 + np.abs(here.w))) < _TINY_STEP
        for _ in range(_HALVINGS):
            there = BarrierIterate(scaled, here.w + length * direction.w)
            if tiny or self._accepts(there, value, slope, length):
                self._move(there, direction, length, self.mu)
                return 0.0 if tiny else length
            if length == first and here.violation <= there.violation < math.inf:
                for corrected, share, further in self._corrections(direction, length, there):
                    if self._accepts(further, value, slope, length):
                        self._move(further, corrected, share, self.mu)
                        return length
            length /= 2
        return 0.0

    def _corrections(
        self, direction: Direction, length: float, there: BarrierIterate
    ) -> Iterator[tuple[Direction, float, BarrierIterate]]:
        """The step again, with the rows shifted by the errors of their tangents."""
        here, rows, (*_, rhs, gradients, gives) = self.iterate, self.iterate.rows, direction
        for _ in range(_CORRECTIONS):
            rows, before = length * rows + there.rows, there.violation
            rhs = np.concatenate([rhs[: self.scaled.n], gives * gradients - rows])
            corrected = self._completed(self._kkt.solve(rhs), rhs, gradients, gives)
            length = self._longest(here.gaps, self._gap_changes(corrected))
            there = BarrierIterate(self.scaled, here.w + length * corrected.w)
            yield corrected, length, there
            if not there.violation < _CORRECTED * before:
                return

    def _accepts(self, there: BarrierIterate, value: float, slope: float, length: float) -> bool:
        violation, new = self.iterate.violation, self._value(there) - _NOISE * abs(value)
        if not (there.violation <= self._ceiling and math.isfinite(new)):
            return False
        if any(there.violation >= worse and new >= higher for worse, higher in self._filter):
            return False
        promise = length * np.float64(max(-slope, 0.0)) ** _SWITCH_POWERS[0]
        descends = promise > violation ** _SWITCH_POWERS[1]
        falls = descends and new <= value + _ARMIJO * length * slope
        if descends and violation <= self._near:
            return bool(falls)
        entry = (1 - _MARGIN) * violation, value - _MARGIN * violation
        if there.violation > entry[0] and new > entry[1]:
            return False
        if not falls:
            self._filter.append(entry)
        return True

    def _move(self, there: BarrierIterate, direction: Direction, length: float, mu: float) -> None:
        gaps, z = self.iterate.gaps, self.z
        changes = (mu - z * self._gap_changes(direction)) / gaps - z
        central = mu / there.gaps
        z = z + self._longest(z, changes) * changes
        self.z = np.minimum(np.maximum(z, central / _MOST_SPREAD), central * _MOST_SPREAD)
        self.iterate, self.y = there, self.y + length * direction.y

    def _restore(self) -> Generator[None, None, bool]:
        """Lower the squares of the rows, inside the bounds. It says whether that succeeded."""
        first, count = self.iterate, max(self.z.size, 1)
        mu = _FIRST_RESTORATION_MU * float(first.rows @ first.rows) / count
        share, damping = _FIRST_RESTORATION_MU, 1.0
        self.z, self.error = mu / first.gaps, math.inf
        self._kkt.forget()
        for _ in range(_RESTORING_STEPS):
            squares = float(self.iterate.rows @ self.iterate.rows)
            mu = min(mu, share * squares / count)
            gain, is_full = self._restore_feasibility(mu, damping * squares)
            damping *= _BOLDER if is_full else _WARIER
            yield
            if self.iterate.violation <= _RESTORED * first.violation:
                self._begin_afresh()
                return True
            if not gain > max(_LEAST_GAIN * squares, mu):
                share = _FALL * min(share, mu * count / squares)
            if share < _LEAST_RESTORATION_MU:
                break
        return False

    def _restore_feasibility(self, mu: float, damping: float) -> tuple[float, bool]:
        """Take a restoring step. It returns the gain, and whether the step needed no cut."""
        scaled, here = self.scaled, self.iterate
        gradient = here.row_gradient(here.rows) + self._barrier_slope(mu)
        direction = self._direction(
            scaled.hessians(here, here.rows, 0.0), gradient, 0 * here.rows, 1.0, damping
        )
        slope, length = (
            gradient @ direction.w,
            self._longest(here.gaps, self._gap_changes(direction)),
        )
        for cuts in range(_HALVINGS):
            there = BarrierIterate(scaled, here.w + length * direction.w)
            room = there.logs - here.logs - self._damping @ (there.w - here.w)
            gain = (here.rows @ here.rows - there.rows @ there.rows) / 2 + mu * room
            if gain >= -_MARGIN * length * slope:
                self._move(there, direction, length, mu)
                return float(gain), not cuts
            length /= 2
        return 0.0, False
