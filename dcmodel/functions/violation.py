"""How far a point is from satisfying the constraints."""

from __future__ import annotations

import numpy as np

from dcmodel.functions.arrays import TINY, Array
from dcmodel.functions.graph import Point
from dcmodel.functions.model import Model
from dcmodel.functions.sizes import Sizes


def violations(model: Model, point: Point) -> Array:
    """The violation of each inequality, then of each equality; infinite outside a domain."""
    above, apart = model.inequalities.form(point.z), model.equalities.form(point.z)
    amounts = np.concatenate([np.maximum(above, 0.0), np.abs(apart)])
    return np.where(np.isnan(amounts), np.inf, amounts)


def row_sizes(model: Model, sizes: Sizes) -> Array:
    """The scale of each row, in the order of `violations`."""
    scales = np.concatenate([sizes.of(model.inequalities.form), sizes.of(model.equalities.form)])
    return np.where((scales > TINY) & (scales < np.inf), scales, 1.0)


def relative_violations(model: Model, point: Point) -> Array:
    amounts = violations(model, point)
    return amounts / row_sizes(model, Sizes(model, point)) if amounts.any() else amounts


def infeasibility(model: Model, point: Point) -> float:
    """The worst violation of a row, relative to the size of that row's own terms."""
    return float(relative_violations(model, point).max(initial=0.0))
