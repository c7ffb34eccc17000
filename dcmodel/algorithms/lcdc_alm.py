"""Sun and Sun's Algorithm 3: an augmented Lagrangian method for f - g with A x = b."""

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
    warn,
)
from dcmodel.algorithms.oracles import concave_side
from dcmodel.algorithms.steps import Backtracking, recentred, relative
from dcmodel.decomposition.parts import Decomposition, Obstacle
from dcmodel.linalg.arrays import Array
from dcmodel.settings import Iterate, Settings

_STEP_SHARE = 0.5  # of 1 / L, which mu must stay below
_RHO_HEADROOM = 10  # times the theorem's bound
_LEAST_MARGIN = 1e-3  # keeps the paper's c2 positive for a beta outside its range


@dataclass(frozen=True)
class LCDCALM(Algorithm):
    """The augmented Lagrangian method for linearly constrained DC programs.

    Attributes:
        mu: the smoothing step, below 1 / L.
        beta: the relaxation, between 0 and 2.
        rho: the penalty, or "paper" for the rule of the paper's section 6.3, which the published
            iteration also follows by default.
    """

    mu: float | None = None
    beta: float = 1.0
    rho: float | Literal["paper"] | None = None

    name = "lcdc_alm"
    guarantee = (
        "An eps-KKT point is reached in O(1 / eps^2) steps, if f has an L-Lipschitz gradient, rho "
        "is large enough, and f(x) - g(y) + |x - y|^2 / (2 mu) + rho/2 |A x - b|^2 is bounded "
        "below (Sun and Sun, Theorem 3)."
    )

    def __post_init__(self) -> None:
        require_positive(self, "mu", "beta")
        require_positive_or_paper(self, "rho")

    def obstacle(self, problem: Decomposition) -> Obstacle | None:
        reason = "it needs a smooth convex side and no inequalities (composite_alm does not)"
        return (
            problem.not_plain_dc()
            or problem.entry_obstacle(reason, problem.kinked)
            or problem.row_obstacle(reason, ~problem.implied_rows)
            or needs_equalities(problem)
        )

    def iterates(self, problem: Decomposition, x: Array, settings: Settings) -> Iterator[Iterate]:
        expect_below(self, "beta", self.beta, 2)
        g, step = concave_side(problem, settings, x), AugmentedStep(problem, settings, x)
        bound = Backtracking(problem, x, self.mu, share=_STEP_SHARE)
        expect_short_step(self, mu := bound.mu, bound.lipschitz)
        smallest = smallest_eigenvalue(problem)
        given = None if isinstance(self.rho, str) else self.rho
        if given is not None and given <= (least := self._least_rho(bound, smallest, reach=2)):
            warn(self, f"rho = {given:.6g} is outside the range rho > {least:.6g}")
        z, multipliers = x, np.zeros(problem.equalities.b.size)
        while True:
            previous, (value, gradient) = x, problem.f.value_and_gradient(x)
            while True:
                z, mu = recentred(z, previous, bound.mu / mu), bound.mu
                rho = given or _RHO_HEADROOM * self._least_rho(bound, smallest, reach=1)
                x, updated = step.take(z - mu * gradient, mu, multipliers, rho)
                if bound.accepts(previous, value, gradient, x):
                    break
            lower, multipliers = g.prox(z, mu), updated
            slope, z = (z - lower) / mu, z + self.beta * (x - lower)
            residual = max(relative(problem, x - lower, x), relative(problem, x - previous, x))
            auxiliary = {"z": z, "concave_prox": lower, "mu": mu, "rho": rho}
            yield step.iterate(x, residual, multipliers, auxiliary, (lower, slope))

    def _least_rho(self, bound: Backtracking, smallest: float, reach: float) -> float:
        """The bound on rho in (44), with nu = min(c1, reach * c2).

        The paper's experiments have reach = 1, and reach = 2 gives the lowest bound.
        """
        mu, c1 = bound.mu, descent_margin(bound)
        c2 = max(1 / self.beta - 0.5, _LEAST_MARGIN) / mu
        c3, c4 = 3 / (mu**2 * smallest), 3 * bound.lipschitz**2 / smallest
        nu = min(c1, reach * c2)
        return max(c3 / (c1 - nu / 2), 2 * c3 / nu, 2 * c4 / nu)
