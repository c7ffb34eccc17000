"""No false global, infeasible or unbounded, on models that are hard only for their numbers."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
from scipy.optimize import linprog

import dcmodel as dc
from dcmodel.certificate.value_gap import value_gap
from dcmodel.problem import compiled_of

RNG = np.random.default_rng(5)
A, NEED, PRICE = RNG.uniform(0, 1, (6, 9)), RNG.uniform(1, 2, 6), RNG.uniform(1, 3, 9)
CHEAPEST = linprog(PRICE, -A, -NEED, bounds=(0, 10)).fun
YEAR = np.arange(1985.0, 2025.0)
CENTRED = (YEAR - 2005) / 20
TREND = 1 + CENTRED - 3 * CENTRED**2 + 2 * CENTRED**3 + 0.2 * RNG.standard_normal(YEAR.size)
EPOCH = 1.75e9


def solved(objective, constraints=(), **options):
    problem = dc.Problem(objective, list(constraints))
    problem.solve(**options)
    return problem


def assert_global(problem, best):
    assert (problem.status, problem.result.certificate.kind) == ("optimal", "global")
    assert problem.value == pytest.approx(best, rel=1e-5, abs=1e-7)


def _shortfalls(x, price):
    slack = cp.Variable(6, nonneg=True)
    return {
        "weight": (price * cp.sum(cp.pos(NEED - A @ x)), []),
        "inside the atom": (cp.sum(cp.pos(price * (NEED - A @ x))), []),
        "norm": (price * cp.norm2(cp.pos(NEED - A @ x)), []),
        "slack": (price * cp.sum(slack), [A @ x + slack >= NEED]),
    }


@pytest.mark.parametrize("form", ["weight", "inside the atom", "norm", "slack"])
@pytest.mark.parametrize("price", [1e4, 1e7, 1e9])
@pytest.mark.parametrize("unit", [1.0, 1e-4])
def test_an_idle_penalty_excuses_nothing(form, price, unit):
    x = cp.Variable(9, bounds=[0, 10])
    penalty, rows = _shortfalls(x, price)[form]
    problem = solved(cp.Minimize(unit * (PRICE @ x + penalty)), rows)
    assert problem.result.certificate.kind == "global"
    assert problem.value == pytest.approx(unit * CHEAPEST, rel=1e-5)


def test_a_slack_keeps_the_dual_value_of_its_whole_price():
    x, slack = cp.Variable(9, bounds=[0, 10]), cp.Variable(6)
    rows = [A @ x + slack >= NEED, slack >= 0]
    assert_global(solved(cp.Minimize(PRICE @ x + 1e9 * cp.sum(slack)), rows), CHEAPEST)
    prices = -linprog(PRICE, -A, -NEED, bounds=(0, 10)).ineqlin.marginals
    assert rows[0].dual_value == pytest.approx(prices, abs=1e-4)
    assert rows[1].dual_value == pytest.approx(1e9 - prices, rel=1e-6)


def test_an_idle_penalty_does_not_stop_a_nonconvex_run_short():
    x = cp.Variable(2, value=[2.0, 1.0])
    cost = cp.sum_squares(x - [0.3, 0.4]) - cp.norm2(x) + 1e9 * cp.pos(cp.sum(x) + x[0] - 50)
    # The minimum lies on the ray through (0.3, 0.4), at distance one.
    assert solved(cp.Minimize(cost), [cp.norm1(x - 1) <= 9]).value == pytest.approx(-0.75, abs=1e-5)


@pytest.mark.parametrize("degree", [2, 3, 4])
@pytest.mark.parametrize("loss", ["squares", "norm", "l1"])
def test_a_polynomial_in_raw_years(degree, loss):
    easy, w = np.vander(CENTRED, degree + 1), cp.Variable(degree + 1)
    squares = np.linalg.lstsq(easy, TREND)[1][0]
    absolute = -linprog(-TREND, A_eq=easy.T, b_eq=np.zeros(degree + 1), bounds=(-1, 1)).fun
    atom, best = {
        "squares": (cp.sum_squares, squares),
        "norm": (cp.norm2, np.sqrt(squares)),
        "l1": (cp.norm1, absolute),
    }[loss]
    assert_global(solved(cp.Minimize(atom(np.vander(YEAR, degree + 1) @ w - TREND))), best)


def test_a_published_method_claims_nothing_false_on_raw_years():
    w = cp.Variable(4)
    cost = cp.sum_squares(np.vander(YEAR, 4) @ w - TREND)
    assert solved(cp.Minimize(cost), accelerate=False, max_iter=3000).status != "optimal"


def test_a_robust_nonconvex_line_through_time_stamps():
    second = np.arange(40.0)
    y = 5 + 0.25 * second + 30 * (second % 10 == 3)
    slope, level = cp.Variable(), cp.Variable()
    problem = solved(cp.Minimize(dc.capped_l1(slope * (EPOCH + second) + level - y, 20)))
    assert (problem.status, problem.value) == ("optimal", pytest.approx(80, rel=1e-5))
    assert slope.value == pytest.approx(0.25, rel=1e-4)


@pytest.mark.parametrize("fit", [cp.sum_squares, cp.norm1])
def test_exactly_fitted_times_are_found_to_the_second(fit):
    t, gaps = cp.Variable(5), np.array([30.0, 45, 60, 15])
    solved(cp.Minimize(fit(cp.hstack([t[0] - EPOCH, cp.diff(t) - gaps]))))
    assert t.value - EPOCH == pytest.approx(np.r_[0, gaps.cumsum()], abs=1e-2)


def test_the_gap_is_at_least_the_error_at_a_point_in_a_valley():
    """The forces all but cancel at the quadratic fit, though a cubic does far better."""
    design, w = np.vander(YEAR, 4), cp.Variable(4)
    problem = compiled_of(dc.Problem(cp.Minimize(cp.sum_squares(design @ w - TREND)))).problem
    x = np.r_[0.0, np.polyfit(YEAR, TREND, 2)]
    value, best = problem.model.value(x), np.linalg.lstsq(np.vander(CENTRED, 4), TREND)[1][0]
    with np.errstate(all="ignore"):
        gap, *_ = value_gap(problem, x, problem.model.no_multipliers(), 1e-6)
    assert gap.everywhere >= (value - best) / value * 0.999 > 0.1


@pytest.mark.parametrize(("periods", "growth"), [(40, 1.5), (70, 1.4), (200, 1.1), (300, 1.5)])
@pytest.mark.parametrize("sense", [1, -1])
def test_a_growth_chain_is_neither_infeasible_nor_unbounded(periods, growth, sense):
    x = cp.Variable(periods + 1)
    rows = [sense * (x[0] - 1) >= 0, sense * (x[1:] - growth * x[:-1]) >= 0]
    problem = solved(cp.Minimize(sense * x[-1]), rows, time_limit=20)
    if growth**periods < 1e12 or problem.status == "optimal":
        assert_global(problem, sense * growth**periods)
    assert problem.status not in ("infeasible", "unbounded", "unbounded_inaccurate")


@pytest.mark.parametrize("origin", [0.0, EPOCH])
def test_a_schedule_that_is_one_second_too_tight_is_proved_infeasible(origin):
    t = cp.Variable(6)
    for deadline, status in ((300, "optimal"), (299, "infeasible")):
        t.value = None
        rows = [t[0] >= origin, cp.diff(t) >= 60, t[-1] <= origin + deadline]
        assert solved(cp.Minimize(cp.sum(t - origin)), rows).status == status


def test_a_true_ray_is_proved():
    x = cp.Variable(5)
    problem = solved(cp.Maximize(x[-1]), [x[1:] <= 1.5 * x[:-1], cp.norm2(x[1:3]) <= 9 * x[0]])
    assert problem.status == "unbounded"


@pytest.mark.parametrize(
    "root",
    [
        lambda x: cp.sum_squares(x),
        lambda x: x[0] ** 2 + x[1] ** 2,
        lambda x: cp.quad_form(x, np.eye(2) + 0.05),
    ],
)
def test_a_kink_made_of_smooth_atoms_is_seen(root):
    x = cp.Variable(2, value=np.zeros(2))
    problem = solved(cp.Minimize(cp.sum_squares(x) + 0.9 * cp.norm1(x) - cp.sqrt(root(x))))
    assert problem.result.certificate.kind == "critical" or problem.value < -2e-3


def test_the_root_of_a_sum_of_squares_is_a_norm():
    x = cp.Variable((3, 2))
    cost = cp.sum(cp.sqrt(cp.sum(cp.square(x), axis=1))) + cp.sum_squares(x - 0.25)
    assert_global(solved(cp.Minimize(cost)), 6 * 0.25**2)


def test_rounding_in_a_hermitian_matrix_constrains_nothing():
    B, C = RNG.standard_normal((2, 3, 3)) + 1j * RNG.standard_normal((2, 3, 3))
    H, C = B @ np.diag([1, 2, 3.3]) @ B.conj().T, C @ np.diag([1.1, 2, 3]) @ C.conj().T
    X = cp.Variable((3, 3), hermitian=True)
    problem = solved(cp.Minimize(cp.real(cp.trace(C @ X))), [cp.trace(H @ X) == 2, X >> 0])
    assert_global(problem, 2 * scipy.linalg.eigh(C, H)[0][0])


def test_a_term_broadcast_to_no_entries_is_zero():
    x = cp.Variable(2)
    cost = cp.sum_squares(x - 1) + cp.sum(5 * cp.square(x[0]) + np.zeros((0, 3)))
    assert_global(solved(cp.Minimize(cost)), 0.0)


@pytest.mark.parametrize("delta", [1e-4, 1e-6, 1e-8])
def test_the_log_det_heuristic_has_no_pole(delta):
    a, X = np.array([1.0, -2, 0.5, 1]), cp.Variable((4, 4), PSD=True)
    problem = solved(cp.Minimize(cp.log_det(X + delta * np.eye(4))), [a @ X @ a >= 50])
    assert problem.status in ("optimal", "optimal_inaccurate")
    assert problem.value == pytest.approx(np.log(50 / (a @ a)) + 3 * np.log(delta), abs=1e-2)


def test_a_convex_model_with_no_fast_path_takes_one_solve():
    x = cp.Variable(9)
    problem = solved(cp.Minimize(PRICE @ x), [A @ x >= NEED, x >= 0, x <= 10])
    assert_global(problem, CHEAPEST)
    first = problem.result.stages[0]
    assert (first.name, first.iterations, first.solver) == ("convex solve", 1, "CLARABEL")


def test_cvxpy_answers_a_convex_model_when_all_else_fails(monkeypatch):
    monkeypatch.setattr("dcmodel.subproblems.solvers._run", lambda *_: None)
    x = cp.Variable(9)
    problem = solved(cp.Minimize(PRICE @ x), [A @ x >= NEED, x >= 0, x <= 10])
    assert (problem.status, problem.value) == ("optimal_inaccurate", pytest.approx(CHEAPEST))
    assert "solve by CVXPY" in [stage.name for stage in problem.result.stages]


@pytest.mark.parametrize("origin", [1e5, 1e7])
def test_a_far_origin_does_not_excuse_a_contradiction(origin):
    x = cp.Variable(3)
    step = x - origin
    rows = [step <= 0, step >= -3, cp.sum(step) >= 0.01, cp.norm_inf(A[:3, :3] @ step) <= 9]
    problem = dc.Problem(dc.Minimize(-cp.max(step)), rows)
    problem.solve()
    assert problem.status in ("infeasible", "infeasible_inaccurate")
