"""Working sets, pivoting and the method of multipliers reach what independent solvers reach."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

import dcmodel as dc
from dcmodel.engines.anderson import Anderson
from dcmodel.engines.proximal import working_set
from dcmodel.engines.proximal.pivoting import bordered, invert, pivot
from dcmodel.prox.separable import Separable

RNG = np.random.default_rng(0)
C = RNG.standard_normal((100, 600)) / 10
SIGNAL = RNG.standard_normal(600) * (RNG.random(600) < 0.03)
D = C @ SIGNAL + 0.01 * RNG.standard_normal(100)
SPARSE = sp.random_array((400, 600), density=0.25, rng=1) - sp.random_array(
    (400, 600), density=0.25, rng=2
)
TALL = RNG.standard_normal((800, 70)) @ np.triu(np.ones((70, 70)))


def fit(x):
    return cp.sum_squares(C @ x - D) / 2


def groups(x):
    return cp.sum(cp.norm(cp.reshape(x, (-1, 4), order="C"), axis=1))


def multi_task(x):
    X = cp.reshape(x, (200, 3), order="C")
    loss = cp.sum_squares(C[:, :200] @ X - np.c_[D, -D, D**2])
    return loss + 0.6 * cp.sum(cp.norm(X, axis=1)), []


CONVEX = {
    "lasso": lambda x: (fit(x) + 0.05 * cp.norm1(x), []),
    "nearly square support": lambda x: (fit(x) + 3e-4 * cp.norm1(x), []),
    "shifted": lambda x: (fit(x) + 0.05 * cp.norm1(x - 0.01), []),
    "elastic net": lambda x: (fit(x) + 1e-3 * cp.norm1(x) + 1e-4 * cp.sum_squares(x), []),
    "boxed": lambda x: (fit(x) + 2e-3 * cp.norm1(x), [x >= -0.2, x <= 0.5]),
    "unpenalised": lambda x: (fit(x) + 0.05 * cp.norm1(x[5:]), []),
    "logistic": lambda x: (
        cp.sum(cp.logistic(-np.sign(D)[:, None] * C @ x)) + 0.2 * cp.norm1(x),
        [],
    ),
    "huber": lambda x: (cp.sum(cp.huber(C @ x - D, 0.05)) + 0.05 * cp.norm1(x), []),
    "groups": lambda x: (fit(x) + 0.2 * groups(x), []),
    "sparse groups": lambda x: (fit(x) + 0.1 * groups(x) + 0.03 * cp.norm1(x), []),
    "multi-task": multi_task,
    "sparse data": lambda x: (cp.sum_squares(SPARSE @ (x - SIGNAL)) + 3 * cp.norm1(x), []),
    "column units": lambda x: (
        fit(cp.multiply(np.logspace(-3, 3, 600), x)) + 0.05 * np.logspace(-3, 3, 600) @ cp.abs(x),
        [],
    ),
}


@pytest.fixture
def rounds(monkeypatch):
    """The size of each working set that was solved on."""
    sizes, original = [], working_set.restricted_prox

    def counting(h, kept):
        sizes.append(kept.size)
        return original(h, kept)

    monkeypatch.setattr(working_set, "restricted_prox", counting)
    return sizes


def assert_solved_unaided(problem):
    problem.solve()
    assert problem.status == cp.OPTIMAL
    assert "took over" not in problem.result.message


@pytest.mark.parametrize("name", CONVEX)
def test_working_sets_reach_cvxpys_optimum(name, rounds):
    x = cp.Variable(600)
    cost, constraints = CONVEX[name](x)
    problem = dc.Problem(dc.Minimize(cost), constraints)
    assert_solved_unaided(problem)
    best = cp.Problem(problem.objective, constraints).solve(cp.CLARABEL)
    assert problem.value == pytest.approx(best, rel=1e-6)
    assert rounds


def test_tall_ill_conditioned_least_squares(rounds):
    x, target = cp.Variable(70), np.cos(np.arange(800))
    assert_solved_unaided(dc.Problem(dc.Minimize(cp.sum_squares(TALL @ x - target))))
    assert x.value == pytest.approx(np.linalg.lstsq(TALL, target)[0], abs=1e-6)
    assert rounds


@pytest.mark.parametrize(
    ("penalty", "pull"),
    [
        (lambda x: 0.01 * dc.l1_minus_l2(x), lambda x: 0.01 * x / np.linalg.norm(x)),
        (lambda x: dc.mcp(x, 0.01, 3), lambda x: np.clip(x / 3, -0.01, 0.01)),
        (lambda x: dc.log_penalty(x, 0.005, 0.5), lambda x: 0.01 * x / (0.5 + np.abs(x))),
    ],
)
@pytest.mark.parametrize("start", [None, np.cos(np.arange(600))])
def test_the_model_convexified_at_the_answer_has_no_better_point(penalty, pull, start):
    x = cp.Variable(600, value=start)
    assert_solved_unaided(dc.Problem(dc.Minimize(fit(x) + penalty(x))))
    convexified = fit(x) + 0.01 * cp.norm1(x) - pull(x.value) @ x
    ours = convexified.value
    assert cp.Problem(cp.Minimize(convexified)).solve(cp.CLARABEL) > ours - 1e-7


def test_a_re_solve_starts_warm_and_matches_a_cold_solve(rounds):
    x, weight = cp.Variable(600), cp.Parameter(nonneg=True, value=0.05)
    problem = dc.Problem(dc.Minimize(fit(x) + weight * cp.norm1(x)))
    problem.solve()
    weight.value = 0.045
    warm, warm_iterations = problem.solve(), problem.result.iterations
    x.value = None
    assert warm == pytest.approx(problem.solve(), rel=1e-9)
    assert warm_iterations < problem.result.iterations


def test_basis_pursuit_with_many_sparse_equalities():
    rng = np.random.default_rng(3)
    A = sp.random_array((600, 3000), density=0.02, rng=rng, data_sampler=rng.standard_normal)
    signal = rng.standard_normal(3000) * (rng.random(3000) < 0.01)
    x = cp.Variable(3000)
    assert_solved_unaided(dc.Problem(dc.Minimize(dc.l1_minus_l2(x)), [A @ x == A @ signal]))
    assert x.value == pytest.approx(signal, abs=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_inexact_projections_settle_on_a_vertex(seed):
    rng = np.random.default_rng(seed)
    A, x = rng.standard_normal((40, 160)), cp.Variable(160)
    constraints = [A @ x == A @ rng.uniform(-1, 1, 160) / 160, cp.norm1(x) <= 2]
    loss = cp.sum_squares(C[:40, :160] @ x - 5 * D[:40]) / 2
    assert_solved_unaided(dc.Problem(dc.Minimize(loss - cp.norm2(x)), constraints))
    convexified = loss - x.value / np.linalg.norm(x.value) @ x
    ours = convexified.value
    assert cp.Problem(cp.Minimize(convexified), constraints).solve(cp.CLARABEL) > ours - 1e-6


@pytest.mark.parametrize("power", [0.3, 0.5, 0.7])
@pytest.mark.parametrize("seed", range(3))
def test_concave_flow_stays_feasible_where_slopes_are_infinite(seed, power):
    rng, arcs = np.random.default_rng(seed), np.argwhere(~np.eye(6, dtype=bool))
    incidence = np.eye(6)[arcs[:, 1]].T - np.eye(6)[arcs[:, 0]].T
    demand, flow = np.r_[-15.0, 1, 2, 3, 4, 5], cp.Variable(30, nonneg=True)
    cost = rng.uniform(1, 10, 30) @ flow**power
    assert_solved_unaided(dc.Problem(dc.Minimize(cost), [incidence @ flow == demand]))
    assert incidence @ flow.value == pytest.approx(demand, abs=1e-6)
    assert np.count_nonzero(flow.value > 1e-6) == 5  # a local minimum is a spanning tree


def test_a_nearly_linear_cost_under_many_sparse_equalities():
    rng, x = np.random.default_rng(3), cp.Variable(3000)
    A = sp.random_array((600, 3000), density=0.02, rng=rng, data_sampler=rng.standard_normal)
    signal = rng.standard_normal(3000) * (rng.random(3000) < 0.01)
    cost = cp.sum_squares(x) / 50 + dc.l1_minus_l2(x)
    assert_solved_unaided(dc.Problem(dc.Minimize(cost), [A @ x == A @ signal]))
    assert x.value == pytest.approx(signal, abs=1e-6)


@pytest.mark.parametrize("spread", [0, 5])
def test_a_concave_cost_over_a_polytope_ends_at_a_vertex_that_its_tangent_prefers(spread):
    rng, x = np.random.default_rng(0), cp.Variable(200, bounds=[0, 1])
    A, prices = rng.standard_normal((60, 200)), np.logspace(0, spread, 200)
    b, cost = A @ np.full(200, 0.4), prices @ x - cp.sum_squares(C[:, :200] @ x - 1)
    assert_solved_unaided(dc.Problem(dc.Minimize(cost), [A @ x == b]))
    tangent = prices - 2 * (C[:, :200] @ x.value - 1) @ C[:, :200]
    best = linprog(tangent, A_eq=A, b_eq=b, bounds=(0, 1)).fun
    assert tangent @ x.value == pytest.approx(best, rel=1e-6)


def test_pivoting_solves_a_quadratic_with_kinks_and_bounds():
    rng = np.random.default_rng(4)
    root, linear, kink = (
        rng.standard_normal((120, 90)),
        9 * rng.standard_normal(90),
        rng.normal(0, 0.1, 90),
    )
    H, ones = root.T @ root, np.ones(90)
    part = Separable(kink, -2 * ones, 3 * ones, -0.3 * ones, 0.2 * ones)
    inverse = invert((H + 0.1 * np.eye(90)).astype(np.float32))
    ours = pivot(lambda x: H @ x + linear, inverse, 1.0, part, np.zeros(90), 1e-11)
    x = cp.Variable(90)
    kinks = cp.sum(cp.maximum(-2 * (x - kink), 3 * (x - kink)))
    cost = cp.sum_squares(root @ x) / 2 + linear @ x + kinks
    cp.Problem(cp.Minimize(cost), [x >= -0.3, x <= 0.2]).solve(cp.CLARABEL)
    assert ours == pytest.approx(x.value, abs=1e-5)


def test_a_matrix_large_enough_to_be_split_is_inverted():
    root = np.random.default_rng(0).standard_normal((900, 651))
    H = root.T @ root
    assert np.abs(invert(H) @ H - np.eye(651)).max() < 1e-10


def test_bordering_extends_an_inverse():
    H = TALL.T @ TALL
    whole = bordered(np.linalg.inv(H[:60, :60]), H[:60, 60:], H[60:, 60:])
    assert whole @ H == pytest.approx(np.eye(70), abs=1e-8)


def test_anderson_solves_a_slow_linear_iteration_in_a_few_steps():
    rates, anderson, x = np.array([0.999, 0.9, 0.5]), Anderson(), np.zeros(3)
    for _ in range(6):
        x = anderson.next(x, rates * x + 1)
    assert x == pytest.approx(1 / (1 - rates), rel=1e-6)


def test_a_long_step_does_not_land_where_the_slope_is_infinite(monkeypatch):
    monkeypatch.setattr("dcmodel.solving.convergence._FAIR_TRIAL", np.inf)
    weights, x = np.array([1.0, 30.0, 900.0]), cp.Variable(3, value=np.ones(3))
    assert_solved_unaided(dc.Problem(dc.Minimize(weights @ x - cp.sum(cp.sqrt(x)))))
    assert x.value == pytest.approx(1 / (4 * weights**2), rel=1e-4)


@pytest.mark.parametrize("seed", [0, 2])
def test_an_arbitrary_start_does_not_decide_the_support_under_equalities(seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((40, 160))
    planted = np.r_[rng.standard_normal(12), np.zeros(148)]
    x = cp.Variable(160)
    tail = cp.norm1(x) - cp.sum_largest(cp.abs(x), 12)
    dc.Problem(dc.Minimize(tail), [A @ x == A @ planted]).solve()
    assert x.value == pytest.approx(planted, abs=1e-5)
