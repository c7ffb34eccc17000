"""Quadratics, against Hessians written out by hand."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from prox_models import Case

from dcmodel.errors import StepFailed
from dcmodel.linalg.arrays import dense
from dcmodel.model.graph import Function
from dcmodel.prox.quadratic import Quadratic

RNG = np.random.default_rng(0)
TALL, WIDE, SQUARE = (RNG.normal(size=(rows, 8)) for rows in (12, 3, 8))
W, EYE = RNG.uniform(0.5, 2, 8), np.eye(8)
x = cp.Variable(8)
# The expression, its Hessian, and its gradient at zero.
CASES = {
    "diagonal": (W @ cp.square(x - 1), 2 * np.diag(W), -2 * W),
    "tall": (cp.sum_squares(TALL @ x - 1), 2 * TALL.T @ TALL, -2 * TALL.sum(axis=0)),
    "wide": (cp.sum_squares(WIDE @ x) / 2 + W @ x, WIDE.T @ WIDE, W),
    "ridge": (cp.sum_squares(WIDE @ x) + cp.sum_squares(x), 2 * WIDE.T @ WIDE + 2 * EYE, 0 * W),
    "form": (cp.quad_form(x, TALL.T @ TALL), 2 * TALL.T @ TALL, 0 * W),
    "indefinite": (cp.quad_form(x, SQUARE + SQUARE.T) / 2, SQUARE + SQUARE.T, 0 * W),
    "difference": (cp.sum_squares(x) - cp.sum_squares(WIDE @ x), 2 * (EYE - WIDE.T @ WIDE), 0 * W),
    "product": (x[:4] @ x[4:], np.roll(EYE, 4, axis=0), 0 * W),
}


def quadratic(variable, expression):
    model = Case(variable, expression).model
    return Quadratic(Function(model.graph, model.weights))


@pytest.mark.parametrize("name", CASES)
def test_hessian_spectrum_and_prox(name):
    expression, hessian, linear = CASES[name]
    q, values = quadratic(x, expression), np.linalg.eigvalsh(hessian)
    assert_allclose(dense(q.hessian()), hessian, atol=1e-12)
    assert_allclose(q.linear, linear, atol=1e-12)
    assert_allclose(q.eigenvalue_range(), values[[0, -1]], atol=1e-10)
    longest = 1 / max(-values[0], 0.1)
    for step in (0.4 * longest, 0.45 * longest * W, 0.4 * longest):
        expected = np.linalg.solve(hessian + EYE / step, SQUARE[0] / step - linear)
        assert_allclose(q.prox(SQUARE[0], step), expected, atol=1e-10)
    assert_allclose(pickle.loads(pickle.dumps(q)).prox(SQUARE[0], step), expected, atol=1e-10)


def test_a_step_too_long_for_the_curvature_fails():
    with pytest.raises(StepFailed):
        quadratic(x, CASES["product"][0]).prox(W, 1.5)


@pytest.mark.parametrize("shape", ["banded", "wide", "tall"])
def test_large_sparse_least_squares(shape):
    rng, n = np.random.default_rng(1), 4000
    if shape == "banded":
        B = sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(n - 1, n)).tocsr()
    else:
        rows = 500 if shape == "wide" else 5000
        where = np.repeat(np.arange(rows), 6), rng.integers(n, size=6 * rows)
        B = sp.csr_array((rng.normal(size=6 * rows), where), shape=(rows, n))
    q, v = quadratic(z := cp.Variable(n), cp.sum_squares(B @ z - 1)), rng.normal(size=n)
    found = q.prox(v, 0.7)
    assert_allclose(2 * B.T @ (B @ found - 1), (v - found) / 0.7, atol=1e-9)
    assert sp.issparse(q.hessian())
    top = 4.0 if shape == "banded" else sp.linalg.svds(B, 1, v0=np.ones(min(B.shape)))[1][0] ** 2
    assert q.eigenvalue_range() == pytest.approx((0.0, 2 * top), abs=0.01 * top)
