"""Points inside the domains, and points that meet the convex constraints."""

from __future__ import annotations

import numpy as np

from dcmodel.errors import Failure, ProvedInfeasible, StepFailed
from dcmodel.linalg.arrays import Array, generic_vector
from dcmodel.model.graph import Point
from dcmodel.model.model import Model
from dcmodel.model.sizes import Sizes, natural_sizes
from dcmodel.model.violation import row_sizes
from dcmodel.settings import Settings
from dcmodel.subproblems.domains import Domain, finite_point
from dcmodel.subproblems.expansion import Expander, break_ties, convex_rows
from dcmodel.subproblems.local import LocalModel, Terms
from dcmodel.subproblems.proofs import proved_infeasible

_MARGINS = (0.1, 1e-2, 1e-4, 1e-7, 0.0)
_ROUNDS = 8
_TOKEN_WEIGHT = 1e-12
_FIRST_SHAKE = 0.02  # of x, when the domains' models lead nowhere


def _inside(model: Model, point: Point) -> bool:
    values = model.inequalities.form(point.z)[model.inequalities.domain]
    return bool(np.isfinite(point.z).all() and (values < 0).all())


def _towards_interior(
    expander: Expander, x: Array, settings: Settings
) -> tuple[Array, bool] | None:
    """The nearest point with room in each domain as modelled at x, and whether there was room."""
    model = expander.model
    point = break_ties(finite_point(model.graph, x))
    sizes = Sizes(model, point, np.maximum(np.abs(x), natural_sizes(model)))
    local = LocalModel(expander, point, sizes)
    domain = np.r_[model.inequalities.domain, np.zeros(model.equalities.size, dtype=bool)]
    room = (domain * row_sizes(model, sizes))[expander.origin]
    roomiest = None
    for margin in _MARGINS:
        terms = Terms(local.radius**-2.0, values=local.values + margin * room)
        try:
            found = x + local.solve(terms, settings).move, margin > 0
        except (ProvedInfeasible, StepFailed):
            continue
        # Far from zero, a share of a row's size can be enough room to make another atom overflow.
        if not model.graph.at(found[0]).overflows:
            return found
        roomiest = roomiest or found
    return roomiest


def _enter(
    model: Model, x: Array, inequalities: Array, equalities: Array | None, settings: Settings
) -> Array | None:
    # A weight, however small, brings in the cones that describe an atom's domain.
    weights = np.zeros(model.graph.size)
    for node in model.graph.nodes:
        weights[node.outputs] = _TOKEN_WEIGHT * node.kernel.hides_domain
    expander = Expander(model, weights, inequalities, equalities)
    domain = Domain(model, inequalities)
    for attempt in range(_ROUNDS):
        found = _towards_interior(expander, x, settings)
        if found is not None:
            point = domain.settle(found[0])
            if _inside(model, point) or (not found[1] and np.isfinite(point.z).all()):
                return point.x
            x = point.x
        elif expander.exact[expander.origin].all():
            return None
        if found is None or attempt:
            # A linearisation can be flat, and a quotient has poles that no row describes.
            sizes = np.maximum(np.abs(x), natural_sizes(model))
            x = x + _FIRST_SHAKE * 2**attempt * sizes * generic_vector(model.n, attempt)
    return None


def interior_point(model: Model, x: Array, settings: Settings) -> Array | None:
    """A point near x where every atom has a value, and within the attributes if possible.

    It is strictly inside the domains, unless they leave no room.
    """
    rows = model.inequalities
    attributes = np.array([c.origin == "attribute" for c in model.constraints], bool)[rows.owner]
    clipped = Domain(model, attributes).clip(x)
    if _inside(model, model.graph.at(clipped)):
        return clipped
    found = _enter(model, clipped, rows.domain | attributes, None, settings)
    if found is None and attributes.any():
        return _enter(model, x, rows.domain, None, settings)
    return found


def feasible_point(model: Model, x: Array, settings: Settings) -> Array:
    """A point near x that meets the convex rows, and where every atom has a value."""
    inequalities, equalities = convex_rows(model)
    found = _enter(model, x, inequalities | model.inequalities.domain, equalities, settings)
    if found is not None:
        return found
    if proved_infeasible(model, settings):
        raise ProvedInfeasible
    raise StepFailed(Failure.NO_INTERIOR)
