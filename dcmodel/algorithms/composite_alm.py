"""Sun and Sun's Algorithm 4: an augmented Lagrangian method for f + h - g with A x = b."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from dcmodel.algorithms.augmented import (
    AugmentedStep,
    descent_margin,
    needs_equalities,
    smallest_eigenvalue,
)
from dcmodel.algorithms.base import Algorithm
from dcmodel.algorithms.checks import (
    expect_below,
    expect_short_step,
    require_positive,
    require_positive_or_paper,
)
from dcmodel.algorithms.oracles import kinked_side
from dcmodel.algorithms.steps import Backtracking, relative
from dcmodel.decomposition.parts import Decomposition, Obstacle
from dcmodel.errors import DCError
from dcmodel.linalg.arrays import Array, norm
from dcmodel.settings import Iterate, Settings

_STEP_SHARE = 0.99  # of 1 / L, which mu must stay below
_DEFAULT_STRENGTH = 10  # rho, times mu and the smallest positive eigenvalue of A A'


@dataclass(frozen=True)
class CompositeALM(Algorithm):
    """The augmented Lagrangian method with a nonsmooth convex term, and g linearised.

    Attributes:
        mu: the proximal step, below 1 / L.
        beta: the relaxation of the proximal centre, at most 1.
        rho: the penalty, or "paper" for the least that Theorem 4 allows. By default,
            10 / (mu * the smallest positive eigenvalue of A A').
        epsilon: for rho="paper", the accuracy that the theorem is to promise; by default `tol`.
        multiplier_bound: for rho="paper", Lambda, a bound on the multipliers' length. By default,
            twice their length after a first step that meets the equalities.
    """

    mu: float | None = None
    beta: float = 1.0
    rho: float | Literal["paper"] | None = None
    epsilon: float | None = None
    multiplier_bound: float | None = None

    name = "composite_alm"
    drawback = "it is meant for a nonsmooth convex side with a closed-form prox"
    guarantee = (
        "An eps-KKT point is reached in O(1 / eps^2) steps with rho of order 1 / eps^2, if f has "
        "an L-Lipschitz gradient, h is Lipschitz on a compact domain and A x = b meets its "
        "interior (Sun and Sun, Theorem 4)."
    )

    def __post_init__(self) -> None:
        require_positive(self, "mu", "beta", "epsilon", "multiplier_bound")
        require_positive_or_paper(self, "rho")
        if self.rho != "paper" and (self.epsilon or self.multiplier_bound):
            raise DCError("CompositeALM: epsilon and multiplier_bound need rho='paper'.")

    def obstacle(self, problem: Decomposition) -> Obstacle | None:
        return problem.not_plain_dc() or needs_equalities(problem)

    def iterates(self, problem: Decomposition, x: Array, settings: Settings) -> Iterator[Iterate]:
        expect_below(self, "beta", self.beta, 1, closed=True)
        step = AugmentedStep(problem, settings, x)
        bound = Backtracking(problem, x, self.mu, share=_STEP_SHARE)
        expect_short_step(self, bound.mu, bound.lipschitz)
        given = (
            self._rho_of_the_theorem(problem, x, settings, bound)
            if isinstance(self.rho, str)
            else self.rho
        )
        smallest = 1.0 if given else smallest_eigenvalue(problem)
        z, multipliers = x, np.zeros(problem.equalities.b.size)
        while True:
            previous, (value, gradient) = x, problem.f.value_and_gradient(x)
            slope = gradient - problem.g.gradient(x)
            while True:
                mu = bound.mu
                rho = given or _DEFAULT_STRENGTH / (mu * smallest)
                x, updated = step.take(z - mu * slope, mu, multipliers, rho)
                if bound.accepts(previous, value, gradient, x):
                    break
            residual = max(relative(problem, x - z, x), relative(problem, x - previous, x))
            z, multipliers = z + self.beta * (x - z), updated
            yield step.iterate(x, residual, multipliers, {"z": z, "mu": mu, "rho": rho})

    def _rho_of_the_theorem(
        self, problem: Decomposition, x: Array, settings: Settings, bound: Backtracking
    ) -> float:
        """The bound (68). The paper's Lambda needs the geometry of h's domain, so is estimated."""
        mu, epsilon, size = bound.mu, self.epsilon or settings.tol, self.multiplier_bound
        if size is None:
            h = kinked_side(problem, settings, x)
            h.prox(x - mu * (problem.f.gradient(x) - problem.g.gradient(x)), mu)
            assert h.multipliers is not None
            size = 2 * norm(h.multipliers.equality)
        gamma = bound.lipschitz + 1 / (mu * self.beta) + 1
        eta = min(descent_margin(bound), 1 / (2 * mu * self.beta))
        return max(2 * size / epsilon, 16 * (size * gamma / epsilon) ** 2 / eta)
