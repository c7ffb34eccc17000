"""The subproblem that both augmented Lagrangian methods solve."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from dcmodel.algorithms.oracles import Oracle, kinked_side
from dcmodel.algorithms.steps import Backtracking
from dcmodel.decomposition.parts import LEAST_SIZE, Decomposition, Obstacle
from dcmodel.kernels.elementwise import Square
from dcmodel.limits import check_dense
from dcmodel.linalg.arrays import Array, dense, norm
from dcmodel.model.forms import Form
from dcmodel.model.graph import Graph, Node
from dcmodel.model.model import Model, Multipliers, Rows
from dcmodel.prox.constrained import ConstrainedProx
from dcmodel.settings import Iterate, Settings
from dcmodel.subproblems.convex import ConvexProx

# A conic solver cannot tell a penalty this much stiffer than the proximal term from an equality.
_RIGID = 1e8
_RANK_CUTOFF = 1e-12
_LEAST_MARGIN = 1e-3  # of descent, as a share of 1 / mu
_PROX_ACCURACY = 1e-13


def needs_equalities(problem: Decomposition) -> Obstacle | None:
    return (
        None if problem.equalities else Obstacle("it needs affine equalities, and there are none")
    )


def smallest_eigenvalue(problem: Decomposition) -> float:
    """The smallest positive eigenvalue of A A'."""
    matrix = problem.equalities.A
    check_dense(min(matrix.shape) ** 2, "The paper's rule for rho")
    wide = matrix if matrix.shape[0] <= matrix.shape[1] else matrix.T
    values = np.linalg.eigvalsh(dense(wide @ wide.T))
    return float(values[values > _RANK_CUTOFF * values[-1]][0])


def descent_margin(bound: Backtracking) -> float:
    """The paper's c1 = (1 / mu - L) / 2, kept positive so that mu = 1 / L gives a finite rho."""
    return max(1 / bound.mu - bound.lipschitz, _LEAST_MARGIN / bound.mu) / 2


class AugmentedStep:
    """Minimises h(x) + y'(Ax - b) + rho/2 |Ax - b|^2 + |x - v|^2 / (2 mu)."""

    def __init__(self, problem: Decomposition, settings: Settings, inside: Array) -> None:
        self._problem, self._settings, self._latest = problem, settings, inside
        self._dual = ConstrainedProx(
            problem.h, problem.equalities.A, problem.equalities.b, settings.deadline
        )
        self._conic: dict[float, ConvexProx] = {}

    def take(self, v: Array, mu: float, y: Array, rho: float) -> tuple[Array, Array]:
        """The minimiser, and the updated multipliers y + rho (Ax - b)."""
        if self._problem.is_prox_simple:
            return self._dual.prox(v, mu, y, softness=1 / rho, accuracy=_PROX_ACCURACY)
        rows = self._problem.equalities
        if rho * mu * rows.lengths.min() ** 2 > _RIGID:
            self._latest = self._exact.prox(v, mu)
            assert self._exact.multipliers is not None
            return self._latest, self._exact.multipliers.equality[rows.rows]
        if rho not in self._conic:
            self._conic = {rho: self._penalised(rho)}
        self._latest = self._conic[rho].solve(v, mu, rows.A.T @ y, around=self._latest)[0]
        return self._latest, y + rho * (rows.A @ self._latest - rows.b)

    @cached_property
    def _exact(self) -> Oracle:
        return kinked_side(self._problem, self._settings, self._latest)

    def _penalised(self, rho: float) -> ConvexProx:
        problem = self._problem
        graph, count = problem.model.graph, problem.equalities.b.size
        misfit = problem.model.equalities.form.take(problem.equalities.rows)
        extended = Graph(graph.n, [*graph.nodes, Node(Square(), misfit, np.zeros(1), graph.size)])
        kinked = problem.model.weights * problem.kinked
        everything = Form.columns(0, extended.size, level=1)
        cost = everything.weighted_sum(np.r_[kinked, np.full(count, rho / 2)])
        model = Model(extended, [cost], [Rows(problem.model.inequalities.form)])
        return ConvexProx(model, model.weights, self._settings, problem.convex_rows, None)

    def iterate(
        self,
        x: Array,
        residual: float,
        y: Array,
        auxiliary: Mapping[str, Any],
        concave_slope: tuple[Array, Array] | None = None,
    ) -> Iterate:
        problem, rows = self._problem, self._problem.equalities
        misfit = norm((rows.A @ x - rows.b) / rows.lengths) / max(
            norm(x), LEAST_SIZE * problem.length
        )
        multipliers = Multipliers(np.zeros(problem.model.inequalities.size), rows.spread(y))
        auxiliary = {**auxiliary, "multipliers": y}
        return Iterate(x, max(residual, misfit), None, multipliers, concave_slope, auxiliary)
