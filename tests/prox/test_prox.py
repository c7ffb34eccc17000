"""Joint proxes, against CVXPY's solution of the same problem."""

import pickle
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from prox_models import Case

from dcmodel.kernels.kernel import Kernel
from dcmodel.kernels.remainders import LogRemainder, Ramp, RatioRemainder
from dcmodel.model.forms import Form
from dcmodel.model.graph import Graph, Node
from dcmodel.prox.rules import find_prox

RNG = np.random.default_rng(0)
A, C, W = RNG.normal(size=6), RNG.normal(size=6) / 2, RNG.uniform(0.3, 2, 6)
M = RNG.normal(size=(3, 4))
SIGNS = np.array([1, -1, -1, 1, 1, -1])
x, X, Q = cp.Variable(6), cp.Variable((3, 4)), cp.Variable((3, 3))
positive = cp.Variable(6, nonneg=True)
S, P = cp.Variable((3, 3), symmetric=True), cp.Variable((3, 3), PSD=True)

POLYHEDRAL_OR_ROUND = {
    "l1": (x, 0.7 * cp.norm1(x)),
    "weighted shifted l1": (x, cp.norm1(cp.multiply(W * SIGNS, x - C))),
    "l1 with a zero weight": (x, cp.norm1(cp.multiply([0, 1, 1, 2, 0, 1], x) - 1)),
    "l1 of a slice": (x, cp.norm1(x[1::2])),
    "hinge": (x, W @ cp.pos(1 - cp.multiply(A, x))),
    "pinball": (x, 0.3 * cp.sum(cp.pos(x - C)) + 0.7 * cp.sum(cp.neg(x - C))),
    "two kinks": (x, cp.norm1(x) + cp.norm1(x - 1)),
    "l2": (x, 1.5 * cp.norm2(2 * cp.multiply(SIGNS, x) - C)),
    "l-infinity": (x, cp.norm_inf(3 * x - C)),
    "max": (x, 2 * cp.max(C - x)),
    "sum_largest": (x, cp.sum_largest(x, 2)),
    "sum_largest of abs": (x, cp.sum_largest(cp.abs(x), 3)),
    "squares": (x, W @ cp.square(2 * x - C)),
    "huber": (x, cp.sum(cp.huber(x - C, 0.8))),
    "elastic net": (x, cp.norm1(x) + cp.sum_squares(x)),
    "row norms": (X, W[:3] @ cp.norm(X, 2, axis=1)),
    "column norms": (X, 2 * cp.sum(cp.norm(X - M, 2, axis=0))),
    "uneven groups": (x, cp.norm2(x[:2]) + 2 * cp.norm2(x[2:5]) + cp.abs(x[5])),
    "sparse groups": (X, 0.5 * cp.sum(cp.abs(X)) + cp.sum(cp.norm(X, 2, axis=0))),
    "l1 and l2": (x, W @ cp.abs(x - C) / 2 + cp.norm2(x - C)),
    "l1 and l-infinity": (x, 0.3 * cp.norm1(x) + cp.norm_inf(x)),
    "hinge of a row": (x, 3 * cp.pos(A @ x + 1) + 0.2 * cp.norm1(x)),
    "abs of a row": (x, 0.4 * cp.abs(A @ x - 1), [x >= -1]),
    "symmetric l1": (S, cp.sum(cp.abs(S))),
    "symmetric Frobenius": (S, cp.norm(S, "fro") + 0.3 * cp.sum(cp.abs(S))),
    "box": (x, 0, [x >= -W, 2 * x <= C + 1]),
    "l1 and box": (x, cp.norm1(x - C), [x >= -0.2, x <= W]),
    "abs bound": (x, 0, [cp.abs(cp.multiply(A, x) - C) <= W / 3]),
    "l-infinity ball": (x, 0.3 * cp.norm1(x), [2 * cp.norm_inf(x - C) <= 1]),
    "max bound": (x, 0, [cp.max(-x) <= 0.2]),
    "square bound": (x, 0, [cp.square(2 * x) <= W]),
    "half-space": (x, 0, [A @ x <= -1]),
    "half-space, l1 and box": (x, 0.3 * cp.norm1(x - C), [A @ x <= -0.5, x <= 1, x >= -2]),
    "half-spaces": (X, 0, [cp.sum(X, axis=0) <= 0.7, X >= 0]),
    "l1 ball": (x, 0, [cp.norm1(x) <= 1]),
    "weighted l1 ball": (x, 0, [W @ cp.abs(2 * x - C) <= 2]),
    "l1 and l1 ball": (x, 0.2 * W @ cp.abs(x), [cp.norm1(x) <= 1]),
    "box and l1 ball": (x, 0, [cp.norm1(x) <= 2, x <= 0.6, x[0] >= 0.2]),
    "row l1 balls": (X, 0, [cp.sum(cp.abs(X), axis=1) <= W[:3]]),
    "l1 cone": (x, 0, [cp.norm1(x[1:]) <= x[0]]),
    "symmetric l1 ball": (S, 0, [cp.sum(cp.abs(S)) <= 2]),
    "l2 ball": (x, 0, [3 * cp.norm2(2 * x - C) <= 2]),
    "ball of squares": (x, 0, [2 * cp.sum_squares(3 * x - C) <= 5]),
    "symmetric ball of squares": (S, 0, [cp.sum_squares(S) <= 2]),
    "row balls": (X, 0, [cp.norm(X, 2, axis=1) <= W[:3]]),
    "l1, signs and ball": (positive, 0.4 * cp.norm1(positive), [cp.norm2(positive) <= 1]),
    "signs and ball": (x, 0, [cp.norm2(x - C) <= 1, x[:3] >= C[:3], x[5] <= C[5]]),
    "separate variables": (x, cp.norm2(x[:2]), [cp.norm1(x[2:4]) <= 1, cp.sum(x[4:]) >= 1]),
}
SPECTRAL = {
    "nuclear": (X, cp.normNuc(2 * X - M)),
    "spectral": (X, 2 * cp.sigma_max(X.T)),
    "symmetric nuclear": (S, cp.normNuc(S - np.eye(3))),
    "lambda_max": (S, cp.lambda_max(2 * S)),
    "spectral ball": (X, 0, [cp.sigma_max(X) <= 1]),
    "PSD cone": (S, 0, [2 * S >> np.eye(3)]),
    "PSD symmetric part": (Q, 0, [Q >> 0]),
    "PSD attribute": (P, 0),
}
CASES = POLYHEDRAL_OR_ROUND | SPECTRAL


def points(case):
    """Points with a scalar step, then with one per coordinate."""
    rng = np.random.default_rng(1)
    yield 2 * rng.normal(size=case.n), 0.6
    yield 2 * rng.normal(size=case.n), case.h.uniform(rng.uniform(0.2, 2, case.n))
    yield 0.2 * rng.normal(size=case.n), 1.5


@pytest.mark.parametrize("name", CASES)
def test_prox_value_and_duals_match_cvxpy(name):
    case = Case(*CASES[name])
    assert case.all_taken
    assert case.h
    assert not case.h.empty
    for v, step in points(case):
        found = case.h.prox(v, step)
        assert_allclose(found, case.reference(v, step), atol=2e-4)
        expected = [np.array(constraint.dual_value) for constraint in case.constraints]
        assert case.h.value(found) == pytest.approx(case.model.value(found) - case.model.constant)
        case.translation.write_duals(found, case.h.multipliers(v, step))
        for constraint, dual in zip(case.constraints, expected, strict=True):
            assert_allclose(np.ravel(constraint.dual_value), dual.ravel(), atol=1e-3)


@pytest.mark.parametrize("name", CASES)
def test_multipliers_satisfy_the_optimality_conditions(name):
    case = Case(*CASES[name])
    model = case.model
    for v, step in points(case):
        found, multipliers = case.h.prox(v, step), case.h.multipliers(v, step)
        point = model.graph.at(found).choosing(multipliers.subgradients)
        lagrangian = model.weights.copy()
        model.inequalities.form.linear.add_transposed(lagrangian, multipliers.inequality)
        gradient = point.gradient(lagrangian)
        assert_allclose(gradient, (v - found) / step, atol=1e-9)
        slack = model.inequalities.form(point.z)
        assert (slack <= 1e-12).all()
        assert (multipliers.inequality >= 0).all()
        assert_allclose(multipliers.inequality * slack, 0, atol=1e-10)
        for index, slopes in multipliers.subgradients.items():
            kernel, u = model.graph.nodes[index].kernel, point.args[index]
            for move in np.random.default_rng(2).normal(size=(30, *u.shape)) / 10:
                rise = kernel.value(u + move) - kernel.value(u)
                assert (rise >= (slopes * move).sum(axis=1) - 1e-9).all()


@pytest.mark.parametrize("name", POLYHEDRAL_OR_ROUND)
def test_jacobian_matches_differences(name):
    case = Case(*CASES[name])
    h, basis = case.h, np.eye(case.n)
    for v, step in points(case):
        found, jacobian = h.linearised(v, step)
        changes = [h.prox(v + 1e-6 * e, step) - h.prox(v - 1e-6 * e, step) for e in basis]
        assert_allclose(found, h.prox(v, step))
        assert_allclose(jacobian.dot(basis), np.transpose(changes) / 2e-6, atol=1e-6)
        assert_allclose(jacobian.dot(v), jacobian.dot(basis) @ v, atol=1e-12)


@pytest.mark.parametrize("name", SPECTRAL)
def test_spectral_blocks_have_no_jacobian(name):
    case = Case(*CASES[name])
    v, step = next(points(case))
    found, jacobian = case.h.linearised(v, step)
    assert jacobian is None
    assert_allclose(found, case.h.prox(v, step))


@pytest.mark.parametrize("name", CASES)
def test_scaling_the_terms_scales_the_step(name):
    case = Case(*CASES[name])
    v, step = next(points(case))
    tripled = pickle.loads(pickle.dumps(case.h.scaled(3.0)))
    assert_allclose(tripled.prox(v, step), case.h.prox(v, 3 * step), atol=1e-12)
    assert tripled.value(v) == pytest.approx(3 * case.h.value(v))
    assert_allclose(tripled.slope_sizes(), 3 * case.h.slope_sizes())


NOT_JOINT = {
    "l1 and nuclear": (X, cp.sum(cp.abs(X)) + cp.normNuc(X)),
    "overlapping groups": (x, cp.norm2(x[:4]) + cp.norm2(x[2:])),
    "different centres": (x, cp.norm1(x - 1) + cp.norm2(x)),
    "l1 and max": (x, cp.norm1(x) + cp.max(x)),
    "uneven scales": (x, cp.norm2(cp.multiply(W, x))),
    "total variation": (x, cp.norm1(cp.diff(x))),
    "repeated variable": (x, cp.norm2(x[[0, 0, 1]])),
    "rows of a symmetric matrix": (S, cp.sum(cp.norm(S, 2, axis=1))),
    "box and l2 ball": (x, 0, [cp.norm2(x) <= 1, x <= 0.3]),
    "ellipsoid": (x, 0, [W @ cp.square(x) <= 1]),
    "two half-spaces": (x, 0, [A @ x <= 1, W @ x <= 1]),
    "l1 ball elsewhere": (x, cp.norm1(x), [cp.norm1(x - 1) <= 1]),
    "PSD and signs": (S, 0, [S >> 0, S >= 0]),
}


@pytest.mark.parametrize("name", NOT_JOINT)
def test_what_has_no_joint_prox_is_left(name):
    assert not Case(*NOT_JOINT[name]).all_taken


def test_one_of_two_clashing_terms_is_taken():
    v = np.linspace(-2, 2, 12)
    h = Case(*NOT_JOINT["l1 and nuclear"]).h
    assert_allclose(h.prox(v, 1.0), np.sign(v) * np.maximum(abs(v) - 1, 0))


def test_only_candidate_rows_are_taken():
    model = Case(x, 0, [x >= 0, x <= 1]).model
    h = find_prox(model.graph, model.weights, model.inequalities.form, np.arange(12) >= 6)
    assert h.taken_rows.tolist() == [False] * 6 + [True] * 6
    assert_allclose(h.prox(3 * A, 1.0), np.minimum(3 * A, 1))
    assert not find_prox(model.graph, model.weights)


@pytest.mark.parametrize(
    "constraints",
    [
        lambda gap: [x >= 0.1 * 3 + gap, x <= 0.3],
        lambda gap: [cp.abs(x) <= -gap],
        lambda gap: [cp.norm2(x) <= -gap],
        lambda gap: [cp.sum_squares(x) <= -gap],
        lambda gap: [cp.norm1(x) <= 0.6 - gap, x >= 0.1],
        lambda gap: [cp.sum(x) >= 0.6 + gap, x <= 0.1],
        lambda gap: [0 * x <= -gap],
    ],
)
def test_sets_that_miss_are_empty_and_sets_that_touch_are_not(constraints):
    assert Case(x, 0, constraints(1e-3)).h.empty
    touching = Case(x, 0, constraints(0.0))
    assert not touching.h.empty
    point = touching.model.graph.at(touching.h.prox(A, 1.0))
    assert touching.model.inequalities.form(point.z).max() <= 1e-12


def test_separable_part_describes_the_uncoupled_coordinates():
    h = Case(x, 2 * cp.norm1(x[:3] - 1) + cp.norm2(x[4:]), [x[:4] <= 1.5]).h
    assert h.coupled.tolist() == [False] * 4 + [True] * 2
    assert_allclose(h.separable.take(np.arange(4)).prox(5 * W[:4], 0.5), h.prox(5 * W, 0.5)[:4])
    assert_allclose(h.slope_sizes(), [2, 2, 2, 0, 2**-0.5, 2**-0.5])
    assert_allclose(h.uniform(W), [*W[:4], W[4:].min(), W[4:].min()])


@dataclass(frozen=True)
class HalfSquaredLength(Kernel):
    has_prox = True

    def value(self, u):
        return (u * u).sum(axis=1) / 2

    def prox(self, v, step):
        return v / (1 + step)


def one_node(kernel, width):
    """The prox of 1.5 * kernel(2 x - C)."""
    node = Node(kernel, Form.columns(0, 6).scaled(2.0).shifted(-C), np.zeros(width), 6)
    return find_prox(Graph(6, [node]), np.r_[np.zeros(6), np.full(node.rows, 1.5)])


def test_any_kernel_with_a_prox_is_taken():
    assert_allclose(one_node(HalfSquaredLength(), 3).prox(A, 1.0), (A + 3 * C) / 7)


@pytest.mark.parametrize("kernel", [Ramp(0.3, 2.0), LogRemainder(0.5), RatioRemainder(0.5)])
def test_remainders_are_taken(kernel):
    found = one_node(kernel, 1).prox(2 * A, W)
    assert_allclose(3 * kernel.slope(2 * found - C), (2 * A - found) / W, atol=1e-12)
