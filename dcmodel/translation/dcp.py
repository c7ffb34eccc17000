"""Expressions that CVXPY's convexity rules can be asked about."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
from cvxpy.atoms.quad_form import QuadForm
from scipy.sparse.linalg import ArpackError

from dcmodel.linalg.arrays import dense
from dcmodel.translation.tree import Expression, post_order

_RANK_CUTOFF = 1e-14


def sums_of_squares(form: Expression) -> list[Expression]:
    """A quadratic form's positive and negative parts, each convex, or None if it has none."""
    u, matrix = form.args
    values, vectors = np.linalg.eigh(dense(matrix.value + matrix.value.conj().T) / 2)
    sides = []
    for sizes in (values, -values):
        kept = sizes > _RANK_CUTOFF * np.abs(values).max()
        root = (vectors[:, kept] * np.sqrt(sizes[kept])).conj().T
        sides.append(cp.sum_squares(root @ u) if kept.any() else None)
    return sides


def for_dcp_rules(root: Expression) -> Expression:
    """The same, with other atoms for those that the rules get wrong or give up on."""
    known: dict[int, Expression] = {}
    for e in post_order([root], lambda e: e.args):
        args = [known[id(arg)] for arg in e.args]
        same = all(new is old for new, old in zip(args, e.args, strict=True))
        known[id(e)] = _replaced(e if same else e.copy(args))
    return known[id(root)]


def _replaced(e: Expression) -> Expression:
    if isinstance(e, cp.one_minus_pos):  # it is declared nonnegative, whatever its argument
        return 1 - e.args[0]
    if not isinstance(e, QuadForm):
        return e
    try:
        e.is_atom_convex(), e.is_atom_concave()
    except ArpackError:
        convex, subtracted = (0 if side is None else side for side in sums_of_squares(e))
        return cp.reshape(convex - subtracted, e.shape, order="C")
    return e
