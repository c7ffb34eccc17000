"""What one or two moves would gain, on a quadratic model in which the free variables follow."""

from __future__ import annotations

import numpy as np

from dcmodel.discrete.space import Moves, Space
from dcmodel.discrete.trials import Trial
from dcmodel.linalg.arrays import TINY, Array, dense, largest
from dcmodel.linalg.tolerances import DATA_ERROR
from dcmodel.model.box_rows import box_rows
from dcmodel.model.graph import Point
from dcmodel.model.jacobian import Jacobian
from dcmodel.model.model import Model
from dcmodel.model.sizes import Sizes

_MOST_FREE, _MOST_HELD = 1200, 1000  # variables in the model
_MOST_FIRSTS, _PAIR_WORK = 120, 4e6  # first moves of pairs, and the work of checking their rows
_TOUCHING, _ACTIVE = 1e-7, 1e-6  # shares of a variable's size, and of the objective's
_FLOOR, _GIVE = 1e-7, 1e-9  # curvature that is added, and the give of a row, in scaled units
_STEEPEST = 1e3  # scaled slopes and curvatures at the edge of a domain are cut to this
_MOST_PRODUCTS = 500_000  # entries in one batch of products with the Hessian


class Estimates:
    def __init__(self, space: Space, model: Model) -> None:
        self._space, self._model = space, model
        self._rows = model.all_rows
        self._is_level = np.arange(self._rows.size) >= model.inequalities.size
        self._is_bound = box_rows(model)
        quadratic = all(
            node.kernel.quadratic or node.kernel.polyhedral for node in model.graph.nodes
        )
        self._keeps_hessian = quadratic and not (model.graph.is_nested or self._rows.level)
        self._hessian: Array | None = None

    def best(self, trial: Trial, count: int) -> tuple[Moves, list[tuple[float, list[int]]]]:
        """The moves from a trial, and the most promising sets of them, each with its change."""
        space, model = self._space, self._model
        point, moves = model.graph.at(trial.x), space.moves(trial.pattern)
        sizes = Sizes(model, point)
        weights = model.weights.copy()
        self._rows.linear.add_transposed(weights, trial.multipliers * ~self._is_bound)
        adjoint, units = point.adjoint(weights), np.maximum(sizes.x, np.abs(trial.x))
        slopes = np.nan_to_num(adjoint[: model.n] * units / sizes.objective).clip(
            -_STEEPEST, _STEEPEST
        )
        lower, upper = space.relaxed.h.lower.copy(), space.relaxed.h.upper.copy()
        lower[space.columns], upper[space.columns] = trial.pattern
        is_free = np.minimum(trial.x - lower, upper - trial.x) > _TOUCHING * units
        free, held = np.flatnonzero(is_free), space.columns[~is_free[space.columns]]
        if free.size > _MOST_FREE:
            is_free[:], free, held = False, free[:0], space.columns
        held = np.sort(held[np.argsort(-np.abs(slopes[held]), kind="stable")[:_MOST_HELD]])
        used = np.append(free, held)
        place = np.full(model.n, -1)
        place[used] = np.arange(used.size)
        moves = Moves(*(each[place[space.columns[moves.which]] >= 0] for each in moves))
        columns = space.columns[moves.which]
        active = self._is_level | (
            trial.multipliers * sizes.of(self._rows) > _ACTIVE * sizes.objective
        )
        normals = (
            self._normals(point, active & ~trial.decided & ~self._is_bound, used) * units[used]
        )
        hessian = self._curvature(point, adjoint, used)
        hessian *= units[used] / sizes.objective
        hessian *= units[used, None]
        response = _swept(hessian, normals, free.size)
        ends = [(end - trial.x[columns]) / units[columns] for end in (moves.low, moves.high)]
        model_of = _Response(response, place[columns], is_free[columns], slopes[columns], *ends)
        checked = trial.decided & ~self._is_bound
        tangents = (
            self._normals(point, checked, used)[:, place[columns]] * model_of.steps * units[columns]
        )
        values = self._rows(point.z)[checked]
        level, (excess, counts) = self._is_level[checked], self._limits(trial, moves)
        slack = DATA_ERROR * np.abs(tangents).max(axis=1, initial=0.0)
        room = np.concatenate([slack - values, (slack + values)[level], -excess])
        found = model_of.ranked(np.vstack([tangents, -tangents[level], counts]), room, count)
        return moves, [(change * sizes.objective, chosen) for change, chosen in found]

    def _limits(self, trial: Trial, moves: Moves) -> tuple[Array, Array]:
        """The excess over each limit that a move bears on, and what each move adds to it."""
        changes = self._space.excess_changes(trial.pattern, moves)
        touched, rows = np.unique(changes.rows, return_inverse=True)
        counts = np.zeros((touched.size, moves.which.size))
        counts[rows, changes.cols] = changes.values
        return self._space.excess(trial.pattern)[touched], counts

    def _normals(self, point: Point, rows: Array, columns: Array) -> Array:
        if not rows.any():
            return np.zeros((0, columns.size))
        return np.nan_to_num(
            dense(Jacobian(point, columns).of(self._rows.take(np.flatnonzero(rows))))
        )

    def _curvature(self, point: Point, adjoint: Array, columns: Array) -> Array:
        n = self._model.n
        if self._keeps_hessian and n <= _MOST_FREE + _MOST_HELD:
            if self._hessian is None:
                self._hessian = self._products(point, adjoint, np.arange(n))
            return self._hessian.take(columns, axis=0).take(columns, axis=1)
        return self._products(point, adjoint, columns)

    def _products(self, point: Point, adjoint: Array, columns: Array) -> Array:
        n, hessian = self._model.n, np.empty((columns.size, columns.size))
        step = max(_MOST_PRODUCTS // self._model.graph.size, 1)
        for first in range(0, columns.size, step):
            some = columns[first : first + step]
            basis = np.zeros((n, some.size))
            basis[some, np.arange(some.size)] = 1.0
            hessian[:, first : first + step] = point.hessian_product(adjoint, basis)[columns]
        return np.nan_to_num(hessian, copy=False, posinf=0.0, neginf=0.0)


def _swept(hessian: Array, normals: Array, free: int) -> Array:
    """Gauss-Jordan on the free variables and the rows. Its blocks: the free variables' give, their
    moves per move of a held one, and the curvature that is left in the held ones."""
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    normals, count = normals / np.maximum(lengths, TINY), len(normals)
    scale = max(largest(hessian[:free, :free].diagonal()), 1.0)
    inner = np.block(
        [
            [hessian[:free, :free] + _FLOOR * np.eye(free), normals[:, :free].T],
            [normals[:, :free], -_GIVE / scale * np.eye(count)],
        ]
    )
    coupling = np.vstack([hessian[:free, free:], normals[:, free:]])
    inverse = np.linalg.inv(inner)
    follow = -inverse @ coupling
    left = hessian[free:, free:] + coupling.T @ follow
    return np.block([[inverse[:free, :free], follow[:free]], [follow[:free].T, left]])


class _Response:
    """Each move takes its variable to the best point between `low` and `high`."""

    def __init__(
        self, swept: Array, places: Array, is_free: Array, slopes: Array, low: Array, high: Array
    ) -> None:
        self._swept, self._places, self._is_free, self._ends = swept, places, is_free, (low, high)
        self._slopes, self._own = slopes * ~is_free, swept.diagonal()[places]
        self.steps, self._changes = self._moved(self._slopes, self._own, 0.0)

    def _moved(self, slopes: Array, own: Array, at: Array | float) -> tuple[Array, Array]:
        hessians = np.where(self._is_free, 1 / np.maximum(np.abs(own), TINY**0.25), own)
        wanted = (-slopes / np.maximum(np.abs(hessians), _FLOOR)).clip(-_STEEPEST, _STEEPEST)
        steps = np.clip(at + wanted, *self._ends) - at
        return steps, steps * (slopes + hessians * steps / 2)

    def ranked(self, rows: Array, room: Array, count: int) -> list[tuple[float, list[int]]]:
        """The best single moves and pairs whose columns of `rows` add up to at most `room`."""
        size = self.steps.size
        if not size:
            return []
        binding = 2 * rows.max(axis=1).clip(min=0.0) > room
        rows, room = rows[binding], room[binding]
        singles = np.where((rows <= room[:, None]).all(axis=0), self._changes, np.inf)
        most = int(np.clip(_PAIR_WORK / (size * (len(rows) + 1)), 1, _MOST_FIRSTS))
        frees_room = (rows < 0).any(axis=0) & (rows <= 0).all(axis=0)
        firsts = np.lexsort((self._changes, ~(frees_room | self._is_free)))[:most]
        pairs = self._pairs(firsts)
        for row, left in zip(rows, room, strict=True):
            pairs[row[firsts, None] + row > left] = np.inf
        every = np.nan_to_num(np.append(singles, pairs), nan=np.inf, posinf=np.inf)
        best = np.argpartition(every, min(count, every.size - 1))[:count]
        return [
            (float(every[i]), [i] if i < size else [int(firsts[i // size - 1]), i % size])
            for i in best[every[best] < np.inf].tolist()
        ]

    def _pairs(self, firsts: Array) -> Array:
        links = self._swept[np.ix_(self._places[firsts], self._places)]
        free, own, steps = (v[firsts, None] for v in (self._is_free, self._own, self.steps))
        give = np.where(free, 1 / np.where(own == 0, TINY, own), 0.0)
        effects = links * steps * np.where(free, give, 1.0)
        slopes = self._slopes + np.where(free, -effects, effects) * ~self._is_free
        hessians = self._own + links**2 * give * np.where(self._is_free, -1.0, 1.0)
        changes = (
            self._changes[firsts, None] + self._moved(slopes, hessians, effects * self._is_free)[1]
        )
        return np.where(self._places[firsts, None] == self._places, np.inf, changes)
