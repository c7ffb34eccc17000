"""Declaring, analysing and solving models whose answers are known."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import null_space, orth

import dcmodel as dc

RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((3, 6)), RNG.standard_normal((9, 6))
TARGET = RNG.standard_normal(6)


def solved(objective, constraints=(), **options):
    problem = dc.Problem(objective, constraints)
    problem.solve(**options)
    assert problem.status == cp.OPTIMAL, problem.result.message
    assert problem.value == pytest.approx(objective.value, rel=1e-9, abs=1e-12)
    return problem


def fit(x):
    return cp.sum_squares(B @ x - 1)


@pytest.mark.parametrize(
    ("cost", "constraints", "algorithm", "tags"),
    [
        (lambda x: 3 * cp.norm1(x - 1) - cp.norm2(x), lambda x: [], "gd", ["prox", "prox"]),
        (lambda x: fit(x) - cp.norm1(x), lambda x: [x <= 1], "pdcae", ["smooth", "prox", "prox"]),
        (lambda x: fit(x) - cp.norm1(B @ x), lambda x: [], "pdcae", ["smooth", "cvxpy"]),
        (fit, lambda x: [A @ x == 1], "lcdc_alm", ["smooth", "smooth"]),
        (cp.norm1, lambda x: [A @ x == 1], "composite_alm", ["prox", "smooth"]),
        (fit, lambda x: [cp.sum(x) == 1, x >= 0], "composite_alm", ["smooth", "prox", "prox"]),
        (lambda x: cp.norm1(B @ x - 1), lambda x: [], "prox_linear", ["cvxpy"]),
        (lambda x: cp.norm1((B @ x) ** 2 - 1), lambda x: [], "prox_linear", ["composite"]),
        (fit, lambda x: [cp.norm(x) >= 3], "ccp", ["smooth", "composite"]),
    ],
)
def test_dispatch_and_tags(cost, constraints, algorithm, tags):
    x = cp.Variable(6)
    problem = solved(dc.Minimize(cost(x)), constraints(x))
    analysis = problem.analyze()
    assert analysis.algorithm == problem.result.algorithm == algorithm
    assert [term.tag for term in analysis.terms] == tags
    assert analysis.reason in " ".join(str(analysis).split())


def test_terms_add_up_to_the_objective_and_know_their_side():
    x, weight = cp.Variable(6, value=TARGET), cp.Parameter(value=-2.0)
    cost = fit(x) - weight * (cp.norm1(x) - 0.5 * (cp.norm2(x) + cp.sum(cp.exp(x))))
    terms = dc.Problem(dc.Minimize(cost)).analyze().terms
    assert [term.role for term in terms] == ["convex", "convex", "concave", "concave"]
    assert sum(term.expression.value for term in terms) == pytest.approx(cost.value)


def test_two_terms_on_one_variable_are_not_prox_simple_together():
    X = cp.Variable((3, 3))
    analysis = dc.Problem(dc.Minimize(cp.sum(cp.abs(X)) + cp.normNuc(X))).analyze()
    assert sorted(term.tag for term in analysis.terms) == ["cvxpy", "prox"]


def test_l1_minus_l2_denoising_is_a_rescaled_soft_threshold():
    x = cp.Variable(6)
    solved(dc.Minimize(cp.sum_squares(x - TARGET) / 2 + 0.3 * (cp.norm1(x) - cp.norm2(x))))
    shrunk = np.sign(TARGET) * np.maximum(np.abs(TARGET) - 0.3, 0)
    assert x.value == pytest.approx(shrunk * (1 + 0.3 / np.linalg.norm(shrunk)), abs=1e-6)


@pytest.mark.parametrize("store", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("row_scales", [np.ones(3), np.array([1e-7, 1, 1e7])])
def test_indefinite_qp_gives_the_kkt_point_and_its_duals(store, row_scales):
    along, across = null_space(A), orth(A.T)
    Q, G, b = along @ along.T, 5 * across @ across.T, np.arange(3.0)
    kkt = np.linalg.solve(np.block([[Q - G, A.T], [A, np.zeros((3, 3))]]), np.r_[-TARGET, b])
    x = cp.Variable(6)
    rows = store(row_scales[:, None] * A) @ x == row_scales * b
    problem = solved(dc.Minimize(cp.quad_form(x, Q - G) / 2 + TARGET @ x), [rows])
    assert x.value == pytest.approx(kkt[:6], abs=1e-6)
    assert rows.dual_value * row_scales == pytest.approx(kkt[6:], abs=1e-5)
    assert problem.result.certificate.kind == "global"


@pytest.mark.parametrize("sense", [dc.Minimize, dc.Maximize])
@pytest.mark.parametrize(
    "constraints",
    [
        lambda x: [x >= -0.1, x <= 0.2],
        lambda x: [cp.norm(x) <= 0.3, cp.sum(x) == 0.5],
        lambda x: [cp.norm1(x) <= 0.4],
        lambda x: [A @ x <= -1, cp.log_sum_exp(x) <= 2],
    ],
)
def test_values_and_duals_agree_with_cvxpy_on_convex_models(sense, constraints):
    x = cp.Variable(6)
    cost = fit(x) + cp.sum(cp.logistic(x))
    objective, ours, theirs = (
        sense(cost if sense is dc.Minimize else -cost),
        constraints(x),
        constraints(x),
    )
    value = solved(objective, ours).value
    assert value == pytest.approx(cp.Problem(objective, theirs).solve(cp.CLARABEL), rel=1e-6)
    for mine, reference in zip(ours, theirs, strict=True):
        assert mine.dual_value == pytest.approx(reference.dual_value, rel=2e-3, abs=2e-3)


def test_the_default_start_is_not_stuck_at_the_origin():
    x = cp.Variable(6)
    problem = solved(dc.Maximize(cp.sum_squares(B @ x)), [cp.norm(x) <= 1])
    assert problem.value == pytest.approx(np.linalg.norm(B, 2) ** 2)


def test_domains_are_honoured_and_shown():
    x = cp.Variable(name="x")
    problem = solved(dc.Minimize(x**3 + x))
    assert x.value == pytest.approx(0, abs=1e-8)
    assert "domain" in str(problem.analyze())


@pytest.mark.parametrize(
    ("cost", "constraints", "status", "value"),
    [
        (fit, lambda x: [cp.sum(x) == 1, cp.sum(x) == 2], cp.INFEASIBLE, np.inf),
        (fit, lambda x: [x >= 1, x <= 0], cp.INFEASIBLE, np.inf),
        (fit, lambda x: [cp.sum(x) == 7, cp.norm_inf(x) <= 1], cp.INFEASIBLE, np.inf),
        (cp.sum, lambda x: [x <= 1], cp.UNBOUNDED, -np.inf),
        (lambda x: cp.norm2(x) - 2 * cp.norm1(x), lambda x: [], cp.UNBOUNDED_INACCURATE, -np.inf),
        (lambda x: (x[0] - x[1]) ** 2 - x[0], lambda x: [], cp.UNBOUNDED, -np.inf),
        (lambda x: -cp.sum(cp.exp(x)), lambda x: [], cp.UNBOUNDED_INACCURATE, -np.inf),
    ],
)
def test_models_with_no_optimum(cost, constraints, status, value):
    x = cp.Variable(6)
    problem = dc.Problem(dc.Minimize(cost(x)), constraints(x))
    assert (problem.solve(), problem.status, x.value) == (value, status, None)
    assert problem.result.certificate.kind is None


def test_forcing_a_method_that_does_not_apply_names_the_term_and_the_alternatives():
    x = cp.Variable(6, name="x")
    problem = dc.Problem(dc.Minimize(fit(x) + cp.norm1(x)), [A @ x == 1])
    with pytest.raises(dc.DCError, match=r"lcdc_alm.*norm1\(x\).*would work:.*composite_alm"):
        problem.solve(algorithm="lcdc_alm")
    assert x.value is None


def test_the_callback_sees_what_the_history_keeps(capsys):
    x, seen = cp.Variable(6), []
    objective = dc.Maximize(cp.norm2(x) - fit(x))
    result = solved(objective, callback=seen.append, verbose=True).result
    assert [state.iteration for state in seen] == list(range(1, result.iterations + 1))
    assert [state.objective for state in seen] == list(result.history.objective)
    assert seen[-1].values[x] == pytest.approx(x.value)
    assert "stationarity" in capsys.readouterr().out


def test_the_registered_cvxpy_method_takes_the_same_options():
    x = cp.Variable(6)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 1) - cp.norm1(x)), [x >= 0])
    assert problem.solve(method="dcmodel", algorithm="dca") == pytest.approx(-7.5)
    assert (problem.status, problem.result.algorithm) == (cp.OPTIMAL, "dca")
    assert problem.value == pytest.approx(-7.5)


def test_a_solved_smoothed_model_is_inaccurate_but_no_error():
    x = cp.Variable(6)
    problem = dc.Problem(dc.Minimize(cp.sum_squares(x - 0.1) + cp.norm1(x)))
    problem.solve(algorithm=dc.algorithms.SCGM(mu=0.5), accelerate=False)
    assert problem.status == cp.OPTIMAL_INACCURATE
    assert x.value == pytest.approx(np.full(6, 0.05), abs=1e-6)  # (x - 0.1)^2 + x^2 is least


@pytest.mark.parametrize("accelerate", [True, False])
@pytest.mark.parametrize("nonneg", [True, False])
def test_the_default_start_clears_a_local_minimum_at_the_origin(accelerate, nonneg):
    x, variances = cp.Variable(6, nonneg=nonneg), np.array([1, 1, 9, 1, 1, 1])
    objective = dc.Maximize(variances @ cp.square(x) - 0.5 * cp.norm1(x))
    problem = solved(objective, [cp.norm(x) <= 1], accelerate=accelerate)
    assert problem.value == pytest.approx(8.5)


@pytest.mark.parametrize("algorithm", ["auto", "prox_linear"])
@pytest.mark.parametrize("atom", [cp.inv_pos, lambda x: cp.exp(-x), lambda x: cp.logistic(-x)])
def test_a_limit_that_no_point_attains_is_not_called_unbounded(atom, algorithm):
    problem = dc.Problem(dc.Minimize(atom(cp.Variable()) + 1))
    assert problem.solve(algorithm=algorithm) == pytest.approx(1, abs=1e-5)
    assert problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
