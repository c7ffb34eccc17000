"""The inequalities that bound one variable, and their multipliers."""

from __future__ import annotations

import numpy as np

from dcmodel.linalg.arrays import Array
from dcmodel.linalg.maps import Block
from dcmodel.linalg.tolerances import SOLVE_ERROR
from dcmodel.linalg.triples import Triples
from dcmodel.model.model import Model


def box_entries(model: Model) -> Triples:
    rows = model.inequalities
    if isinstance(linear := rows.form.linear, Block) and linear.matrix.is_implicit:
        # Such a map may be too large to write out, but its rows on one variable are not.
        marks = 1.0 + np.arange(model.graph.size)
        sums = [linear.row_squares(marks**power) for power in range(3)]
        alone = np.flatnonzero(sums[0] * sums[2] - sums[1] ** 2 <= SOLVE_ERROR * sums[1] ** 2)
        found = Triples(*linear.take(alone).triples())
        return _alone(model, found._replace(rows=alone[found.rows]))
    return _alone(model, Triples(*linear.triples()))


def _alone(model: Model, entries: Triples) -> Triples:
    entries = entries.where(entries.values != 0)
    alone = np.bincount(entries.rows, minlength=model.inequalities.size)[entries.rows] == 1
    return entries.where(alone & (entries.cols < model.n))


def box_rows(model: Model) -> Array:
    """A mask of them, in the order of `violations`."""
    mask = np.zeros(model.inequalities.size + model.equalities.size, dtype=bool)
    mask[box_entries(model).rows] = True
    return mask


def bearing(model: Model, x: Array, inequality: Array, slope: Array, most: float) -> Array:
    """The multipliers, with each variable's slope put on its tightest bound on that side,
    wherever the multiplier times the distance to that bound is at most `most`."""
    rows, cols, values = box_entries(model)
    net = np.bincount(cols, values * inequality[rows], model.n) - slope
    distances = -(values * x[cols] + model.inequalities.form.offset[rows]) / np.abs(values)
    able = np.flatnonzero((net[cols] * values > 0) & (np.abs(net[cols]) * distances <= most))
    nearest = able[np.argsort(distances[able], kind="stable")]
    chosen = nearest[np.unique(cols[nearest], return_index=True)[1]]
    found = inequality.copy()
    found[rows[np.isin(cols, cols[chosen])]] = 0.0
    found[rows[chosen]] = net[cols[chosen]] / values[chosen]
    return found
