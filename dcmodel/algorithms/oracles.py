"""The prox of any convex part of a model, by the cheapest route that is exact."""

from __future__ import annotations

import contextlib
import itertools
from functools import cached_property

import numpy as np

from dcmodel.algorithms.steps import inner_curvature, natural_step
from dcmodel.decomposition.parts import Decomposition
from dcmodel.engines.proximal.descent import descend
from dcmodel.engines.proximal.forward_backward import ForwardBackward
from dcmodel.errors import Failure, StepFailed
from dcmodel.linalg.arrays import Array, Step, norm
from dcmodel.model.graph import Function
from dcmodel.model.model import Multipliers
from dcmodel.prox.quadratic import Quadratic
from dcmodel.settings import Settings
from dcmodel.subproblems.convex import ConvexProx

_INNER_STEPS = 20_000
_INNER_TOLERANCE = 1e-13
_STALLED = 1e-7
_RELINEARISATIONS = 200
_SETTLED = 1e-10  # the relative move that ends relinearising


class Anchored:
    """function(x) + sum((x - centre) ** 2 / (2 * step)), less that sum's value at `near`.

    The centre may be so far away that the sum itself would swamp the function in rounding error.
    """

    def __init__(self, function: Function, centre: Array, step: Step, near: Array) -> None:
        self._function, self._near, self.step = function, near, step
        self._pull = (near - centre) / step
        self.work, self.is_quadratic = function.work, function.is_quadratic

    def _rise(self, x: Array) -> float:
        return float((x - self._near) @ (self._pull + (x - self._near) / (2 * self.step)))

    def __call__(self, x: Array) -> float:
        return self._function(x) + self._rise(x)

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        value, gradient = self._function.value_and_gradient(x)
        return value + self._rise(x), gradient + self._pull + (x - self._near) / self.step

    def hessian_product(self, x: Array, directions: Array) -> Array:
        return self._function.hessian_product(x, directions) + (directions.T / self.step).T


class Oracle:
    """The prox of weights @ z, on the model's convex constraints if `constrained`.

    `multipliers` are those of the equalities in the latest prox. `inside` is a point where the
    function is finite.
    """

    def __init__(
        self,
        problem: Decomposition,
        weights: Array,
        settings: Settings,
        inside: Array,
        constrained: bool,
    ) -> None:
        self._problem, self._weights, self._settings = problem, weights, settings
        self._constrained, self._latest = constrained, inside
        self._equalities = problem.equalities if constrained and problem.equalities else None
        self.multipliers: Multipliers | None = None
        self._inner_step: float | None = None
        model, curved = problem.model, weights != 0
        curved[: problem.n] = False
        rough = curved & model.curvature.rough
        convex = (weights > 0) & model.curvature.convex

        # Smooth terms join the closed form if all of them can; otherwise they are descended on.
        self._h = problem.prox_of(weights * (curved & convex), constrained)
        if not self._covers(curved):
            self._h = problem.prox_of(weights * (rough & convex), constrained)
        self._smooth = Function(model.graph, weights * ~self._h.taken_terms)
        self._is_convex = not (curved & ~convex).any()
        if not self._covers(rough):
            self._route = self._by_conic_solver
        elif not self._smooth.graph.nodes:
            self._route = self._in_closed_form
        elif self._smooth.is_quadratic and not self._h and not self._equalities:
            self._route = Quadratic(self._smooth).prox
        else:
            self._route = self._by_descent

    def _covers(self, entries: Array) -> bool:
        problem, h = self._problem, self._h
        if self._constrained:
            rows = problem.convex_rows & ~problem.implied_rows
        else:
            rows = self._own_domains & ~problem.model.inequalities.barrier
        return not (entries & ~h.taken_terms).any() and not (rows & ~h.taken_rows).any()

    @cached_property
    def _own_domains(self) -> Array:
        """The domain rows, if the function has an atom with a domain at all."""
        graph = self._problem.model.graph
        needed = graph.needed_by(self._weights != 0)
        bounded = any(
            np.isfinite(node.kernel.domains).any() or node.kernel.barrier
            for node in graph.nodes
            if needed[node.outputs].any()
        )
        return self._problem.model.inequalities.domain & self._problem.convex_rows & bounded

    @cached_property
    def value(self) -> Function:
        """The function itself, without its constraints."""
        return Function(self._problem.model.graph, self._weights)

    def uniform(self, step: Step) -> Step:
        """The nearest step sizes that the prox can take."""
        return self._h.uniform(step) if isinstance(step, np.ndarray) else step

    def prox(self, v: Array, step: Step) -> Array:
        self._latest = self._route(v, step)
        return self._latest

    @cached_property
    def _stepper(self) -> ForwardBackward:
        ones = np.ones(self._problem.n)
        return ForwardBackward(
            self._smooth,
            self._h,
            None,
            self._equalities,
            ones,
            self._problem.length,
            self._settings.deadline,
        )

    def _keep_multipliers(self) -> None:
        if rows := self._equalities:
            equality = rows.spread(self._stepper.multipliers / rows.lengths)
            self.multipliers = Multipliers(
                np.zeros(self._problem.model.inequalities.size), equality
            )

    def _in_closed_form(self, v: Array, step: Step) -> Array:
        shifted = v - step * self._weights[: v.size]
        if not self._equalities:
            return self._h.prox(shifted, step)
        x = self._stepper.prox(shifted, step)
        self._keep_multipliers()
        return x

    def _by_descent(self, v: Array, step: Step) -> Array:
        if not self._own_domains.any():
            return self._descend(v, step)
        # Descent can stall at the edge of a domain, where the slope is infinite. It then starts
        # again from a conic solver's answer, which is less accurate and so the last resort.
        with contextlib.suppress(StepFailed):
            if self._is_stationary(x := self._descend(v, step), step):
                return x
        self._latest, self._inner_step = self._by_conic_solver(v, step), None
        multipliers = self.multipliers
        with contextlib.suppress(StepFailed):
            if self._is_stationary(x := self._descend(v, step), step):
                return x
        self.multipliers, self._inner_step = multipliers, None
        return self._latest

    def _descend(self, v: Array, step: Step) -> Array:
        self._stepper.f = Anchored(self._smooth, v, step, self._latest)
        steps = descend(self._stepper, self._latest, self._inner_step)
        for prox_iterate, residual in itertools.islice(steps, _INNER_STEPS):
            self._settings.deadline.check()
            self._stepper.multipliers, self._inner_step = (
                prox_iterate.multipliers,
                prox_iterate.step,
            )
            if residual <= _INNER_TOLERANCE:
                break
        self._keep_multipliers()
        return prox_iterate.x

    def _is_stationary(self, x: Array, step: Step) -> bool:
        stepper, reach = self._stepper, min(np.min(step), natural_step(self._problem, x))
        forward = x - reach * stepper.f.value_and_gradient(x)[1]
        if not np.isfinite(forward).all():
            return False
        return norm(stepper.prox(forward, reach) - x) <= _STALLED * stepper.size_of(x)

    def _conic_prox(self, linearise_maps: bool) -> ConvexProx:
        problem = self._problem
        rows = problem.convex_rows if self._constrained else self._own_domains
        equalities = problem.affine_equalities if self._constrained else None
        return ConvexProx(
            problem.model, self._weights, self._settings, rows, equalities, linearise_maps
        )

    @cached_property
    def _conic(self) -> ConvexProx:
        return self._conic_prox(linearise_maps=False)

    @cached_property
    def _prox_linear(self) -> ConvexProx:
        return self._conic_prox(linearise_maps=True)

    def _by_conic_solver(self, v: Array, step: Step) -> Array:
        x = self._latest
        if self._is_convex:
            x, self.multipliers = self._conic.solve(v, step, around=x)
            return x
        # A proximal term at the point of linearisation keeps each convex model above the function.
        shorter = 1 / (1 / step + inner_curvature(self._problem, self._weights, x))
        for _ in range(_RELINEARISATIONS):
            self._settings.deadline.check()
            around, centre = x, x + shorter / step * (v - x)
            x, self.multipliers = self._conic.solve(centre, shorter, around=x)
            if norm(x - around) <= _SETTLED * max(norm(x), self._problem.length):
                return x
        raise StepFailed(Failure.UNSETTLED_PROX)

    def linearised_prox(self, v: Array, step: Step, around: Array) -> Array:
        """The prox after the smooth maps inside kinks are linearised at `around`."""
        if self._is_convex and not (self._weights * self._problem.over_smooth_maps).any():
            return self.prox(v, step)
        x, self.multipliers = self._prox_linear.solve(v, step, around=around)
        return x


def sides(problem: Decomposition) -> tuple[Array, Array]:
    """The weights of f + h and of g. A composite term goes to the side that its sign suggests."""
    weights = problem.model.weights
    subtracted = problem.concave | (problem.composite & (weights < 0))
    return weights * ~subtracted, -weights * subtracted


def curvature_of_sides(problem: Decomposition, x: Array, all_maps: bool = False) -> float:
    """A guess at a rho that holds for both sides, in the sense of `inner_curvature`."""
    return max(inner_curvature(problem, side, x, all_maps) for side in sides(problem))


def convex_side(problem: Decomposition, settings: Settings, inside: Array) -> Oracle:
    """The oracle of f + h, with every constraint."""
    return Oracle(problem, sides(problem)[0], settings, inside, True)


def kinked_side(problem: Decomposition, settings: Settings, inside: Array) -> Oracle:
    """The oracle of h, with every constraint."""
    weights = problem.model.weights * problem.kinked
    return Oracle(problem, weights, settings, inside, True)


def concave_side(problem: Decomposition, settings: Settings, inside: Array) -> Oracle:
    """The oracle of g."""
    return Oracle(problem, sides(problem)[1], settings, inside, False)
