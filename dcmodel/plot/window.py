"""Which range of the unknowns a picture shows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from dcmodel.errors import DCError
from dcmodel.functions.arrays import Array
from dcmodel.plot.landscape import Landscape

_MARGIN = 0.3
# The search for features reaches this many natural lengths either way.
_REACHES = (5.0, 50.0)
_MOST_OPTIMA = 6
# One side of a window is at least this share of the other, in the variables' own units.
_NARROWEST = 0.6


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


def default_window(landscape: Landscape, shown: Sequence[Array]) -> Array:
    """A window around the given points, the latest run and the model's own features."""
    problem, anchors = landscape.problem, list(shown)
    if (result := landscape.result) is not None and result.history.points is not None:
        anchors += [result.history.start, *result.history.points]
    anchors = [x for x in [*anchors, landscape.layout.read()] if np.isfinite(x).all()]
    lower, upper, natural = problem.h.lower, problem.h.upper, problem.length * problem.units
    centre = np.clip(anchors[-1] if anchors else np.zeros(landscape.n), lower, upper)
    for reach in _REACHES:
        features = _features(landscape, centre, reach * natural)
        if features:
            break
    points = np.array([*anchors, *features] or [centre])
    low, high = points.min(axis=0), points.max(axis=0)
    boxed = np.isfinite(lower) & np.isfinite(upper) & (upper - lower <= 2 * _REACHES[-1] * natural)
    low, high = (
        np.where(boxed, np.fmin(low, lower), low),
        np.where(boxed, np.fmax(high, upper), high),
    )
    span = np.maximum(high - low, natural)
    span = np.maximum(span, _NARROWEST * (span / problem.units).max() * problem.units)
    half = (0.5 + _MARGIN) * span
    return np.column_stack([(low + high) / 2 - half, (low + high) / 2 + half])


def _features(landscape: Landscape, centre: Array, reach: Array) -> list[Array]:
    """The nearest local optima on a coarse grid, and each constraint's set where it is bounded."""
    window = np.column_stack([centre - reach, centre + reach])
    points, shape = grid(window, 401 if landscape.n == 1 else 61)
    cost = np.nan_to_num(landscape.sign * landscape.objective(points), nan=np.inf).reshape(shape)
    sets = [(row <= 0).reshape(shape) for row in landscape.residuals(points)]
    if landscape.model.inequalities.size:
        sets.append((landscape.excess(points) <= 0).reshape(shape))
        cost[~sets[-1]] = np.inf
    rim = ~ndimage.binary_erosion(np.ones(shape, dtype=bool))
    lowest = (cost == ndimage.minimum_filter(cost, 5)) & (cost < ndimage.maximum_filter(cost, 3))
    patches, _ = ndimage.label(lowest & np.isfinite(cost), np.ones((3,) * landscape.n))
    optima = points[:, ((patches > 0) & ~np.isin(patches, patches[rim])).ravel()].T
    distances = np.abs((optima - centre) / reach).max(axis=1)
    features = list(optima[np.argsort(distances)[:_MOST_OPTIMA]])
    for mask in [*sets, *map(np.logical_not, sets)]:
        if mask.any() and not (mask & rim).any():
            inside = points[:, mask.ravel()]
            features += [inside.min(axis=1), inside.max(axis=1)]
    return features
