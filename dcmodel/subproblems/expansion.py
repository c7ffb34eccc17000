"""One reverse sweep that decides which atoms stay in the convex model, and linearises the rest.

Everything is written in changes from the point. Row 0 is the objective, the constraints follow,
and each atom that stays adds rows for its arguments. The sense of a row is +1 if it needs an upper
model, -1 a lower one and 0 a tangent.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dcmodel.kernels.kernel import NONNEGATIVE
from dcmodel.kernels.spectral import TraceOf
from dcmodel.linalg.arrays import TINY, Array, generic_vector
from dcmodel.linalg.maps import as_sparse
from dcmodel.linalg.triples import Triples
from dcmodel.model.forms import Form
from dcmodel.model.graph import Node, Point
from dcmodel.model.model import Model
from dcmodel.model.sharp import penalised_rows, without_sharp
from dcmodel.model.sizes import Sizes
from dcmodel.subproblems.templates import has_template, template

# An infinite slope, as of sqrt at zero, is cut to this many times a typical one.
_STEEPEST = 1e4
# Relative to an argument: how near a kink is on it, and the move that picks a side.
_TIED, _TIE_BREAK, _LEAST_TIE_BREAK = 1e-15, 1e-13, 1e-100


class Kept(NamedTuple):
    """Rows of a node that stay in the model. Their arguments are the rows from `first` on."""

    node: int
    rows: Array
    first: int
    weights: Array | None = None  # in the objective, for a quadratic that needs no cone


@dataclass
class Expansion:
    entries: Triples  # over z; a column of a node stands for the height of its epigraph
    size: int
    epigraphs: list[Kept] = field(default_factory=list)
    quadratics: list[Kept] = field(default_factory=list)
    linearised: list[Triples] = field(default_factory=list)  # over z, as they were before
    majorises: bool = True  # the model is nowhere below the true function


def _inexact_outputs(model: Model) -> Array:
    """Positive for entries of z that depend on an atom with no conic form."""
    inexact = np.zeros(model.graph.size)
    for node in model.graph.nodes:
        if not has_template(node.kernel):
            inexact[node.outputs] = 1.0
        elif node.arg.level and inexact.any():
            reads = node.arg.linear.row_squares(inexact).reshape(-1, node.width)
            inexact[node.outputs] = reads.any(axis=1)
    return inexact


def convex_rows(model: Model) -> tuple[Array, Array]:
    """Masks of the inequalities and equalities that a conic program can state exactly."""
    above, level = model.inequalities.form, model.equalities.form
    convex = model.curvature.of(above).convex
    if above.level:
        convex &= above.linear.row_squares(_inexact_outputs(model)) == 0
    return convex, model.curvature.of(level).affine


def break_ties(point: Point) -> Point:
    """The point with a generic extreme subgradient wherever it lies exactly on a kink."""
    chosen = {}
    for index, node in enumerate(point.graph.nodes):
        if not node.kernel.smooth:
            u = point.args[index]
            tied = node.kernel.at_kink(u, np.maximum(_TIED * np.abs(u).max(axis=1), TINY))
            if tied.any():
                size = np.abs(u).max(axis=1, keepdims=True)
                nudge = np.maximum(_TIE_BREAK * size, _LEAST_TIE_BREAK) * generic_vector(
                    u.size
                ).reshape(u.shape)
                nudged = node.kernel.gradient(u + nudge)
                chosen[index] = np.where(tied[:, None], nudged, point.kernel_gradient(index))
    return point.choosing(chosen) if chosen else point


class Expander:
    """The objective `weights` @ z and some rows of a model, ready to be expanded at any point.

    The rows are the affine equalities (the first `level` of them), the inequalities, and each
    curved equality as two inequalities. `origin` numbers them as `violations` does. With
    `elastic`, every equality is two inequalities, so that a penalty can soften it.
    `reweigh` models a sharp penalty by its tangent in |u|, which published methods do not.
    `linearise_maps` takes tangents of the smooth maps inside the objective's kinks even where they
    are convex, which published prox-linear methods do.
    """

    def __init__(
        self,
        model: Model,
        weights: Array,
        inequalities: Array | None,
        equalities: Array | None,
        reweigh: bool = False,
        linearise_maps: bool = False,
        elastic: bool = False,
    ) -> None:
        self.model, self.weights = model, weights
        self._linearise_maps = linearise_maps
        stacks, width = (model.inequalities, model.equalities), model.graph.size
        self.exact = np.concatenate(convex_rows(model))
        above = np.flatnonzero(False if inequalities is None else inequalities)
        level = np.flatnonzero(False if equalities is None else equalities) + stacks[0].size
        whole = self.exact[level] & (not elastic)
        affine, curved = level[whole], level[~whole]
        self.origin, self.level = np.concatenate([affine, above, curved, curved]), affine.size
        self.sign = np.ones(self.origin.size)
        self.sign[self.origin.size - curved.size :] = -1.0
        self._paired = np.r_[False, self.origin >= stacks[0].size]
        every = as_sparse(Form.stack([stack.form for stack in stacks]).linear, width)
        rows = Triples(1 + np.arange(self.origin.size), self.origin, self.sign).times(every)
        self._entries = Triples.join([_row(0, weights), rows])
        self._penalised: list[tuple[int, Array]] = []
        if reweigh:
            found = penalised_rows(stacks[0].form.take(above), model.graph)
            self._penalised = [(0, weights), *((1 + self.level + i, row) for i, row in found)]
        self._arguments = [as_sparse(node.arg.linear, width) for node in model.graph.nodes]

    def _reweighed(self, point: Point, sizes: Sizes) -> Triples:
        entries = self._entries
        for row, given in self._penalised:
            weights, sharp = without_sharp(given, point, sizes.spans)
            if sharp:
                steepest = _STEEPEST * sizes.net(given)
                for each in sharp:
                    each.add_absolute(weights, np.fmin(each.slopes(), steepest / each.spans))
                entries = Triples.join([_row(row, weights), entries.where(entries.rows != row)])
        return entries

    def values(self, point: Point) -> Array:
        stacks = (self.model.inequalities, self.model.equalities)
        return self.sign * np.concatenate([stack.form(point.z) for stack in stacks])[self.origin]

    def at(self, point: Point, sizes: Sizes) -> Expansion:
        found = Expansion(self._reweighed(point, sizes), 1 + self.origin.size)
        # In an equality only kinks stay: two curved inequalities would leave no room to move.
        sense, kinks_only = np.ones(found.size), self._paired
        of_objective, under_kink = np.arange(found.size) == 0, np.zeros(found.size, dtype=bool)
        for index, node in reversed(list(enumerate(point.graph.nodes))):
            inside = (found.entries.cols >= node.start) & (found.entries.cols < node.outputs.stop)
            if not inside.any():
                continue
            uses, pieces = found.entries.where(inside), [found.entries.where(~inside)]
            rising = uses.values * sense[uses.rows] > 0
            stays = rising & has_template(node.kernel)
            if not node.kernel.polyhedral:
                stays &= ~kinks_only[uses.rows]
            if self._linearise_maps and node.kernel.smooth and not node.arg.rough:
                stays &= ~under_kink[uses.rows]
            squares = stays & (uses.rows == 0) & node.kernel.quadratic
            if (stays & ~squares).any() and template(node.kernel, node.width) is None:
                stays = squares
            pieces.append(uses.where(stays & ~squares))
            for mask, kept in ((stays & ~squares, found.epigraphs), (squares, found.quadratics)):
                if not mask.any():
                    continue
                rows, place = np.unique(uses.cols[mask] - node.start, return_inverse=True)
                weights = np.bincount(place, uses.values[mask]) if mask is squares else None
                kept.append(Kept(index, rows, found.size, weights))
                entries = node.entries(rows)
                new = Triples(found.size + np.arange(entries.size), entries, np.ones(entries.size))
                pieces.append(new.times(self._arguments[index]))
                directions, guessed = _directions(node, point, index, rows)
                sense, kinks_only = np.append(sense, directions), np.append(kinks_only, guessed)
                found.size += entries.size
                if self._linearise_maps:
                    own = np.repeat(
                        np.bincount(place, ~of_objective[uses.rows[mask]]) == 0, node.width
                    )
                    kinked = not node.kernel.smooth or under_kink[uses.rows[mask]].any()
                    of_objective = np.append(of_objective, own)
                    under_kink = np.append(under_kink, own & kinked)
            if not stays.all():
                tangents = uses.where(~stays)
                found.linearised.append(tangents)
                below = (tangents.values * sense[tangents.rows] < 0) & ~kinks_only[tangents.rows]
                found.majorises &= node.kernel.convex and bool(below.all())
                rows = tangents.cols - node.start
                slopes = tangents.values[:, None] * _slopes(node, point, index, sizes)[rows]
                chain = Triples(
                    tangents.rows.repeat(node.width), node.entries(rows), slopes.ravel()
                )
                pieces.append(chain.where(chain.values != 0).times(self._arguments[index]))
            found.entries = Triples.join(pieces)
        return found


def _row(index: int, weights: Array) -> Triples:
    used = np.flatnonzero(weights)
    return Triples(np.full(used.size, index), used, weights[used])


def _directions(node: Node, point: Point, index: int, rows: Array) -> tuple[Array, Array]:
    """The sense of each argument's row, and whether it holds only near the point."""
    directions = np.tile(node.directions, rows.size)
    guessed = (directions == 0) & (node.arg.rough and node.kernel.smooth)
    if guessed.any():
        local = np.sign(np.nan_to_num(point.kernel_gradient(index)[rows])).ravel()
        directions = np.where(guessed, local, directions)
    return directions, guessed


def _slopes(node: Node, point: Point, index: int, sizes: Sizes) -> Array:
    slopes, kernel = point.kernel_gradient(index), node.kernel
    # As a rank heuristic, log_det is a sharp penalty.
    if isinstance(kernel, TraceOf) and kernel.atom == "log_det":
        return kernel.tempered_gradient(point.args[index], _STEEPEST)
    if kernel.degree and 0 < kernel.degree <= 1 and kernel.domains == (NONNEGATIVE,):
        spans = np.maximum(sizes.spans[index] + np.abs(point.args[index]), TINY)
        limit = _STEEPEST * spans.max(axis=1, keepdims=True) ** kernel.degree / spans
        return np.clip(slopes, -limit, limit)
    return slopes
