"""Constraints, attributes and domains as rows, and multipliers as CVXPY's dual values."""

import cvxpy as cp
import numpy as np
import pytest
from atom_cases import DEFINITE, INDEFINITE, MATRIX, VECTOR
from lowering_checks import translate, violation
from scipy.optimize import lsq_linear

from dcmodel.linalg.maps import as_sparse
from dcmodel.model.model import Multipliers
from dcmodel.translation.translator import Translator

SKEW = np.array([[0, 1.0, 0.5], [-1, 0, 0.2], [-0.5, -0.2, 0]])
UPPER = np.where(MATRIX > 0, 0.2, np.inf)
EXPONENTS = np.array([[0.2, 0.5, 0.2, 0.7], [0.8, 0.5, 0.8, 0.3]])
# name -> (the point to project, the constraint on a variable like it)
CONSTRAINTS = {
    "equality": (MATRIX, lambda x: x[:2, 1:] == 1),
    "scalar equality": (VECTOR, lambda x: cp.sum(x) == 1),
    "inequality": (MATRIX, lambda x: x >= 0.1),
    "infinite side": (MATRIX, lambda x: x <= UPPER),
    "NonNeg": (VECTOR, lambda x: cp.NonNeg(x)),
    "Zero": (VECTOR, lambda x: cp.Zero(x[1:3])),
    "norm ball": (MATRIX, lambda x: cp.norm(x, axis=0) <= 1),
    "SOC": (VECTOR, lambda x: cp.SOC(x[0], x[1:])),
    "SOC columns": (MATRIX, lambda x: cp.SOC(x[0] + 2, 3 * x[1:], axis=0)),
    "SOC rows": (MATRIX, lambda x: cp.SOC(x[:, 0] + 2, 3 * x[:, 1:], axis=1)),
    "PSD": (INDEFINITE + SKEW, lambda x: x >> 0),
    "ExpCone": (np.abs(MATRIX), lambda x: cp.ExpCone(x[0], x[1], x[2])),
    "PowCone3D": (np.abs(MATRIX), lambda x: cp.PowCone3D(x[0], x[1], 3 * x[2], EXPONENTS[0])),
    "PowConeND": (np.abs(MATRIX), lambda x: cp.PowConeND(x[:2], 3 * x[2], EXPONENTS)),
    "complex equality": (VECTOR * (1 + 2j), lambda x: (1 - 1j) * x[:2] == 1j),
    "complex PSD": (INDEFINITE + 0.1j * SKEW, lambda x: x >> 0),
}


def stationary_multipliers(model, x):
    """The multipliers of the active rows that bring the gradient nearest to zero."""
    point, stacks = model.graph.at(x), (model.inequalities, model.equalities)
    rows = np.vstack([as_sparse(s.form.linear, model.graph.size).toarray() for s in stacks])
    active = np.r_[stacks[0].form(point.z) > -1e-6, np.ones(stacks[1].size)]
    slopes = np.array([point.gradient(row) for row in rows]).T * active
    low = np.r_[np.zeros(stacks[0].size), np.full(stacks[1].size, -np.inf)]
    found = lsq_linear(slopes, -point.gradient(model.weights), (low, np.inf), method="bvls").x
    return Multipliers(*np.split(found * active, [stacks[0].size]))


@pytest.mark.parametrize("name", CONSTRAINTS)
@pytest.mark.parametrize("maximise", [False, True])
def test_dual_values_agree_with_cvxpy(name, maximise):
    target, build = CONSTRAINTS[name]
    x = cp.Variable(target.shape, complex=np.iscomplexobj(target))
    cost, constraint = cp.sum_squares(x - target), build(x)
    objective = cp.Maximize(-cost) if maximise else cp.Minimize(cost)
    cp.Problem(objective, [constraint]).solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    expected = [variable.value for variable in constraint.dual_variables]
    assert any(np.abs(value).max() > 0.01 for value in expected)

    translation = Translator(objective, [constraint]).translate()
    solution = translation.layout.read()
    assert violation(translation.model, solution) < 1e-6
    translation.write_duals(solution, None)
    assert constraint.dual_variables[0].value is None
    with np.errstate(all="ignore"):
        translation.write_duals(solution, stationary_multipliers(translation.model, solution))
    for variable, value in zip(constraint.dual_variables, expected, strict=True):
        assert np.shape(variable.value) == np.shape(value)
        np.testing.assert_allclose(variable.value, value, atol=1e-3)


def test_a_cone_dual_uses_the_subgradient_it_is_given():
    x = cp.Variable((2, 2), symmetric=True, value=np.zeros((2, 2)))
    constraint = x >> 0
    translation = translate(cp.trace(x), [cp.abs(x[0, 1]) <= 1, constraint])
    widths = [node.width for node in translation.model.graph.nodes]
    halves = {widths.index(4): np.eye(2).reshape(1, 4) / 2}
    translation.write_duals(np.zeros(3), Multipliers(np.array([0.0, 2.0]), np.zeros(0), halves))
    np.testing.assert_allclose(constraint.dual_value, np.eye(2))


def test_relative_entropy_cone():
    x, z = cp.Variable(2, value=[1.0, 2.0]), cp.Variable(2, value=[0.0, 1.0])
    translation = translate(0, [cp.RelEntrConeQuad(x, np.ones(2), z, 3, 3)])
    assert violation(translation.model, translation.layout.read()) == pytest.approx(np.log(4) - 1)


def test_an_indicator_becomes_constraints():
    x = cp.Variable(2, name="x")
    translation = translate(cp.norm1(x) + cp.transforms.indicator([x >= 1]))
    assert [source.text for source in translation.constraints] == ["1 <= x"]
    assert translation.model.value(np.array([2.0, -1.0])) == 3
    assert violation(translation.model, np.array([2.0, -1.0])) == 2


def test_a_bound_of_minus_infinity_cannot_hold():
    x = cp.Variable(2)
    model = translate(0, [x <= np.array([-np.inf, np.inf])]).model
    assert model.inequalities.size == 1
    assert violation(model, np.full(2, -1e30)) == 1


ATTRIBUTES = {
    # attributes, stored numbers, a value that is allowed, and one that is not
    "symmetric": ({"symmetric": True}, 6, INDEFINITE, None),
    "PSD": ({"PSD": True}, 6, DEFINITE, INDEFINITE),
    "NSD": ({"NSD": True}, 6, -DEFINITE, INDEFINITE),
    "hermitian": ({"hermitian": True}, 9, DEFINITE + 1j * SKEW, None),
    "complex": ({"complex": True}, 18, SKEW + 1j * DEFINITE, None),
    "imag": ({"imag": True}, 9, 1j * SKEW, None),
    "diag": ({"diag": True}, 3, np.diag(VECTOR[:3]), None),
    "sparsity": ({"sparsity": np.nonzero(SKEW)}, 6, SKEW, None),
    "nonneg": ({"nonneg": True}, 9, np.abs(SKEW), SKEW),
    "neg": ({"neg": True}, 9, -np.abs(DEFINITE), SKEW),
    "bounds": ({"bounds": [-1, np.where(SKEW > 0, 1, np.inf)]}, 9, SKEW + 9 * np.eye(3), -DEFINITE),
    "symmetric bounds": (
        {"symmetric": True, "bounds": [None, np.where(SKEW < 0, 0.51, np.inf)]},
        6,
        DEFINITE,
        1.1 * DEFINITE,
    ),
}


@pytest.mark.parametrize("name", ATTRIBUTES)
def test_attribute(name):
    attributes, stored, allowed, forbidden = ATTRIBUTES[name]
    x = cp.Variable((3, 3), **attributes)
    translation = translate(cp.sum_squares(x - 1))
    layout, model = translation.layout, translation.model
    assert model.n == stored
    assert np.isnan(layout.read()).all()
    assert all(rows.origin == "attribute" for rows in model.constraints)

    x.save_value(allowed)
    flat = layout.read()
    assert np.linalg.norm(flat) == pytest.approx(np.linalg.norm(allowed))
    assert model.value(flat) == pytest.approx(np.linalg.norm(allowed - 1) ** 2)
    assert violation(model, flat) == 0
    layout.write(None)
    assert np.isnan(layout.read()).all()
    layout.write(flat)
    np.testing.assert_allclose(layout.values(layout.read())[x], allowed)
    if forbidden is not None:
        x.save_value(forbidden)
        assert violation(model, layout.read()) > 0.01


def test_entries_of_x_have_names():
    t, z = cp.Variable(name="t"), cp.Variable((2, 2), hermitian=True, name="Z")
    layout = translate(t + cp.norm1(z)).layout
    assert [layout.name_of(i) for i in (0, 2, 4)] == ["t", "real(Z[0, 1])", "imag(Z[0, 1])"]


def test_a_bound_may_be_a_parameter():
    top = cp.Parameter(value=1.0)
    x = cp.Variable(2, bounds=[0, 2 * top])
    translator = Translator(cp.Minimize(cp.sum(x)), [])
    assert [p.id for p in translator.parameters] == [top.id]
    assert violation(translator.translate().model, np.full(2, 5.0)) == 3
    top.value = 2.0
    assert violation(translator.translate().model, np.full(2, 5.0)) == 1


def domains(cost):
    translation = translate(cost)
    pairs = zip(translation.model.constraints, translation.constraints, strict=True)
    return [(source.text, rows.barrier) for rows, source in pairs if rows.origin == "domain"]


def test_domains_appear_once_unless_a_sign_proves_them():
    x, y = cp.Variable(name="x"), cp.Variable(name="y", nonneg=True)
    assert domains(x**3 + cp.sqrt(x)) == [("0 <= x", False)]
    assert domains(x**3 - cp.log(x)) == [("0 <= x", True)]
    assert domains(-cp.log1p(x)) == [("-1 <= x", True)]
    assert domains(cp.nlp.atanh(x)) == [("-1 <= x", False), ("x <= 1", False)]
    assert domains(x**4 + y**3 + cp.log(cp.square(x) + 1)) == []
    assert domains(cp.sqrt(cp.Parameter(value=2.0) * cp.abs(x))) == []


def test_an_atom_with_no_weight_is_no_barrier():
    x = cp.Variable(name="x")
    assert domains(x + 0 * cp.log(x)) == [("0 <= x", False)]


def test_matrix_domains():
    x, s = cp.Variable((3, 3), name="X"), cp.Variable((3, 3), name="S", symmetric=True)
    assert domains(cp.lambda_max(x)) == [("X == X.T", False)]
    assert domains(cp.lambda_max(x + x.T) + cp.lambda_max(MATRIX.T @ s @ MATRIX)) == []
    assert domains(-cp.log_det(s)) == [("S - 0 >> 0", True)]
    assert domains(-cp.log_det(cp.Variable((3, 3), PSD=True))) == []
    assert translate(cp.lambda_max(x)).model.equalities.size == 3
