"""A tiny smoothing constant, or a huge penalty weight, must not set the scale of a model."""

import cvxpy as cp
import numpy as np
import pytest
from path_models import A, fit

import dcmodel as dc

# Each penalty, and its slope in |u|.
PENALTIES = {
    "log": (lambda u, d: cp.sum(cp.log(cp.abs(u) + d)), lambda t, d: 1 / (t + d)),
    "capped": (lambda u, d: dc.capped_l1(u, d) / d, lambda t, d: (t < d) / d),
    "ratio": (dc.transformed_l1, lambda t, d: (1 + d) * d / (t + d) ** 2),
}
# The penalty's argument, and the constraints.
PLACES = {
    "prox": lambda x: (x, []),
    "equalities": lambda x: (x, [A[:3] @ x == -1]),
    "inequalities": lambda x: (x, [A[:3] @ x <= -1]),
    "linear map": lambda x: (A[:8] @ x, []),
}


@pytest.mark.parametrize("tiny", [1e-6, 1e-10])
@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("name", PENALTIES)
def test_reweighted_l1_cannot_improve_on_the_answer(name, place, tiny):
    x, (penalty, slope) = cp.Variable(8, value=np.cos(np.arange(8))), PENALTIES[name]
    u, constraints = PLACES[place](x)
    problem = dc.Problem(dc.Minimize(fit(x) + 0.1 * penalty(u, tiny)), constraints)
    problem.solve()
    assert problem.status == "optimal"
    zero = np.abs(u.value) < 1e-6
    reweighted = fit(x) + 0.1 * (slope(np.abs(u.value), tiny) * ~zero) @ cp.abs(u)
    reached = reweighted.value
    judge = cp.Problem(cp.Minimize(reweighted), [*constraints, cp.multiply(zero, u) == 0])
    assert reached == pytest.approx(judge.solve(cp.CLARABEL), rel=1e-5)
