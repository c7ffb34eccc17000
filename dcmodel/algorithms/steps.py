"""Constants and step sizes that the methods choose when the user does not."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from dcmodel.errors import StepFailed
from dcmodel.functions.arrays import EPSILON, Array, generic_vector, norm
from dcmodel.functions.graph import Function
from dcmodel.prox.quadratic import Quadratic
from dcmodel.structure.decomposition import Decomposition


def relative(problem: Decomposition, difference: Array, x: Array) -> float:
    """The length of `difference`, relative to x."""
    return norm(difference / problem.units) / (math.sqrt(x.size) * problem.size_of(x))


def natural_step(problem: Decomposition, x: Array) -> float:
    """A step with which the objective's typical slope moves x by about its own size."""
    model = problem.model
    size = max(problem.size_of(x), problem.length)
    for probe in (x + 0.1 * size * problem.units * generic_vector(x.size), x):
        point = model.graph.at(probe)
        force = norm(point.force_sizes(model.weights) * problem.units)
        if math.isfinite(model.value_at(point)) and 0 < force < math.inf:
            return size * math.sqrt(x.size) / force
    return 1.0


def local_curvature(function: Function, x: Array) -> float:
    """The size of the Hessian at x, by a few power steps."""
    return _largest_eigenvalue(lambda v: function.hessian_product(x, v), x.size)


def _largest_eigenvalue(product: Callable[[Array], Array], count: int) -> float:
    direction, size = generic_vector(count)[:, None], 0.0
    for _ in range(15):
        direction = product(direction / np.linalg.norm(direction))
        if not 0 < (size := float(np.linalg.norm(direction))) < math.inf:
            return 0.0
    return size


def smoothness(problem: Decomposition, x: Array) -> float:
    """The Lipschitz constant of f's gradient, or a first guess where there is none."""
    known = problem.f.lipschitz
    guess = known if math.isfinite(known) else local_curvature(problem.f, x)
    return guess or 1 / natural_step(problem, x)


def weak_convexity(problem: Decomposition, x: Array) -> float:
    """An m for which f + m/2 |x|^2 is convex: exact for a quadratic, otherwise a bound or guess."""
    model, bent = problem.model, problem.smooth & ~problem.model.curvature.convex
    if not bent.any():
        return 0.0
    if problem.f.is_quadratic:
        return max(0.0, -Quadratic(problem.f).eigenvalue_range()[0])
    part = Function(model.graph, model.weights * bent)
    return part.lipschitz if math.isfinite(part.lipschitz) else 4 * local_curvature(part, x)


def inner_curvature(problem: Decomposition, weights: Array, x: Array) -> float:
    """A guess at rho, such that weights @ z is within rho/2 |y - x|^2 of its prox-linear model."""
    model = problem.model
    bent = (weights != 0) & ~model.curvature.convex
    if not bent.any():
        return 0.0
    # The worst case has every kink's slope at its largest, and all curvatures of one sign.
    part = Function(model.graph, weights * bent)
    point = part.graph.at(x)
    slopes = {
        index: np.ones_like(point.args[index])
        for index, node in enumerate(part.graph.nodes)
        if not node.kernel.smooth
    }
    sizes = np.abs(point.choosing(slopes).adjoint(np.abs(part.weights)))
    return _largest_eigenvalue(lambda v: point.hessian_product(sizes, v), x.size)


class Backtracking:
    """A Lipschitz constant for f's gradient. If none is known, it doubles when a step breaks it."""

    def __init__(self, problem: Decomposition, x: Array, given: float | None = None) -> None:
        self._problem = problem
        self.lipschitz = smoothness(problem, x) if given is None else given
        barriers = problem.model.inequalities.barrier.any()
        self._adapts = given is None and (math.isinf(problem.f.lipschitz) or barriers)
        self._failures = 0

    def accepts(self, y: Array, value: float, gradient: Array, x: Array) -> bool:
        """Whether f, with this value and gradient at y, lies under its quadratic model at x."""
        if not self._adapts:
            return True
        move = x - y
        model = value + gradient @ move + self.lipschitz * (move @ move) / 2
        inside = math.isfinite(self._problem.g(x))
        if inside and self._problem.f(x) <= model + 100 * EPSILON * abs(value):
            self._failures = 0
            return True
        self.lipschitz, self._failures = 2 * self.lipschitz, self._failures + 1
        if self._failures > 200:
            raise StepFailed("no step size gives descent")
        return False
