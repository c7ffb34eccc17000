"""A solve does what it was asked, or says what it did instead."""

import warnings
from dataclasses import dataclass
from itertools import count

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize
from scipy.optimize import linprog

import dcmodel as dc
from dcmodel import limits
from dcmodel.algorithms import PAGM, ProxLinear
from dcmodel.extend import Elementwise, Kernel, Trend, define_atom
from dcmodel.subproblems import solver_options, templates

RNG = np.random.default_rng(3)
A, B = RNG.standard_normal((12, 4)), RNG.standard_normal(12)


def said_by(cost, constraints):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        dc.Problem(dc.Minimize(cost), constraints).solve()
    return " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("atom", "surprising"),
    [
        (lambda t: t**3, True),
        (lambda t: t**6, True),
        (lambda t: cp.power(t, -2), True),
        (cp.xexp, True),
        (lambda t: t**4, False),
        (lambda t: t**1.5, False),
        (cp.inv_pos, False),
        (lambda t: -cp.log(t), False),
        (lambda t: -cp.sqrt(t), False),
    ],
)
def test_only_an_unexpected_domain_is_warned_of(atom, surprising):
    t = cp.Variable(name="depth")
    assert ("0 <= depth" in said_by(atom(t), [t >= -3, t <= 3])) == surprising


def test_a_domain_that_the_constraints_imply_is_not_warned_of():
    x = cp.Variable(2)
    u = x[0] - 2 * x[1] + 1
    for rows in ([cp.abs(x) <= 0.3], [3 * u >= 0.5], [x[0] >= 0, x[1] <= 0]):
        assert said_by(u**3 + cp.sum_squares(x), rows) == ""
    assert "domain of power" in said_by(u**3 + cp.sum_squares(x), [cp.abs(x) <= 0.4])


@dataclass(frozen=True)
class Softplus(Elementwise):
    trends = (Trend.RISING,)

    def f(self, u):
        return np.logaddexp(0, u)

    def slope(self, u):
        return np.exp(u - self.f(u))

    def bend(self, u):
        return self.slope(u) * (1 - self.slope(u))


class Saddle(Kernel):
    def value(self, u):
        return u[:, 0] ** 2 - 0.1 * u[:, 1] ** 2

    def gradient(self, u):
        return u * [2, -0.2]


def changed(**members):
    return type("Changed", (Softplus,), members)()


@pytest.mark.parametrize(
    ("kernel", "words"),
    [
        (
            changed(f=lambda _, u: np.log1p(u**2), slope=lambda _, u: 2 * u / (1 + u**2)),
            "not convex",
        ),
        (Saddle(), "not convex"),
        (changed(slope=lambda self, u: 0.9 * Softplus.slope(self, u)), "slope or gradient"),
        (changed(bend=lambda self, u: self.slope(u)), "bend"),
        (changed(trends=(Trend.FALLING,)), "trends"),
        (changed(has_prox=True, prox=lambda _, v, step: v), "prox"),
    ],
)
def test_a_kernel_that_is_not_what_it_declares_is_refused(kernel, words):
    x = cp.Variable(2)
    with pytest.raises(dc.DCError, match=f"mine.*{words}"):
        dc.Problem(dc.Minimize(cp.sum(define_atom("mine", kernel)(x)))).solve()
    assert x.value is None


def test_an_honest_kernel_earns_a_proof():
    x = cp.Variable()
    problem = dc.Problem(dc.Minimize(define_atom("softplus", Softplus())(x) - x / 4))
    assert problem.solve() == pytest.approx(np.log(4 / 3) + np.log(3) / 4)
    assert problem.result.certificate.kind == "global"


def _fit(concave=0.5):
    x = cp.Variable(4)
    cost = cp.norm1(A @ x - B) - concave * cp.norm_inf(x)
    return dc.Problem(dc.Minimize(cost), [cp.abs(x) <= 1])


def test_a_replaced_solver_is_named():
    problem = _fit()
    problem.solve(solver="SCS", max_iters=2)
    assert "SCS failed on a subproblem, which CLARABEL solved" in problem.result.message
    assert problem.result.stages[0].solver == "CLARABEL"


@pytest.mark.parametrize("solver", ["SCIPY", "HIGHS"])
@pytest.mark.parametrize("concave", [0.0, 0.5])
def test_a_linear_solver_takes_a_polyhedral_model(solver, concave):
    problem = _fit(concave)
    assert problem.solve(solver=solver, time_limit=60) == pytest.approx(
        _fit(concave).solve(), rel=1e-6
    )
    assert problem.status == "optimal"
    assert problem.result.stages[0].solver == solver


def test_the_time_limit_joins_nested_options_and_leaves_the_users_alone():
    given = {"mosek_params": {"MSK_IPAR_NUM_THREADS": 1}}
    options = solver_options.options_for("MOSEK", given, 7.0, rough=False)
    assert options == {
        "mosek_params": {"MSK_DPAR_OPTIMIZER_MAX_TIME": 7.0, "MSK_IPAR_NUM_THREADS": 1}
    }
    assert given == {"mosek_params": {"MSK_IPAR_NUM_THREADS": 1}}


def test_the_time_limit_can_end_the_analysis(monkeypatch):
    x = cp.Variable(300)
    problem = dc.Problem(dc.Minimize(cp.sum_squares(x - 1)), [x[i] <= 0 for i in range(300)])
    with monkeypatch.context() as patch:
        clock = count()
        patch.setattr(limits.time, "time", lambda: float(next(clock)))
        problem.solve(time_limit=100)
    assert (problem.status, problem.result.iterations, x.value) == ("user_limit", 0, None)
    assert "analysis" in str(problem.result)
    assert problem.solve() == pytest.approx(300)


@pytest.mark.parametrize("outer", [cp.pos, lambda u: cp.maximum(u, 0.3 * u)])
@pytest.mark.parametrize("method", [ProxLinear(step=0.1), PAGM(mu=0.2, t=0.1, rho=2)])
def test_the_published_step_linearises_a_convex_map_under_a_kink(outer, method):
    start, d = np.array([1.4, -0.7]), cp.Variable(2)
    model = cp.sum(outer(start**2 - 1 + cp.multiply(2 * start, d))) + 3 * cp.sum(d)
    cp.Problem(cp.Minimize(model + cp.sum_squares(d) / 0.2)).solve(cp.CLARABEL)
    x = cp.Variable(2, value=start)
    cost = cp.sum(outer(cp.square(x) - 1)) + 3 * cp.sum(x)
    dc.Problem(dc.Minimize(cost)).solve(method, accelerate=False, max_iter=1)
    assert x.value == pytest.approx(start + d.value, abs=1e-5)


def test_pagm_needs_mu_below_one_whatever_rho():
    with pytest.warns(UserWarning, match="0 < mu < 1 that"):
        _fit().solve(PAGM(mu=2.0, rho=0.1), accelerate=False, max_iter=1)


@pytest.mark.parametrize("steps", [1, 2, 3])
def test_an_early_stop_returns_the_best_feasible_point(steps):
    x, target = cp.Variable(2, value=[3.0, -1.0]), np.array([0.2, 0.1])
    seen = [x.value]
    problem = dc.Problem(dc.Minimize(cp.sum_squares(x - target)), [cp.norm(x) >= 1])
    problem.solve(max_iter=steps, callback=lambda state: seen.append(state.x))
    best = min(np.sum((point - target) ** 2) for point in seen if np.linalg.norm(point) >= 1 - 1e-9)
    assert problem.value == pytest.approx(best)


def test_a_second_solve_is_not_stuck_at_the_first_ones_signs():
    x, centre = cp.Variable(3), cp.Parameter(3, value=[2.0, -2, 2])
    problem = dc.Problem(
        dc.Minimize(cp.sum_squares(x)), [cp.abs(x) >= 1, cp.abs(x - centre) <= 2.5]
    )
    for _ in range(2):
        assert problem.solve() == pytest.approx(3)
        centre.value = -centre.value


@pytest.mark.parametrize("bonus", [0.0, 0.1])
def test_partial_optimize_keeps_to_its_domain(bonus):
    total, output, costs = cp.Variable(), cp.Variable(2), np.array([1.0, 4.0])
    inner = cp.Problem(
        cp.Minimize(costs @ output), [cp.sum(output) == total, output >= 2, output <= 5]
    )
    profit = 6 * total + bonus * cp.square(total) - partial_optimize(inner, opt_vars=[output])
    best = -linprog(costs - 6, bounds=(2, 5)).fun + 100 * bonus
    assert dc.Problem(dc.Maximize(profit)).solve() == pytest.approx(best, rel=1e-5)


def test_compiling_a_cone_leaves_the_warning_filters_alone(monkeypatch):
    templates._compiled.cache_clear()
    monkeypatch.setattr(warnings, "_filters_mutated", lambda: pytest.fail("a filter changed"))
    monkeypatch.setattr(warnings, "warn", lambda text, *_, **__: pytest.fail(str(text)))
    x = cp.Variable(13)
    value = dc.Problem(
        dc.Maximize(cp.geo_mean(x, approx=False)), [cp.norm1(x - 1) <= 13, x[0] <= 2 * x[1]]
    ).solve()
    monkeypatch.undo()
    assert value == pytest.approx(2)
