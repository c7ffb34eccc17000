"""Ascent on the dual of a prox under A x = b: semismooth Newton, or L-BFGS."""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from dcmodel.errors import StepFailed
from dcmodel.functions.arrays import EPSILON, TINY, Array, Step, largest, norm
from dcmodel.prox.jacobian import Jacobian
from dcmodel.prox.joint import JointProx
from dcmodel.prox.normal import NormalEquations

_NEWTON_STEPS, _LBFGS_STEPS, _MEMORY = 300, 3000, 30
# Multipliers that push this many times as far as the data reach show there is no feasible point.
_FAR = 1e9
_MISSED = "the equalities could not be met together with the other constraints"


class Trial(NamedTuple):
    y: Array
    pushed: Array  # v - step * A' y
    x: Array
    jacobian: Jacobian | None
    residual: Array  # the dual's gradient
    error: float


class Dual:
    """One prox problem, whose multipliers are drawn to `centre` with strength `softness`."""

    def __init__(
        self,
        h: JointProx,
        equations: NormalEquations,
        b: Array,
        v: Array,
        step: Step,
        centre: Array,
        softness: float,
        accuracy: float,
    ) -> None:
        self.h, self.equations, self.b, self.v, self.step = h, equations, b, v, step
        self.centre, self.softness, self.accuracy = centre, softness, accuracy
        self._lengths = np.sqrt(equations.row_squares)
        self._target, self._start = largest(b / self._lengths), largest(v)

    def at(self, y: Array, pushed: Array | None = None) -> Trial:
        if pushed is None:
            pushed = self.v - self.step * (self.equations.transposed @ y)
        x, jacobian = self.h.linearised(pushed, self.step) if self.h else (pushed, None)
        residual = self.equations.A @ x - self.b
        if self.softness:
            residual -= self.softness * (y - self.centre)
        return Trial(y, pushed, x, jacobian, residual, largest(residual / self._lengths))

    def _size(self, trial: Trial) -> float:
        return max(self._target, largest(trial.x))

    def _tolerance(self, trial: Trial) -> float:
        rounding = self._start + largest(trial.pushed) + self.softness * largest(trial.y)
        return self.accuracy * self._size(trial) + 4 * EPSILON * rounding

    def _settle(self, trial: Trial) -> Trial:
        """Accept a point where progress has stopped, if rounding can explain what is left."""
        if trial.error <= 100 * self._tolerance(trial) + 1e-9 * self._size(trial):
            return trial
        raise StepFailed(_MISSED)

    def solve_linear(self) -> Trial:
        """Without h, one solve is exact. More of them make up for a poor condition number."""
        trial = self.at(self.centre)
        for _ in range(30):
            tolerance = self._tolerance(trial)
            if trial.error <= tolerance:
                return trial
            share = 0.1 * tolerance / trial.error
            move = self.equations.solve_plain(self.step, self.softness, trial.residual, share)
            pushed = trial.pushed - self.step * (self.equations.transposed @ move)
            previous, trial = trial, self.at(trial.y + move, pushed)
            if not trial.error < 0.9 * previous.error:
                return self._settle(min(previous, trial, key=lambda each: each.error))
        return self._settle(trial)

    def solve(self) -> Trial:
        trial = self.at(self.centre)
        if trial.error <= self._tolerance(trial):
            return trial
        diagonal = self.equations.diagonal(self.step)
        ascend = self._lbfgs if trial.jacobian is None else self._newton
        return ascend(trial, diagonal)

    def _newton(self, trial: Trial, diagonal: Array) -> Trial:
        # Damping is in proportion to the error, and rises whenever a step has to be cut.
        best, caution = trial, 1e-4 / max(self._size(trial), trial.error)
        for _ in range(_NEWTON_STEPS):
            assert trial.jacobian is not None
            damping = min(max(caution * trial.error, 1e-13), 1.0)
            share = min(0.1, trial.error / max(self._size(trial), TINY))
            share = max(share, 0.1 * self._tolerance(trial) / trial.error)
            shift = damping * diagonal + self.softness
            move = self.equations.solve(trial.jacobian, shift, trial.residual, share)
            caution = damping / trial.error
            trial, length = self._search(trial, move, diagonal, best.error, (0.0, 0.5))
            if trial.error <= self._tolerance(trial):
                return trial
            best = min(best, trial, key=lambda each: each.error)
            if length == 0:
                break
            caution /= 4 * length if length >= 1 else length
        return self._settle(best)

    def _lbfgs(self, trial: Trial, diagonal: Array) -> Trial:
        pairs: deque[tuple[Array, Array, float]] = deque(maxlen=_MEMORY)
        best, inverse = trial, 1 / (diagonal + self.softness)
        for _ in range(_LBFGS_STEPS):
            move = _two_loops(pairs, inverse, trial.residual)
            new, length = self._search(trial, move, diagonal, best.error, (-0.5, 0.9))
            if new.error <= self._tolerance(new):
                return new
            best = min(best, new, key=lambda each: each.error)
            if length == 0:
                break
            moved, change = new.y - trial.y, trial.residual - new.residual
            if moved @ change > 0:
                pairs.append((moved, change, float(moved @ change)))
            trial = new
        return self._settle(best)

    def _search(
        self, start: Trial, move: Array, diagonal: Array, record: float, window: tuple[float, float]
    ) -> tuple[Trial, float]:
        """A step that halves the least error so far, or leaves a share of the slope that is
        within `window`. Slopes stay accurate long after differences of values are noise."""
        slope = float(start.residual @ move)
        if not slope > 0:
            return start, 0.0
        push = self.step * (self.equations.transposed @ move)
        trials = {0.0: start}

        def excess(length: float) -> float:
            if length not in trials:
                trials[length] = self.at(start.y + length * move, start.pushed - length * push)
            trial = trials[length]
            left = float(trial.residual @ move) / slope
            if trial.error <= 0.5 * record or window[0] <= left <= window[1]:
                return 0.0
            return left - sum(window) / 2

        short, length = 0.0, 1.0
        while (sign := excess(length)) > 0:
            reach = self._start + self._size(start) + largest(self.step * self.h.slope_sizes())
            if length * norm(move * diagonal / self._lengths) > _FAR * reach and not self.softness:
                return start, 0.0
            short, length = length, 10 * length
        if sign < 0:
            length = brentq(excess, short, length, xtol=TINY, maxiter=60, disp=False)
            if excess(length):
                return start, 0.0
        return trials[length], length if sign <= 0 else 0.0


def _two_loops(pairs: deque[tuple[Array, Array, float]], inverse: Array, slope: Array) -> Array:
    move, shares = slope.copy(), []
    for moved, change, curvature in reversed(pairs):
        shares.append(moved @ move / curvature)
        move -= shares[-1] * change
    move *= inverse
    if pairs:
        _, change, curvature = pairs[-1]
        move *= curvature / (change @ (inverse * change))
    for (moved, change, curvature), share in zip(pairs, reversed(shares), strict=True):
        move += (share - change @ move / curvature) * moved
    return move
