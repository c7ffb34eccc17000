"""The DC algorithm of Pham Dinh and Le Thi, as Wen, Chen and Pong state it."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterator
from dataclasses import dataclass

from dcmodel.algorithms.base import Algorithm
from dcmodel.algorithms.checks import warn
from dcmodel.algorithms.oracles import convex_side
from dcmodel.algorithms.steps import natural_step, relative, weak_convexity
from dcmodel.decomposition.parts import Decomposition
from dcmodel.errors import DCError
from dcmodel.linalg.arrays import Array
from dcmodel.settings import Iterate, Settings

# With no proximal term a subproblem can be unbounded, so "none" means this many natural steps.
_VANISHING = 1e8
_PROXIMAL_HEADROOM = 1.1  # times the weight that makes the subproblem convex


@dataclass(frozen=True)
class DCA(Algorithm):
    """Minimise the convex side less a linearisation of g, again and again.

    Attributes:
        proximal: the weight of a term |x - x_k|^2 / 2 added to both sides. By default it is the
            least that makes the convex side convex and keeps each subproblem bounded.
    """

    proximal: float | None = None

    name = "dca"
    drawback = "each step solves a whole convex problem"
    iterations = 2000
    guarantee = (
        "The objective never rises and every accumulation point is critical, if the iterates "
        "are bounded (Pham Dinh and Le Thi, Convex analysis approach to DC programming)."
    )

    def __post_init__(self) -> None:
        weight = self.proximal
        if weight is not None and not (isinstance(weight, numbers.Real) and 0 <= weight < math.inf):
            raise DCError(f"DCA: proximal must be a number that is not negative, not {weight!r}.")

    def iterates(self, problem: Decomposition, x: Array, settings: Settings) -> Iterator[Iterate]:
        convex, needed = convex_side(problem, settings, x), weak_convexity(problem, x)
        weight = _PROXIMAL_HEADROOM * needed if self.proximal is None else self.proximal
        if weight < needed:
            warn(self, f"proximal = {weight:.6g} is outside the range proximal >= {needed:.6g}")
        step = 1 / max(weight, 1 / (_VANISHING * natural_step(problem, x)))
        while True:
            slope = problem.g.gradient(x)
            previous, x = x, convex.prox(x + step * slope, step)
            residual, auxiliary = relative(problem, x - previous, x), {"subgradient": slope}
            yield Iterate(x, residual, None, convex.multipliers, auxiliary=auxiliary)
