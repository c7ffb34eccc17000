"""A mixed-integer linear program, and the same in numbers that a solver can be trusted with."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dcmodel.linalg.arrays import EXACTLY_WHOLE, Array, Sparse
from dcmodel.linalg.scaling import column_units, origin_of, row_units, unit_near
from dcmodel.linalg.tolerances import DATA_ERROR
from dcmodel.subproblems.program import Verdict

# HiGHS takes an entry up to 1e-9 for zero, and a reduced cost up to 1e-7.
_LEAST_ENTRY, _LEAST_COST = 1e-8, 1e-6
_SMALL_COST, _MOST_COST = 2.0**-3, 2.0**30  # where the least cost is put, if the largest allows
_MOST_BOUND = 1e15
_SUM_ROUNDING, _UNSEEN = 5e-16, 1e-10  # of a sum, and an error well inside the solver's tolerance


class MixedProgram(NamedTuple):
    """Minimise cost @ v + constant, with matrix @ v between `floor` and `ceiling`."""

    cost: Array
    matrix: Sparse
    floor: Array
    ceiling: Array
    lower: Array
    upper: Array
    whole: Array
    constant: float = 0.0


class MixedAnswer(NamedTuple):
    """`verdict` is None if a limit was reached. UNBOUNDED may also mean infeasible."""

    verdict: Verdict | None
    v: Array | None
    bound: float = -math.inf
    interrupted: bool = False
    doubted: bool = False  # the numbers were too far apart for a claim
    rounding: float = 0.0  # in any value of the cost; the bound has been lowered by it
    cost_unit: float = 1.0


class ScaledProgram:
    """`program` is a relaxation of the given one, in other units and about another origin.

    A term too small for the solver is replaced by its range, and a huge bound is left out. So a
    bound or an infeasibility that is found for it holds for the given program too.
    """

    def __init__(self, given: MixedProgram) -> None:
        lower, upper = given.lower, given.upper
        crossed = (lower > upper) & (lower - upper <= DATA_ERROR * np.abs(lower))
        upper = np.where(crossed & ~given.whole, lower, upper)
        self.is_empty = bool((lower > upper).any())
        self._origin = origin = origin_of(lower, upper, widths=1.0)
        moved = given.matrix @ origin
        rounding = _cancellation(given.matrix, origin)
        floor, ceiling = given.floor - moved - rounding, given.ceiling - moved + rounding
        lower, upper = lower - origin, upper - origin
        self._units = units = _units(given, ceiling, lower, upper)
        lower, upper = lower / units, upper / units

        matrix = given.matrix @ sp.diags_array(units * (lower < upper))
        fixed = given.matrix @ (units * np.where(lower < upper, 0.0, lower))
        rows = row_units(matrix)
        matrix, low, high = _without_small(sp.diags_array(1 / rows) @ matrix, lower, upper)
        floor, ceiling = (floor - fixed) / rows - high, (ceiling - fixed) / rows - low

        cost = given.cost * units
        self._rounding = float(_cancellation(sp.csr_array(given.cost[None]), origin)[0])
        self._cost_unit = _cost_unit(cost[lower < upper])
        small = (np.abs(cost) < _LEAST_COST * self._cost_unit) & (cost != 0) | (lower == upper)
        least = cost[small] @ np.where(cost > 0, lower, upper)[small]
        self._constant = float(given.constant + given.cost @ origin + least)

        ends = floor, ceiling, lower, upper
        huge = [np.isfinite(end) & (np.abs(end) > _MOST_BOUND) for end in ends]
        self._is_looser = any(map(np.any, huge)) or not np.isfinite(high - low).all()
        floor, ceiling, lower, upper = (
            np.where(far, side * np.inf, end)
            for far, end, side in zip(huge, ends, (-1, 1, -1, 1), strict=True)
        )
        cost = np.where(small, 0.0, cost / self._cost_unit)
        constant = self._constant / self._cost_unit if math.isfinite(self._constant) else 0.0
        self.program = MixedProgram(
            cost, matrix, floor, ceiling, lower, upper, given.whole, constant
        )

    def inverted(self, answer: MixedAnswer) -> MixedAnswer:
        """For the given program, from an answer whose bound leaves out `program.constant`."""
        v = None if answer.v is None else self._origin + self._units * answer.v
        bound = self._cost_unit * answer.bound + self._constant - self._rounding
        answer = answer._replace(
            v=v, bound=bound, rounding=self._rounding, cost_unit=self._cost_unit
        )
        if self._constant == -math.inf or (self._is_looser and answer.verdict is Verdict.UNBOUNDED):
            kept = answer.verdict if answer.verdict is Verdict.INFEASIBLE else None
            return answer._replace(verdict=kept, bound=-math.inf, doubted=kept is None)
        return answer


def _cancellation(matrix: Sparse, origin: Array) -> Array:
    """How far each row's constant may be out, where it cancels terms as large as these."""
    terms = abs(matrix) @ np.abs(origin)
    fractions = abs(matrix - matrix.rint()) @ np.abs(origin) + abs(matrix) @ (origin % 1)
    errors = np.where((fractions == 0) & (terms < EXACTLY_WHOLE), 0.0, _SUM_ROUNDING * terms)
    return np.where(errors > _UNSEEN * row_units(matrix), errors, 0.0)


def _units(given: MixedProgram, ceiling: Array, lower: Array, upper: Array) -> Array:
    """For the continuous variables. Constants and bounds stand in a column that has no unit."""
    reach = np.maximum(-lower, upper)
    bounded = np.flatnonzero(np.isfinite(reach) & ~given.whole)
    pattern = sp.vstack(
        [
            sp.hstack([given.matrix, np.where(np.isfinite(ceiling), ceiling, 0.0)[:, None]]),
            sp.hstack([sp.eye_array(reach.size, format="csr")[bounded], reach[bounded, None]]),
            sp.csr_array(np.append(given.cost, 0.0)[None]),
        ]
    )
    units = column_units(pattern, np.append(~given.whole, False))[:-1]
    return np.where(given.whole, 1.0, np.where(units > reach, unit_near(reach), units))


def _without_small(matrix: Sparse, lower: Array, upper: Array) -> tuple[Sparse, Array, Array]:
    """The matrix less its smallest entries, and the range of what those add to each row."""
    entries = sp.coo_array(matrix)
    kept = np.abs(entries.data) >= _LEAST_ENTRY
    rows, cols, values = (
        v[~kept & (entries.data != 0)] for v in (entries.row, entries.col, entries.data)
    )
    ends = values * lower[cols], values * upper[cols]
    low, high = (np.bincount(rows, f(*ends), matrix.shape[0]) for f in (np.minimum, np.maximum))
    rest = entries.data[kept], (entries.row[kept], entries.col[kept])
    return sp.csr_array(rest, matrix.shape), low, high


def _cost_unit(cost: Array) -> float:
    if not (sizes := np.abs(cost[cost != 0])).size:
        return 1.0
    least = sizes.min() if sizes.min() > 1 else sizes.min() / _SMALL_COST
    return float(unit_near(max(least, sizes.max() / _MOST_COST)))
