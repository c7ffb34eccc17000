"""A program in units in which variables and slopes are near one, with slacks for inequalities."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from dcmodel.engines.barrier.program import Program
from dcmodel.linalg.arrays import Array, generic_vector

_COST = 10.0  # the objective's steepest slope
_NEARBY = 0.1  # the share of its size by which a variable moves when slopes are measured
_NARROW = 1e-12  # a relative range within which a variable is fixed


class Scaled:
    """Minimise cost(w) with rows(w) == 0 and gaps(w) >= 0, where w holds variables and slacks.

    Each gap is `signs` * (w[`bounded`] - `ends`). The variables are `origin` + `units` * w.
    """

    def __init__(self, program: Program, v: Array, sizes: Array, push: float) -> None:
        self.program, self.n, self.m = program, program.n, program.m
        lower, upper = program.lower, program.upper
        self.sizes, self.units = sizes, np.minimum(np.maximum(sizes, np.abs(v)), upper - lower)
        free = upper - lower > _NARROW * sizes
        self.units[~free] = 0.0
        self.origin = np.clip(v, lower + push * self.units, upper - push * self.units)
        below, above = (np.flatnonzero(free & np.isfinite(end)) for end in (lower, upper))
        self.first_slack, slacks = program.equalities, self.m - program.equalities
        self.size = self.n + slacks
        self.bounded = np.concatenate([below, above, self.n + np.arange(slacks)])
        self.signs = np.repeat([1.0, -1.0, 1.0], [below.size, above.size, slacks])
        ends = [
            (end - self.origin)[at] / self.units[at] for end, at in ((lower, below), (upper, above))
        ]
        self.ends = np.concatenate([*ends, np.zeros(slacks)])
        self._jacobian, self._hessian = program.jacobian, program.hessian
        self.entries = int(np.searchsorted(self._jacobian.rows, self.m))  # the cost's come last
        self.allowance = 0.0  # by which the relaxed rows may be exceeded
        self.factors = self._row_factors()
        self.slope_factors = self.factors[self._jacobian.rows] * self.units[self._jacobian.cols]
        self._hessian_factors = self.units[self._hessian.rows] * self.units[self._hessian.cols]

    def _row_factors(self) -> Array:
        """Slopes are read a little way off as well, since they may vanish at the start."""
        program, pattern, steepest = self.program, self._jacobian, np.zeros(self.m + 1)
        move = _NEARBY * self.units * generic_vector(self.n)
        inside = (self.origin + move > program.lower) & (self.origin + move < program.upper)
        for v in (self.origin, self.origin + np.where(inside, move, -move)):
            slopes = np.abs(program.slopes(program.at(v)[1])) * self.units[pattern.cols]
            np.maximum.at(steepest, pattern.rows, np.nan_to_num(slopes, posinf=0.0))
        factors = 1 / np.where(steepest > 0, steepest, 1.0)
        factors[-1] *= _COST
        return factors

    @property
    def lengths(self) -> Array:
        """Of a unit of each entry of w."""
        return np.append(self.units, 1 / self.factors[self.first_slack : -1])

    def variables(self, w: Array) -> Array:
        v = self.origin + self.units * w[: self.n]
        return np.minimum(np.maximum(v, self.program.lower), self.program.upper)

    def spread(self, gradients: Array) -> Array:
        """The sum, on each entry of w, of something that its gaps have."""
        return np.bincount(self.bounded, gradients, self.size).astype(float, copy=False)

    def hessians(self, iterate: BarrierIterate, multipliers: Array, cost: float) -> Array:
        weights = np.append(multipliers, cost) * self.factors
        return self._hessian_factors * self.program.hessians(iterate.args, weights)


class BarrierIterate:
    """The scaled program at w. A slack grows to meet its row, which can only help."""

    def __init__(self, scaled: Scaled, w: Array) -> None:
        self._scaled, self.w, self.v = scaled, w, scaled.variables(w)
        values, self.args = scaled.program.at(self.v)
        values *= scaled.factors
        values[scaled.program.relaxed] -= scaled.allowance
        self.cost, self.rows = float(values[-1]), values[:-1]
        slacks, above = w[scaled.n :], self.rows[scaled.first_slack :]
        np.maximum(slacks, -above, out=slacks)
        above += slacks
        self.gaps = scaled.signs * (w[scaled.bounded] - scaled.ends)
        self.violation, self.logs = float(np.abs(self.rows).sum()), float(np.log(self.gaps).sum())

    @cached_property
    def _slopes(self) -> Array:
        return self._scaled.slope_factors * self._scaled.program.slopes(self.args)

    @property
    def jacobian(self) -> Array:
        return self._slopes[: self._scaled.entries]

    @cached_property
    def gradient(self) -> Array:
        scaled, gradient = self._scaled, np.zeros(self._scaled.size)
        gradient[scaled.program.jacobian.cols[scaled.entries :]] = self._slopes[scaled.entries :]
        return gradient

    def row_gradient(self, multipliers: Array) -> Array:
        """The gradient of multipliers @ rows."""
        scaled, (rows, cols, _) = self._scaled, self._scaled.program.jacobian
        gradients = self.jacobian * multipliers[rows[: scaled.entries]]
        own = np.bincount(cols[: scaled.entries], gradients, scaled.n)
        return np.concatenate([own, multipliers[scaled.first_slack :]])
