"""Moudafi's prox-linear methods for composite DC problems."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from dcmodel.algorithms.base import Algorithm
from dcmodel.algorithms.checks import require_positive
from dcmodel.algorithms.convex_steps import convex_steps
from dcmodel.decomposition.parts import Decomposition, Obstacle
from dcmodel.errors import DCError
from dcmodel.linalg.arrays import Array
from dcmodel.settings import Iterate, Settings
from dcmodel.subproblems.merit import Merit

# form -> the sign, and the name, of the side that may not have a composite term
_PLAIN_SIDE = {"1.4": (-1.0, "subtracted"), "1.5": (1.0, "added")}


@dataclass(frozen=True)
class ProxLinear(Algorithm):
    """Linearise the smooth maps and the concave side, and take a proximal step on what is left.

    `step` is the paper's lambda; with acceleration it is only the first value. `form` is "1.4"
    for h(c(x)) - g(x), or "1.5" for h(x) - g(c(x)). Left out, both sides may be composite.
    """

    name = "prox_linear"
    guarantee = (
        "With steps that are small enough and bounded away from zero, the objective falls and "
        "every cluster point is critical."
    )
    iterations = 2000
    exact_prox = False

    step: float | None = None
    form: str | None = None

    def __post_init__(self) -> None:
        require_positive(self, "step")
        if self.form is not None and str(self.form) not in _PLAIN_SIDE:
            raise DCError(f"ProxLinear: form must be '1.4', '1.5' or None, not {self.form!r}.")

    def obstacle(self, problem: Decomposition) -> Obstacle | None:
        found = problem.nonconvex_constraint()
        if found or self.form is None:
            return found
        sign, side = _PLAIN_SIDE[str(self.form)]
        return problem.entry_obstacle(
            f"form ({self.form}) needs each {side} term with kinks to be convex",
            problem.composite & (sign * problem.model.weights > 0),
        )

    def iterates(self, problem: Decomposition, x: Array, settings: Settings) -> Iterator[Iterate]:
        model = problem.model
        subtracted = (model.weights < 0) & model.curvature.nested
        for node in model.graph.nodes:
            subtracted[node.outputs] &= node.kernel.convex and not node.arg.rough
        return convex_steps(Merit(model, problem.units, settings, subtracted), x, self.step)
