"""Lower bounds on a convex model by duality, in the model's own data.

Multipliers and subgradients give an affine function that lies below the objective on the feasible
set. It is a bound only if it is level. However small its slope, collinear columns can put the
minimum far enough away for that to matter. So the slope is removed, down to rounding, by changes
that leave the multipliers valid, and what those changes cost is counted.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dcmodel.errors import DCError
from dcmodel.kernels.elementwise import Kink, Square
from dcmodel.kernels.multivariate import QuadraticForm
from dcmodel.linalg.arrays import EPSILON, TINY, Array, Sparse
from dcmodel.linalg.maps import Pick
from dcmodel.linalg.normal_equations import solve_normal_equations, weighted
from dcmodel.model.forms import Form
from dcmodel.model.graph import Node, Point
from dcmodel.model.jacobian import Jacobian
from dcmodel.model.model import Model, Multipliers
from dcmodel.model.sizes import Sizes

# For each round of changes, the share of the scale under which a multiplier's room is given up. A
# solver leaves every multiplier a little inside its range, where some must be at an end of it.
_NEGLIGIBLE = (0.0, 0.0, 1e-11, 0.0, 1e-9, 0.0, 1e-7, 0.0)
_ROUNDING = 32 * EPSILON  # of a slope, relative to the forces that cancel in it
_CANCELLED, _NOISE = 1e-6, 1e-20  # shares of what a multiplier was, and of the scale
_STIFFEST = 30.0  # no multiplier gives way more than this many times a typical one
# For an atom that is neither piecewise linear nor quadratic: how many times its own size the
# argument is taken to move, and the share by which its subgradient may change.
_REACH, _MOST_CHANGE = 10.0, 1e-2


class Loss(NamedTuple):
    """How far below the objective at the point a bound lies."""

    everywhere: float  # infinite if the slope could not be removed
    nearby: float  # for moves of up to each variable's size


class _Absorbers:
    """What each variable's own terms can bear, with no change to any other variable's balance."""

    def __init__(self, n: int) -> None:
        self.up, self.down, self.curvature = np.zeros((3, n))  # forces at no cost, and a square's
        self.price, self.limit = np.full(n, np.inf), np.zeros(n)  # per unit of force, up to a limit


class _Tangents:
    """A plane below each row of a node. `weights` are the rows' weights in the Lagrangian."""

    def __init__(self, node: Node, u: Array, values: Array, slopes: Array, spans: Array) -> None:
        self.node, self.u, self.values, self.slopes, self.spans = node, u, values, slopes, spans

    def gaps(self) -> Array:
        """How far each plane lies below its kernel, at the point."""
        raise NotImplementedError

    def give(self, weights: Array, scale: float) -> Sparse:
        """The change of force on the arguments, per move of them."""
        raise NotImplementedError

    def change(self, weights: Array, moves: Array, forces: Array, noise: float) -> None:
        weights = np.fmax(weights, TINY)[:, None]
        changes = forces.reshape(self.u.shape) / weights
        self.slopes = _sum(self.slopes, changes, noise / (weights * self.spans))

    def settle(self, weights: Array, negligible: float) -> None:
        """Put slopes that are all but at an end of their range there."""

    def absorb(self, weights: Array, pick: Pick, into: _Absorbers) -> None:
        """For a node whose arguments are single variables."""


class _OfKinks(_Tangents):
    @property
    def _ends(self) -> tuple[float, float]:
        assert isinstance(self.node.kernel, Kink)
        return self.node.kernel.slopes

    def __init__(self, node: Node, u: Array, values: Array, slopes: Array, spans: Array) -> None:
        super().__init__(node, u, values, slopes, spans)
        self.slopes = np.clip(slopes, *self._ends)

    def gaps(self) -> Array:
        return self.values - (self.slopes * self.u)[:, 0]

    def give(self, weights: Array, scale: float) -> Array:
        slopes, (low, high) = self.slopes[:, 0], self._ends
        room = weights * np.minimum(slopes - low, high - slopes)
        return _give(room, weights * slopes, self.spans[:, 0], scale)

    def change(self, weights: Array, moves: Array, forces: Array, noise: float) -> None:
        super().change(weights, moves, forces, noise)
        self.slopes = np.clip(self.slopes, *self._ends)

    def settle(self, weights: Array, negligible: float) -> None:
        for end in self._ends:
            near = weights[:, None] * np.abs(self.slopes - end) * self.spans < negligible
            self.slopes = np.where(near, end, self.slopes)

    def absorb(self, weights: Array, pick: Pick, into: _Absorbers) -> None:
        factors = weights * pick.scale * (self.u[:, 0] == 0)
        ends = [factors * (end - self.slopes[:, 0]) for end in self._ends]
        pick.scatter(into.up, np.maximum(*ends))
        pick.scatter(into.down, -np.minimum(*ends))


class _OfSquares(_Tangents):
    def gaps(self) -> Array:
        return (self.u - self.slopes / 2)[:, 0] ** 2

    def give(self, weights: Array, scale: float) -> Array:
        return 2 * weights

    def absorb(self, weights: Array, pick: Pick, into: _Absorbers) -> None:
        pick.add_squares(into.curvature, 2 * weights)


class _OfQuadraticForms(_Tangents):
    """Planes that touch at u + `away`."""

    def __init__(self, node: Node, u: Array, values: Array, slopes: Array, spans: Array) -> None:
        super().__init__(node, u, values, node.kernel.gradient(u), spans)
        self._away = np.zeros(u.shape)

    def gaps(self) -> Array:
        return np.abs(self.node.kernel.value(self._away))

    def give(self, weights: Array, scale: float) -> Sparse:
        assert isinstance(self.node.kernel, QuadraticForm)
        return self.node.kernel.repeated(2 * weights)

    def change(self, weights: Array, moves: Array, forces: Array, noise: float) -> None:
        self._away = self._away + moves.reshape(self.u.shape) * (weights > 0)[:, None]
        self.slopes = self.node.kernel.gradient(self.u + self._away)


class _OfAnyKernel(_Tangents):
    """The planes may tilt a little, and then hold within `_REACH`."""

    def __init__(self, node: Node, u: Array, values: Array, slopes: Array, spans: Array) -> None:
        super().__init__(node, u, values, slopes, spans)
        self._first, sizes = slopes, np.abs(u).max(axis=1, keepdims=True)
        self._reach = _REACH * np.fmax(sizes, _MOST_CHANGE * spans.max(axis=1, keepdims=True))
        least: Array | float = 1.0
        if node.kernel.degree != 1:  # at its own minimum, only its curvature gives it room
            beside = u + (u + self._reach / _REACH) / _REACH
            least = np.nan_to_num(np.abs(node.kernel.gradient(beside) - slopes)).max(
                axis=1, keepdims=True
            )
        self._room = _MOST_CHANGE * np.fmax(np.abs(slopes).max(axis=1, keepdims=True), least)

    def gaps(self) -> Array:
        tilts = (np.abs(self.slopes - self._first) * self._reach).sum(axis=1)
        homogeneous = self.node.kernel.degree == 1
        return tilts + (
            np.abs(self.values - (self._first * self.u).sum(axis=1)) if homogeneous else 0.0
        )

    def give(self, weights: Array, scale: float) -> Array:
        room = weights[:, None] * self._room / np.fmax(self._reach, TINY)
        return np.broadcast_to(room * (self._reach > 0), self.u.shape).ravel()

    def change(self, weights: Array, moves: Array, forces: Array, noise: float) -> None:
        super().change(weights, moves, forces, noise)
        self.slopes = np.clip(self.slopes, self._first - self._room, self._first + self._room)

    def absorb(self, weights: Array, pick: Pick, into: _Absorbers) -> None:
        sizes, width = np.abs(pick.scale), self.node.width
        limits = np.repeat(weights * self._room[:, 0], width) * sizes
        prices = np.repeat(self._reach[:, 0], width) / sizes
        better = np.flatnonzero(limits > into.limit[pick.cols])
        into.limit[pick.cols[better]] = limits[better]
        into.price[pick.cols[better]] = prices[better]


_KINDS: dict[type, type[_Tangents]] = {
    Kink: _OfKinks,
    Square: _OfSquares,
    QuadraticForm: _OfQuadraticForms,
}


def _kind(node: Node) -> type[_Tangents]:
    kinds = (kind for base, kind in _KINDS.items() if isinstance(node.kernel, base))
    return next(kinds, _OfAnyKernel) if node.kernel.convex else _OfAnyKernel


def _sum(old: Array, change: Array, noise: Array) -> Array:
    """What all but cancels is zero: a tiny force that is left would have nothing to balance it."""
    new = old + change
    return np.where(
        np.abs(new) <= np.fmax(_CANCELLED * np.abs(old), np.where(old == 0, noise, 0.0)), 0.0, new
    )


def _give(room: Array, force: Array, spans: Array, scale: float) -> Array:
    """A multiplier gives way in proportion to the room that it has."""
    spans = np.where(spans > 0, spans, np.inf)
    return np.fmin(room, _STIFFEST * np.fmax(np.abs(force), scale / spans)) / spans


class Minorant:
    """The Lagrangian of `weights` @ z, with each atom replaced by a plane below it.

    `usable` masks the equalities that are affine. `box` holds bounds that the constraints imply.
    """

    def __init__(
        self,
        model: Model,
        point: Point,
        weights: Array,
        multipliers: Multipliers,
        usable: Array,
        box: tuple[Array, Array],
    ) -> None:
        self._point, self._weights, self._usable, self._box = point, weights, usable, box
        self.sizes, self._excess = Sizes(model, point), multipliers.excess
        self._forms = model.inequalities.form, model.equalities.form
        self.values = [form(point.z) for form in self._forms]
        self.duals = [np.maximum(multipliers.inequality, 0.0), multipliers.equality * usable]
        self._tangents = []
        for index, node in enumerate(point.graph.nodes):
            slopes = multipliers.subgradients.get(index)
            slopes = np.nan_to_num(point.kernel_gradient(index) if slopes is None else slopes)
            given = point.args[index], point.z[node.outputs], slopes, self.sizes.spans[index]
            self._tangents.append(_kind(node)(node, *given))
        self._measure()

    @cached_property
    def _first_forces(self) -> Array:
        return self._forces()

    def _measure(self) -> None:
        self._tangent = self._point.choosing(dict(enumerate(t.slopes for t in self._tangents)))
        weights = self._weights.copy()
        for form, duals in zip(self._forms, self.duals, strict=True):
            if duals.any():
                form.linear.add_transposed(weights, duals)
        self._adjoint = self._tangent.adjoint(weights)

    def _forces(self) -> Array:
        """Per variable, the size of the forces that cancel in the slope."""
        squares = self._weights**2
        for form, duals in zip(self._forms, self.duals, strict=True):
            if duals.any():
                form.linear.add_squares(squares, duals**2)
        return self._tangent.force_sizes(np.sqrt(squares))

    @cached_property
    def _row_sizes(self) -> list[Array]:
        return [self.sizes.of(form) for form in self._forms]

    @property
    def multipliers(self) -> Multipliers:
        """As they now are."""
        return Multipliers(
            self.duals[0],
            self.duals[1],
            dict(enumerate(t.slopes for t in self._tangents)),
            self._excess,
        )

    @property
    def slope(self) -> Array:
        return self._adjoint[: self._point.x.size]

    def _rows_weights(self, tangents: _Tangents) -> Array:
        return np.maximum(self._adjoint[tangents.node.outputs], 0.0)

    @property
    def rounding(self) -> float:
        """The error that rounding x, and the constants, makes in the Lagrangian's value."""
        moved = self._first_forces * self._point.x
        terms = self._weights * self._point.z
        return EPSILON * math.sqrt(moved @ moved + terms @ terms)

    def loss(self, goal: float, scale: float) -> Loss:
        """It stops once the loss is at most `goal`. `scale` is the size of the objective."""
        nearby = math.inf
        for count, negligible in enumerate((*_NEGLIGIBLE, None)):
            slope, spent = self.slope, self._spent()
            forces = self._forces() if count else self._first_forces
            costs = self._absorption_costs(slope)
            needed = np.where(np.abs(slope) <= _ROUNDING * forces, 0.0, costs)
            nearby = min(nearby, spent + np.fmin(needed, np.abs(slope) * self.sizes.x).sum())
            if (total := spent + needed.sum()) <= goal:
                return Loss(total, nearby)
            if negligible is None or not spent < goal:
                break
            free = np.flatnonzero(~(costs < (goal - spent) / (2 * costs.size)))
            try:
                if negligible:
                    self._settle(negligible * scale)
                self._rebalance(free, scale)
            except (DCError, np.linalg.LinAlgError):  # too large, or overflowed
                break
        return Loss(total if total < math.inf else math.inf, nearby)

    def decrease(self, proximal: Array) -> float:
        """A bound on what a step can gain on the convex model, with these proximal weights.

        A subtracted kink may have a subgradient from nearby, and its error there counts too.
        """
        slope = self.slope
        return self._spent() + float(
            np.fmin(self._absorption_costs(slope), slope**2 / (2 * proximal)).sum()
        )

    @property
    def priced_violation(self) -> float:
        """What the point may have gained by breaking rows."""
        (above, level), (prices, signed) = self.values, self.duals
        return float(prices @ np.maximum(above, 0.0) + np.abs(signed) @ np.abs(level))

    def _spent(self) -> float:
        spent = self._excess
        for duals, values in zip(self.duals, self.values, strict=True):
            spent -= duals[duals != 0] @ values[duals != 0]
        for tangents in self._tangents:
            weights = np.abs(self._adjoint[tangents.node.outputs])
            spent += weights[weights > 0] @ tangents.gaps()[weights > 0]
        return float(spent)

    def _absorption_costs(self, slope: Array) -> Array:
        """What it costs to remove each variable's slope through its own terms and bounds."""
        x, (lower, upper) = self._point.x, self._box
        own = _Absorbers(x.size)
        for tangents in self._tangents:
            arg = tangents.node.arg
            if isinstance(arg.linear, Pick) and not arg.level:
                tangents.absorb(self._rows_weights(tangents), arg.linear, own)
        if isinstance(pick := self._forms[0].linear, Pick) and not self._forms[0].level:
            pressure = self.duals[0] * pick.scale * (self.values[0] == 0)
            pick.scatter(own.up, np.maximum(-pressure, 0.0))
            pick.scatter(own.down, np.maximum(pressure, 0.0))
        left = np.maximum(np.abs(slope) - np.where(slope > 0, own.down, own.up), 0.0)
        distances = np.maximum(np.where(slope > 0, x - lower, upper - x), 0.0)
        costs = np.fmin(left * distances, left**2 / (2 * own.curvature))
        costs = np.fmin(costs, np.where(left <= own.limit, left * own.price, np.inf))
        # A slope of zero is no reason to hold a variable that could bear none.
        bears = (own.up > 0) & (own.down > 0) | (own.curvature > 0) | (own.limit > 0)
        bears |= upper - lower < np.inf
        return np.where(left > 0, costs, np.where(bears | (slope != 0), 0.0, np.inf))

    def _settle(self, negligible: float) -> None:
        self.duals[0] = self.duals[0] * (self.duals[0] * self._row_sizes[0] >= negligible)
        for tangents in self._tangents:
            tangents.settle(self._rows_weights(tangents), negligible)
        self._measure()

    def _rebalance(self, free: Array, scale: float) -> None:
        """The least change of the multipliers that takes the slope off the free variables."""
        jacobian = Jacobian(self._tangent, free)
        rooms = self.duals[0], np.where(self._usable, np.inf, 0.0)
        gives: list[tuple[Form, Sparse]] = [
            (self._forms[i], _give(room, self.duals[i], self._row_sizes[i], scale))
            for i, room in enumerate(rooms)
        ]
        gives += [(t.node.arg, t.give(self._rows_weights(t), scale)) for t in self._tangents]
        blocks = {
            place: (jacobian.of(form), give)
            for place, (form, give) in enumerate(gives)
            if give.ndim > 1 or give.any()
        }
        move = solve_normal_equations(list(blocks.values()), -self._adjoint[free])
        for place, (matrix, give) in blocks.items():
            moves = matrix @ move
            forces = weighted(give, moves)
            if place < len(self.duals):
                self.duals[place] = _sum(
                    self.duals[place], forces, _NOISE * scale / self._row_sizes[place]
                )
            else:
                tangents = self._tangents[place - len(self.duals)]
                tangents.change(self._rows_weights(tangents), moves, forces, _NOISE * scale)
        self.duals[0] = np.maximum(self.duals[0], 0.0)
        self._measure()
