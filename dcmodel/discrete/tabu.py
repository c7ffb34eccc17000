"""A tabu search among points, with the continuous variables held still.

It may pass through points that break rows, at prices that rise while they do. So single moves add
up to swaps and longer exchanges (Glover, "Tabu search, part I", 1989).
"""

from __future__ import annotations

from typing import Any

import numpy as np

from dcmodel.discrete.space import Moves, Pattern, Space
from dcmodel.discrete.trials import Trial
from dcmodel.limits import Deadline
from dcmodel.linalg.arrays import Array
from dcmodel.model.box_rows import box_rows
from dcmodel.model.forms import Form
from dcmodel.model.model import Model

_WORK, _STEP_OVERHEAD = 1.5e8, 3e5  # multiplications
_LEAST_STEPS = 10
_PATIENCE, _PATIENCE_AMONG_ROWS = 6, 8  # steps per move, without a better point
_TENURE, _TENURE_SHARE = (2, 8), 0.1  # steps that a variable rests: a draw, plus a share of all
_DEARER, _CHEAPER = 1.1, 0.9  # on a row's price, after a step that breaks it and one that does not
_EASING = 0.99  # on the price of a row that holds while others do not
_LEAST_CHANGE = 1e-10


def _values(model: Model, x: Array, entries: Array, targets: Array) -> Array:
    """A column of z for each change of one entry of x."""
    graph, count = model.graph, entries.size
    z = np.empty((graph.size, count))
    z[: graph.n] = x[:, None]
    z[entries, np.arange(count)] = targets
    for node in graph.nodes:
        u = node.arg.linear.dot(z) + node.arg.offset[:, None]
        runs = u.reshape(-1, node.width, count).transpose(0, 2, 1).reshape(-1, node.width)
        z[node.outputs] = node.kernel.value(runs).reshape(-1, count)
    return z


def _point_moves(space: Space, pattern: Pattern) -> Moves:
    moves = space.moves(pattern)
    points = (moves.low == moves.high) & (pattern.low == pattern.high)[moves.which]
    return Moves(*(each[points] for each in moves))


def tabu_steps(space: Space, model: Model, pattern: Pattern) -> int:
    """How many it can afford; none if that is too few to be of use."""
    size = _point_moves(space, pattern).which.size
    steps = int(_WORK / (size * model.work + _STEP_OVERHEAD))
    return steps if size and steps >= _LEAST_STEPS else 0


class _Prices:
    """For the rows that a pattern alone decides, and the limits on nonzeros."""

    def __init__(self, space: Space, model: Model, every: Form, decided: Array) -> None:
        rows = np.flatnonzero(decided & ~box_rows(model))
        self._space, self._rows = space, every.take(rows)
        self._is_level = rows[:, None] >= model.inequalities.size
        self.are_needed = bool(rows.size or space.limits)
        self._prices: Array | None = None

    def of(self, z: Array, costs: Array, pattern: Pattern, moves: Moves) -> Array:
        """What each move pays for the rows that it leaves broken."""
        excess, changes = self._space.excess(pattern), self._space.excess_changes(pattern, moves)
        counts = np.zeros((excess.size, moves.which.size))
        counts[changes.rows, changes.cols] = changes.values
        values = self._rows.linear.dot(z) + self._rows.offset[:, None]
        if self._prices is None:
            spans = np.ptp(np.nan_to_num(np.vstack([values, counts])), axis=1)
            self._spans = np.where(spans > 0, spans, 1.0)
            finite = costs[costs < np.inf]
            spread = np.nan_to_num(finite.std()) if finite.size else 0.0
            self._prices = (spread or 1.0) / self._spans
        amounts = np.vstack(
            [np.where(self._is_level, np.abs(values), values), excess[:, None] + counts]
        )
        self._broken = ~(amounts <= _LEAST_CHANGE * self._spans[:, None])
        return np.nan_to_num(
            self._prices @ np.where(self._broken, amounts, 0.0), nan=np.inf, posinf=np.inf
        )

    def follow(self, move: int) -> None:
        assert self._prices is not None
        broken = self._broken[:, move]
        self._prices *= np.where(broken, _DEARER, _EASING if broken.any() else _CHEAPER)


def tabu_search(
    space: Space, model: Model, trial: Trial, rng: np.random.Generator, deadline: Deadline
) -> Pattern | None:
    """The best pattern seen that meets the rows which it alone decides."""
    pattern, x, steps = trial.pattern, trial.x, tabu_steps(space, model, trial.pattern)
    if not steps:
        return None
    every = model.all_rows
    weights = model.weights.copy()
    every.linear.add_transposed(weights, trial.multipliers)
    prices, moves = _Prices(space, model, every, trial.decided), _point_moves(space, pattern)
    size, rested, best, last = moves.which.size, np.zeros(space.size), None, 0
    rests = np.minimum(rng.integers(*_TENURE, size=steps + 1) + _TENURE_SHARE * size, size / 2)
    patience = size * (_PATIENCE_AMONG_ROWS if prices.are_needed else _PATIENCE)
    bar = _just_below(weights @ model.graph.at(x).z) if np.isfinite(trial.value) else np.inf
    has_steps = bool(((space.most - space.least)[space.whole] > 1).any())
    for step in range(1, steps + 1):
        deadline.check()
        z = _values(model, x, space.columns[moves.which], moves.low)
        costs = weights @ z
        costs[~np.isfinite(costs)] = np.inf
        fines = prices.of(z, costs, pattern, moves) if prices.are_needed else 0.0
        records = np.where(fines == 0, costs, np.inf)
        if is_record := records[chosen := int(records.argmin())] < bar:
            bar, last = _just_below(costs[chosen]), step
        else:
            chosen = int(np.where(rested[moves.which] < step, costs + fines, np.inf).argmin())
        which, before, pattern = moves.which[chosen], pattern, moves.applied(pattern, [chosen])
        x = z[: model.n, chosen]
        rested[which] = step + rests[step]
        best = pattern if is_record else best
        if prices.are_needed:
            prices.follow(chosen)
        if has_steps:
            moves = _point_moves(space, pattern)
        else:  # the only new move is the way back
            moves.low[chosen] = moves.high[chosen] = before.low[which]
        if step > last + patience:
            break
    return best


def _just_below(value: Any) -> float:
    return float(value - _LEAST_CHANGE * abs(value))
