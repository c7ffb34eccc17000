"""Every atom of CVXPY is solved for on the convex side and on the concave side."""

import cvxpy as cp
import numpy as np
import pytest
from atom_cases import ATOM_CASES
from generated_judge import check_optimal, verdict
from generated_models import Model
from generated_terms import Term, convex_term

import dcmodel as dc

_LOG_OF_DIAGONAL = np.diag(np.log([1.0, 2.0]))
# CVXPY evaluates these atoms by solving a problem, which is too inexact for the judge.
CLOSED_FORMS = {
    "quantum_rel_entr": lambda x: -cp.von_neumann_entr(x) - cp.trace(_LOG_OF_DIAGONAL @ x),
    "perspective": lambda x: cp.sum_squares(x) / 1.5,
    "suppfunc": lambda x: 0.5 * cp.sum(x) + cp.norm(x),
    "partial_optimize": lambda x: cp.square(cp.pos(cp.norm(x) - 1)),
}


def _model(case, build, side):
    """The atom, with a weight for each output, against a pull towards the case's point."""
    sample = build(case.variable())
    weights = np.linspace(1, 2, sample.size).reshape(sample.shape)
    weights *= 1 if sample.is_convex() == (side == "convex") else -1

    def atom(u):
        return cp.sum(cp.multiply(weights, build(u)))

    pull = convex_term(lambda v: v[0] - case.point, cp.sum_squares, weight=2.0)
    if side == "convex":
        term, sets = convex_term(lambda v: v[0], atom), []
    else:
        term = Term(lambda v: v[0], atom, symmetric=case.symmetric)
        # This keeps x inside every domain, where the subtracted atom is bounded.
        sets = [lambda v: [v[0] >= case.point - 0.15, v[0] <= case.point + 0.15]]
    return Model([case.point], [{"symmetric": case.symmetric}], [term, pull], sets)


@pytest.mark.parametrize("side", ["convex", "concave"])
@pytest.mark.parametrize("case", [case for case in ATOM_CASES if not case.opaque], ids=str)
def test_atom_with_a_rule(case, side):
    assert verdict(_model(case, case.build, side)) == "optimal"


@pytest.mark.parametrize("side", ["convex", "concave"])
@pytest.mark.parametrize("case", [case for case in ATOM_CASES if case.opaque], ids=str)
def test_atom_that_cvxpy_evaluates(case, side):
    twin = _model(case, CLOSED_FORMS[case.name], side)
    x, sign = twin.variables[0], 1 if side == "convex" else -1
    atom = case.build(x)
    fixed = [s == 1.5 for s in atom.variables() if s.name() == "s"]
    cost = sign * atom + 2 * cp.sum_squares(x - case.point)
    twin.problem = dc.Problem(dc.Minimize(cost), twin.problem.constraints + fixed)
    twin.problem.solve()
    assert twin.problem.status == "optimal"
    check_optimal(twin)
