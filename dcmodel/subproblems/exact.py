"""A convex model solved whole, and then again on ever finer scales about the answer."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dcmodel.errors import Failure, ProvedInfeasible, StepFailed
from dcmodel.linalg.arrays import Array, largest
from dcmodel.model.graph import Point
from dcmodel.model.model import Multipliers
from dcmodel.model.sizes import Sizes, variable_sizes
from dcmodel.model.value_scale import value_scale
from dcmodel.model.violation import violations
from dcmodel.settings import Settings
from dcmodel.subproblems.domains import Domain, finite_point
from dcmodel.subproblems.expansion import Expander
from dcmodel.subproblems.local import LocalModel, Terms

_ROUNDS = 6
_ZOOM = 1e-3  # a solver's error is in proportion to the scale of the move
_OUTGROWN = 30.0  # a move this many times its scale shows that the scale was too small
_PULL, _ASTRAY = 1e-7, 1e3  # a proximal weight that breaks ties, and a first move that needs it
_SNAP = 1e-8  # an entry this near zero or a bound, relative to that scale, belongs on it


def refinements(
    expander: Expander, x: Array, units: Array, settings: Settings, elastic: bool = False
) -> Iterator[tuple[Point, Multipliers]]:
    """Ever more accurate solutions. `elastic` minimises the rows' violations instead.

    Raises ProvedInfeasible on the solver's word alone, and StepFailed if there is no first one.
    """
    model, settings = expander.model, replace(settings, hurried=True)
    chosen = np.zeros(expander.exact.size, dtype=bool)
    chosen[expander.origin] = not elastic
    domain = Domain(model, chosen[: model.inequalities.size])
    point, reach = finite_point(model.graph, x), np.inf

    def solve(local: LocalModel, gradient: float) -> tuple[Point, Multipliers, float]:
        """The answer, and how many times its scale it is away."""
        sizes = local.sizes
        proximal = gradient * sizes.objective / (x.size * sizes.x**2)
        penalties = _per_move(local) if elastic else None
        step = local.solve(Terms(proximal, penalties=penalties), settings)
        found = _tidied(domain, expander, local.point.x + step.move, _SNAP * sizes.x)
        return found, step.multipliers, largest(step.move / sizes.x)

    for count in range(_ROUNDS):
        usual = variable_sizes(model, point.x, floor=_ZOOM if count else 1.0)
        sizes = Sizes(model, point, np.minimum(usual, reach * units))
        if elastic:
            sizes.objective = 1.0
        elif count:
            sizes.objective = min(sizes.objective, value_scale(model, point, sizes).most)
        local = LocalModel(expander, point, sizes)
        if local.expansion.linearised:
            raise StepFailed(Failure.NO_CONIC_FORM)
        try:
            found, multipliers, moved = solve(local, _PULL if count else 0.0)
        except StepFailed:
            if count == 0:
                raise
            return
        if count == 0 and moved > _ASTRAY:
            # Among equally good points, a solver may take one so far off that it has no digits.
            with contextlib.suppress(ProvedInfeasible, StepFailed):
                if (near := solve(local, _PULL))[2] <= _ASTRAY:
                    found, multipliers, moved = near
        yield found, multipliers
        before, point = point, finite_point(model.graph, found.x)
        gained = expander.weights @ (before.z - point.z) > _ZOOM * sizes.objective
        outgrown = moved > _OUTGROWN and (gained or count == 0)
        reach = largest(sizes.x / units) * (moved if outgrown else _ZOOM)


def _per_move(local: LocalModel) -> Array:
    """Penalties under which a move of the model's own scale costs alike in every row."""
    lengths = np.zeros(local.expander.exact.size)
    lengths[local.expander.origin] = local.lengths
    return 1 / np.where(lengths > 0, lengths, 1.0)


def _tidied(domain: Domain, expander: Expander, x: Array, tolerance: Array) -> Point:
    """The point at x, or one no worse that differs from it by the solver's error."""
    point, snapped = domain.settle(x), domain.snapped(x, tolerance)
    if (snapped == point.x).all():
        return point
    other, model, weights = domain.settle(snapped), expander.model, expander.weights
    no_higher = weights @ other.z <= weights @ point.z
    no_further = largest(violations(model, other)) <= largest(violations(model, point))
    return other if no_higher and no_further and np.isfinite(other.z).all() else point
