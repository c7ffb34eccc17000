"""Yao, Lin and Yang's Algorithm 2: the prox-linear approximate gradient method."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from dcmodel.algorithms.base import Algorithm
from dcmodel.algorithms.checks import expect_below, require_positive, require_positive_or_paper
from dcmodel.algorithms.oracles import concave_side, convex_side, curvature_of_sides
from dcmodel.algorithms.steps import natural_step, relative
from dcmodel.decomposition.parts import Decomposition, Obstacle
from dcmodel.linalg.arrays import EPSILON, Array
from dcmodel.settings import Iterate, Settings

_STEP_SHARE = 0.5  # of 1 / rho, which mu must stay below
_LEAST_CONVEXITY = 0.01  # times 1 / mu; keeps c positive for a mu outside its range


@dataclass(frozen=True)
class PAGM(Algorithm):
    """Envelope descent with one prox-linear step on each side in place of its exact prox.

    Attributes:
        mu: the smoothing step, below 1 / rho. The theorem also needs it below 1, which the default
            is only with gamma="paper".
        t: the prox-linear step, at most 1 / (1 / mu + rho).
        gamma: the gradient step on the envelope, or "paper" for that of Theorem 5.8. The default,
            mu (1 - mu rho), is much longer, and is what exact proxes would allow.
        rho: how far either side can lie from its prox-linear model: rho/2 |x - y|^2.
    """

    mu: float | None = None
    t: float | None = None
    gamma: float | Literal["paper"] | None = None
    rho: float | None = None

    name = "pagm"
    drawback = "it takes two short prox-linear steps where one long one would do"
    iterations = 5000
    exact_prox = False
    guarantee = (
        "A nearly eps-critical point is reached in O(1 / eps^2) steps, if each side is a convex "
        "Lipschitz function of a smooth map and gamma is at most the paper's, which the default "
        "is not (Yao, Lin and Yang, Theorem 5.8)."
    )

    def __post_init__(self) -> None:
        require_positive(self, "mu", "t", "rho")
        require_positive_or_paper(self, "gamma")

    def obstacle(self, problem: Decomposition) -> Obstacle | None:
        return problem.nonconvex_constraint()

    def iterates(self, problem: Decomposition, x: Array, settings: Settings) -> Iterator[Iterate]:
        mu, t, gamma = self._parameters(problem, x)
        convex, concave = convex_side(problem, settings, x), concave_side(problem, settings, x)
        lower = z = x
        while True:
            previous = x
            x = convex.linearised_prox(x - t / mu * (x - z), t, around=x)
            lower = concave.linearised_prox(lower - t / mu * (lower - z), t, around=lower)
            z = z - gamma / mu * (lower - x)
            residual = max(relative(problem, x - lower, x), relative(problem, x - previous, x))
            auxiliary = {"z": z, "concave_prox": lower, "mu": mu, "t": t, "gamma": gamma}
            yield Iterate(x, residual, None, convex.multipliers, None, auxiliary)

    def _parameters(self, problem: Decomposition, x: Array) -> tuple[float, float, float]:
        rho = self.rho or curvature_of_sides(problem, x, all_maps=True)
        mu = self.mu or min(_STEP_SHARE / rho if rho else math.inf, natural_step(problem, x))
        if self.mu is None and isinstance(self.gamma, str):
            mu = min(mu, 0.5)
        t = self.t or 1 / (1 / mu + rho)
        if self.mu is not None:
            expect_below(self, "mu", mu, 1 / max(rho, 1.0), "1 / rho" if rho >= 1 else "")
        expect_below(self, "t", t, 1 / (1 / mu + rho), "1 / (1 / mu + rho)", closed=True)
        c = max(1 / mu - rho, _LEAST_CONVEXITY / mu)
        contraction = max(1 - (t * c) ** 2, EPSILON)
        proved = min(mu**2 * c / 8, math.sqrt((t * c * mu) ** 3 * c / (48 * contraction)))
        if isinstance(self.gamma, str):
            return mu, t, proved
        if self.gamma:
            expect_below(self, "gamma", self.gamma, proved, closed=True)
        return mu, t, self.gamma or mu**2 * c
