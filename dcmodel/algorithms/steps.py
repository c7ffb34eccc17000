"""Constants and step sizes that the methods choose when the user does not."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from dcmodel.decomposition.parts import Decomposition
from dcmodel.errors import Failure, StepFailed
from dcmodel.linalg.arrays import EPSILON, Array, generic_vector, norm
from dcmodel.model.graph import Function
from dcmodel.prox.quadratic import Quadratic

_MOST_DOUBLINGS = _MOST_HALVINGS = 200
_NUDGE = 0.1  # to a typical point, as a share of the size of x
_POWER_ITERATIONS = 15
_LONGEST_ENVELOPE_STEP = 10  # times 1 / L
_CURVATURE_HEADROOM = 4  # a guess at the greatest curvature, as a multiple of the local one
_NOISE = 100 * EPSILON  # the relative rounding error of values and slopes
_OVERESTIMATE = 4  # a constant this many times the curvature along a step is halved


def relative(problem: Decomposition, difference: Array, x: Array) -> float:
    """The length of `difference`, relative to x."""
    return norm(difference / problem.units) / (math.sqrt(x.size) * problem.size_of(x))


def recentred(z: Array, x: Array, ratio: float) -> Array:
    """z after mu is multiplied by `ratio`: z - x is mu times a subgradient, and follows it."""
    return z if ratio == 1 else x + ratio * (z - x)


def typical_point(problem: Decomposition, x: Array) -> Array:
    """A point of natural size near x, off its kinks if the domains allow."""
    size = problem.extent(x)
    nudged = x + _NUDGE * size * problem.units * generic_vector(x.size)
    probes = (nudged, x * size / problem.size_of(x))
    return next((probe for probe in probes if math.isfinite(problem.model.value(probe))), x)


def natural_step(problem: Decomposition, x: Array) -> float:
    """A step with which the objective's typical slope moves x by about its own size."""
    model, size = problem.model, problem.extent(x)
    point = model.graph.at(typical_point(problem, x))
    gradient = norm(point.gradient_sizes(model.weights) * problem.units)
    return size * math.sqrt(x.size) / gradient if 0 < gradient < math.inf else 1.0


def local_curvature(function: Function, x: Array) -> float:
    """The size of the Hessian at x, by a few power steps."""
    return _largest_eigenvalue(lambda v: function.hessian_product(x, v), x.size)


def _largest_eigenvalue(product: Callable[[Array], Array], count: int) -> float:
    direction, size = generic_vector(count)[:, None], 0.0
    for _ in range(_POWER_ITERATIONS):
        direction = product(direction / np.linalg.norm(direction))
        if not 0 < (size := float(np.linalg.norm(direction))) < math.inf:
            return 0.0
    return size


def known_lipschitz(function: Function) -> float:
    """A Lipschitz constant of the gradient: the least for a quadratic, infinite if unknown."""
    if function.is_quadratic and len(function.graph.nodes) > 1:
        return max(map(abs, Quadratic(function).eigenvalue_range()))
    return function.lipschitz


def smoothness(problem: Decomposition, x: Array) -> float:
    """The Lipschitz constant of f's gradient, or a first guess where there is none."""
    known = known_lipschitz(problem.f)
    guess = known if math.isfinite(known) else local_curvature(problem.f, x)
    return guess or 1 / natural_step(problem, x)


def envelope_step(problem: Decomposition, x: Array) -> float:
    """A step for an exact prox of the convex side: long, but not so long that f hides g."""
    step = natural_step(problem, x)
    if not problem.f.graph.nodes:
        return step
    return min(step, _LONGEST_ENVELOPE_STEP / smoothness(problem, typical_point(problem, x)))


def weak_convexity(problem: Decomposition, x: Array) -> float:
    """An m for which f + m/2 |x|^2 is convex: exact for a quadratic, otherwise a bound or guess."""
    model, nonconvex = problem.model, problem.smooth & ~problem.model.curvature.convex
    if not nonconvex.any():
        return 0.0
    if problem.f.is_quadratic:
        return max(0.0, -Quadratic(problem.f).eigenvalue_range()[0])
    part = Function(model.graph, model.weights * nonconvex)
    return (
        part.lipschitz
        if math.isfinite(part.lipschitz)
        else _CURVATURE_HEADROOM * local_curvature(part, x)
    )


def inner_curvature(
    problem: Decomposition, weights: Array, x: Array, all_maps: bool = False
) -> float:
    """A guess at rho, such that weights @ z is within rho/2 |y - x|^2 of its prox-linear model.

    With `all_maps`, that model linearises the smooth maps inside convex terms with kinks too.
    """
    model = problem.model
    nonconvex = (weights != 0) & (~model.curvature.convex | (all_maps & problem.over_smooth_maps))
    if not nonconvex.any():
        return 0.0
    # The worst case has every kink's slope at its largest, and all curvatures of one sign.
    part = Function(model.graph, weights * nonconvex)
    point = part.graph.at(x)
    slopes = {
        index: np.ones_like(point.args[index])
        for index, node in enumerate(part.graph.nodes)
        if not node.kernel.smooth
    }
    sizes = np.abs(point.choosing(slopes).adjoint(np.abs(part.weights)))
    return _largest_eigenvalue(lambda v: point.hessian_product(sizes, v), x.size)


class Backtracking:
    """A Lipschitz constant for f's gradient, and the step `mu`, which is `share` of its inverse.

    If neither is given or known, the constant doubles when a step breaks it. It also halves when
    a step shows it to be far too large, but only so many times, so that it settles.
    """

    def __init__(
        self, problem: Decomposition, x: Array, mu: float | None, share: float = 1.0
    ) -> None:
        self._problem, self._given, self._share = problem, mu, share
        if mu is None:
            self.lipschitz = smoothness(problem, x)
        else:
            known = problem.f.lipschitz
            self.lipschitz = known_lipschitz(problem.f) if 0 < known < math.inf else share / mu
        barriers = problem.model.inequalities.barrier.any()
        self._adapts = mu is None and (math.isinf(problem.f.lipschitz) or barriers)
        self._failures = self._halvings = 0

    @property
    def mu(self) -> float:
        return self._given or self._share / self.lipschitz

    def accepts(self, y: Array, value: float, gradient: Array, x: Array) -> bool:
        """Whether the constant holds from y, where f has this value and gradient, to x."""
        if not self._adapts:
            return True
        move, (reached, slope) = x - y, self._problem.f.value_and_gradient(x)
        room, noise = self.lipschitz * (move @ move), _NOISE
        # Values alone would accept a step to the edge of a domain, where the slope is infinite.
        hessian = (slope - gradient) @ move - noise * np.abs(gradient) @ np.abs(move)
        excess = reached - value - gradient @ move
        under = excess <= room / 2 + noise * (abs(value) + np.abs(gradient) @ np.abs(y))
        if under and hessian <= room and math.isfinite(reached + self._problem.g(x)):
            self._failures = 0
            if 0 < _OVERESTIMATE * hessian < room and self._halvings < _MOST_HALVINGS:
                self.lipschitz, self._halvings = self.lipschitz / 2, self._halvings + 1
            return True
        self.lipschitz, self._failures = 2 * self.lipschitz, self._failures + 1
        if self._failures > _MOST_DOUBLINGS:
            raise StepFailed(Failure.NO_DESCENT)
        return False
