"""What the rules have taken so far, and which variables are still free for another."""

from __future__ import annotations

import math

import numpy as np

from dcmodel.kernels.kernel import Elementwise, Kernel, Trend
from dcmodel.linalg.arrays import Array
from dcmodel.linalg.maps import Pick
from dcmodel.model.graph import Graph, Node
from dcmodel.prox.blocks import Block, Frame
from dcmodel.prox.bounds import Bounds, first_owners
from dcmodel.prox.budgets import ROUNDING
from dcmodel.prox.joint import JointProx
from dcmodel.prox.layers import Layer, depth
from dcmodel.prox.separable import Separable

_SAME_PLACE = 1e-13


def same(a: Array, b: Array) -> Array:
    """Where two arrays differ by no more than rounding."""
    return np.abs(a - b) <= _SAME_PLACE * np.abs(a)


def picked(node: Node) -> Pick | None:
    """The node's argument, if each of its entries reads one variable."""
    linear = node.arg.linear
    return linear if node.arg.level == 0 and isinstance(linear, Pick) else None


class Claims:
    """A `JointProx` under construction."""

    def __init__(self, graph: Graph, rows: int) -> None:
        self.graph, self.n = graph, graph.n
        kink, left, right = np.zeros((3, self.n))
        lower, upper = np.full(self.n, -np.inf), np.full(self.n, np.inf)
        self.separable = Separable(kink, left, right, lower, upper)
        self.kinked, self.coupled = np.zeros((2, self.n), dtype=bool)
        self.taken_terms, self.kinks = np.zeros((2, graph.size), dtype=bool)
        self.taken_rows = np.zeros(rows, dtype=bool)
        self.blocks: list[Block] = []
        self.bounds: list[Bounds] = []
        self.constant, self.empty = 0.0, False

    def add_bounds(self, bounds: Bounds) -> None:
        lower, upper = self.separable.lower, self.separable.upper
        np.maximum.at(lower, bounds.cols.ravel(), bounds.lower.ravel())
        np.minimum.at(upper, bounds.cols.ravel(), bounds.upper.ravel())
        self.taken_rows[bounds.rows] = True
        self.bounds.append(bounds)

    def add_block(self, block: Block) -> None:
        nested = self.coupled[block.cols].any()
        self.coupled[block.cols] = True
        self.blocks.append(block)
        if nested:
            self.blocks.sort(key=depth)
        self.empty |= block.empty

    def check_box(self) -> None:
        lower, upper = self.separable.lower, self.separable.upper
        crossed = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
        low, high = lower[crossed], upper[crossed]
        finite = np.isfinite(low).all() and np.isfinite(high).all()
        self.empty |= not finite or bool((low - high > ROUNDING * np.abs(low)).any())

    def fitting_kinks(self, cols: Array, places: Array, distinct: bool = False) -> Array:
        """Which kinks lie where their variable's first kink does."""
        first = places if distinct else first_owners(places, cols, self.n)
        return same(places, np.where(self.kinked[cols], self.separable.kink[cols], first))

    def place_kinks(self, cols: Array, places: Array) -> None:
        self.separable.kink[cols] = places
        self.kinked[cols] = True

    def unshared(self, rows: Array, cols: Array, count: int, beside_blocks: bool = True) -> Array:
        """Which rows, given by their entries, share no variable with a block or earlier row."""
        clash = (self.coupled[cols] & beside_blocks) | (first_owners(rows, cols, self.n) != rows)
        return np.bincount(rows[clash], minlength=count) == 0

    def admitted(self, kernel: Kernel, frame: Frame, is_term: bool = False) -> Array:
        """Which rows of the frame can follow the separable part, and overlap only by nesting.

        Composing the two proxes is exact if the second keeps each subgradient of the first valid
        (Yu, "On decomposing the proximal map"): it must keep signs about a centre, and every kink
        and bound must lie at that centre.
        """
        cols, centre, part = frame.cols, frame.centre, self.separable
        lower, upper = part.lower[cols], part.upper[cols]
        clear = [~self.kinked[cols], np.isinf(lower), np.isinf(upper)]
        even = isinstance(kernel, Elementwise) and kernel.trends == (Trend.EVEN,)
        if kernel.keeps_signs or even:
            for mask, place in zip(clear, (part.kink[cols], lower, upper), strict=True):
                mask |= same(centre, place)
        fits = (clear[0] & clear[1] & clear[2]).all(axis=1)
        rows = np.flatnonzero(fits)
        owners, used = np.repeat(rows, cols.shape[1]), cols[rows].ravel()
        claimed = np.bincount(used, minlength=self.n) > 0
        overlapping = [block for block in self.blocks if claimed[block.cols].any()]
        layer = Layer(kernel, frame.take(rows), is_term)
        nests = all(layer.nests_with(block, self.n) for block in overlapping)
        return fits & self.unshared(owners, used, len(cols), beside_blocks=not nests)

    def frame(self, node: Node, rows: Array, is_term: bool = False) -> tuple[Frame, Array] | None:
        """The frame of those `rows` whose prox can be joined, and their places in `rows`."""
        pick = picked(node)
        if pick is None:
            return None
        arrays = (pick.cols, pick.scale, node.arg.offset)
        cols, scale, offset = (array.reshape(-1, node.width)[rows] for array in arrays)
        ordered = np.sort(cols, axis=1)
        repeats = (ordered[:, 1:] == ordered[:, :-1]).sum(axis=1)
        gain, tight = scale * scale, repeats == 0
        side = math.isqrt(node.width)
        if node.kernel.order_free and side * side == node.width and not tight.all():
            # Such a kernel's prox keeps a symmetric matrix symmetric.
            mirror = np.arange(node.width).reshape(side, side).T.ravel()
            mirrored = repeats == side * (side - 1) // 2
            for array in (cols, scale, offset):
                mirrored &= same(array, array[:, mirror]).all(axis=1)
            gain[mirrored] *= np.where(mirror == np.arange(node.width), 1, 2)
            tight |= mirrored
        kept = np.flatnonzero(tight & (gain[:, 0] > 0) & same(gain, gain[:, :1]).all(axis=1))
        frame = Frame(cols[kept], scale[kept], -offset[kept] / scale[kept], gain[kept, :1])
        admitted = self.admitted(node.kernel, frame, is_term)
        return (frame.take(admitted), kept[admitted]) if admitted.any() else None

    def finish(self) -> JointProx:
        return JointProx(
            self.graph,
            self.separable,
            self.blocks,
            self.constant,
            self.taken_terms,
            self.taken_rows,
            self.empty,
            self.kinks,
            self.bounds,
        )
