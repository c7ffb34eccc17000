"""The role and tag of every summand and constraint."""

from __future__ import annotations

import numpy as np

from dcmodel.decomposition.parts import Decomposition
from dcmodel.linalg.arrays import Array
from dcmodel.prox.constrained import is_simplex

# From easiest to hardest: a term takes the tag of its hardest entry.
TAGS = ("smooth", "prox", "cvxpy", "composite")
_SMOOTH, _PROX, _CVXPY, _COMPOSITE = range(4)


def summand_labels(problem: Decomposition) -> list[tuple[str, str] | None]:
    """(role, tag) for each summand, or None where nothing of it is left in the objective."""
    model, curvature = problem.model, problem.model.curvature
    rank = np.full(model.graph.size, _SMOOTH)
    rank[curvature.rough] = _CVXPY
    rank[curvature.rough & (problem.simple | problem.concave_prox.taken_terms)] = _PROX
    rank[problem.composite] = _COMPOSITE

    terms = model.terms.tocoo()
    live = (model.weights[terms.col] != 0) & (terms.data != 0)
    rows, cols, values = terms.row[live], terms.col[live], terms.data[live]
    count = terms.shape[0]
    ranks = np.full(count, -1)
    np.maximum.at(ranks, rows, rank[cols])
    curved = cols >= model.n
    adds = np.bincount(rows, curved & (values > 0), count) > 0
    subtracts = np.bincount(rows, curved & (values < 0), count) > 0
    # A smooth term that is neither convex nor concave stays in f, on the convex side.
    in_f = np.bincount(rows, curved & problem.smooth[cols] & ~curvature.convex[cols], count) > 0
    concave = subtracts & ~adds & ~in_f
    return [
        None if ranks[i] < 0 else ("concave" if concave[i] else "convex", TAGS[ranks[i]])
        for i in range(count)
    ]


def constraint_tags(problem: Decomposition) -> list[str]:
    model = problem.model
    inequality = np.full(model.inequalities.size, _SMOOTH)
    inequality[problem.h.taken_rows] = _PROX
    inequality[problem.conic_rows] = _CVXPY
    inequality[problem.nonconvex_rows] = _COMPOSITE
    equality = np.where(problem.affine_equalities, _SMOOTH, _COMPOSITE)
    if affine := problem.equalities:
        simplex: Array = is_simplex(problem.h, affine.unit_A, affine.unit_b)
        equality[affine.rows[simplex]] = _PROX
    ranks = np.full(len(model.constraints), _SMOOTH)
    np.maximum.at(ranks, model.inequalities.owner, inequality)
    np.maximum.at(ranks, model.equalities.owner, equality)
    given = zip(model.constraints, ranks, strict=True)
    return [TAGS[rank] if rows.choice is None else "discrete" for rows, rank in given]
