"""Themelis, Hermans and Patrinos's Algorithm 2: a convex function less two others."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dcmodel.algorithms.base import Algorithm
from dcmodel.algorithms.checks import expect_below, require_positive, warn
from dcmodel.algorithms.oracles import Oracle, convex_side
from dcmodel.algorithms.steps import envelope_step, relative
from dcmodel.decomposition.parts import Decomposition, Obstacle
from dcmodel.errors import DCError
from dcmodel.linalg.arrays import Array, norm
from dcmodel.settings import Iterate, Settings

# A default relaxation is this multiple of its room, where the theorem allows any below 2.
_RELAXATION = 1.8
_LEAST_ROOM = 0.05  # keeps it positive for a step outside its range


@dataclass(frozen=True)
class ThreeProx(Algorithm):
    """Three proxes that can run side by side: the convex side's, and one for each part of g.

    The first concave term is the paper's h, and the rest of them its f.

    The ranges below compare a step with 1, so they depend on the unit of cost. If neither step is
    given, both are multiplied by a step that suits the problem, which is the same as changing that
    unit, and so keeps the guarantee.

    Attributes:
        gamma: the convex side's step, below 1; by default 1/2.
        delta: the second concave part's step, above 1; by default 2.
        lam: the relaxation of s, below 2 (1 - gamma).
        mu: the relaxation of t, below 2 (1 - 1 / delta).
    """

    gamma: float | None = None
    delta: float | None = None
    lam: float | None = None
    mu: float | None = None

    name = "three_prox"
    drawback = "it needs three proxes where two would do"
    guarantee = (
        "The residual vanishes and every accumulation point is critical, if all three parts are "
        "convex and the objective is bounded below (Themelis, Hermans and Patrinos, Theorem 11)."
    )

    def __post_init__(self) -> None:
        require_positive(self, "gamma", "delta", "lam", "mu")
        gamma, delta = self._steps
        if delta <= gamma:
            raise DCError("ThreeProx: delta must exceed gamma, or one step size is not positive.")

    @property
    def _steps(self) -> tuple[float, float]:
        gamma = self.gamma or min(self.delta or 1, 1) / 2
        return gamma, self.delta or 2 * max(gamma, 1)

    def obstacle(self, problem: Decomposition) -> Obstacle | None:
        return problem.not_plain_dc() or problem.entry_obstacle(
            "it needs a convex first term", problem.smooth & ~problem.model.curvature.convex
        )

    def iterates(self, problem: Decomposition, x: Array, settings: Settings) -> Iterator[Iterate]:
        gamma, delta = self._steps
        lam = self.lam or _RELAXATION * max(1 - gamma, _LEAST_ROOM)
        mu = self.mu or _RELAXATION * max(1 - 1 / delta, _LEAST_ROOM)
        expect_below(self, "gamma", gamma, 1)
        if delta <= 1:
            warn(self, f"delta = {delta:.6g} is outside the range delta > 1")
        if self.lam:
            expect_below(self, "lam", lam, 2 * (1 - gamma), "2 (1 - gamma)")
        if self.mu:
            expect_below(self, "mu", mu, 2 * (1 - 1 / delta), "2 (1 - 1 / delta)")
        if self.gamma is None and self.delta is None:
            unit = envelope_step(problem, x)
            gamma, delta = gamma * unit, delta * unit
        convex = convex_side(problem, settings, x)
        first, second = (Oracle(problem, w, settings, x, False) for w in _two_parts(problem))
        step, s, t = gamma * delta / (delta - gamma), x, x
        while True:
            mixed = (delta * s - gamma * t) / (delta - gamma)
            u, v, z = first.prox(mixed, step), convex.prox(s, gamma), second.prox(t, delta)
            farther = u if norm(u - v) > norm(z - v) else z
            slope = (mixed - u) / step + (t - z) / delta
            auxiliary = {"s": s, "t": t, "u": u, "z": z, "gamma": gamma, "delta": delta}
            residual = relative(problem, farther - v, v)
            yield Iterate(v, residual, None, convex.multipliers, (farther, slope), auxiliary)
            s, t = s + lam * (v - u), t + mu * (u - z)


def _two_parts(problem: Decomposition) -> tuple[Array, Array]:
    weights, first = -problem.model.weights * problem.concave, np.zeros_like(problem.concave)
    if (summand := problem.first_summand(problem.concave)) is not None:
        first = problem.model.terms[[summand]].toarray()[0] != 0
    return weights * first, weights * ~first
