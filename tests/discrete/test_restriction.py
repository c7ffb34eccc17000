"""A model with some variables fixed agrees with the whole one."""

import cvxpy as cp
import numpy as np
import pytest

import dcmodel as dc
from dcmodel.model.edits import Restriction
from dcmodel.model.violation import violations
from dcmodel.problem import compiled_of

A = np.random.default_rng(0).standard_normal((5, 5))


@pytest.mark.parametrize("seed", range(12))
def test_values_and_rows_agree(seed):
    x, rng = cp.Variable(5), np.random.default_rng(seed)
    cost = (
        cp.quad_form(x - 1, A + A.T) + x[:2] @ cp.exp(x[3:]) + cp.sum(cp.sqrt(x)) + dc.mcp(x, 1, 2)
    )
    rows = [cp.multiply(x, A @ x) == 1, cp.max(cp.square(x[:3]) - x[2:]) <= 0, A @ x <= 0]
    model = compiled_of(dc.Problem(dc.Minimize(cost + cp.prod(x)), rows)).problem.model
    fixed, other = rng.uniform(0.2, 2, (2, 5))
    free = np.arange(5) == seed % 5
    free |= rng.random(5) < 0.4
    part, whole = Restriction(model, fixed, free), np.where(free, other, fixed)
    assert part.model.value(other[free]) == pytest.approx(model.value(whole))
    np.testing.assert_allclose(
        violations(part.model, part.model.graph.at(other[free])),
        violations(model, model.graph.at(whole))[part.rows],
    )
