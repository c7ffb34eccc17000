"""Keeping points inside bounds and domains, which solvers respect only up to rounding."""

from __future__ import annotations

import numpy as np

from dcmodel.linalg.arrays import EPSILON, Array
from dcmodel.linalg.triples import Triples
from dcmodel.model.graph import Graph, Point
from dcmodel.model.model import Model
from dcmodel.model.sizes import Sizes
from dcmodel.model.violation import row_sizes
from dcmodel.prox.rules import find_prox

_NUDGES = 8
_SOLVER_SLIP = 1e-6
_AS_GOOD_AS_INFINITE = 1e150  # its square would overflow
# A nudge aims this far inside a domain, further at each attempt, and overshoots a little.
_FIRST_MARGIN, _MARGIN_GROWTH, _OVERSHOOT = 4 * EPSILON, 5.0, 1.5


def finite_point(graph: Graph, x: Array) -> Point:
    """The graph at x, with zero for each atom that has no value there."""
    z, args = np.zeros(graph.size), []
    z[: graph.n] = x
    for node in graph.nodes:
        args.append(node.arg(z).reshape(-1, node.width))
        values = node.kernel.value(args[-1])
        z[node.outputs] = np.where(np.abs(values) < _AS_GOOD_AS_INFINITE, values, 0.0)
    return Point(graph, z, args)


class Domain:
    """The bounds on single variables, and the domains, among the masked inequalities."""

    def __init__(self, model: Model, inequalities: Array | None) -> None:
        self._model, form = model, model.inequalities.form
        chosen = np.zeros(form.size, dtype=bool) if inequalities is None else inequalities
        entries = Triples(*form.linear.triples())
        entries = entries.where(entries.values != 0)
        single = chosen & (np.bincount(entries.rows, minlength=form.size) == 1)
        rows, cols, values = entries.where(single[entries.rows] & (entries.cols < model.n))
        # Clipping settles x >= 0 exactly. Any other row needs room for CVXPY's own rounding.
        self._rows = chosen & model.inequalities.domain
        self._rows[rows] &= form.offset[rows] != 0
        edges = -form.offset[rows] / values + 0.0
        self.lower, self.upper = np.full(model.n, -np.inf), np.full(model.n, np.inf)
        np.maximum.at(self.lower, cols[values < 0], edges[values < 0])
        np.minimum.at(self.upper, cols[values > 0], edges[values > 0])

        # Next to a pole, breaking a set such as X >> 0 by a solver's error would pay.
        poles = (
            node.kernel.barrier and (model.weights[node.outputs] < 0).any()
            for node in model.graph.nodes
        )
        self._sets = None
        if form.level and any(poles):
            convex = chosen & model.curvature.of(form).convex & ~model.inequalities.barrier
            self._sets = find_prox(model.graph, np.zeros(model.graph.size), form, convex)

    def clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def snapped(self, x: Array, tolerance: Array) -> Array:
        """x, with entries that are within `tolerance` of zero or of a bound put there."""
        for edge in (np.zeros(x.size), self.lower, self.upper):
            x = np.where(np.abs(x - edge) <= tolerance, edge, x)
        return self.clip(x)

    def settle(self, x: Array) -> Point:
        """The point at x, moved back into any domain that it has left by a rounding error."""
        model, form = self._model, self._model.inequalities.form
        point = model.graph.at(self.clip(self._sets.prox(x, 1.0) if self._sets else x))
        for attempt in range(_NUDGES if self._rows.any() else 0):
            safe = finite_point(model.graph, point.x)
            sizes = Sizes(model, safe)
            scales = row_sizes(model, sizes)[: form.size]
            values = form(safe.z) / scales
            if not (values[self._rows] > -2 * EPSILON).any():
                break
            margin = _FIRST_MARGIN * _MARGIN_GROWTH**attempt
            excess = np.where(self._rows, np.maximum(values + margin, 0.0), 0.0)
            if not 0 < excess.max() < _SOLVER_SLIP:
                break
            weights = np.zeros(model.graph.size)
            form.linear.add_transposed(weights, excess / scales)
            slope = np.nan_to_num(safe.gradient(weights)) * sizes.x
            if not slope.any():
                break
            move = slope * sizes.x * (_OVERSHOOT * (excess @ excess) / (slope @ slope))
            point = model.graph.at(self.clip(point.x - move))
        return point
