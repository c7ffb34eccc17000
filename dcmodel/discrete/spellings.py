"""Discrete choices that are typed as continuous constraints."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dcmodel.decomposition.parts import Decomposition
from dcmodel.kernels.elementwise import Abs, Square
from dcmodel.kernels.norms import SumLargest
from dcmodel.linalg.arrays import Array, largest
from dcmodel.linalg.maps import Pick
from dcmodel.model.choices import Choice, Few, Levels
from dcmodel.model.forms import Form
from dcmodel.model.graph import Node
from dcmodel.model.model import Model, Rows

_MOST_EQUALITIES, _SPARE_SAMPLES, _FIT_ERROR = 20, 3, 1e-10


class Spelling(NamedTuple):
    """What a constraint amounts to, with `extra` new variables and some rows that define them."""

    choice: Choice
    extra: int = 0
    rows: tuple[Rows, ...] = ()


def spellings_of(problem: Decomposition) -> dict[int, Spelling]:
    """By the index of the constraint. New variables are numbered in that order."""
    model, found, first = problem.model, {}, problem.n
    suspects = [
        model.inequalities.owner[problem.nonconvex_rows],
        model.equalities.owner[~problem.affine_equalities],
    ]
    for index in np.unique(np.concatenate(suspects)).tolist():
        rows = model.constraints[index]
        rows = Rows(rows.form.moved(model.place), rows.equality)
        for reader in _READERS:
            if (spelling := reader(problem, rows, first)) is not None:
                found[index], first = spelling, first + spelling.extra
                break
    return found


def _node_of(model: Model, outputs: Array) -> Node | None:
    """The part of one node that has these outputs, in their order."""
    for node in model.graph.nodes:
        if outputs.size and node.start <= outputs.min() and outputs.max() < node.outputs.stop:
            arg = node.arg.take(node.entries(outputs - node.start))
            return Node(node.kernel, arg, node.directions, node.start)
    return None


def _two_values(problem: Decomposition, rows: Rows, first: int) -> Spelling | None:
    """A quadratic equation in each of some variables, or abs(x) == c."""
    if not rows.equality:
        return None
    places, cols, values = rows.form.linear.triples()
    curved, size = (cols >= problem.n) & (values != 0), rows.form.size
    if not np.array_equal(np.sort(places[curved]), np.arange(size)):
        return None
    order = np.argsort(places[curved])
    node, a = _node_of(problem.model, cols[curved][order]), values[curved][order]
    if (
        node is None
        or node.width > 1
        or node.arg.level
        or not isinstance(pick := node.arg.linear, Pick)
    ):
        return None
    flat = (cols < problem.n) & (values != 0)
    if (cols[flat] != pick.cols[places[flat]]).any() or not pick.scale.all():
        return None
    # In terms of u, the atom's argument: a * kernel(u) + b * u + c == 0.
    b = np.bincount(places[flat], values[flat], size) / pick.scale
    c = rows.form.offset - b * node.arg.offset
    if isinstance(node.kernel, Square):
        middle, radius = -b / (2 * a), np.sqrt(b * b - 4 * a * c) / (2 * np.abs(a))
    elif isinstance(node.kernel, Abs) and not b.any():
        middle, radius = b, -c / a
    else:
        return None
    levels = np.c_[middle - radius, middle + radius]
    return Spelling(Levels(node.arg, levels, levels)) if (radius > 0).all() else None


def _few(problem: Decomposition, rows: Rows, first: int) -> Spelling | None:
    """The entries outside the k largest add up to nothing, perhaps given the equalities."""
    model = problem.model
    if rows.form.size != 1 or problem.affine_equalities.sum() > _MOST_EQUALITIES:
        return None
    weights = rows.form.row_weights(0, model.graph.size)
    read = [node for node in model.graph.nodes if weights[node.outputs].any()]
    tops = [node for node in read if not isinstance(node.kernel, Abs)]
    if len(tops) != 1 or not isinstance(kernel := tops[0].kernel, SumLargest) or kernel.k % 1:
        return None
    outputs = tops[0].start + np.flatnonzero(weights[tops[0].outputs])
    top = _node_of(model, outputs)
    if top is None or outputs.size > 1 or (weights[outputs[0]] > 0 and not rows.equality):
        return None
    entries = _inside_abs(problem, top, kernel.absolute)
    if entries is None or not _is_trimmed(
        problem, rows.form, entries, kernel.k, weights[outputs[0]]
    ):
        return None
    return Spelling(Few(entries, entries.size, int(kernel.k)))


def _inside_abs(problem: Decomposition, top: Node, absolute: bool) -> Form | None:
    """The affine form whose absolute values the node ranks."""
    arg, pick = top.arg, top.arg.linear
    if absolute and not arg.level:
        return arg
    if not isinstance(pick, Pick) or arg.offset.any() or (pick.scale != 1).any():
        return None
    if not arg.level:
        return arg if (problem.h.lower[pick.cols] >= 0).all() else None
    inner = _node_of(problem.model, pick.cols)
    return inner.arg if inner and isinstance(inner.kernel, Abs) and not inner.arg.level else None


def _is_trimmed(problem: Decomposition, row: Form, entries: Form, k: float, weight: float) -> bool:
    """Whether, at random points, the row is that sum plus multiples of the equalities."""
    model, rng = problem.model, np.random.default_rng(0)
    level = model.equalities.form.take(np.flatnonzero(problem.affine_equalities))
    samples = []
    for _ in range(level.size + _SPARE_SAMPLES):
        x = problem.length * problem.units * rng.standard_normal(problem.n)
        z = model.graph.at(np.where(problem.h.lower >= 0, np.abs(x), x)).z
        sizes = np.sort(np.abs(entries(z)))[::-1]
        samples.append([row(z)[0] / weight + sizes[int(k) :].sum(), sizes.sum(), *level(z)])
    left, scale, columns = np.hsplit(np.array(samples), [1, 2])
    if not np.isfinite(samples).all():
        return False
    left = left - columns @ np.linalg.lstsq(columns, left)[0]
    return largest(left) <= _FIT_ERROR * largest(scale)


def _gross(problem: Decomposition, rows: Rows, first: int) -> Spelling | None:
    """norm1(u) == c. With u = p - q, it is linear, and one of each pair p, q is zero."""
    if not rows.equality or rows.form.size != 1:
        return None
    weights = rows.form.row_weights(0, problem.model.graph.size) / -rows.form.offset[0]
    outputs = np.flatnonzero(weights)
    node = _node_of(problem.model, outputs)
    if node is None or not isinstance(node.kernel, Abs) or node.arg.level:
        return None
    if not ((weights[outputs] > 0) & (weights[outputs] < np.inf)).all():
        return None
    pairs = Form.columns(first, 2 * node.rows)
    difference = pairs.scaled(np.tile([1.0, -1.0], node.rows)).row_sums(2)
    total = pairs.weighted_sum(np.repeat(weights[outputs], 2)).shifted(-1.0)
    own = Rows(pairs.scaled(-1.0)), Rows(node.arg.minus(difference), True), Rows(total, True)
    return Spelling(Few(pairs, 2, 1), pairs.size, own)


_READERS: tuple[Callable[[Decomposition, Rows, int], Spelling | None], ...] = (
    _two_values,
    _few,
    _gross,
)
