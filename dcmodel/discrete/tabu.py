"""A tabu search among points, with the continuous variables held still.

It may pass through points that break rows, at prices that rise while they do. So single moves add
up to swaps and longer exchanges (Glover, "Tabu search, part I", 1989).
"""

from __future__ import annotations

import numpy as np

from dcmodel.discrete.space import Moves, Pattern, Space
from dcmodel.discrete.trials import Trial
from dcmodel.limits import Deadline
from dcmodel.linalg.arrays import Array
from dcmodel.model.box_rows import box_rows
from dcmodel.model.forms import Form
from dcmodel.model.model import Model

_WORK, _STEP_OVERHEAD = 1.5e8, 3e5  # multiplications
_LEAST_STEPS, _STEPS_PER_MOVE = 10, 4  # without a better point
_TENURE, _TENURE_SHARE = (
    (2, 8),
    0.1,
)  # steps for which a variable rests: a draw, plus a share of all
_DEARER, _CHEAPER = 1.1, 0.9  # on a row's price, after a step that breaks it and one that does not
_EASING = 0.99  # on the price of a row that holds while others do not
_ROUNDING = 1e-10


def _values(model: Model, points: Array) -> Array:
    """z for each column."""
    graph, count = model.graph, points.shape[1]
    z = np.empty((graph.size, count))
    z[: graph.n] = points
    for node in graph.nodes:
        u = node.arg.linear.dot(z) + node.arg.offset[:, None]
        runs = u.reshape(-1, node.width, count).transpose(0, 2, 1).reshape(-1, node.width)
        z[node.outputs] = node.kernel.value(runs).reshape(-1, count)
    return z


def _point_moves(space: Space, pattern: Pattern) -> Moves:
    moves = space.moves(pattern)
    points = (moves.low == moves.high) & (pattern.low == pattern.high)[moves.which]
    return Moves(*(each[points] for each in moves))


def tabu_search(
    space: Space, model: Model, trial: Trial, rng: np.random.Generator, deadline: Deadline
) -> Pattern | None:
    """The best pattern seen that meets the rows which it alone decides."""
    pattern, x = trial.pattern, trial.x.copy()
    size = _point_moves(space, pattern).which.size
    steps = int(_WORK / (size * model.work + _STEP_OVERHEAD))
    if not size or steps < _LEAST_STEPS:
        return None
    every, weights = (
        Form.stack([model.inequalities.form, model.equalities.form]),
        model.weights.copy(),
    )
    every.linear.add_transposed(weights, trial.multipliers)
    decided = np.flatnonzero(trial.decided & ~box_rows(model))
    rows, is_level = every.take(decided), decided[:, None] >= model.inequalities.size
    rested, prices, best, idle = np.zeros(space.size), None, None, 0
    least = float(weights @ model.graph.at(x).z) if np.isfinite(trial.value) else np.inf
    for step in range(1, steps + 1):
        deadline.check()
        moves = _point_moves(space, pattern)
        points = np.repeat(x[:, None], moves.which.size, axis=1)
        points[space.columns[moves.which], np.arange(moves.which.size)] = moves.low
        z = _values(model, points)
        costs, values = weights @ z, rows.linear.dot(z) + rows.offset[:, None]
        excess, counts = space.counts(pattern, moves)
        amounts = np.where(is_level, np.abs(values), values)
        broken = np.maximum(np.vstack([amounts, excess[:, None] + counts]), 0.0)
        costs[~np.isfinite(costs + broken.sum(axis=0))] = np.inf
        broken = np.nan_to_num(broken, posinf=0.0)
        if prices is None:
            spread = np.std(costs[costs < np.inf]) if (costs < np.inf).any() else 0.0
            spans = np.ptp(np.nan_to_num(np.vstack([values, counts])), axis=1)
            spans = np.where(spans > 0, spans, 1.0)
            prices = (spread or 1.0) / spans
        feasible = (broken <= _ROUNDING * spans[:, None]).all(axis=0)
        record = feasible & (
            costs < least - _ROUNDING * abs(least) if least < np.inf else costs < least
        )
        merits = np.where(rested[moves.which] < step, costs + prices @ broken, np.inf)
        chosen = int(np.where(record, costs, np.inf).argmin() if record.any() else merits.argmin())
        pattern, x = moves.applied(pattern, [chosen]), points[:, chosen]
        rested[moves.which[chosen]] = step + min(
            rng.integers(*_TENURE) + _TENURE_SHARE * size, size / 2
        )
        prices = prices * np.where(
            broken[:, chosen] > _ROUNDING * spans,
            _DEARER,
            _CHEAPER if feasible[chosen] else _EASING,
        )
        if record[chosen]:
            best, least, idle = pattern, costs[chosen], 0
        elif (idle := idle + 1) > _STEPS_PER_MOVE * size * (1 + bool(len(broken))):
            break
    return best
