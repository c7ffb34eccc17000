"""Yao, Lin and Yang's Algorithm 2: the prox-linear approximate gradient method."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from dcmodel.algorithms.base import Algorithm
from dcmodel.algorithms.oracles import Oracle
from dcmodel.algorithms.steps import inner_curvature, natural_step, relative
from dcmodel.functions.arrays import Array
from dcmodel.functions.settings import Iterate, Settings
from dcmodel.structure.decomposition import Decomposition, Obstacle


@dataclass(frozen=True)
class PAGM(Algorithm):
    """Envelope descent with one prox-linear step on each side in place of its exact prox.

    Attributes:
        mu: the smoothing step, below 1 / rho.
        t: the prox-linear step, at most 1 / (1 / mu + rho).
        gamma: the gradient step on the envelope.
        rho: how far either side can lie from its prox-linear model: rho/2 |x - y|^2.
    """

    mu: float | None = None
    t: float | None = None
    gamma: float | None = None
    rho: float | None = None

    name = "pagm"
    drawback = "it takes two short prox-linear steps where one long one would do"
    iterations = 5000
    exact_prox = False
    guarantee = (
        "A nearly eps-critical point is reached in O(1 / eps^2) steps, if each side is a convex "
        "Lipschitz function of a smooth map and gamma is small (Yao, Lin and Yang, Theorem 5.8)."
    )

    def __post_init__(self) -> None:
        self.require_positive("mu", "t", "gamma", "rho")

    def obstacle(self, problem: Decomposition) -> Obstacle | None:
        return problem.nonconvex_constraint()

    def iterates(self, problem: Decomposition, x: Array, settings: Settings) -> Iterator[Iterate]:
        weights = problem.model.weights
        subtracted = problem.concave | (problem.composite & (weights < 0))
        sides = weights * ~subtracted, -weights * subtracted
        rho = self.rho or max(inner_curvature(problem, side, x) for side in sides)
        mu = self.mu or (0.5 / rho if rho else natural_step(problem, x))
        t, gamma = self.t or 1 / (1 / mu + rho), self.gamma or mu * max(1 - mu * rho, 0.1)
        if rho:
            self.expect_below("mu", mu, 1 / rho, "1 / rho")
        self.expect_below("t", t, 1 / (1 / mu + rho), "1 / (1 / mu + rho)")
        if self.gamma:
            self.expect_below("gamma", gamma, mu * (1 - mu * rho) / 8, "1 / (4 L_mu)")
        convex = Oracle(problem, sides[0], settings, x, True)
        concave = Oracle(problem, sides[1], settings, x, False)
        lower = z = x
        while True:
            previous = x
            x = convex.linearised_prox(x - t / mu * (x - z), t, around=x)
            lower = concave.linearised_prox(lower - t / mu * (lower - z), t, around=lower)
            z = z - gamma / mu * (lower - x)
            residual = max(relative(problem, x - lower, x), relative(problem, x - previous, x))
            auxiliary = {"z": z, "concave_prox": lower, "mu": mu, "t": t}
            yield Iterate(x, residual, None, convex.multipliers, None, auxiliary)
