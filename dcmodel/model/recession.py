"""Whether a convex model's objective falls without limit along a direction, in its own data."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsmr

from dcmodel.linalg.arrays import EPSILON, TINY, Array, largest, scale_columns, scale_rows
from dcmodel.linalg.maps import as_sparse
from dcmodel.model.forms import Form
from dcmodel.model.graph import Point
from dcmodel.model.model import Model

# Rates along a ray, relative to the terms that cancel in them: rounding, and a solver's error.
ROUNDING, SOLVER_ERROR = 32 * EPSILON, 1e-6
_FAR = 1e100  # where a kernel's slope has reached its limit
_MOST_DENSE_ENTRIES, _PASSES = 2_000_000, 2


def falls_along(model: Model, point: Point, direction: Array, tolerance: float) -> bool:
    """Whether no row rises, each by its own terms, and the objective clearly falls."""
    rates, terms = np.zeros((2, model.graph.size))
    rates[: model.n], terms[: model.n] = direction, np.abs(direction)

    def rate_of(form: Form) -> tuple[Array, Array]:
        change, size = form.linear.dot(rates), np.sqrt(form.linear.row_squares(terms**2))
        return np.where(np.abs(change) <= tolerance * size, 0.0, change), size

    for node, u in zip(model.graph.nodes, point.args, strict=True):
        change, size = (each.reshape(u.shape) for each in rate_of(node.arg))
        if node.kernel.degree == 1:
            limit = node.kernel.value(change)
        else:
            distance = _FAR / np.fmax(np.abs(change).max(axis=1), 1 / _FAR)
            far = node.kernel.value(u + distance[:, None] * change)
            limit = np.minimum((far - point.z[node.outputs]) / distance, _FAR)
        rates[node.outputs] = np.where(change.any(axis=1), limit, 0.0)
        terms[node.outputs] = size.max(axis=1) * change.any(axis=1)
    above, level = rate_of(model.inequalities.form)[0], rate_of(model.equalities.form)[0]
    falls = model.weights @ rates < -math.sqrt(ROUNDING) * (np.abs(model.weights) @ terms)
    return bool(falls and (above <= 0).all() and not level.any())


def exact_ray(model: Model, direction: Array, sizes: Array) -> Array:
    """A solver's ray, with the entries and the rates that it left all but zero made so."""
    scaled = direction / sizes / max(largest(direction / sizes), TINY)
    support = np.flatnonzero(np.abs(scaled) > SOLVER_ERROR)
    forms = [model.inequalities.form, model.equalities.form, *(n.arg for n in model.graph.nodes)]
    rows = sp.vstack([as_sparse(form.linear, model.graph.size) for form in forms], format="csr")
    rows = rows[np.diff(rows[:, model.n :].indptr) == 0]
    rows, moves = scale_columns(rows[:, support], sizes[support]).tocsr(), scaled[support]
    lengths = np.sqrt(rows.multiply(rows).sum(axis=1))
    held = (lengths > 0) & (np.abs(rows @ moves) <= SOLVER_ERROR * lengths)
    rows = scale_rows(rows[held], 1 / lengths[held])
    for _ in range(_PASSES if held.any() else 0):
        if math.prod(rows.shape) <= _MOST_DENSE_ENTRIES:
            moves = moves - np.linalg.lstsq(rows.toarray(), rows @ moves)[0]
        else:
            moves = moves - lsmr(rows, rows @ moves, atol=0.0, btol=ROUNDING)[0]
    ray = np.zeros(model.n)
    ray[support] = moves * sizes[support] * (np.abs(moves) > SOLVER_ERROR / 2)
    return ray
