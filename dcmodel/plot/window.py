"""Which range of the unknowns a picture shows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from dcmodel.errors import DCError
from dcmodel.linalg.arrays import Array
from dcmodel.plot.sampler import Sampler

_MARGIN = 0.25
# The search for features reaches this many natural lengths either way.
_REACHES = (5.0, 15.0, 50.0)
_MOST_OPTIMA = 6
_SQUARE_ENOUGH = 4.0
# The least width per unit of height, and height per unit of width.
_LEAST_SHAPE = np.array([1.3, 0.6])
_COARSE_CURVE, _COARSE_SIDE = 401, 61  # points along each axis, for one unknown and for two
_NEIGHBOURHOOD = 5  # the points along each axis among which an optimum is the best


def grid(window: Array, count: int) -> tuple[Array, tuple[int, ...]]:
    """Points that cover the window, as columns, and the shape that arranges their values."""
    mesh = np.meshgrid(*(np.linspace(low, high, count) for low, high in window))
    return np.array([part.ravel() for part in mesh]), mesh[0].shape


def checked_window(limits: Any, n: int) -> Array:
    """A row (low, high) for each unknown."""
    try:
        window = np.broadcast_to(np.array(limits, dtype=float), (n, 2))
        if np.isfinite(window).all() and (window[:, 0] < window[:, 1]).all():
            return window
    except (TypeError, ValueError):
        pass
    raise DCError(
        f"limits must be (low, high) with low < high, or one such pair for each of the {n} "
        f"unknown(s), not {limits!r}."
    )


def default_window(sampler: Sampler, shown: Sequence[Array]) -> Array:
    """A window around the given points, the latest run and the model's own features."""
    problem, anchors = sampler.problem, list(shown)
    if (result := sampler.result) is not None and result.history.points is not None:
        anchors += [result.history.start, *result.history.points]
    anchors = [x for x in [*anchors, sampler.layout.read()] if np.isfinite(x).all()]
    lower, upper, natural = problem.h.lower, problem.h.upper, problem.length * problem.units
    centre = np.clip(anchors[-1] if anchors else np.zeros(sampler.n), lower, upper)
    best = np.inf
    for reach in _REACHES:
        # A wider search is coarser, so it adds only the optima that beat those found already.
        optima, costs = _optima(sampler, centre, reach * natural)
        anchors += list(optima[costs < best])
        best = costs.min(initial=best)
    searches = (_bounded_sets(sampler, centre, reach * natural) for reach in _REACHES)
    anchors += next(filter(None, searches), [])
    points = np.array(anchors or [centre])
    low, high = points.min(axis=0), points.max(axis=0)
    boxed = upper - lower <= 2 * _REACHES[-1] * natural
    low[boxed], high[boxed] = np.fmin(low, lower)[boxed], np.fmax(high, upper)[boxed]
    span = np.maximum(high - low, natural)
    if sampler.n == 2 and is_roughly_square(span):
        span = np.maximum(span, span[::-1] * _LEAST_SHAPE)
    half = (0.5 + _MARGIN) * span
    return np.column_stack([(low + high) / 2 - half, (low + high) / 2 + half])


def is_roughly_square(spans: Array) -> bool:
    """Whether two axes can share one scale."""
    return bool(spans.max() <= _SQUARE_ENOUGH * spans.min())


def _coarse_grid(centre: Array, reach: Array) -> tuple[Array, Array]:
    """The points, and a mask of those on the rim in the grid's shape."""
    window = np.column_stack([centre - reach, centre + reach])
    points, shape = grid(window, _COARSE_CURVE if centre.size == 1 else _COARSE_SIDE)
    return points, ~ndimage.binary_erosion(np.ones(shape, dtype=bool))


def _optima(sampler: Sampler, centre: Array, reach: Array) -> tuple[Array, Array]:
    """The nearest local optima and their costs, other than in valleys that run out of reach."""
    points, rim = _coarse_grid(centre, reach)
    cost = sampler.sign * sampler.objective(points)
    cost = np.where(np.isnan(cost) | (sampler.excess(points) > 0), np.inf, cost).reshape(rim.shape)
    lowest = (cost == ndimage.minimum_filter(cost, _NEIGHBOURHOOD)) & np.isfinite(cost)
    patches, _ = ndimage.label(lowest, np.ones((3,) * sampler.n))
    found = np.flatnonzero((patches > 0) & ~np.isin(patches, patches[rim]))
    distances = np.abs((points.T[found] - centre) / reach).max(axis=1)
    nearest = found[np.argsort(distances)[:_MOST_OPTIMA]]
    return points.T[nearest], cost.ravel()[nearest]


def _bounded_sets(sampler: Sampler, centre: Array, reach: Array) -> list[Array]:
    """Corners around each closed curve that the constraints draw."""
    points, rim = _coarse_grid(centre, reach)
    sets = [row <= 0 for row in (*sampler.residuals(points), sampler.excess(points))]
    corners = []
    for mask in [*sets, *map(np.logical_not, sets)]:
        if mask.any() and not (mask & rim.ravel()).any():
            corners += [points[:, mask].min(axis=1), points[:, mask].max(axis=1)]
    return corners
