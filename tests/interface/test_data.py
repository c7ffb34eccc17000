"""Data in the forms that users have give the same answer as clean arrays."""

from functools import cache

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from path_models import CENTRE, A, B, fit, gap

import dcmodel as dc

WHOLE = np.round(3 * B)
# One model for each path, from a variable, its misfit, and a few rows times it.
MODELS = {
    "pdcae": lambda x, r, u: (cp.sum_squares(r) + gap(x), []),
    "lcdc_alm": lambda x, r, u: (cp.sum_squares(r) - cp.sum_squares(x), [u == 1]),
    "composite_alm": lambda x, r, u: (cp.sum_squares(r) + gap(x), [u == 1]),
    "prox_linear": lambda x, r, u: (cp.norm1(r) - cp.norm2(x), [u <= -1]),
    "ccp": lambda x, r, u: (cp.sum_squares(r), [cp.norm(u) >= 9]),
}


def _with_duplicates(matrix):
    m = sp.csc_array(matrix)
    return sp.csc_array((np.repeat(m.data / 2, 2), np.repeat(m.indices, 2), 2 * m.indptr), m.shape)


SPARSE_FORMATS = ["csr", "csc", "coo", "lil", "dok", "dia", "bsr"]
MATRICES = {
    **{f"{k}_{c}": getattr(sp, f"{k}_{c}") for k in SPARSE_FORMATS for c in ("array", "matrix")},
    "duplicates": _with_duplicates,
    "sparse int8": lambda m: sp.csr_array(m.astype("i1")),
    "int8": lambda m: m.astype("i1"),
    "float32": lambda m: m.astype("f4"),
    "big-endian": lambda m: m.astype(">f8"),
    "fortran": np.asfortranarray,
    "read-only": lambda m: np.broadcast_to(m, m.shape),
    "np.matrix": np.asmatrix,
    "DataFrame": lambda m: cp.Constant(pd.DataFrame(m)),
    "parameter": lambda m: cp.Parameter(m.shape, value=m.astype("i1")),
}


def _optimum(cost, constraints=()):
    problem = dc.Problem(dc.Minimize(cost), constraints)
    value = problem.solve()
    assert problem.status == "optimal"
    return value


def _value(name, form=np.array, target=WHOLE, shape=(8,)):
    x = cp.Variable(shape)
    return _optimum(*MODELS[name](x, form(A) @ x - target, form(A[:3]) @ x))


_clean = cache(_value)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("form", MATRICES)
@pytest.mark.parametrize("name", MODELS)
def test_matrix_types(name, form):
    assert _value(name, MATRICES[form]) == pytest.approx(_clean(name), rel=1e-6)


@pytest.mark.parametrize("form", [list, tuple, pd.Series, np.int16, np.float32])
def test_vector_types(form):
    assert _value("pdcae", target=form(WHOLE)) == pytest.approx(_clean("pdcae"))


@pytest.mark.parametrize("name", MODELS)
def test_columns(name):
    assert _value(name, target=WHOLE[:, None], shape=(8, 1)) == pytest.approx(_clean(name))


@pytest.mark.parametrize("shape", [(), (1,), (1, 1)])
def test_one_unknown_keeps_its_shape(shape):
    x = cp.Variable(shape)
    outside = cp.square(x) >= 9
    assert _optimum(cp.square(x - 2) - cp.abs(x), [outside]) == pytest.approx(-2)
    assert np.shape(x.value) == np.shape(outside.dual_value) == shape
    assert outside.dual_value == pytest.approx(1 / 6, rel=1e-3)


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
@pytest.mark.parametrize("name", MODELS)
def test_zero_rows_and_columns(name, form):
    x, padded = cp.Variable(10), form(np.pad(A, ((0, 2), (0, 2))))
    cost, constraints = MODELS[name](x[:8], padded @ x - np.r_[WHOLE, 0, 0], padded[:3] @ x)
    idle = [padded[25:] @ x == 0, padded[25:] @ x <= 0]
    assert _optimum(cost, constraints + idle) == pytest.approx(_clean(name), rel=1e-6)


COSTS = {
    "smooth": lambda x: fit(x) - cp.sum_squares(x),
    "prox": lambda x: fit(x) + gap(x),
    "conic": lambda x: cp.norm_inf(A @ x) - cp.norm(x),
}


@pytest.mark.parametrize("precision", ["f8", "f4"])
@pytest.mark.parametrize("kind", COSTS)
def test_more_equalities_than_variables(kind, precision):
    x = cp.Variable(8)
    _optimum(COSTS[kind](x), [A @ x == (A @ CENTRE).astype(precision)])
    assert x.value == pytest.approx(CENTRE, abs=1e-6)


@pytest.mark.parametrize("error", [1e-9, 1e-8, 1e-7, 1e-5, 1e-2])
@pytest.mark.parametrize("kind", COSTS)
def test_redundant_equalities_may_disagree_by_the_tolerance(kind, error):
    x, rows = cp.Variable(8), A[:12, :3] @ A[20:23]
    target = rows @ CENTRE * (1 + error * B[:12])
    problem = dc.Problem(dc.Minimize(COSTS[kind](x)), [rows @ x == target])
    problem.solve()
    assert problem.status == ("optimal" if error < 1e-6 else "infeasible")
    assert x.value is None or rows @ x.value == pytest.approx(target, abs=1e-4)


@pytest.mark.parametrize("term", [gap, lambda x: -cp.norm_inf(A @ x), lambda x: x[0] * x[1]])
def test_a_zero_weight(term):
    x = cp.Variable(8)
    assert _optimum(fit(x) + 0 * term(x)) == pytest.approx(np.linalg.lstsq(A, B)[1][0])


def test_a_constant_objective():
    x = cp.Variable(8)
    assert _optimum(3) == _optimum(3, [cp.norm(x) == 2, cp.sum(x) == 1]) == 3
    assert (np.linalg.norm(x.value), x.value.sum()) == pytest.approx((2, 1))


@pytest.mark.parametrize(
    "link",
    [
        lambda x, y: y >= 1,
        lambda x, y: y == A[:3] @ x,
        lambda x, y: y >= A[:3] @ x,
        lambda x, y: cp.log(y) >= x[:3],
        lambda x, y: cp.square(y) == 1 + cp.square(x[:3]),
    ],
)
def test_a_variable_only_in_the_constraints(link):
    x = cp.Variable(8)
    constraint = link(x, cp.Variable(3))
    value = _optimum(cp.sum_squares(A @ x - WHOLE) + gap(x), [constraint])
    assert value == pytest.approx(_clean("pdcae"), rel=1e-6)
    assert np.max(constraint.violation()) <= 1e-6


@pytest.mark.filterwarnings("ignore:.*too many subexpressions")
@pytest.mark.parametrize("loss", [cp.square, cp.abs])
def test_an_objective_summed_in_a_long_loop(loss):
    rng = np.random.default_rng(0)
    rows, target, x = rng.standard_normal((2000, 4)), rng.standard_normal(2000), cp.Variable(4)
    whole = _optimum(cp.sum(loss(rows @ x - target)) - cp.norm(x))
    x.value = None
    looped = sum(loss(row @ x - entry) for row, entry in zip(rows, target, strict=True))
    assert _optimum(looped - cp.norm(x)) == pytest.approx(whole, rel=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        lambda x, w: (fit(x) + w * cp.norm1(x), []),
        lambda x, w: (fit(x) + w * cp.norm_inf(A @ x), []),
        lambda x, w: (fit(x) + cp.sum(cp.multiply(w * CENTRE, cp.abs(x))), []),
        lambda x, w: (fit(x), [w * cp.norm(x) <= w]),
        lambda x, w: (fit(x) + gap(x), [w * cp.sum(x) == w]),
    ],
)
def test_a_parameter_that_changes_the_structure(model):
    x, weight = cp.Variable(8), cp.Parameter()
    cost, constraints = model(x, weight)
    problem = dc.Problem(dc.Minimize(cost), constraints)
    for weight.value in (2.0, -2.0, 0.0, 1.0):
        cost, constraints = model(cp.Variable(8, value=x.value), weight.value)
        fresh = dc.Problem(dc.Minimize(cost), constraints)
        assert problem.solve() == pytest.approx(fresh.solve(), rel=1e-6)
        assert (problem.status, problem.result.algorithm) == ("optimal", fresh.result.algorithm)
