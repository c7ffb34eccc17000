"""Proofs on models whose numbers lie outside SCIP's range as typed."""

import cvxpy as cp
import numpy as np
import pytest

import dcmodel as dc

GAP = 1e-4


def proved(objective, constraints=()):
    problem = dc.Problem(objective, constraints)
    problem.solve(gap=GAP, time_limit=30)
    assert problem.result.certificate.kind == "global", problem.result.message
    return problem.value


def declined(cost, constraints=()):
    problem = dc.Problem(dc.Minimize(cost), constraints)
    problem.solve(gap=GAP, time_limit=30)
    assert problem.result.certificate.kind != "global"
    assert "No proof was tried" in problem.result.message
    return problem.result


@pytest.mark.parametrize(
    ("step", "at_three"),
    [(lambda u: cp.nlp.tanh(200 * u), 1), (lambda u: cp.logistic(90 * u), 270)],
)
def test_a_sharp_step(step, at_three):
    x = cp.Variable(bounds=[-2, 3], value=-1.9)
    assert proved(dc.Minimize(step(x) / at_three - x**2)) == pytest.approx(-8, rel=GAP)


def test_an_exponential_with_a_tiny_factor():
    volts, amps = cp.Variable(bounds=[0, 0.9], value=0.0), cp.Variable(bounds=[0, 5], value=0.0)
    law = amps == 1e-14 * (cp.exp(volts / 0.025) - 1)
    best = 0.025 * np.log1p(5e14) - 5
    assert proved(dc.Minimize(volts - amps), [law]) == pytest.approx(best, rel=GAP)


@pytest.mark.parametrize("price", [1e-12, 1e-6, 1e9])
def test_the_gap_is_met_on_the_scale_of_the_costs(price):
    x = cp.Variable(bounds=[-2, 3], value=-1.9)
    assert proved(dc.Maximize(price * x**2)) == pytest.approx(9 * price, rel=GAP, abs=0)


def test_entropy_that_a_boolean_switches_off():
    share, opened = cp.Variable(2, bounds=[0, 1]), cp.Variable(2, boolean=True)
    cost = cp.sum(cp.rel_entr(share, opened)) + np.array([2, 2.5]) @ opened
    assert proved(dc.Minimize(cost), [cp.sum(share) == 1]) == pytest.approx(2, rel=GAP)


def test_a_root_of_a_whole_number_at_zero():
    n, y = cp.Variable(integer=True, value=455), cp.Variable(value=-(455**1.5))
    cost = y / 455**1.5 + 0.003 * cp.abs(n - 455) - 10 * cp.pos(1 - cp.abs(n))
    rows = [y == -cp.power(n, 1.5), n >= 0, n <= 1000]
    assert proved(dc.Minimize(cost), rows) == pytest.approx(0.003 * 455 - 10, rel=GAP)


@pytest.mark.parametrize(("curve", "edge"), [(cp.nlp.atanh, 1.0), (cp.nlp.tan, np.pi / 2)])
def test_a_curves_pole_has_no_bound(curve, edge):
    x = cp.Variable(bounds=[-1, edge])
    result = declined(9 * (x + 0.5) ** 2 - 1e-3 * curve(x))
    assert result.bound is None or result.bound < -1e9


def test_an_overflow_inside_another_atom_is_declined():
    x = cp.Variable(bounds=[-100, 100], value=0.0)
    result = declined(cp.nlp.sin(1 / (1 + cp.exp(x))) + cp.abs(x) / 10 - 20 * cp.pos(x - 99))
    assert "may reach" in result.message
    assert result.bound is None or result.bound <= -10


def test_a_pool_in_kilograms_with_a_switch():
    """Haverly's third pooling problem, whose optimum is 750, with a charge for the pool."""
    a, b, cx, cy, px, py = cp.Variable(6, nonneg=True)
    sulphur, used = cp.Variable(bounds=[1e-5, 3e-5]), cp.Variable(boolean=True)
    rows = [a + b == px + py, sulphur * (px + py) == 3e-5 * a + 1e-5 * b, a + b <= 3e8 * used]
    rows += [px + cx <= 1e8, sulphur * px + 2e-5 * cx <= 2.5e-5 * (px + cx)]
    rows += [py + cy <= 2e8, sulphur * py + 2e-5 * cy <= 1.5e-5 * (py + cy)]
    profit = 9 * (px + cx) + 15 * (py + cy) - 6 * a - 13 * b - 10 * (cx + cy) - 5e7 * used
    assert proved(dc.Maximize(profit), rows) == pytest.approx(7e8, rel=GAP)
