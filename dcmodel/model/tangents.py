"""Planes below the atoms: how far below they lie, and how they may tilt."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from dcmodel.kernels.elementwise import Kink, Square
from dcmodel.kernels.kernel import Elementwise
from dcmodel.kernels.multivariate import QuadraticForm
from dcmodel.linalg.arrays import EPSILON, TINY, Array, Sparse
from dcmodel.linalg.maps import Pick
from dcmodel.model.graph import Node

_CANCELLED = 1e-6  # a share of what a multiplier was
_STIFFEST = 30.0  # no multiplier gives way more than this many times a typical one
# For an atom that is neither piecewise linear nor quadratic: how many times its own size the
# argument is taken to move, and the share by which its subgradient may change.
_REACH, _MOST_CHANGE = 10.0, 1e-2
_BISECTIONS = 8


class Absorbers:
    """What each variable's own terms can bear, with no change to any other variable's balance."""

    def __init__(self, n: int) -> None:
        self.up, self.down, self.curvature = np.zeros((3, n))  # free slopes, and a square's
        self.unit_cost, self.limit = (
            np.full(n, np.inf),
            np.zeros(n),
        )  # per unit of slope, up to a limit


class Tangents:
    """A plane below each row of a node. `weights` are the rows' weights in the Lagrangian."""

    def __init__(self, node: Node, u: Array, values: Array, slopes: Array, spans: Array) -> None:
        self.node, self.u, self.values, self.slopes, self.spans = node, u, values, slopes, spans

    def gaps(self) -> Array:
        """How far each plane lies below its kernel, at the point."""
        raise NotImplementedError

    def give(self, weights: Array, scale: float) -> Sparse:
        """The change of gradient on the arguments, per move of them."""
        raise NotImplementedError

    def change(self, weights: Array, moves: Array, gradients: Array, noise: float) -> None:
        weights = np.fmax(weights, TINY)[:, None]
        changes = gradients.reshape(self.u.shape) / weights
        self.slopes = changed_by(self.slopes, changes, noise / (weights * self.spans))

    def settle(self, weights: Array, negligible: float) -> None:
        """Put slopes that are all but at an end of their range there."""

    def absorb(self, weights: Array, pick: Pick, into: Absorbers) -> None:
        """For a node whose arguments are single variables."""


class _OfKinks(Tangents):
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
        return give_of(room, weights * slopes, self.spans[:, 0], scale)

    def change(self, weights: Array, moves: Array, gradients: Array, noise: float) -> None:
        super().change(weights, moves, gradients, noise)
        self.slopes = np.clip(self.slopes, *self._ends)

    def settle(self, weights: Array, negligible: float) -> None:
        for end in self._ends:
            near = weights[:, None] * np.abs(self.slopes - end) * self.spans < negligible
            self.slopes = np.where(near, end, self.slopes)

    def absorb(self, weights: Array, pick: Pick, into: Absorbers) -> None:
        factors = weights * pick.scale * (self.u[:, 0] == 0)
        ends = [factors * (end - self.slopes[:, 0]) for end in self._ends]
        pick.scatter(into.up, np.maximum(*ends))
        pick.scatter(into.down, -np.minimum(*ends))


class _OfSquares(Tangents):
    def gaps(self) -> Array:
        return (self.u - self.slopes / 2)[:, 0] ** 2

    def give(self, weights: Array, scale: float) -> Array:
        return 2 * weights

    def absorb(self, weights: Array, pick: Pick, into: Absorbers) -> None:
        pick.add_squares(into.curvature, 2 * weights)


class _OfQuadraticForms(Tangents):
    """Planes that touch at u + `away`."""

    def __init__(self, node: Node, u: Array, values: Array, slopes: Array, spans: Array) -> None:
        super().__init__(node, u, values, node.kernel.gradient(u), spans)
        self._away = np.zeros(u.shape)

    def gaps(self) -> Array:
        return np.abs(self.node.kernel.value(self._away))

    def give(self, weights: Array, scale: float) -> Sparse:
        assert isinstance(self.node.kernel, QuadraticForm)
        return self.node.kernel.repeated(2 * weights)

    def change(self, weights: Array, moves: Array, gradients: Array, noise: float) -> None:
        self._away = self._away + moves.reshape(self.u.shape) * (weights > 0)[:, None]
        self.slopes = self.node.kernel.gradient(self.u + self._away)


class _OfAnyKernel(Tangents):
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

    def change(self, weights: Array, moves: Array, gradients: Array, noise: float) -> None:
        super().change(weights, moves, gradients, noise)
        self.slopes = np.clip(self.slopes, self._first - self._room, self._first + self._room)

    def absorb(self, weights: Array, pick: Pick, into: Absorbers) -> None:
        sizes, width = np.abs(pick.scale), self.node.width
        limits = np.repeat(weights * self._room[:, 0], width) * sizes
        multipliers = np.repeat(self._reach[:, 0], width) / sizes
        better = np.flatnonzero(limits > into.limit[pick.cols])
        into.limit[pick.cols[better]] = limits[better]
        into.unit_cost[pick.cols[better]] = multipliers[better]


class _OfCurves(_OfAnyKernel):
    """A solver's slope need not be the curve's own. Where the two agree is found by bisection."""

    @cached_property
    def _first_gaps(self) -> Array:
        kernel, u, slopes = self.node.kernel, self.u, self._first
        errors = slopes - np.nan_to_num(kernel.gradient(u))
        if not errors.any():
            return np.zeros(len(u))
        ways = np.clip(u + np.sign(errors) * self._reach, *kernel.domains[0]) - u
        short, long = np.full(u.shape, EPSILON), np.ones(u.shape)  # shares of the way
        for _ in range(_BISECTIONS):
            middle = np.sqrt(short * long)
            passed = (kernel.gradient(u + middle * ways) - slopes) * ways >= 0
            short, long = np.where(passed, short, middle), np.where(passed, middle, long)
        moves = long * ways
        gaps = self.values + (slopes * moves)[:, 0] - kernel.value(u + moves)
        beyond = np.maximum((kernel.gradient(u + moves) - slopes) * (long - short) * ways, 0.0)
        return np.maximum(np.fmin(gaps + beyond[:, 0], (errors * moves)[:, 0]), 0.0)

    def gaps(self) -> Array:
        return super().gaps() + self._first_gaps


_KINDS: dict[type, type[Tangents]] = {
    Kink: _OfKinks,
    Square: _OfSquares,
    Elementwise: _OfCurves,
    QuadraticForm: _OfQuadraticForms,
}


def kind_of(node: Node) -> type[Tangents]:
    kinds = (kind for base, kind in _KINDS.items() if isinstance(node.kernel, base))
    return next(kinds, _OfAnyKernel) if node.kernel.convex else _OfAnyKernel


def changed_by(old: Array, change: Array, noise: Array) -> Array:
    """What all but cancels is zero: a tiny slope that is left would have nothing to balance it."""
    new = old + change
    return np.where(
        np.abs(new) <= np.fmax(_CANCELLED * np.abs(old), np.where(old == 0, noise, 0.0)), 0.0, new
    )


def give_of(room: Array, gradient: Array, spans: Array, scale: float) -> Array:
    """A multiplier gives way in proportion to the room that it has."""
    spans = np.where(spans > 0, spans, np.inf)
    return np.fmin(room, _STIFFEST * np.fmax(np.abs(gradient), scale / spans)) / spans
