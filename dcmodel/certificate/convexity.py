"""Whether every critical point of a model is a global minimum."""

from __future__ import annotations

import numpy as np

from dcmodel.decomposition.parts import Decomposition
from dcmodel.linalg.arrays import dense
from dcmodel.linalg.factors import is_positive_definite
from dcmodel.linalg.tolerances import SUM_ERROR
from dcmodel.model.graph import Function
from dcmodel.prox.quadratic import Quadratic

_MOST_VARIABLES_IN_A_PROOF = 2000
_DEPENDENT = 1e-10  # a singular value of the equalities, relative to the largest


def critical_points_are_global(problem: Decomposition) -> bool:
    """Whether the model is convex, at least on the subspace that its equalities leave."""
    if problem.is_convex:
        return True
    model, n = problem.model, problem.n
    convex_constraints = problem.convex_rows.all() and problem.affine_equalities.all()
    if model.choices or not convex_constraints or n > _MOST_VARIABLES_IN_A_PROOF:
        return False
    quadratic = np.zeros(model.graph.size, dtype=bool)
    for node in model.graph.nodes:
        quadratic[node.outputs] = node.kernel.quadratic and not node.arg.level
    nonconvex = (model.weights != 0) & (problem.concave | ~model.curvature.convex)
    if (nonconvex & ~quadratic).any():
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
        normals = vectors[values > _DEPENDENT * values[0]]
        hessian = hessian - normals.T @ (normals @ hessian)
        hessian = hessian - (hessian @ normals.T) @ normals
    return is_positive_definite(hessian + SUM_ERROR * n * np.eye(n))
