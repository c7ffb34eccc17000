"""The natural size of each variable, read from the data."""

from __future__ import annotations

import numpy as np

from dcmodel.functions.arrays import Array, norm
from dcmodel.functions.forms import Form
from dcmodel.functions.graph import Node
from dcmodel.functions.model import Model
from dcmodel.functions.multivariate import QuadraticForm

# Variables whose sizes differ by less than this share one unit, so steps stay scalar.
_ALIKE = 30.0


def variable_units(model: Model) -> Array:
    """Relative sizes, with geometric mean one: a step of one unit has a like effect on each."""
    curvature, other = np.zeros(model.graph.size), np.zeros(model.graph.size)
    for node in model.graph.nodes:
        weights = np.abs(model.weights[node.outputs])
        if node.kernel.smooth and node.kernel.convex and weights.any():
            node.arg.linear.add_squares(curvature, _entry_curvatures(node, weights))
        else:
            node.arg.linear.add_squares(other, 1.0)
    curvature, other = curvature[: model.n], other[: model.n]
    known = curvature > 0
    if not known.all():
        other = other + _constraint_squares(model)
        both = known & (other > 0)
        if both.any():
            other *= np.median(curvature[both] / other[both])
        elif known.any() and other.any():
            other *= np.median(curvature[known]) / np.median(other[other > 0])
        curvature = np.where(known, curvature, other)
        known = curvature > 0
    if not known.any() or curvature.max() <= _ALIKE**2 * curvature[known].min():
        return np.ones(model.n)
    logs = np.log(curvature[known])
    units = np.ones(model.n)
    units[known] = np.exp(np.clip((logs.mean() - logs) / 2, -30, 30))
    return units


def _entry_curvatures(node: Node, weights: Array) -> Array | float:
    if isinstance(node.kernel, QuadraticForm):
        return np.outer(weights, np.abs(node.kernel.matrix.array.diagonal())).ravel()
    return float(weights[0]) if (weights == weights[0]).all() else np.repeat(weights, node.width)


def _constraint_squares(model: Model) -> Array:
    """Column squares of the constraints, after each row is scaled to length one."""
    squares, ones = np.zeros(model.graph.size), np.ones(model.graph.size)
    for stack in (model.inequalities, model.equalities):
        if stack.size:
            lengths = stack.form.linear.row_squares(ones)
            stack.form.linear.add_squares(squares, 1 / np.where(lengths > 0, lengths, np.inf))
    return squares[: model.n]


def natural_length(model: Model, units: Array) -> float:
    """How many units the variables must move for their atoms to reach the data's constants."""
    reaches = [_reach(node.arg, units) for node in model.graph.nodes if not node.arg.level]
    for stack in (model.inequalities, model.equalities):
        if stack.size and stack.form.offset.any():
            reaches.append(_typical_distance(model, stack.form, units))
    logs = sorted(np.log(reach) for reach in reaches if 0 < reach < np.inf)
    return float(np.exp((logs[len(logs) // 2] + logs[(len(logs) - 1) // 2]) / 2)) if logs else 1.0


def _reach(form: Form, units: Array) -> float:
    if not form.offset.any():
        return 0.0
    squares = np.zeros(units.size)
    form.linear.add_squares(squares, 1.0)
    spread = float(squares @ units**2)
    return norm(form.offset) / np.sqrt(spread) if spread else 0.0


def _typical_distance(model: Model, form: Form, units: Array) -> float:
    """The median over rows of the move that would cancel the row's constant."""
    # An atom of degree d changes like length ** d, so rows are compared degree by degree.
    by_degree = {1.0: np.zeros(model.graph.size)}
    by_degree[1.0][: model.n] = units**2
    for node in model.graph.nodes if form.level else ():
        degree = node.kernel.degree
        if degree is not None and degree >= 1 and not node.arg.level:
            squares = node.arg.linear.row_squares(by_degree[1.0]).reshape(-1, node.width)
            sizes = by_degree.setdefault(degree, np.zeros(model.graph.size))
            sizes[node.outputs] = squares.sum(axis=1) ** degree
    distances = []
    for degree, sizes in by_degree.items():
        lengths = np.sqrt(form.linear.row_squares(sizes))
        rows = (lengths > 0) & (form.offset != 0)
        distances.append((np.abs(form.offset[rows]) / lengths[rows]) ** (1 / degree))
    found = np.concatenate(distances)
    return float(np.median(found)) if found.size else 0.0
