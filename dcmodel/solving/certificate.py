"""What a point is worth, judged apart from the method that found it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from dcmodel.errors import ProvedInfeasible, StepFailed
from dcmodel.functions.arrays import dense
from dcmodel.functions.graph import Function
from dcmodel.functions.model import Multipliers
from dcmodel.functions.settings import Iterate, Settings
from dcmodel.functions.violation import infeasibility
from dcmodel.prox.factors import is_positive_definite
from dcmodel.prox.quadratic import Quadratic
from dcmodel.solving.kkt import kkt_residual
from dcmodel.solving.model_gap import model_gap
from dcmodel.structure.decomposition import Decomposition

Kind = Literal["global", "d-stationary", "critical"]
_MOST_VARIABLES_IN_A_PROOF = 2000


@dataclass(frozen=True)
class Certificate:
    """How nearly the returned point meets the optimality conditions.

    Attributes:
        stationarity: the error in the first-order conditions, relative to the problem's scale.
        infeasibility: the worst violation of a constraint row, relative to that row's scale.
        kind: "global" (proved the minimum), "d-stationary" (no direction descends), "critical"
            (some subgradient of the concave side balances the convex side), or None (not passed).
    """

    stationarity: float = math.inf
    infeasibility: float = math.inf
    kind: Kind | None = None


def violation_at(problem: Decomposition, iterate: Iterate) -> float:
    model = problem.model
    return infeasibility(model, model.graph.at(iterate.x)) if model.constraints else 0.0


def stationarity_at(
    problem: Decomposition, iterate: Iterate, settings: Settings, exact_prox: bool
) -> tuple[float, Multipliers | None]:
    """By the optimality conditions where they can be read off, else by a fresh convex model."""
    if problem.is_prox_simple:
        residual, multipliers = kkt_residual(problem, iterate, settings.tol)
        if exact_prox or residual <= settings.tol:
            return residual, multipliers
    try:
        return model_gap(problem, iterate.x, settings, iterate)
    except (StepFailed, ProvedInfeasible):
        return math.inf, iterate.multipliers


def critical_points_are_global(problem: Decomposition) -> bool:
    """Whether the model is convex, at least on the subspace that its equalities leave."""
    if problem.is_convex:
        return True
    model, n = problem.model, problem.n
    convex_constraints = problem.convex_rows.all() and problem.affine_equalities.all()
    if not convex_constraints or n > _MOST_VARIABLES_IN_A_PROOF:
        return False
    quadratic = np.zeros(model.graph.size, dtype=bool)
    for node in model.graph.nodes:
        quadratic[node.outputs] = node.kernel.quadratic and not node.arg.level
    bent = (model.weights != 0) & (problem.concave | ~model.curvature.convex)
    if (bent & ~quadratic).any():
        return False
    hessian = dense(Quadratic(Function(model.graph, model.weights * quadratic)).hessian())
    # Each variable is scaled by the terms that act on it, so rounding hides no small one.
    sizes = np.sqrt(np.abs(hessian).max(axis=1))
    sizes[sizes == 0] = sizes.max() or 1.0
    hessian = hessian / sizes / sizes[:, None]
    if problem.equalities:
        normals = dense(problem.equalities.unit_A) / sizes
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        _, values, vectors = np.linalg.svd(normals, full_matrices=False)
        normals = vectors[values > 1e-10 * values[0]]
        hessian = hessian - normals.T @ (normals @ hessian)
        hessian = hessian - (hessian @ normals.T) @ normals
    return is_positive_definite(hessian + 1e-14 * n * np.eye(n))
