"""Sun and Sun's Algorithm 4: an augmented Lagrangian method for f + h - g with A x = b."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dcmodel.acceleration.automatic import accelerated_iterates
from dcmodel.algorithms.augmented import AugmentedStep, needs_equalities, spectrum
from dcmodel.algorithms.base import Algorithm
from dcmodel.algorithms.steps import Backtracking, relative
from dcmodel.functions.arrays import Array
from dcmodel.functions.settings import Iterate, Settings
from dcmodel.structure.decomposition import Decomposition, Obstacle


@dataclass(frozen=True)
class CompositeALM(Algorithm):
    """The augmented Lagrangian method with a nonsmooth convex term, and g linearised.

    Attributes:
        mu: the proximal step, below 1 / L.
        beta: the relaxation of the proximal centre, at most 1.
        rho: the penalty. By default, 10 / (mu * the smallest positive eigenvalue of A A').
    """

    mu: float | None = None
    beta: float = 1.0
    rho: float | None = None

    name = "composite_alm"
    drawback = "it is meant for a nonsmooth convex side with a closed-form prox"
    guarantee = (
        "An eps-KKT point is reached in O(1 / eps^3) steps with rho of order 1 / eps, if f has an "
        "L-Lipschitz gradient, h is Lipschitz on a compact domain and A x = b meets its interior "
        "(Sun and Sun, Theorem 4)."
    )

    def __post_init__(self) -> None:
        self.require_positive("mu", "beta", "rho")

    def obstacle(self, problem: Decomposition) -> Obstacle | None:
        return problem.not_plain_dc() or needs_equalities(problem)

    def iterates(self, problem: Decomposition, x: Array, settings: Settings) -> Iterator[Iterate]:
        if settings.accelerate and self.automatic and problem.is_prox_simple:
            return accelerated_iterates(problem, x, settings)
        return self._published(problem, x, settings)

    def _published(self, problem: Decomposition, x: Array, settings: Settings) -> Iterator[Iterate]:
        self.expect_below("beta", self.beta, 1)
        self.expect_short_step(problem, self.mu)
        step = AugmentedStep(problem, settings, x)
        bound = Backtracking(problem, x, self.mu and 1 / self.mu)
        smallest = 1.0 if self.rho else spectrum(problem)[0]
        z, multipliers = x, np.zeros(problem.equalities.b.size)
        while True:
            previous, (value, gradient) = x, problem.f.value_and_gradient(x)
            force = gradient - problem.g.gradient(x)
            while True:
                mu = self.mu or 0.99 / bound.lipschitz
                rho = self.rho or 10 / (mu * smallest)
                x, updated = step.take(z - mu * force, mu, multipliers, rho)
                if bound.accepts(previous, value, gradient, x):
                    break
            residual = max(relative(problem, x - z, x), relative(problem, x - previous, x))
            z, multipliers = z + self.beta * (x - z), updated
            yield step.iterate(x, residual, multipliers, {"z": z, "mu": mu, "rho": rho})
