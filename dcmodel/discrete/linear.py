"""The model as a mixed-integer linear program: exactly, or with its atoms replaced by planes."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dcmodel.decomposition.parts import Decomposition
from dcmodel.discrete.space import Pattern, Space
from dcmodel.engines.barrier.lifting import Lifting
from dcmodel.engines.barrier.program import Atom
from dcmodel.engines.barrier.treatments import Plan, plan_of
from dcmodel.kernels.multivariate import Dot
from dcmodel.linalg.arrays import Array, Sparse, scale_rows
from dcmodel.linalg.tolerances import DATA_ERROR
from dcmodel.model.forms import Form
from dcmodel.model.model import Model, Rows
from dcmodel.model.propagation import implied_ranges
from dcmodel.subproblems.mixed_program import MixedProgram

_REACH = 10.0  # sizes that a variable with no bound may move, where the program is not exact
_INSIDE = 1e-3  # how far from its bounds, as a share of its size, a variable has its planes taken
_ELASTIC = 1e3  # the price of breaking a row that has a plane in it, over the objective's size
_STEEPEST = 1e12  # the slope of a usable plane
_ROOM = 1e-3  # between an implied bound and the one that is used, as a share of the range
_MOST_CUTS = 30  # points whose planes are kept


class _Rows:
    """A program under construction."""

    def __init__(self, lower: Array, upper: Array) -> None:
        self.lower, self.upper, self.whole = lower, upper, np.zeros(lower.size, dtype=bool)
        self._parts: list[tuple[Sparse, Array, bool]] = []

    def new(self, count: int, upper: float, whole: bool) -> Array:
        first = self.lower.size
        self.lower = np.append(self.lower, np.zeros(count))
        self.upper = np.append(self.upper, np.full(count, upper))
        self.whole = np.append(self.whole, np.full(count, whole))
        return first + np.arange(count)

    def spread(self, rows: Array, cols: Array, values: Array | float, count: int) -> Sparse:
        return sp.csr_array(
            (np.broadcast_to(values, rows.shape), (rows, cols)), (count, self.lower.size)
        )

    def each(self, cols: Array, values: Array | float = 1.0) -> Sparse:
        return self.spread(np.arange(cols.size), cols, values, cols.size)

    def wide(self, matrix: Sparse) -> Sparse:
        arrays = matrix.data, matrix.indices, matrix.indptr
        return sp.csr_array(arrays, (matrix.shape[0], self.lower.size))

    def add(self, matrix: Sparse, offset: Array | float, level: bool = False) -> None:
        self._parts.append((sp.csr_array(matrix), np.broadcast_to(offset, matrix.shape[:1]), level))

    def program(self, cost: Array) -> MixedProgram:
        matrices, offsets, levels = zip(*self._parts, strict=True)
        level = np.repeat(levels, [offset.size for offset in offsets])
        matrix = sp.vstack([self.wide(each) for each in matrices], format="csr")
        lower = np.where(self.whole, np.ceil(self.lower - DATA_ERROR), self.lower)
        upper = np.where(self.whole, np.floor(self.upper + DATA_ERROR), self.upper)
        cost = np.pad(cost, (0, lower.size - cost.size))
        ceiling = -np.concatenate(offsets)
        floor = np.where(level, ceiling, -np.inf)
        return MixedProgram(cost, matrix, floor, ceiling, lower, upper, self.whole)


class Linearisation:
    """Its variables are the smooth program's, that program's atoms, and then some switches."""

    def __init__(self, space: Space, plan: Plan) -> None:
        self._space, self._lifting = space, Lifting(space.relaxed, plan)
        self._program = program = self._lifting.program
        self._points: list[Array] = []
        self._lower, self._upper, n = program.lower.copy(), program.upper.copy(), space.relaxed.n
        low, high = implied_ranges(space.relaxed.model)
        self._implied = np.fmax(low[:n], self._lower[:n]), np.fmin(high[:n], self._upper[:n])
        self._switched = np.flatnonzero(space.counts > 1)
        self._places = np.flatnonzero(space.counts[space.pieces.owners] > 1)  # of their pieces
        weights = program.matrix[:, program.n :]
        self._only_costs = (
            abs(weights[: program.equalities]).sum(axis=0) + (weights < 0).sum(axis=0)
        ) == 0

    @cached_property
    def is_exact(self) -> bool:
        """Whether the model is linear, with a bound on every variable that has a switch."""
        columns = self._space.columns[self._switched]
        return not self._program.atoms and all(
            np.isfinite(end[columns]).all() for end in self._implied
        )

    @property
    def constant(self) -> float:
        return self._space.relaxed.model.constant

    def remember(self, x: Array) -> None:
        """Keep the planes below the convex atoms at x."""
        self._points = [*self._points[-_MOST_CUTS:], self._inside(x)[0]]

    def _inside(self, x: Array) -> tuple[Array, Array]:
        v, sizes = self._lifting.start(x)
        margins = _INSIDE * np.minimum(sizes, self._upper - self._lower)
        edged = np.clip(v, self._lower + margins, self._upper - margins)
        slopes = self._program.slopes(self._program.at(v)[1])
        return v if np.abs(slopes).max(initial=0.0) < _STEEPEST else edged, sizes

    def at(
        self, x: Array, seen: list[Pattern], radius: int | None, hulls: bool, pull: float
    ) -> MixedProgram:
        """The program about x, for a pattern that is not `seen`.

        At most `radius` two-valued variables change. With `hulls`, a product is replaced by its
        convex hull and not by a plane. `pull` is the price of a change, over the objective's size.
        """
        space, program = self._space, self._program
        v, sizes = self._inside(x)
        lower, upper = self._lower.copy(), self._upper.copy()
        lower[: x.size], upper[: x.size] = self._implied
        if self.is_exact:
            lower, upper = self._loosened(lower, upper)
        else:
            lower = np.where(np.isfinite(lower), lower, np.minimum(v, upper) - _REACH * sizes)
            upper = np.where(np.isfinite(upper), upper, np.maximum(v, lower) + _REACH * sizes)
        far = np.full(program.matrix.shape[1] - program.n, np.inf)
        rows = _Rows(np.append(lower, -far), np.append(upper, far))
        rows.whole[space.columns[space.whole]] = True
        self._add_switches(rows)
        cost = program.matrix[[-1]].toarray()[0]
        scale = np.abs(program.slopes(program.at(v)[1]) * sizes[program.jacobian.cols])
        scale = np.bincount(program.jacobian.rows, np.nan_to_num(scale), program.m + 1)
        scale[scale == 0] = 1.0
        doubtful = np.concatenate([np.zeros(program.n), *self._add_atoms(rows, v, hulls)])
        soft = np.flatnonzero(abs(program.matrix[:-1]) @ doubtful)
        slacks = rows.new(2 * soft.size, np.inf, False)
        give = rows.spread(
            np.tile(soft, 2), slacks, np.append(scale[soft], -scale[soft]), program.m
        )
        matrix, level = rows.wide(program.matrix[:-1]) + give, program.equalities
        rows.add(matrix[:level], program.offset[:level], True)
        rows.add(matrix[level:], program.offset[level:-1])
        cost = np.pad(cost, (0, rows.lower.size - cost.size))
        cost[slacks] = _ELASTIC * scale[-1]
        if not self.is_exact:
            distance, constant = self._distance(rows, space.nearest(x))
            cost = cost / scale[-1] + pull * distance
            if radius is not None:
                rows.add(distance[None], constant - radius)
            for pattern in seen if self._has_only_switches(rows) else ():
                distance, constant = self._distance(rows, pattern)
                rows.add(-distance[None], 1 - constant)
        return rows.program(cost)

    def _loosened(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """HiGHS's presolve can go wrong on a bound that a row implies but for rounding."""
        ends = np.nan_to_num([lower, upper], posinf=0.0, neginf=0.0)
        room = _ROOM * np.nan_to_num(upper - lower, posinf=0.0) + _ROOM**2 * np.abs(ends).max(
            axis=0
        )
        room[self._space.columns[self._space.whole]] = 0.0
        return np.fmax(lower - room, self._lower), np.fmin(upper + room, self._upper)

    def _add_switches(self, rows: _Rows) -> None:
        """One for each interval of a variable that has several."""
        space, count = self._space, self._switched.size
        which, lows, highs = space.pieces.take(self._places)
        owners, columns = np.searchsorted(self._switched, which), space.columns[self._switched]
        self._switches = switches = rows.new(which.size, 1.0, True)
        low = np.maximum(lows, rows.lower[space.columns[which]])
        high = np.minimum(highs, rows.upper[space.columns[which]])
        rows.add(rows.spread(owners, switches, 1.0, count), -1.0, True)
        rows.add(rows.spread(owners, switches, low, count) - rows.each(columns), 0.0)
        rows.add(rows.each(columns) - rows.spread(owners, switches, high, count), 0.0)
        for limit in space.limits:
            zero, (height, width) = space.zero_pieces(limit), limit.members.shape
            switched = (zero >= 0) & (space.counts[limit.members] > 1)
            needed = width - limit.most - ((zero >= 0) & ~switched).sum(axis=1)
            off = switches[np.searchsorted(self._places, zero[switched])]
            rows.add(rows.spread(np.nonzero(switched)[0], off, -1.0, height), needed)

    def _add_atoms(self, rows: _Rows, v: Array, hulls: bool) -> Iterator[Array]:
        """It yields a mask of the outputs whose planes may cut off feasible points."""
        program, first, start = self._program, 0, self._program.n
        known = [program.at(point)[1] for point in (v, *self._points)]
        for index, atom in enumerate(program.atoms):
            entries = slice(first, first + atom.rows * atom.width)
            outputs = start + np.arange(atom.rows)
            first, start = entries.stop, start + atom.rows
            argument = rows.wide(program.arguments[entries]), program.shift[entries]
            convex = self._only_costs[outputs - program.n] & (
                atom.kernel.convex and not atom.kernel.polyhedral
            )
            for args in known if convex.any() else ():
                matrix, offset, sound = _planes(rows, atom, argument, outputs, args[index])
                rows.add(matrix[convex & sound], offset[convex & sound])
            settled = convex
            if isinstance(atom.kernel, Dot) and atom.width == 2:
                settled = _add_hulls(rows, argument, outputs, hulls)
            matrix, offset, sound = _planes(rows, atom, argument, outputs, known[0][index])
            rows.add(matrix[~settled & sound], offset[~settled & sound], True)
            rows.lower[outputs[~sound]] = rows.upper[outputs[~sound]] = 0.0
            yield ~settled | ~sound

    def _is_binary(self, rows: _Rows) -> Array:
        space = self._space
        spans = (rows.upper - rows.lower)[space.columns]
        return space.whole & (spans < 2) & (space.counts == 1)

    def _has_only_switches(self, rows: _Rows) -> bool:
        return bool((self._is_binary(rows) | ~self._space.whole).all())

    def _distance(self, rows: _Rows, pattern: Pattern) -> tuple[Array, float]:
        """The number of switches that differ from a pattern, as weights and a constant."""
        space, weights, binary = self._space, np.zeros(rows.lower.size), self._is_binary(rows)
        which, lows, highs = space.pieces.take(self._places)
        values = pattern.low
        within = (lows <= values[which]) & (values[which] <= highs)
        same = (lows == values[which]) & (highs == pattern.high[which])
        on = np.where(space.whole[which], within, same)
        weights[self._switches[on]] = -1.0
        low = np.ceil(rows.lower[space.columns[binary]] - DATA_ERROR)
        signs = np.where(values[binary] > low, -1.0, 1.0)
        weights[space.columns[binary]] = signs
        return weights, float(on.sum() - signs @ values[binary])

    def pattern_of(self, v: Array) -> tuple[Pattern, Array]:
        """The pattern of a solution, and its point."""
        space, on = self._space, self._places[v[self._switches] > 0.5]
        places = np.searchsorted(space.pieces.owners, np.arange(space.size))
        places[space.pieces.owners[on]] = on
        return space.pattern_in(places, v[space.columns]), v[: space.relaxed.n]


def exact_linearisation(space: Space) -> Linearisation | None:
    """If the model is mixed-integer linear."""
    relaxed = space.relaxed
    flat = relaxed.is_convex and all(node.kernel.polyhedral for node in relaxed.model.graph.nodes)
    if not flat or space.ranks or space.is_empty or (plan := plan_of(relaxed.model)) is None:
        return None
    return found if (found := Linearisation(space, plan)).is_exact else None


def polyhedral_relaxation(space: Space) -> Linearisation | None:
    """The choices under those rows that are convex and polyhedral, with no objective."""
    model, looser = space.relaxed.model, copy.copy(space)
    curved = model.graph.reached_from([not node.kernel.polyhedral for node in model.graph.nodes])
    kept = []
    for stack, equality in ((model.inequalities, False), (model.equalities, True)):
        curvature = model.curvature.of(stack.form)
        fits = curvature.affine if equality else curvature.convex
        fits = fits & (stack.form.linear.row_squares(1.0 * curved) == 0)
        kept.append(Rows(stack.form.take(np.flatnonzero(fits)), equality))
    looser.relaxed = Decomposition(Model(model.graph, [Form.constant(np.zeros(1))], kept))
    looser.ranks = []
    return exact_linearisation(looser)


def _planes(
    rows: _Rows, atom: Atom, argument: tuple[Sparse, Array], outputs: Array, u: Array
) -> tuple[Sparse, Array, Array]:
    """Each row's tangent at u less its output, and a mask of those that are finite."""
    slopes, values = atom.kernel.gradient(u), atom.kernel.value(u)
    sound = np.isfinite(values) & (np.abs(slopes) < _STEEPEST).all(axis=1)
    slopes, entries = np.where(sound[:, None], slopes, 0.0), np.arange(u.size)
    summed = sp.csr_array((slopes.ravel(), (entries // atom.width, entries)), (len(u), u.size))
    offset = values + summed @ (argument[1] - u.ravel())
    return summed @ argument[0] - rows.each(outputs), offset, sound


def _add_hulls(rows: _Rows, argument: tuple[Sparse, Array], outputs: Array, wanted: bool) -> Array:
    """McCormick's inequalities, which are exact if a factor has two values. It returns a mask."""
    matrix, shift = argument
    ups, downs = matrix.maximum(0), matrix.minimum(0)
    low = shift + ups @ rows.lower + downs @ rows.upper
    high = shift + ups @ rows.upper + downs @ rows.lower
    switch = rows.whole & (rows.upper - rows.lower < 2)
    exact = (np.diff(matrix.indptr) == 1) & (abs(matrix) @ (1.0 * switch) > 0)
    chosen = exact.reshape(-1, 2).any(axis=1) | wanted
    left, right = 2 * np.flatnonzero(chosen), 2 * np.flatnonzero(chosen) + 1
    for a, b, sign in ((low, low, 1), (high, high, 1), (low, high, -1), (high, low, -1)):
        plane = scale_rows(matrix[left], b[right]) + scale_rows(matrix[right], a[left])
        offset = b[right] * shift[left] + a[left] * shift[right] - a[left] * b[right]
        rows.add(sign * (plane - rows.each(outputs[chosen])), sign * offset)
    return chosen
