"""`Problem.envelope` against CVXPY, finite differences and the papers' bounds."""

import cvxpy as cp
import numpy as np
import pytest
from iterates import least_squares, sparse_fit
from transcriptions import LAM, START, A, C, L, N, argmin, b, d, near

import dcmodel as dc

# name: the convex side, the subtracted side and the constraints
SPLITS = {
    "closed forms": (cp.norm1, lambda x: cp.norm2(x) / 2, lambda x: []),
    "smooth and l1": (lambda x: least_squares(x) + cp.norm1(x), cp.norm2, lambda x: []),
    "quadratic g": (cp.norm1, least_squares, lambda x: [cp.norm2(x) <= 1]),
    "equalities": (least_squares, cp.norm_inf, lambda x: [A @ x == b]),
    "conic": (lambda x: cp.norm1(C @ x - d), lambda x: cp.norm1(A @ x), lambda x: [A @ x <= b]),
    "domain": (lambda x: -cp.sum(cp.entr(x)), cp.log_sum_exp, lambda x: []),
}


def build(name):
    convex, concave, constraints = SPLITS[name]
    x = cp.Variable(N)
    return x, dc.Problem(dc.Minimize(convex(x) - concave(x)), constraints(x))


def moreau(function, constraints, z, mu):
    y = cp.Variable(N)
    problem = cp.Problem(cp.Minimize(function(y) + near(y, z, mu)), constraints(y))
    return problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10), y.value


def slope_along(problem, mu, direction, step=1e-4):
    ahead, behind = (problem.envelope(mu, at=START + s * direction).value for s in (step, -step))
    return (ahead - behind) / (2 * step)


@pytest.mark.parametrize("mu", [0.3, 2.0])
@pytest.mark.parametrize("name", SPLITS)
def test_value_and_proximal_points_match_cvxpy(name, mu):
    (x, problem), (convex, concave, constraints) = build(name), SPLITS[name]
    found = problem.envelope(mu, at=START)
    upper, v = moreau(convex, constraints, START, mu)
    lower, u = moreau(concave, lambda y: [], START, mu)
    assert found.value == pytest.approx(upper - lower, abs=1e-7)
    np.testing.assert_allclose(found.convex_prox[x], v, atol=5e-5)
    np.testing.assert_allclose(found.concave_prox[x], u, atol=5e-5)


@pytest.mark.parametrize("name", SPLITS)
def test_gradient_matches_finite_differences(name):
    x, problem = build(name)
    gradient = problem.envelope(0.5, at=START).gradient[x]
    for direction in np.random.default_rng(1).standard_normal((2, N)):
        assert gradient @ direction == pytest.approx(slope_along(problem, 0.5, direction), abs=1e-4)


@pytest.mark.parametrize("mu", [0.01, 1.0, 100.0])
@pytest.mark.parametrize("name", SPLITS)
def test_envelope_lies_between_the_objective_at_its_two_proximal_points(name, mu):
    """Themelis, Hermans and Patrinos, Lemma 4, which sharpens Sun and Sun's Lemma 1."""
    x, problem = build(name)

    def objective(point):
        x.value = point
        feasible = all(np.max(c.violation()) <= 1e-7 for c in problem.constraints)
        return np.nan_to_num(problem.objective.value, nan=np.inf) if feasible else np.inf

    for z in np.random.default_rng(2).standard_normal((3, N)):
        found = problem.envelope(mu, at=z)
        v, u = found.convex_prox[x], found.concave_prox[x]
        margin = np.sum((u - v) ** 2) / (2 * mu) - 1e-7 * max(1, abs(found.value))
        assert objective(v) + margin <= found.value <= objective(u) - margin


@pytest.mark.parametrize("sign", [1, -1])
def test_weakly_convex_and_composite_sides(sign):
    x = cp.Variable(N)
    cost = cp.sum(cp.nlp.sin(x)) + sign * cp.norm1(cp.nlp.sin(C @ x) - d) - LAM * cp.norm2(x)
    problem, mu = dc.Problem(dc.Minimize(cost)), 0.2 / L
    found = problem.envelope(mu, at=START)
    slope = slope_along(problem, mu, np.ones(N))
    assert found.gradient[x].sum() == pytest.approx(slope, abs=1e-4)
    x.value = found.convex_prox[x]
    lower, x.value = cost.value, found.concave_prox[x]
    assert lower <= found.value <= cost.value


def test_a_critical_point_gives_a_stationary_point_of_equal_value():
    x = cp.Variable(N, value=START)
    problem = dc.Problem(dc.Minimize(sparse_fit(x)))
    value = problem.solve(tol=1e-10)
    found = problem.envelope(3.0, at=x.value * (1 + 3.0 * LAM / np.linalg.norm(x.value)))
    assert found.value == pytest.approx(value)
    np.testing.assert_allclose(found.gradient[x], 0, atol=1e-8)


def test_maximising_negates_the_value_and_the_gradient():
    x = cp.Variable(N, value=START)
    down = dc.Problem(dc.Minimize(sparse_fit(x) + 7)).envelope(0.5)
    up = dc.Problem(dc.Maximize(-sparse_fit(x) - 7)).envelope(0.5)
    assert up.value == pytest.approx(-down.value)
    np.testing.assert_allclose(up.gradient[x], -down.gradient[x])
    np.testing.assert_array_equal(x.value, START)


def test_several_variables_keep_their_shapes():
    x, Y = cp.Variable(N, value=START), cp.Variable((2, 3))
    problem = dc.Problem(dc.Minimize(least_squares(x) - cp.sum_squares(Y)))
    at = np.arange(6.0).reshape(2, 3)
    found = problem.envelope(0.5, at={Y: at})
    np.testing.assert_allclose(found.concave_prox[Y], at / 2)
    expected = argmin(lambda y: least_squares(y) + near(y, START, 0.5))
    np.testing.assert_allclose(found.convex_prox[x], expected, atol=1e-8)
    assert Y.value is None
    with pytest.raises(dc.DCError, match="several variables"):
        problem.envelope(0.5, at=START)


@pytest.mark.parametrize(
    ("constraints", "mu", "at", "message"),
    [
        (lambda x: [], 0, START, "mu must be a positive number"),
        (lambda x: [], np.nan, START, "mu must be a positive number"),
        (lambda x: [], 1, None, "needs a finite value for"),
        (lambda x: [x >= 1, x <= 0], 1, START, "no common point"),
        (lambda x: [cp.norm2(x) >= 1], 1, START, "convex constraints"),
    ],
)
def test_refusals(constraints, mu, at, message):
    x = cp.Variable(N)
    with pytest.raises(dc.DCError, match=message):
        dc.Problem(dc.Minimize(sparse_fit(x)), constraints(x)).envelope(mu, at)


def test_a_step_too_long_for_a_nonconvex_term_warns():
    problem = dc.Problem(dc.Minimize(cp.sum(cp.nlp.sin(cp.Variable(N)))))
    with pytest.warns(UserWarning, match="mu < 1"):
        problem.envelope(2.0, at=START)
