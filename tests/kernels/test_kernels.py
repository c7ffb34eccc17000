"""Each kernel's derivatives, declared properties, CVXPY form, prox and projection."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from atom_cases import DEFINITE, INDEFINITE, MATRIX, VECTOR
from lowering_checks import differences

from dcmodel.kernels import cones, elementwise, multivariate, norms, remainders, spectral
from dcmodel.kernels.kernel import Elementwise, Trend
from dcmodel.linalg.implicit import RepeatedMatrix
from dcmodel.linalg.maps import Block, Pick, as_sparse, combine
from dcmodel.linalg.matrices import Matrix

SIGNED, POSITIVE = np.array([[0.7], [-1.3], [0.2], [2.5]]), np.array([[0.7], [0.2], [2.5]])
SYMMETRIC = np.array([INDEFINITE.ravel(), -DEFINITE.ravel()])
REMAINDERS = [
    remainders.Ramp(0.0, 1.5),
    remainders.Ramp(0.5, 1.85),
    remainders.Ramp(1.0, 1.0),
    remainders.LogRemainder(0.4),
    remainders.RatioRemainder(0.6),
]
GROUPS = [
    (SIGNED, [elementwise.Abs(), elementwise.Pos(), elementwise.Square(), elementwise.Huber()]),
    (SIGNED, [elementwise.Power(4.0), elementwise.Logistic(), elementwise.Exp(), *REMAINDERS]),
    (SIGNED / 3, [elementwise.Curve(name) for name in elementwise.CURVE_NAMES]),
    (POSITIVE, [elementwise.Power(p) for p in (3.0, 1.5, 0.5, 0.37, -1.0)]),
    (POSITIVE, [elementwise.XExp(), elementwise.NegLog(), elementwise.NegEntropy()]),
    (MATRIX, [norms.Norm2(), norms.PNorm(3.0), norms.DotSort((-1.0, 0.0, 0.5, 2.0))]),
    (MATRIX, [norms.SumLargest(k, absolute) for k in (1, 2, 2.5, 4) for absolute in (False, True)]),
    (MATRIX, [multivariate.Dot(), multivariate.Product(), multivariate.LogSumExp()]),
    (MATRIX, [spectral.SingularValues(2, 2, nuclear) for nuclear in (False, True)]),
    (MATRIX[:, :3], [multivariate.QuadraticForm(Matrix(DEFINITE), convex=True)]),
    (MATRIX[:, :3], [cones.ExponentialCone(), cones.PowerCone((0.3, 0.7))]),
    (MATRIX, [cones.PowerCone((0.2, 0.3, 0.5))]),
    (abs(MATRIX), [norms.PNorm(0.5), norms.PNorm(-1.0), multivariate.QuadOverLin()]),
    (
        abs(MATRIX),
        [multivariate.NegGeoMean((0.25,) * 4), multivariate.NegGeoMean((0.1, 0.2, 0.3, 0.4))],
    ),
    (abs(MATRIX[:, :2]), [multivariate.Quotient(), multivariate.RelativeEntropy()]),
    (SYMMETRIC, [spectral.LargestEigenvalues(k) for k in (1, 2, 3)]),
    (
        -SYMMETRIC[1:],
        [spectral.TraceOf(name) for name in ("log_det", "tr_inv", "von_neumann_entr")],
    ),
    (np.r_[VECTOR[:3], DEFINITE.ravel()][None], [spectral.MatrixFraction(3)]),
]
PRECISE = {"solver": cp.CLARABEL, "tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10}


def each_kernel(condition=lambda kernel: True):
    cases = [(kernel, rows) for rows, group in GROUPS for kernel in group if condition(kernel)]
    names = [type(k).__name__ if hasattr(k, "matrix") else repr(k) for k, _ in cases]
    return pytest.mark.parametrize(("kernel", "rows"), cases, ids=names)


@pytest.fixture(autouse=True)
def _as_in_the_solve_loop():
    with np.errstate(all="ignore"):
        yield


def conic_form(kernel, u):
    form = kernel.in_cvxpy(cp, u)
    expression, constraints = form if isinstance(form, tuple) else (form, [])
    return cp.sum(expression), constraints


def has_conic_form(kernel):
    return kernel.convex and not isinstance(
        kernel, remainders.LogRemainder | remainders.RatioRemainder
    )


@each_kernel()
def test_derivatives_match_differences(kernel, rows):
    width = rows.shape[1]
    hessians = kernel.hessian_product(
        rows, np.broadcast_to(np.eye(width), (len(rows), width, width))
    )
    for row, gradient, hessian in zip(rows, kernel.gradient(rows), hessians, strict=True):
        slopes = differences(lambda u: kernel.value(u[None])[0], row)
        np.testing.assert_allclose(gradient, slopes, rtol=1e-6, atol=1e-7)
        if not isinstance(kernel, cones.ConeGauge):
            bends = differences(lambda u: kernel.gradient(u[None])[0], row)
            np.testing.assert_allclose(hessian, bends, rtol=1e-4, atol=1e-6)
            assert np.linalg.norm(hessian, 2) <= kernel.lipschitz * (1 + 1e-9)


@each_kernel()
def test_declared_properties_hold(kernel, rows):
    values, gradients = kernel.value(rows), kernel.gradient(rows)
    if kernel.degree is not None:
        np.testing.assert_allclose(kernel.value(3 * rows), 3.0**kernel.degree * values)
    if len(kernel.trends) == 1 and kernel.trends[0] is not Trend.MIXED:
        trend = kernel.trends[0]
        assert (gradients * (rows if trend is Trend.EVEN else trend.value) >= 0).all()
    if kernel.convex:
        other = 1.3 * rows[::-1] + 0.05
        tangent = values + (gradients * (other - rows)).sum(axis=1)
        assert (kernel.value(other) >= tangent - 1e-8).all()


@each_kernel(has_conic_form)
def test_cvxpy_form_has_the_same_value(kernel, rows):
    u = cp.Variable(rows.shape[1])
    expression, constraints = conic_form(kernel, u)
    problem = cp.Problem(cp.Minimize(expression), [u == rows[0], *constraints])
    assert problem.solve(cp.CLARABEL) == pytest.approx(kernel.value(rows)[0], abs=1e-5)


@each_kernel(lambda kernel: kernel.has_prox and has_conic_form(kernel))
def test_prox_matches_cvxpy(kernel, rows):
    steps = np.linspace(0.2, 2, len(rows))[:, None]
    for row, step, found in zip(rows, steps, kernel.prox(rows, steps), strict=True):
        u = cp.Variable(row.size)
        cost = step[0] * conic_form(kernel, u)[0] + cp.sum_squares(u - row) / 2
        cp.Problem(cp.Minimize(cost)).solve(**PRECISE)
        np.testing.assert_allclose(found, u.value, atol=1e-4)


@each_kernel(lambda kernel: kernel.has_projection)
def test_projection_matches_cvxpy(kernel, rows):
    levels = np.linspace(0.3, 3, len(rows))[:, None]
    for row, level, found in zip(rows, levels, kernel.project(rows, levels), strict=True):
        u = cp.Variable(row.size)
        inside = conic_form(kernel, u)[0] <= level[0]
        cp.Problem(cp.Minimize(cp.sum_squares(u - row)), [inside]).solve(**PRECISE)
        np.testing.assert_allclose(found, u.value, atol=1e-4)


@pytest.mark.parametrize("kernel", REMAINDERS, ids=repr)
def test_a_remainders_prox_beats_a_grid(kernel):
    grid, found = np.linspace(-3, 3, 60_001), kernel.prox(SIGNED, np.full((4, 1), 0.8))
    best = grid[(0.8 * kernel.f(grid) + (grid - SIGNED) ** 2 / 2).argmin(axis=1)]
    np.testing.assert_allclose(found[:, 0], best, atol=1e-4)


@each_kernel(lambda kernel: isinstance(kernel, Elementwise) and kernel.domains[0][0] == 0)
def test_slopes_are_finite_at_the_edge_of_the_domain(kernel, rows):
    assert np.isfinite(kernel.gradient(0 * rows)).all()


def test_ties_give_every_piece():
    kernel, row = norms.SumLargest(2, absolute=True), np.array([3.0, -1.0, 1.0, 0.2])
    assert kernel.at_kink(np.array([row, VECTOR]), np.full(2, 1e-9)).tolist() == [True, False]
    assert [piece.tolist() for piece in kernel.pieces(row, 1e-9)] == [[1, -1, 0, 0], [1, 0, 1, 0]]


@pytest.mark.parametrize("on_left", [False, True])
@pytest.mark.parametrize("store", [np.asarray, sp.csr_array])
def test_a_repeated_matrix_is_a_kronecker_product(on_left, store):
    matrix = RepeatedMatrix(Matrix(store(MATRIX)), 2, on_left)
    full = np.kron(MATRIX, np.eye(2)) if on_left else np.kron(np.eye(2), MATRIX)
    np.testing.assert_allclose(matrix.dot(np.eye(8)), full)
    np.testing.assert_allclose(matrix.transpose_dot(np.arange(6.0)), np.arange(6) @ full)
    np.testing.assert_allclose(matrix.array.toarray(), full)
    np.testing.assert_allclose(matrix.column_squares, (full**2).sum(axis=0))
    assert matrix.norm == pytest.approx(np.linalg.norm(full, 2))


def test_combined_maps_add_up():
    block = Block(Matrix(MATRIX), np.array([5, 1, 1, 0]), 2.0)
    pick = Pick(np.array([2, 5]), np.array([3.0, -1.0]))
    expected = np.zeros((4, 6))
    np.add.at(expected[:3].T, block.cols, 2 * MATRIX.T)
    expected[[2, 3], pick.cols] += pick.scale
    np.testing.assert_allclose(
        as_sparse(combine([(0, block), (2, pick)], 4), 6).toarray(), expected
    )
