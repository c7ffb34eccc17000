"""The answer does not depend on the units of the cost, the variables or the constraint rows."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from path_models import CENTRE, PATHS, A, build, fit, gap

import dcmodel as dc

# cost, variables (a pair is the first and last of a range of units), rows
UNITS = {
    "small cost": (1e-8, 1.0, 1.0),
    "large cost": (1e8, 1.0, 1.0),
    "small variables": (1.0, 1e8, 1.0),
    "large variables": (1.0, 1e-8, 1.0),
    "unlike variables": (1.0, (1e6, 1e-6), 1.0),
    "unlike rows": (1.0, 1.0, 1e8),
    "all at once": (1e-8, 1e6, 1e-5),
}


def _rescaled(constraint, unit):
    """Rows multiplied by the unit and its reciprocal in turn."""
    factors = unit ** ((-1.0) ** np.arange(constraint.size)).reshape(constraint.shape)
    rows = cp.multiply(factors, constraint.expr)
    return (rows == 0 if isinstance(constraint, cp.constraints.Equality) else rows <= 0), factors


def _solved(model, size, cost=1.0, variables=1.0, rows=1.0, **options):
    """The status, and the value, point and dual values in plain units."""
    y = cp.Variable(size)
    x = variables * y if np.isscalar(variables) else cp.multiply(np.geomspace(*variables, size), y)
    objective, constraints = model(x)
    pairs = [_rescaled(constraint, rows) for constraint in constraints]
    problem = dc.Problem(dc.Minimize(cost * objective), [constraint for constraint, _ in pairs])
    value = problem.solve(**options) / cost
    duals = [c.dual_value * factors / cost for c, factors in pairs if c.dual_value is not None]
    return problem.status, value, x.value, duals


@cache
def _plain(name):
    return _solved(PATHS[name].build, PATHS[name].size)


@pytest.mark.parametrize("name", PATHS)
def test_each_model_takes_its_path(name):
    assert build(name)[0].analyze().algorithm == PATHS[name].algorithm


@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("name", PATHS)
def test_same_point_value_and_duals(name, units):
    status, value, x, duals = _solved(PATHS[name].build, PATHS[name].size, *UNITS[units])
    _, plain_value, plain_x, plain_duals = _plain(name)
    assert status == "optimal"
    assert value == pytest.approx(plain_value, rel=1e-6)
    assert x == pytest.approx(plain_x, abs=1e-4)
    for dual, plain in zip(duals, plain_duals, strict=True):
        assert dual == pytest.approx(plain, rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("name", PATHS)
def test_variables_measured_from_a_distant_origin(name):
    y = cp.Variable(PATHS[name].size)
    cost, constraints = PATHS[name].build(y - 1e6)
    problem = dc.Problem(dc.Minimize(cost), constraints)
    problem.solve()
    assert problem.status == "optimal"
    assert y.value - 1e6 == pytest.approx(_plain(name)[2], abs=1e-4)


# A term and constraints, on x and a second variable, that leave the best x where it was.
BYSTANDERS = {
    "huge constant": lambda x, y: (1e12, []),
    "loose bounds": lambda x, y: (0, [x <= 1e12, x >= -1e12]),
    "zero rows": lambda x, y: (cp.sum_squares(np.zeros((2, x.size)) @ x - 1e6), []),
    "huge variable": lambda x, y: (0, [y == 1e12]),
    "tiny variable": lambda x, y: (0, [y == 1e-12]),
    "dear slack": lambda x, y: (1e8 * cp.sum(y), [y >= 0, x[0] <= 100 + y[0]]),
}


@pytest.mark.parametrize("bystander", BYSTANDERS)
@pytest.mark.parametrize("name", PATHS)
def test_numbers_that_play_no_part_set_no_scale(name, bystander):
    x = cp.Variable(PATHS[name].size)
    cost, constraints = PATHS[name].build(x)
    term, more = BYSTANDERS[bystander](x, cp.Variable(2))
    problem = dc.Problem(dc.Minimize(cost + term), constraints + more)
    problem.solve()
    assert problem.status == "optimal"
    assert x.value == pytest.approx(_plain(name)[2], abs=1e-3)


FATES = {
    "infeasible": lambda x: (fit(x) + gap(x), [cp.sum(x) == 10, cp.norm(x) <= 1]),
    "infeasible_inaccurate": lambda x: (fit(x), [cp.norm(x) >= 5, cp.abs(x) <= 1]),
    "unbounded": lambda x: (cp.sum(x), [A[:3] @ x <= 1]),
    "unbounded_inaccurate": lambda x: (fit(x) - 1000 * cp.sum_squares(x), []),
}


@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("status", FATES)
def test_same_failure(status, units):
    assert _solved(FATES[status], 8, *UNITS[units])[0] == status


@pytest.mark.parametrize("units", UNITS)
def test_a_model_with_no_constants(units):
    weights = np.abs(CENTRE) + 1
    status, value, *_ = _solved(
        lambda x: (weights @ cp.square(x) - 2 * cp.norm1(x), []), 8, *UNITS[units]
    )
    assert (status, value) == ("optimal", pytest.approx(-(1 / weights).sum(), rel=1e-6))


@pytest.mark.parametrize("accelerate", [True, False])
@pytest.mark.parametrize("algorithm", build("pdcae")[0].analyze().applicable)
def test_every_method_chooses_its_parameters_in_the_models_units(algorithm, accelerate):
    options = {"algorithm": algorithm, "accelerate": accelerate, "max_iter": 200}
    plain = _solved(PATHS["pdcae"].build, 8, **options)
    scaled = _solved(PATHS["pdcae"].build, 8, 1e-8, 1e6, **options)
    assert scaled[:2] == (plain[0], pytest.approx(plain[1], rel=1e-4))


@pytest.mark.parametrize("cost", [1e-100, 1e100])
def test_a_cost_of_extreme_size(cost):
    status, value, *_ = _solved(PATHS["pdcae"].build, 8, cost)
    assert (status, value) == ("optimal", pytest.approx(_plain("pdcae")[1], rel=1e-6))
