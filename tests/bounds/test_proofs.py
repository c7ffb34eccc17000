"""`solve(gap=...)`, against grids, enumeration and closed forms."""

import itertools
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from matplotlib.figure import Figure

import dcmodel as dc
from dcmodel.bounds import scip
from dcmodel.solving.loop import Ending

GRID = np.linspace(-12, 12, 2_400_001)
RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((9, 6)), 2 * RNG.standard_normal(9)
CORNERS = np.array(list(itertools.product([0.0, 1.0], repeat=6)))


def assert_proves(objective, constraints, best):
    problem = dc.Problem(objective, constraints)
    problem.solve(gap=1e-4, time_limit=60)
    result, unit = problem.result, max(1, abs(best))
    assert (result.status, result.certificate.kind) == ("optimal", "global")
    assert result.value == pytest.approx(best, abs=1.1e-4 * unit) == objective.value
    assert (result.bound - best) * (1 if isinstance(objective, cp.Minimize) else -1) <= 1e-5 * unit
    assert result.gap == abs(result.value - result.bound) / max(1, abs(result.value)) <= 1e-4
    return problem


@pytest.mark.parametrize(
    ("cost", "values"),
    [
        (lambda t: t**4 - 3 * t**2 + t, lambda t: t**4 - 3 * t**2 + t),
        (
            lambda t: (t + 4) ** 2 / 20 + cp.nlp.sin(3 * t),
            lambda t: (t + 4) ** 2 / 20 + np.sin(3 * t),
        ),
        (lambda t: t**2 - 3 * cp.abs(t - 1) + 7, lambda t: t**2 - 3 * abs(t - 1) + 7),
        (
            lambda t: (t - 2) ** 2 / 5 + dc.capped_l1(t, 1),
            lambda t: (t - 2) ** 2 / 5 + np.minimum(abs(t), 1),
        ),
        (
            lambda t: (t - 3) ** 2 / 5 + cp.log1p(cp.abs(t)),
            lambda t: (t - 3) ** 2 / 5 + np.log1p(abs(t)),
        ),
    ],
)
def test_wells_with_no_bounds_given(cost, values):
    assert_proves(dc.Minimize(cost(cp.Variable(value=2.5))), [], values(GRID).min())


def test_the_farthest_corner():
    x = cp.Variable(6, bounds=[0, 1])
    assert_proves(dc.Maximize(cp.norm1(A @ x - B)), [], abs(CORNERS @ A.T - B).sum(axis=1).max())


def test_booleans_in_an_indefinite_quadratic():
    z, Q = cp.Variable(6, boolean=True), A[:6] + A[:6].T
    best = np.einsum("ki,ij,kj->k", CORNERS, Q, CORNERS)[CORNERS.sum(axis=1) == 3].min()
    assert_proves(dc.Minimize(cp.quad_form(z, Q)), [cp.sum(z) == 3], best)


def test_best_subset_with_no_bounds_given():
    x, pairs = cp.Variable(6), itertools.combinations(range(6), 2)
    best = min(np.linalg.lstsq(A[:, s], B)[1][0] for s in pairs)
    assert_proves(dc.Minimize(cp.sum_squares(A @ x - B)), [dc.cardinality_at_most(x, 2)], best)
    assert np.count_nonzero(x.value) == 2


def test_infeasibility_is_proved():
    x = cp.Variable(3, bounds=[-1, 1])
    problem = dc.Problem(dc.Minimize(cp.sum(x)), [cp.norm2(x) >= 1.8])
    assert problem.solve() == np.inf and problem.status == "infeasible_inaccurate"
    assert problem.solve(gap=1e-4) == np.inf and problem.status == "infeasible"


def test_scip_is_needed_only_beyond_convex_and_linear_models(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyscipopt", None)
    x, z = cp.Variable(6, value=np.ones(6)), cp.Variable(6, boolean=True)
    with pytest.raises(dc.DCError, match=r"dcmodel\[global\]"):
        dc.Problem(dc.Minimize(cp.sum_squares(x) - cp.norm1(x))).solve(gap=1e-4)
    assert (x.value == 1).all()
    assert_proves(dc.Minimize(cp.sum_squares(A @ x - B)), [], np.linalg.lstsq(A, B)[1][0])
    assert_proves(dc.Minimize(cp.norm1(A @ z - B)), [], abs(CORNERS @ A.T - B).sum(axis=1).min())


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (lambda X: (cp.sum_squares(X) - cp.normNuc(X), []), "normNuc"),
        (lambda X: (cp.sum_squares(X), [cp.exp(cp.sigma_max(X)) >= 2]), "sigma_max"),
        (lambda X: (cp.sum_squares(X), [dc.rank_at_most(X, 1)]), "[Rr]ank"),
    ],
)
def test_what_cannot_be_proved_is_named(model, words):
    X = cp.Variable((3, 3), value=np.eye(3))
    cost, constraints = model(X)
    with pytest.raises(dc.DCError, match=words):
        dc.Problem(dc.Minimize(cost), constraints).solve(gap=1e-3)
    assert np.array_equal(X.value, np.eye(3))


def test_a_variable_that_needs_a_bound_is_named():
    t = cp.Variable(name="level", value=1.0)
    problem = dc.Problem(dc.Minimize(cp.square(t) * cp.nlp.sin(t)))
    problem.solve(gap=1e-4, time_limit=2)
    assert problem.result.bound is None and problem.result.certificate.kind != "global"
    assert "level" in problem.result.message


def hard():
    Q, x = np.random.default_rng(1).standard_normal((60, 60)), cp.Variable(60, bounds=[0, 1])
    return dc.Problem(dc.Minimize(cp.quad_form(x, Q + Q.T)))


def test_a_callback_sees_the_bound_and_stops_the_proof(capsys):
    problem, local = hard(), hard().solve()
    problem.solve(gap=1e-4, callback=lambda state: state.bound is not None, verbose=True)
    result = problem.result
    assert result.status == "user_limit" and result.certificate.kind != "global"
    assert -np.inf < result.bound < result.value <= local + 1e-9
    assert "bound       gap" in capsys.readouterr().out
    ax = dc.plot.convergence(problem, "objective", ax=Figure().subplots())
    assert ax.lines[-1].get_label() == "proved bound"


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_an_exception_during_the_proof(error):
    def callback(state):
        if state.bound is not None:
            raise error

    problem = hard()
    if error is KeyboardInterrupt:
        problem.solve(gap=1e-4, callback=callback)
        assert problem.status == "user_limit" and problem.result.bound < problem.value
    else:
        with pytest.raises(error):
            problem.solve(gap=1e-4, callback=callback)
        assert problem.variables()[0].value is None


def test_the_point_outlives_scips_process(monkeypatch):
    started, start = [], subprocess.Popen
    monkeypatch.setattr(
        subprocess, "Popen", lambda *a, **k: started.append(start(*a, **k)) or started[-1]
    )
    problem, local = hard(), hard().solve()
    problem.solve(gap=1e-4, callback=lambda state: state.bound is not None and started[0].kill())
    assert problem.status == "optimal" and problem.value <= local + 1e-9
    assert problem.result.certificate.kind != "global" and "gave up" in problem.result.message


@pytest.mark.parametrize("ending", [Ending.CERTIFIED, Ending.INFEASIBLE])
def test_a_bound_that_a_point_beats_is_dropped(ending, monkeypatch):
    monkeypatch.setattr(scip.Branching, "run", lambda *_: scip.Verdict(ending, 5.0, None))
    t = cp.Variable()
    problem = dc.Problem(dc.Minimize(t**4 - 3 * t**2))
    assert problem.solve(gap=1e-4) == pytest.approx(-2.25)
    assert problem.result.bound is None and problem.result.certificate.kind != "global"
    assert "dropped" in problem.result.message


@pytest.mark.parametrize(
    ("cost", "least"),
    [
        (lambda x: cp.log(x) + 22 * (x - 1) ** 2, 1e-10),
        (lambda x: (x - 1) ** 2 - 1e-10 * cp.inv_pos(x), 1e-12),
        (lambda x: (x - 1) ** 2 - 1e-10 / x, 1e-12),
        (lambda x: 1e-3 * cp.log(x) + (x - 1) ** 2, 0.0),
    ],
)
def test_no_bound_passes_the_values_next_to_a_pole(cost, least):
    x = cp.Variable(value=1.0)
    problem = dc.Problem(dc.Minimize(cost(x)), [x >= least, x <= 2])
    problem.solve(gap=1e-4)
    x.value = least
    with np.errstate(divide="ignore"):
        assert problem.result.bound is None or problem.result.bound <= problem.objective.value


def test_a_pole_that_a_constraint_keeps_off_does_not_stop_a_proof():
    x = cp.Variable(2, bounds=[0, 2])
    gap = x[0] - x[1]
    cost = cp.log(gap) + 3 * (gap - 1) ** 2
    assert_proves(dc.Minimize(cost), [gap >= 0.01], np.log(0.01) + 3 * 0.99**2)


def test_a_proof_does_not_bound_a_logarithm_that_falls_without_limit():
    x = cp.Variable()
    problem = dc.Problem(dc.Minimize(cp.log(x)), [x <= 1])
    problem.solve(gap=1e-4)
    assert problem.status == "unbounded_inaccurate"


def test_a_logarithm_of_a_ratio_that_stays_positive_is_proved():
    x = cp.Variable(2, bounds=[0.5, 2])
    assert_proves(dc.Minimize(cp.log(x[0] / x[1])), [], np.log(0.25))


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_proof_does_not_depend_on_the_variables_units(unit):
    x = cp.Variable(6, bounds=[0, unit])
    best = ((CORNERS @ A.T - B) ** 2).sum(axis=1).max()
    assert_proves(dc.Maximize(cp.sum_squares(A @ x / unit - B)), [], best)
