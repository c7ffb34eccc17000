"""Sun and Sun's Algorithm 2: inexact gradient descent on the difference of Moreau envelopes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from dcmodel.algorithms.base import Algorithm
from dcmodel.algorithms.checks import expect_below, expect_short_step, require_positive
from dcmodel.algorithms.oracles import concave_side, kinked_side
from dcmodel.algorithms.steps import Backtracking, recentred, relative
from dcmodel.decomposition.parts import Decomposition
from dcmodel.linalg.arrays import Array
from dcmodel.settings import Iterate, Settings

_STEP_SHARE = 0.99  # of 1 / L, which mu must stay below


@dataclass(frozen=True)
class InexactGD(Algorithm):
    """Envelope descent in which f is linearised, so that only h and g need a prox.

    Attributes:
        mu: the smoothing step, below 1 / L.
        beta: the relaxation, between 0 and 2.
    """

    mu: float | None = None
    beta: float = 1.0

    name = "inexact_gd"
    drawback = "its step is fixed below 1 / L, with no extrapolation"
    guarantee = (
        "A potential function falls at every step, and an eps-critical point is reached in "
        "O(1 / eps^2) steps, if f has an L-Lipschitz gradient (Sun and Sun, Theorem 2)."
    )

    def __post_init__(self) -> None:
        require_positive(self, "mu", "beta")

    def iterates(self, problem: Decomposition, x: Array, settings: Settings) -> Iterator[Iterate]:
        h, g = kinked_side(problem, settings, x), concave_side(problem, settings, x)
        expect_below(self, "beta", self.beta, 2)
        bound = Backtracking(problem, x, self.mu, share=_STEP_SHARE)
        expect_short_step(self, mu := bound.mu, bound.lipschitz)
        z = x
        while True:
            previous, (value, gradient) = x, problem.f.value_and_gradient(x)
            while True:
                z, mu = recentred(z, previous, bound.mu / mu), bound.mu
                x = h.prox(z - mu * gradient, mu)
                if bound.accepts(previous, value, gradient, x):
                    break
            lower = g.prox(z, mu)
            slope, z = (z - lower) / mu, z + self.beta * (x - lower)
            residual = max(relative(problem, x - lower, x), relative(problem, x - previous, x))
            auxiliary = {"z": z, "concave_prox": lower, "mu": mu}
            yield Iterate(x, residual, None, h.multipliers, (lower, slope), auxiliary)
