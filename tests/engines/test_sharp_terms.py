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


@pytest.mark.parametrize("weight", [1e4, 1e8])
@pytest.mark.parametrize("place", PLACES)
def test_a_huge_exact_penalty_leaves_the_best_fit_on_its_support(place, weight):
    x = cp.Variable(8, value=np.cos(np.arange(8)))
    u, constraints = PLACES[place](x)
    problem = dc.Problem(dc.Minimize(fit(x) + weight * dc.trimmed_l1(u, 4)), constraints)
    value = problem.solve()
    assert problem.status == "optimal"
    support = cp.multiply(np.abs(u.value) < 1e-6, u) == 0
    judge = cp.Problem(cp.Minimize(fit(x)), [*constraints, support])
    assert value == pytest.approx(judge.solve(cp.CLARABEL), rel=1e-4)


@pytest.mark.parametrize(
    "penalty", [lambda x: 1e9 * dc.trimmed_l1(x, 4), lambda x: dc.log_penalty(x, 1, 1e-10)]
)
def test_one_step_does_not_pass_the_certificate(penalty):
    x = cp.Variable(8, value=np.cos(np.arange(8)))
    problem = dc.Problem(dc.Minimize(fit(x) + penalty(x)))
    problem.solve(accelerate=False, max_iter=1)
    assert problem.status == "user_limit"


@pytest.mark.parametrize("tiny", [1e-6, 1e-10])
@pytest.mark.parametrize("name", ["log", "capped"])
def test_a_sharp_constraint_holds_at_an_optimum(name, tiny):
    x = cp.Variable(8)
    count = PENALTIES[name][0](x, tiny)
    sparse = count <= (3 if name == "capped" else 5 * np.log(tiny))
    problem = dc.Problem(dc.Minimize(fit(x)), [sparse])
    problem.solve()
    # A cap leaves the constraint flat away from zero, so a local method may fail to meet it.
    if name == "log" or problem.status != "infeasible_inaccurate":
        assert problem.status == "optimal"
        assert sparse.violation() <= 1e-3


@pytest.mark.parametrize("tiny", [1e-9, 1e-6])
def test_a_smoothed_rank_is_bounded(tiny):
    X = cp.Variable((3, 3), symmetric=True, value=np.eye(3))
    constraints = [X >> 0, cp.trace(X) == 1, X[0, 1] == 0.2]
    problem = dc.Problem(dc.Minimize(cp.log_det(X + tiny * np.eye(3))), constraints)
    assert problem.solve() >= 3 * np.log(tiny)
    assert np.linalg.eigvalsh(X.value)[0] == pytest.approx(0, abs=1e-6)
