"""Random points at a model's own scale."""

from __future__ import annotations

import math

import numpy as np

from dcmodel.decomposition.parts import Decomposition
from dcmodel.linalg.arrays import Array

# Bounds this many times further apart than the data's scale say little about where x lies.
_LOOSE = 100.0
# A scattered start: the chances that it takes the best point's size, and ignores loose bounds.
_BEST_SIZE_CHANCE, _LOOSE_CHANCE = 0.5, 0.5
_SIZE_SPREAD = 3  # the greatest factor either way


def scattered(problem: Decomposition, best: Array, rng: np.random.Generator) -> Array:
    """Uniform between bounds, and otherwise normal, at about the scale of the data or of `best`."""
    lower, upper = problem.h.lower, problem.h.upper
    size = problem.extent(best) if rng.random() < _BEST_SIZE_CHANCE else problem.length
    sizes = size * problem.units * _SIZE_SPREAD ** rng.uniform(-1, 1)
    x = reflected(problem, np.clip(0.0, lower, upper) + sizes * rng.standard_normal(problem.n))
    boxed = upper - lower < (_LOOSE * sizes if rng.random() < _LOOSE_CHANCE else math.inf)
    return np.where(boxed, lower + (upper - lower) * rng.random(problem.n), x)


def reflected(problem: Decomposition, x: Array) -> Array:
    """x mirrored into the bounds. Clipping would put many starts on the same faces."""
    lower, upper = problem.h.lower, problem.h.upper
    return np.clip(2 * np.clip(x, lower, upper) - x, lower, upper)
