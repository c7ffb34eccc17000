"""The penalty convex-concave procedure (Lipp and Boyd), with prox-linear steps."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from dcmodel.algorithms.base import Algorithm
from dcmodel.algorithms.checks import require_positive
from dcmodel.algorithms.convex_steps import convex_steps
from dcmodel.decomposition.parts import Decomposition, Obstacle
from dcmodel.engines.conic.sequential import Schedule
from dcmodel.errors import DCError
from dcmodel.linalg.arrays import Array
from dcmodel.settings import Iterate, Settings
from dcmodel.subproblems.merit import Merit


@dataclass(frozen=True)
class CCP(Algorithm):
    """Prox-linear steps on the objective plus a penalty on each violated nonconvex row.

    `penalty` is the first price of a unit of violation, and it is multiplied by `growth` after
    each step that leaves a row violated. `step` is the proximal step size; with acceleration it
    is only the first value.
    """

    name = "ccp"
    guarantee = (
        "Once the penalty stops rising the penalised objective falls, and every feasible "
        "cluster point is critical. A feasible point may not be found."
    )
    iterations = 2000
    exact_prox = False

    penalty: float | None = None
    growth: float | None = None
    step: float | None = None

    def __post_init__(self) -> None:
        require_positive(self, "penalty", "growth", "step")
        if self.growth is not None and self.growth < 1:
            raise DCError(f"CCP: growth must be at least 1, not {self.growth!r}.")

    def obstacle(self, problem: Decomposition) -> Obstacle | None:
        return None

    def iterates(self, problem: Decomposition, x: Array, settings: Settings) -> Iterator[Iterate]:
        merit = Merit(problem.model, problem.units, settings)
        return convex_steps(merit, x, self.step, self.penalty, self.growth or Schedule.growth)
