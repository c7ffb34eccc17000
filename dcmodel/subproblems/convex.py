"""The prox of any convex part of a model, by a conic solver."""

from __future__ import annotations

import numpy as np

from dcmodel.errors import Failure, ProvedInfeasible, StepFailed
from dcmodel.linalg.arrays import Array, Step, largest
from dcmodel.model.model import Model, Multipliers
from dcmodel.model.sizes import Sizes, variable_sizes
from dcmodel.settings import Settings
from dcmodel.subproblems.domains import Domain, finite_point
from dcmodel.subproblems.expansion import Expander
from dcmodel.subproblems.local import CLOSEST, LocalModel, Terms
from dcmodel.subproblems.proofs import proved_infeasible

_ROUNDS = 3
_SMALLEST = 1e-7  # size of an answer, as a share of the natural one, that is still refined


class ConvexProx:
    """The function `weights` @ z, on the rows that the masks choose (None for no rows)."""

    def __init__(
        self,
        model: Model,
        weights: Array,
        settings: Settings,
        inequalities: Array | None,
        equalities: Array | None,
        linearise_maps: bool = False,
    ) -> None:
        self._model, self._settings = model, settings
        self._expander = Expander(
            model, weights, inequalities, equalities, linearise_maps=linearise_maps
        )
        self._domain = Domain(model, inequalities)

    def solve(
        self, centre: Array, step: Step, linear: Array | None = None, around: Array | None = None
    ) -> tuple[Array, Multipliers]:
        """Minimise the function + linear @ x + sum((x - centre)**2 / (2 * step)).

        Any nonconvex piece is linearised at `around`, which also sets the scaling.
        """
        x = centre if around is None else around
        sizes, trust_radius = variable_sizes(self._model, x), 1.0
        proximal = np.broadcast_to(1 / np.asarray(step, dtype=float), x.shape)
        for _ in range(_ROUNDS):
            point = finite_point(self._model.graph, x)
            local = LocalModel(
                self._expander, point, Sizes(self._model, point, sizes), trust_radius
            )
            slope = proximal * (x - centre) + (0.0 if linear is None else linear)
            try:
                found = local.solve(Terms(proximal, slope), self._settings)
            except ProvedInfeasible:
                if proved_infeasible(self._model, self._settings):
                    raise
                raise StepFailed(Failure.INFEASIBLE_SUBPROBLEM) from None
            x = x + found.move
            sizes = variable_sizes(self._model, x, _SMALLEST)
            if local.expansion.linearised or largest(found.move / sizes) <= CLOSEST:
                break
            # A solver's error is in proportion to the move, so a second, short one removes it.
            trust_radius = CLOSEST
        return self._domain.settle(x).x, found.multipliers
