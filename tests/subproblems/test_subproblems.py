"""Convex subproblems against CVXPY, and the proofs and measures built on them."""

import cvxpy as cp
import numpy as np
import pytest

from dcmodel.certificate.model_gap import model_gap
from dcmodel.decomposition.parts import Decomposition
from dcmodel.errors import ProvedInfeasible
from dcmodel.model.recession import ROUNDING
from dcmodel.model.violation import infeasibility
from dcmodel.settings import Settings
from dcmodel.subproblems.convex import ConvexProx
from dcmodel.subproblems.expansion import convex_rows
from dcmodel.subproblems.feasibility import interior_point
from dcmodel.subproblems.proofs import proved_infeasible, ray_error
from dcmodel.translation.translator import Translator

RNG = np.random.default_rng(0)
A, B, CENTRE = RNG.standard_normal((6, 4)), RNG.standard_normal(6), RNG.standard_normal(4)
WIDE = RNG.standard_normal((8, 150))


@pytest.fixture(autouse=True)
def quiet_arithmetic():
    with np.errstate(all="ignore"):
        yield


def model_of(cost, constraints=()):
    return Translator(cp.Minimize(cost), constraints).translate().model


def prox_of(cost, constraints=()):
    model = model_of(cost, constraints)
    return ConvexProx(model, model.weights, Settings(), *convex_rows(model))


def symmetric(x):
    return cp.bmat([[x[0] + 1, x[1]], [x[1], x[2] + x[3] + 1]])


COSTS = {
    "norm1": lambda x: cp.norm1(A @ x - B),
    "norm2": lambda x: cp.norm2(A @ x - B),
    "norm_inf": lambda x: cp.norm_inf(A @ x - B),
    "pnorm": lambda x: cp.pnorm(A @ x - B, 3),
    "squares": lambda x: cp.sum_squares(A @ x - B),
    "quadratic form": lambda x: cp.quad_form(x - 1, A.T @ A),
    "huber": lambda x: cp.sum(cp.huber(A @ x - B, 0.5)),
    "logistic": lambda x: cp.sum(cp.logistic(A @ x)),
    "log_sum_exp": lambda x: cp.log_sum_exp(A @ x - B),
    "exp": lambda x: cp.sum(cp.exp(x - 2)),
    "log": lambda x: -cp.sum(cp.log(x)),
    "sqrt": lambda x: -cp.sum(cp.sqrt(x)),
    "power cone": lambda x: cp.sum(cp.power(x + 1, 1.37, approx=False)),
    "entropy": lambda x: -cp.sum(cp.entr(x)),
    "geo_mean": lambda x: -3 * cp.geo_mean(x),
    "quad_over_lin": lambda x: cp.quad_over_lin(x[:3] - 1, x[3]),
    "sum_largest": lambda x: cp.sum_largest(A @ x, 2),
    "nested": lambda x: cp.square(cp.norm1(x - 1)) + cp.exp(cp.max(x)),
    "log of a minimum": lambda x: -cp.log(cp.min(x + 1)),
    "nuclear": lambda x: cp.normNuc(cp.reshape(x, (2, 2), order="C") - np.eye(2)),
    "lambda_max": lambda x: cp.lambda_max(symmetric(x)),
    "log_det": lambda x: -cp.log_det(symmetric(x)),
}


@pytest.mark.parametrize("name", COSTS)
def test_prox_matches_cvxpy(name):
    x, step = cp.Variable(4), np.array([0.5, 1.0, 2.0, 0.7])
    cost, constraints = COSTS[name](x), [cp.sum(x) == 1.5, cp.norm(x - 0.2) <= 1]
    found, multipliers = prox_of(cost, constraints).solve(CENTRE, step, linear=B[:4])
    whole = cost + B[:4] @ x + cp.sum(cp.square(x - CENTRE) / (2 * step))
    best = cp.Problem(cp.Minimize(whole), constraints).solve(solver=cp.CLARABEL)
    assert found == pytest.approx(x.value, abs=5e-4)
    assert multipliers.equality[0] == pytest.approx(constraints[0].dual_value, abs=2e-3)
    assert multipliers.inequality[0] == pytest.approx(constraints[1].dual_value, abs=2e-3)
    x.value = found
    assert whole.value == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_prox_is_accurate_in_any_unit(unit):
    x, centre = cp.Variable(4), unit * CENTRE
    shrunk = centre * (1 - 0.3 * unit / np.linalg.norm(centre))
    assert prox_of(cp.norm2(x)).solve(centre, 0.3 * unit)[0] == pytest.approx(shrunk, rel=1e-6)
    root = (centre + np.sqrt(centre**2 + 4 * unit**2)) / 2
    assert prox_of(-cp.sum(cp.log(x))).solve(centre, unit**2)[0] == pytest.approx(root, rel=1e-6)


def test_prox_of_a_wide_least_squares():
    x, centre = cp.Variable(150), np.linspace(-1, 1, 150)
    expected = np.linalg.solve(2 * WIDE.T @ WIDE + np.eye(150), centre + 2 * WIDE.sum(axis=0))
    found, _ = prox_of(cp.sum_squares(WIDE @ x - 1)).solve(centre, 1.0)
    assert found == pytest.approx(expected, abs=1e-8)


def test_concave_piece_is_linearised_where_asked():
    x = cp.Variable(4)
    found, _ = prox_of(-cp.sum_squares(x)).solve(CENTRE, 0.1, around=np.ones(4))
    assert found == pytest.approx(CENTRE + 0.2, abs=1e-8)


def test_prox_over_an_empty_set():
    x = cp.Variable(4)
    with pytest.raises(ProvedInfeasible):
        prox_of(cp.sum(x), [cp.norm(x) <= 1, x[0] >= 2]).solve(CENTRE, 1.0)


@pytest.mark.parametrize("unit", [1e-7, 1.0, 1e7])
@pytest.mark.parametrize("row", [1e-8, 1e8])
def test_infeasibility_is_proved_in_any_unit(unit, row):
    x = cp.Variable(3)
    for total, empty in [(2.999, False), (3.0, False), (3.001, True)]:
        constraints = [row * cp.sum(x) == row * total * unit, cp.norm_inf(x) <= unit]
        assert proved_infeasible(model_of(cp.sum(x), constraints), Settings()) == empty


def test_nonconvex_rows_prove_nothing():
    x = cp.Variable(2)
    model = model_of(cp.sum(x), [cp.norm(x) <= 1, cp.norm(x) >= 2])
    assert not proved_infeasible(model, Settings())


def test_unboundedness_needs_a_convex_feasible_model():
    x = cp.Variable(2)
    cost = x[0] + cp.abs(x[1])
    assert ray_error(model_of(cost, [x[0] <= x[1]]), Settings()) == ROUNDING
    assert ray_error(model_of(cost, [x[0] >= -1e6]), Settings()) == np.inf
    assert ray_error(model_of(cost, [x[1] >= 1, x[1] <= 0]), Settings()) == np.inf
    assert ray_error(model_of(cost, [cp.square(x[1]) >= -x[0]]), Settings()) == np.inf


def test_interior_point_enters_nested_domains():
    x = cp.Variable(2, bounds=[-5, 0])
    model = model_of(cp.log(cp.sum_squares(x) - 4) + cp.sqrt(x[0] - x[1] - 1))
    found = interior_point(model, np.zeros(2), Settings())
    assert found @ found > 4 and found[0] - found[1] > 1
    assert (found >= -5).all() and (found <= 0).all()


def test_interior_point_of_an_empty_domain():
    x = cp.Variable()
    assert interior_point(model_of(cp.log(x) + cp.log(-1 - x)), np.zeros(1), Settings()) is None


@pytest.mark.parametrize(("cost", "unit", "constant"), [(1e-8, 1e5, 0), (1e8, 1e-5, 1e15)])
def test_gap_ignores_units_and_constants(cost, unit, constant):
    def gap(at, cost=1.0, unit=1.0, constant=0.0):
        x = cp.Variable(3)
        objective = cost * (cp.sum_squares(x / unit - 1) - cp.norm1(x / unit)) + constant
        problem = Decomposition(model_of(objective, [x[0] <= unit]))
        return model_gap(problem, unit * np.array(at), Settings(), None)

    best, multipliers = gap([1, 1.5, 1.5], cost, unit, constant)
    assert best < 1e-9
    assert multipliers.inequality[0] == pytest.approx(cost / unit, rel=1e-5)
    nearby = gap([1, 1.5, 1.4])[0]
    assert nearby > 1e-3
    assert gap([1, 1.5, 1.4], cost, unit, constant)[0] == pytest.approx(nearby, rel=1e-3)


def test_a_large_row_does_not_hide_a_small_one():
    x = cp.Variable(2)
    model = model_of(cp.sum(x), [1e9 * x[0] <= 1e15, x[1] <= 1e-6])
    assert infeasibility(model, model.graph.at(np.array([1e6, 1e-6]))) == 0
    assert infeasibility(model, model.graph.at(np.array([1e6, 1.1e-6]))) > 0.01
