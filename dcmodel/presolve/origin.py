"""A new origin for variables whose data lie far from zero.

Tolerances are relative to the size of x. That asks too little where x is a map coordinate or a
date, and every atom sees only its small distance from some large constant.
"""

from __future__ import annotations

import numpy as np

from dcmodel.certificate.feasibility import misses
from dcmodel.linalg.arrays import Array, generic_vector, norm
from dcmodel.linalg.maps import Pick
from dcmodel.model.forms import Form
from dcmodel.model.model import Model
from dcmodel.model.violation import violations

# Distances to the data, as shares of x. Below the least, the data are fitted exactly.
_NEAR, _LEAST = 1e-2, 1e-10
_MOST_LINKS = 20


def far_centre(lower: Array, upper: Array) -> Array | None:
    """The middle of each pair of bounds that lie close together, far from zero; None if none do."""
    centre = (lower + upper) / 2
    far = (lower < upper) & (upper - lower < _NEAR * np.abs(centre))
    return np.where(far, centre, 0.0) if far.any() else None


def nearer_origin(model: Model, x: Array) -> Array | None:
    """A point as close to x as the data are, or None if zero serves."""
    nodes = [node for node in model.graph.nodes if not node.arg.level]
    anchored = np.zeros(model.n, dtype=bool)
    for node in nodes:
        if isinstance(pick := node.arg.linear, Pick) and not node.arg.offset.any():
            anchored[pick.cols[pick.scale != 0]] = True
    if anchored.all():
        return None
    distances, in_atoms = _distances(model, x)
    far = ~anchored & in_atoms & (distances < _NEAR * np.abs(x))
    if not (distances[far] > _LEAST * np.abs(x[far])).any():
        return None
    far = _with_linked(model, far, ~in_atoms & (x != 0))
    shares = distances[far] / np.abs(x[far])
    # Stopping short of x leaves an active bound or kink a constant of the usual size.
    short = np.maximum(shares, np.median(shares[shares > _LEAST]))
    origin = np.zeros(x.size)
    origin[far] = x[far] * (1 - short * np.sign(generic_vector(short.size)))
    return origin


def origin_for_missed_sides(model: Model, x: Array, least: float) -> Array | None:
    """A point from which the rows that miss their constant sides by over `least` have terms of
    those sides' size. None if none do, or if their terms are of that size already."""
    point = model.graph.at(x)
    rows, sides, _ = misses(model, violations(model, point), least)
    if not rows.size:
        return None
    form = model.all_rows.take(rows)
    has_a_constant = (sides > 0) | (form.offset != 0)  # a balance has only its terms to go by
    squares = np.zeros(model.graph.size)
    form.linear.add_squares(squares, has_a_constant / np.maximum(sides, 1.0) ** 2)
    lengths = 1 / point.gradient_sizes(np.sqrt(squares))
    far = lengths < _NEAR * np.abs(x)
    return np.where(far, x - lengths * np.sign(generic_vector(x.size)), 0.0) if far.any() else None


def _with_linked(model: Model, chosen: Array, candidates: Array) -> Array:
    """`chosen`, and the candidates that a chain of constraint rows joins to them."""
    for _ in range(_MOST_LINKS if candidates.any() else 0):
        squares, marks = np.zeros(model.graph.size), np.pad(chosen, (0, model.graph.size - model.n))
        for rows in (model.inequalities.form.linear, model.equalities.form.linear):
            rows.add_squares(squares, 1.0 * (rows.row_squares(1.0 * marks) > 0))
        joined = candidates & ~chosen & (squares[: model.n] > 0)
        if not joined.any():
            break
        chosen = chosen | joined
    return chosen


def _distances(model: Model, x: Array) -> tuple[Array, Array]:
    """Per variable, about how far it would have to move to cancel the arguments that it is in,
    and whether there are any."""
    point = model.graph.at(x)
    squares, weights = np.zeros((2, model.graph.size))

    def add(form: Form, values: Array, wanted: Array | bool = True) -> None:
        if form.linear.cols.min(initial=model.n) < model.n:
            own = np.zeros(model.graph.size)
            form.linear.add_squares(own, 1.0)
            if reach := float(own[: model.n] @ x**2):
                squares[wanted & (own > 0)] += norm(values.ravel()) ** 2 / reach
                weights[wanted & (own > 0)] += 1

    for node, u in zip(model.graph.nodes, point.args, strict=True):
        add(node.arg, u)
    if (outside := weights == 0)[: model.n].any():  # the room in the inequalities then tells
        add(model.inequalities.form, model.inequalities.form(point.z), outside)
    return np.abs(x) * np.sqrt(squares / np.maximum(weights, 1))[: model.n], weights[: model.n] > 0
