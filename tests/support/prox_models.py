"""From CVXPY expressions to proxes, and CVXPY's own solution of the same problem."""

import cvxpy as cp
import numpy as np

from dcmodel.linalg.arrays import dense
from dcmodel.prox.rules import find_prox
from dcmodel.translation.translator import Translator


class Case:
    """Convex terms and inequalities, on one variable."""

    def __init__(self, variable, terms=0, constraints=()):
        self.variable, self.terms, self.constraints = variable, terms, list(constraints)
        objective = cp.Minimize(terms + 0 * cp.sum(variable))
        self.translation = Translator(objective, self.constraints).translate()
        self.model = model = self.translation.model
        self.n, self.weights = model.n, model.weights.copy()
        self.slot = self.translation.layout.slots[0]
        self.h = find_prox(model.graph, self.weights, model.inequalities.form)

    @property
    def all_taken(self):
        return bool(self.h.taken_rows.all() and (self.h.taken_terms == (self.weights > 0)).all())

    def flat(self):
        """The vector x, as a CVXPY expression."""
        spread = self.slot.real.dot(np.eye(self.n))
        return spread.T @ cp.vec(self.variable, order="C")

    def reference(self, v, step, A=None, b=None, extra=None):
        x = self.flat()
        cost = self.terms + cp.sum_squares(cp.multiply(x - v, 1 / np.sqrt(2 * step)))
        rows = [] if A is None else [dense(A) @ x == b]
        problem = cp.Problem(
            cp.Minimize(cost + (extra(x) if extra else 0)), self.constraints + rows
        )
        problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9)
        assert problem.status == cp.OPTIMAL
        return x.value
