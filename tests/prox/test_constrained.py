"""Proxes under affine equalities."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from prox_models import Case
from scipy.optimize import linprog

from dcmodel.errors import OutOfTime, StepFailed
from dcmodel.limits import Deadline
from dcmodel.prox.constrained import ConstrainedProx, is_simplex

RNG = np.random.default_rng(0)
x, X = cp.Variable(10), cp.Variable((2, 5))
FUNCTIONS = {
    "none": (x,),
    "l1": (x, cp.norm1(x)),
    "l1 and box": (x, 0.3 * cp.norm1(x - 0.1), [x >= 0, x <= 0.8]),
    "l1 ball": (x, 0, [cp.norm1(x) <= 3]),
    "groups": (X, cp.sum(cp.norm(X, 2, axis=0))),
    "nuclear": (X, cp.normNuc(X)),
    "PSD": (cp.Variable((4, 4), PSD=True),),
}
# Read as the upper triangle of a matrix, this is positive definite.
INSIDE = np.array([0.4, 0.05, 0.05, 0.05, 0.4, 0.05, 0.05, 0.4, 0.05, 0.4])
GENERAL = RNG.normal(size=(4, 10))
MATRICES = {
    "one row": np.ones((1, 10)),
    "disjoint rows": np.kron(np.eye(3, 5), [1.0, -2.0]),
    "general": GENERAL,
    "sparse": sp.csr_array(GENERAL * (abs(GENERAL) > 0.5)),
    "redundant and tall": RNG.normal(size=(14, 4)) @ GENERAL,
}


@pytest.mark.parametrize("softness", [0.0, 0.2])
@pytest.mark.parametrize("rows", MATRICES)
@pytest.mark.parametrize("name", FUNCTIONS)
def test_matches_cvxpy(name, rows, softness):
    case, A, rng = Case(*FUNCTIONS[name]), MATRICES[rows], np.random.default_rng(1)
    b, start = A @ INSIDE, rng.normal(size=A.shape[0])
    constrained = ConstrainedProx(case.h, A, b)
    steps = case.h.uniform(rng.uniform(0.3, 3, 10))
    for step in (0.5, steps, 2 * steps):
        v = rng.normal(size=10)
        found, y = constrained.prox(v, step, start, softness)
        assert_allclose(found, case.h.prox(v - step * (A.T @ y), step), atol=1e-9)
        assert_allclose(A @ found - b, softness * (y - start), atol=1e-8)

    def augmented(x):
        return start @ (A @ x - b) + cp.sum_squares(A @ x - b) / (2 * softness)

    if softness:
        expected = case.reference(v, step, extra=augmented)
    else:
        independent = GENERAL if rows == "redundant and tall" else A
        expected = case.reference(v, step, independent, independent @ INSIDE)
    assert_allclose(found, expected, atol=3e-4)


@pytest.mark.parametrize("nonzeros", [6, 18])
@pytest.mark.parametrize("step", [1e3, 1e5])
def test_long_steps_solve_basis_pursuit(nonzeros, step):
    rng = np.random.default_rng(nonzeros)
    A = rng.normal(size=(40, 120)) / np.sqrt(120)
    b = A[:, :nonzeros] @ rng.normal(size=nonzeros)
    h = Case(z := cp.Variable(120), cp.norm1(z)).h
    found, _ = ConstrainedProx(h, A, b).prox(np.zeros(120), step)
    best = linprog(np.ones(240), A_eq=np.hstack([A, -A]), b_eq=b).fun
    assert_allclose(A @ found, b, atol=1e-9)
    assert abs(found).sum() == pytest.approx(best, rel=1e-5)


def test_many_warm_starts_stay_exact():
    rng = np.random.default_rng(3)
    A, v, y = rng.normal(size=(20, 80)), rng.normal(size=80), None
    h = Case(z := cp.Variable(80), 0, [cp.norm1(z) <= 20]).h
    constrained = ConstrainedProx(h, A, A[:, 0])
    for change in np.tile(np.logspace(0, -8, 15), 3):
        v = v + change * rng.normal(size=80)
        found, y = constrained.prox(v, 1.0, y)
        assert_allclose(A @ found, A[:, 0], atol=1e-8)
        assert_allclose(found, h.prox(v - A.T @ y, 1.0), atol=1e-10)


@pytest.mark.parametrize("weight", [0.0, 0.3])
@pytest.mark.parametrize("pattern", ["banded", "random"])
def test_large_sparse_rows(pattern, weight):
    rng, (m, n) = np.random.default_rng(4), (1500, 6000)
    starts = 3 * np.arange(m)[:, None]
    cols = starts + np.arange(12) if pattern == "banded" else rng.integers(n, size=(m, 12))
    A = sp.csr_array((rng.normal(size=12 * m), (np.repeat(np.arange(m), 12), cols.ravel())), (m, n))
    A = sp.vstack([A, A[:5]], format="csr")
    b, v = A @ rng.normal(size=n), rng.normal(size=n)
    h = Case(z := cp.Variable(n), weight * cp.norm1(z)).h
    found, y = ConstrainedProx(h, A, b).prox(v, 2.0)
    pushed = v - 2 * A.T @ y
    assert_allclose(A @ found, b, atol=1e-8)
    assert_allclose(found, np.sign(pushed) * np.maximum(abs(pushed) - 2 * weight, 0), atol=1e-9)


@pytest.mark.parametrize(
    ("name", "A", "b"),
    [
        ("none", np.ones((2, 10)), [1.0, 1.001]),
        ("l1", np.ones((2, 10)), [1.0, 1.001]),
        ("l1 and box", np.ones((1, 10)), [8.001]),
        ("l1 and box", GENERAL, [30.0, 0, 0, 0]),
        ("l1 ball", GENERAL, [30.0, 0, 0, 0]),
        ("PSD", np.eye(2, 10), [-1.0, 0]),
    ],
)
def test_infeasible_rows_fail(name, A, b):
    constrained = ConstrainedProx(Case(*FUNCTIONS[name]).h, A, np.array(b))
    with pytest.raises(StepFailed):
        constrained.prox(INSIDE, 1.0)


def test_a_deadline_interrupts_the_search():
    constrained = ConstrainedProx(Case(*FUNCTIONS["nuclear"]).h, GENERAL, np.ones(4), Deadline(0))
    with pytest.raises(OutOfTime):
        constrained.prox(INSIDE, 1.0)


def test_is_simplex():
    A = np.zeros((4, 10))
    A[0, :3], A[1, 2:5], A[2, 5:7], A[3, 7:] = -1, 1, [1, -1], 1
    h = Case(x, 0, [x[:9] >= 0]).h
    assert is_simplex(h, A, np.array([-1.0, 1, 1, 1])).tolist() == [True, False, False, False]
