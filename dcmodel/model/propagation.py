"""Bounds that follow from the constraints, by passing intervals up and down the graph."""

from __future__ import annotations

import numpy as np

from dcmodel.linalg.arrays import Array
from dcmodel.model.forms import Form
from dcmodel.model.intervals import (
    Interval,
    argument_range,
    form_range,
    is_too_large,
    least_value,
    output_range,
)
from dcmodel.model.model import Model

_ROUNDS, _SETTLED = 12, 1e-3  # a round that moves no bound by this share of it is the last
_MARGIN = 1e-9  # relative; it covers rounding


def implied_ranges(model: Model, cutoff: float = np.inf, known: Interval | None = None) -> Interval:
    """The values that z can take where the rows hold and the objective is at most `cutoff`."""
    low, high = known or (np.full(model.graph.size, -np.inf), np.full(model.graph.size, np.inf))
    z, rows = (low, high), [(model.inequalities.form, -np.inf), (model.equalities.form, 0.0)]
    if cutoff < np.inf:
        rows.append((model.objective.shifted(-cutoff), -np.inf))
    for _ in range(_ROUNDS):
        before = np.array(z)
        for form, least in rows:
            _narrow(form, (np.full(form.size, least), np.zeros(form.size)), z)
        for node in reversed(model.graph.nodes):
            outputs = low[node.outputs], high[node.outputs]
            _narrow(node.arg, argument_range(node, outputs), z)
        for node in model.graph.nodes:
            outputs = output_range(node, form_range(node.arg, z))
            low[node.outputs] = np.fmax(low[node.outputs], outputs[0])
            high[node.outputs] = np.fmin(high[node.outputs], outputs[1])
        if np.allclose(before, z, _SETTLED, 0.0):
            break
    return z


def has_a_floor(model: Model) -> bool:
    """Whether the terms' signs and the constraints keep the objective from falling for ever."""
    return least_value(model.weights, implied_ranges(model)) > -np.inf


def _narrow(form: Form, allowed: Interval, z: Interval) -> None:
    """Bound each entry that a row reads by what the row's other entries can add up to."""
    if is_too_large(form):
        return
    rows, cols, values = form.linear.triples()
    rows, cols, values = (each[values != 0] for each in (rows, cols, values))
    for sign, limits in ((1.0, allowed[1]), (-1.0, allowed[0])):
        slopes = sign * values
        least = slopes * np.where(slopes > 0, z[0][cols], z[1][cols])
        finite = np.where(is_open := ~np.isfinite(least), 0.0, least)
        room = sign * (limits - form.offset)
        others_open = np.bincount(rows, is_open)[rows] > is_open
        others = np.bincount(rows, finite)[rows] - finite
        rounding = _MARGIN * np.bincount(rows, np.abs(finite))[rows] * (np.bincount(rows)[rows] > 1)
        ends: Array = np.where(others_open, np.inf, room[rows] - others + rounding) / slopes
        np.fmin.at(z[1], cols[slopes > 0], ends[slopes > 0])
        np.fmax.at(z[0], cols[slopes < 0], ends[slopes < 0])
