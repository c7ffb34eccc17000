"""A sign that the analysis relies on must hold at every point."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import dcmodel as dc
from dcmodel.errors import OutOfTime
from dcmodel.limits import NO_DEADLINE, Deadline
from dcmodel.linalg.factors import is_definite_in_time, is_sparse_definite
from dcmodel.translation.signs import Signs

ATOMS = [f for name in dir(cp.atoms) if callable(f := getattr(cp.atoms, name)) and name != "sign"]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("side", ["pos", "neg"])
def test_every_sign_holds_at_random_points(side):
    rng, claims = np.random.default_rng(0), 0
    x = cp.Variable(3, **{side: True})
    for atom in ATOMS:
        try:
            e = atom(x)
            values = []
            for _ in range(20):
                x.value = (1 if side == "pos" else -1) * rng.uniform(0.1, 3, 3)
                values.append(np.asarray(e.value, dtype=float))
        except Exception:
            continue
        if (sign := Signs().of(e)) and all(condition.value() for condition in e.domain):
            claims += 1
            assert not (sign * np.array(values) < 0).any(), e
    assert claims > 30


@pytest.mark.parametrize(
    "inner",
    [
        lambda x: cp.cumprod(-x)[1],
        lambda x: cp.diff_pos(x[0], x[1]),
        lambda x: cp.quad_form(x, 1e-11 * np.array([[0.0, -1.0], [-1.0, 0.0]])),
    ],
)
def test_an_absolute_value_is_not_dropped_on_cvxpys_word(inner):
    x = cp.Variable(2, pos=True)
    size = cp.abs(inner(x))
    value = dc.Problem(dc.Minimize(size), [x == [1, 2]]).solve()
    assert value == pytest.approx(size.value, rel=1e-5, abs=0)


def test_a_singular_covariance_needs_no_arpack():
    returns = np.random.default_rng(0).standard_normal((199, 200)) * np.logspace(0, -3, 200)
    w = cp.Variable(200, nonneg=True, value=np.full(200, 1 / 200))
    cost = cp.quad_form(w, np.cov(returns.T)) - cp.norm(w)
    problem = dc.Problem(dc.Minimize(cost), [cp.sum(w) == 1])
    convex, subtracted = problem.analyze().split
    assert (convex - subtracted).value == pytest.approx(cost.value)
    assert problem.subproblem().is_dcp()
    assert not problem.is_dcp()


@pytest.mark.parametrize("margin", [-1e-3, 1e-3])
def test_definiteness_agrees_with_the_least_eigenvalue(margin):
    links = sp.random_array((1100, 1100), density=0.003, rng=0)
    matrix = links + links.T
    matrix += (margin - np.linalg.eigvalsh(matrix.toarray())[0]) * sp.eye_array(1100)
    assert is_sparse_definite(sp.csr_array(matrix)) == (margin > 0)
    assert is_definite_in_time(matrix.toarray(), NO_DEADLINE) == (margin > 0)
    with pytest.raises(OutOfTime):
        is_definite_in_time(matrix.toarray(), Deadline(-1.0))
