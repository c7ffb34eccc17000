"""Recognising nonconvex penalties in a graph, to apply their exact prox."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dcmodel.kernels.elementwise import Abs, slopes_of
from dcmodel.linalg.arrays import Array
from dcmodel.linalg.maps import Pick
from dcmodel.model.forms import Form
from dcmodel.model.graph import Graph, Node
from dcmodel.prox.claims import same
from dcmodel.prox.outer import Convex, L1MinusRemainder, Outer, l1_minus

_SAME_KEY = 1e-10  # the relative difference between keys of one argument


@dataclass(frozen=True, eq=False)
class Penalty:
    """A sum of outer functions, each of its own run of the entries of `arg`."""

    arg: Form
    groups: list[tuple[Outer, int, int]]  # with the rows and width of its argument

    def runs(self) -> Iterator[tuple[Outer, slice, int]]:
        start = 0
        for outer, rows, width in self.groups:
            yield outer, slice(start, start + rows * width), width
            start += rows * width

    def value(self, u: Array) -> float:
        return sum(outer.value(u[run].reshape(-1, width)) for outer, run, width in self.runs())

    def prox(self, u: Array, step: float) -> Array:
        """A global minimiser of value(w) + |w - u|^2 / (2 step)."""
        nearest = np.empty(u.size)
        for outer, run, width in self.runs():
            v = u[run].reshape(-1, width)
            nearest[run] = outer.prox(v, np.full((len(v), 1), step)).ravel()
        return nearest

    @cached_property
    def lipschitz(self) -> float:
        """Of the value, in the l2 norm."""
        return math.hypot(*(outer.lipschitz(width) for outer, _, width in self.groups))


class _L1Entries:
    """The weighted entries of every Abs node, to be looked up by their argument."""

    def __init__(self, graph: Graph, weights: Array) -> None:
        # Equal affine maps have equal values at a random point, and unequal ones do not.
        self._probes = np.random.default_rng(0).uniform(1, 2, (graph.size, 2))
        nodes = [node for node in graph.nodes if isinstance(node.kernel, Abs)]
        entries = np.concatenate([np.zeros(0, int), *(np.r_[node.outputs] for node in nodes)])
        keys = np.concatenate([np.zeros((0, 2)), *(self._keys(node.arg) for node in nodes)])
        order = np.flatnonzero(weights[entries] > 0)
        order = order[np.argsort(keys[order, 0], kind="stable")]
        self.entries, self._sorted = entries[order], keys[order]
        # Entries with one argument, such as the mirrored ones of a symmetric matrix, are pooled.
        new = ~_close(self._sorted[1:], self._sorted[:-1]).all(axis=1)
        self.pool = np.cumsum(np.append(False, new))[: order.size]
        self.weights = np.bincount(self.pool, weights[self.entries])

    def _keys(self, arg: Form) -> Array:
        # The second key leaves out the offset, which if large would hide the rest.
        return np.abs(arg.linear.dot(self._probes) + np.outer(arg.offset, [1.0, 0.0]))

    def find(self, arg: Form) -> Array | None:
        """The pool of each entry of `arg`, or None if one has no Abs."""
        keys, known = self._keys(arg), self._sorted
        if not len(known):
            return None
        place = np.searchsorted((known[1:, 0] + known[:-1, 0]) / 2, keys[:, 0])
        return self.pool[place] if _close(keys, known[place]).all() else None


def _close(a: Array, b: Array) -> Array:
    return np.abs(a - b) <= _SAME_KEY * a


def _masked(graph: Graph, mask: Array) -> Iterator[tuple[Node, Array]]:
    """Each node cut down to its masked rows, and the entries of z that those are."""
    for node in graph.nodes:
        rows = np.flatnonzero(mask[node.outputs])
        if rows.size:
            yield node.take(rows), node.start + rows


def find_penalty(graph: Graph, weights: Array) -> Penalty | None:
    """weights @ z as outer functions with exact proxes; None unless all of it is covered.

    Each subtracted kernel must have an l1 term on the same argument, up to signs.
    """
    if weights[: graph.n].any() or not weights.any():
        return None
    l1 = _L1Entries(graph, weights)
    subtracted = []
    for node, entries in _masked(graph, weights < 0):
        family, pools = l1_minus(node.kernel), l1.find(node.arg)
        if family is None or pools is None:
            return None
        subtracted.append((node, family, pools, -weights[entries, None]))
    # Entries that share an argument share its l1 weight.
    uses = np.zeros(l1.weights.size, dtype=int)
    for _, _, pools, _ in subtracted:
        np.add.at(uses, pools, 1)
    args: list[Form] = []
    groups: list[tuple[Outer, int, int]] = []
    for node, family, pools, minus in subtracted:
        plus = (l1.weights[pools] / uses[pools]).reshape(-1, node.width)
        if not same(plus, plus[:, :1]).all():
            return None
        args.append(node.arg)
        groups.append((family(node.kernel, plus[:, :1], minus), node.rows, node.width))
    plain = weights > 0
    plain[l1.entries[uses[l1.pool] > 0]] = False
    for node, entries in _masked(graph, plain):
        if not (node.kernel.has_prox or slopes_of(node.kernel)):
            return None
        args.append(node.arg)
        groups.append((Convex(node.kernel, weights[entries, None]), node.rows, node.width))
    return Penalty(Form.stack(args), groups)


@dataclass(frozen=True, eq=False)
class _OnVariables:
    """A group whose rows are scale * (x[cols] - centre)."""

    outer: Outer
    cols: Array
    scale: Array
    centre: Array
    interval: tuple[Array, Array] | None  # the box, in terms of the argument

    def apply(self, x: Array, v: Array, step: float) -> None:
        u, steps = self.scale * (v[self.cols] - self.centre), step * self.scale[:, :1] ** 2
        if self.interval is not None and isinstance(self.outer, L1MinusRemainder):
            nearest = self.outer.prox_within(u, steps, *self.interval)
        else:
            nearest = self.outer.prox(u, steps)
        x[self.cols] = self.centre + nearest / self.scale


@dataclass(frozen=True, eq=False)
class PenaltyOnVariables:
    """The prox in x of a penalty on distinct variables, within a box."""

    groups: list[_OnVariables]
    box: tuple[Array, Array] | None

    def __call__(self, v: Array, step: float) -> Array:
        x = v.copy()
        for group in self.groups:
            group.apply(x, v, step)
        # For a convex function of one variable, the nearest point of the interval is exact.
        return x if self.box is None else np.clip(x, *self.box)


def on_variables(
    penalty: Penalty, lower: Array, upper: Array
) -> Callable[[Array, float], Array] | None:
    """The prox of penalty(arg(x)) over lower <= x <= upper, if it is known.

    It is when the argument picks distinct variables, those that one kernel couples are scaled
    alike, and only the others are bounded.
    """
    pick = penalty.arg.linear
    if penalty.arg.level or not isinstance(pick, Pick) or not (pick.distinct and pick.scale.all()):
        return None
    bounded, groups = np.isfinite(lower) | np.isfinite(upper), []
    for outer, run, width in penalty.runs():
        arrays = (pick.cols, pick.scale, penalty.arg.offset)
        cols, scale, offset = (array[run].reshape(-1, width) for array in arrays)
        centre, interval = -offset / scale, None
        if not same(np.abs(scale), np.abs(scale[:, :1])).all():
            return None
        if bounded[cols].any():
            if width > 1 or not isinstance(outer, Convex | L1MinusRemainder):
                return None
            ends = scale * (lower[cols] - centre), scale * (upper[cols] - centre)
            interval = np.minimum(*ends), np.maximum(*ends)
        groups.append(_OnVariables(outer, cols, scale, centre, interval))
    return PenaltyOnVariables(groups, (lower, upper) if bounded.any() else None)
