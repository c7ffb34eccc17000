"""Each atom lowers to a function with CVXPY's value and curvature, and correct derivatives."""

import importlib
import inspect
import pkgutil
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from atom_cases import ATOM_CASES, CUBE, DEFINITE, INDEFINITE, MATRIX, VECTOR, WrongGradient
from cvxpy.atoms.atom import Atom
from lowering_checks import (
    check_against_cvxpy,
    objective_shape,
    scalarised,
    translate,
    violation,
)

from dcmodel.errors import DCError
from dcmodel.kernels.kernel import NONNEGATIVE, Elementwise, Kernel, Trend
from dcmodel.translation import atoms
from dcmodel.translation.custom import define_atom
from dcmodel.translation.tree import post_order

# Neither convex nor concave, and not smooth enough to linearise, or internal to CVXPY.
REFUSED = {
    *("ceil", "floor", "sign", "length", "dist_ratio", "condition_number", "gen_lambda_max"),
    *("eye_minus_inv", "gmatmul", "pf_eigenvalue", "Not", "And", "Or", "Xor", "SymbolicQuadForm"),
}


def test_every_cvxpy_atom_has_a_case_or_is_known_to_be_refused():
    for module in pkgutil.walk_packages(cp.atoms.__path__, "cvxpy.atoms."):
        importlib.import_module(module.name)
    kinds = post_order([Atom], lambda kind: kind.__subclasses__())
    built = post_order([case.build(case.variable()) for case in ATOM_CASES])
    covered = {base for expression in built for base in type(expression).__mro__}
    elsewhere = [*atoms.LINEAR, *atoms.PRODUCTS, *(getattr(cp.nlp, n) for n in cp.nlp.__all__)]
    missing = [
        kind.__name__
        for kind in kinds
        if kind.__module__.startswith("cvxpy") and not inspect.isabstract(kind)
        if kind not in covered and not issubclass(kind, tuple(elsewhere))
        if kind.__name__ not in REFUSED and not kind.__subclasses__()
    ]
    assert missing == []


@pytest.mark.parametrize("case", ATOM_CASES, ids=str)
def test_atom(case):
    cost = scalarised(case.build(case.variable()))
    translation = check_against_cvxpy(cost, tolerance=1e-3 if case.opaque else 1e-6)
    shape = objective_shape(translation.model)
    assert (shape.convex[0], shape.concave[0]) == (cost.is_convex(), cost.is_concave())
    assert violation(translation.model, translation.layout.read()) == 0


@pytest.mark.parametrize("case", [c for c in ATOM_CASES if not c.opaque], ids=str)
@pytest.mark.parametrize("inner", ["convex", "concave", "negative", "signless"])
def test_what_cvxpy_calls_convex_stays_convex(case, inner):
    x = case.variable()
    argument = {
        "convex": cp.abs(x) + 0.1,
        "concave": cp.sqrt(cp.minimum(x + 3, 4)),
        "negative": -cp.abs(x),
        "signless": cp.abs(x) - 0.2,
    }[inner]
    expression = case.build(argument)
    try:
        model = translate(scalarised(expression)).model
    except DCError as error:
        assert not expression.is_dcp()
        assert "no DC split" in str(error)
        return
    shape = objective_shape(model)
    assert shape.convex[0] >= expression.is_convex()
    assert shape.concave[0] >= expression.is_concave()


B = np.arange(12.0).reshape(4, 3) / 7 - 1
LINEAR = {
    "slices": lambda x: x[1:, ::-2],
    "fancy": lambda x: x[[0, 2, 2], [1, 1, 3]],
    "mask": lambda x: x[MATRIX > 0],
    "new axis": lambda x: x[:, None, 1],
    "reshape F": lambda x: cp.reshape(x.T, (2, 6), order="F"),
    "reshape C": lambda x: cp.reshape(x, (2, 3, 2), order="C").T,
    "hstack": lambda x: cp.hstack([x, np.ones((3, 1)), 2 * x[:, :1]]),
    "hstack scalars": lambda x: cp.hstack([x[0, 0], 1, x[1]]),
    "vstack": lambda x: cp.vstack([x, VECTOR, x[0]]),
    "concatenate": lambda x: cp.concatenate([x, x[:1]], axis=None),
    "bmat": lambda x: cp.bmat([[x, x], [MATRIX, -x]]),
    "diag": lambda x: cp.diag(cp.diag(x[:, :3], k=1), k=-1),
    "upper_tri": lambda x: cp.vec(cp.upper_tri(x[:, 1:]), order="F"),
    "vec_to_upper_tri": lambda x: cp.vec_to_upper_tri(x[:, 0]),
    "trace": lambda x: cp.trace(x[:, 1:]) + cp.trace(x @ B),
    "broadcast": lambda x: x + x[0] + x[:, :1] + x[1, 1],
    "sum axis": lambda x: cp.sum(x, axis=0),
    "mean keepdims": lambda x: cp.mean(x, axis=1, keepdims=True),
    "cumsum": lambda x: cp.cumsum(x, axis=0) + cp.cumsum(x, axis=1),
    "diff": lambda x: cp.diff(x, 2, axis=1),
    "left": lambda x: B @ x,
    "right": lambda x: x @ B,
    "both": lambda x: sp.csr_array(B) @ (x @ sp.coo_matrix(B)) @ VECTOR[:3],
    "sparse scaled": lambda x: (-2 * cp.Constant(sp.csc_array(B)) / 3).T @ x[0],
    "vectors": lambda x: VECTOR[:3] @ x @ VECTOR,
    "batched": lambda x: CUBE.swapaxes(1, 2) @ x,
    "batched right": lambda x: cp.reshape(x, (2, 2, 3), order="C") @ B[:3],
    "multiply": lambda x: cp.multiply(sp.csr_array(MATRIX), x) / MATRIX,
    "kron": lambda x: cp.kron(B, x) + cp.kron(x, B),
    "convolve": lambda x: cp.convolve(VECTOR[:2], x[0]) + cp.convolve(VECTOR, x[1, :2]),
    "outer": lambda x: cp.outer(VECTOR, x[0]),
    "einsum": lambda x: cp.einsum("ij,jk->ki", x, B),
    "partial_trace": lambda x: cp.partial_trace(B @ x, [2, 2], 1),
    "wrap": lambda x: cp.hermitian_wrap(B @ x),
    "zero factor": lambda x: 0 * x + x,
}
NONCONVEX = {
    "product": lambda x: cp.multiply(x, x[0]),
    "same factors": lambda x: cp.multiply(x + 1, x + 1),
    "matrix product": lambda x: x @ (x.T + 1),
    "matrix and vector": lambda x: x @ x[0],
    "vector and matrix": lambda x: x[:, 0] @ x,
    "shifted form": lambda x: x[:, 0] @ INDEFINITE @ (x[:, 0] - 1),
    "indefinite": lambda x: cp.quad_form(x[:, 0], INDEFINITE),
    "indefinite diagonal": lambda x: cp.quad_form(x[0], sp.diags_array(VECTOR)),
    "quotient": lambda x: cp.square(x) / (x[0] + 5),
    "reciprocal": lambda x: 2 / cp.exp(x) + 1 / -cp.exp(x[0]) + 3 / x,
    "prod": lambda x: cp.prod(x, axis=1),
    "cumprod": lambda x: cp.cumprod(x, axis=1),
    "abs of DC": lambda x: cp.abs(cp.norm(x, axis=0) - 2),
    "norm of DC": lambda x: cp.norm(cp.abs(x[0]) - 1) + cp.norm_inf(cp.abs(x[1]) - 1),
    "square of DC": lambda x: cp.huber(cp.abs(x) - 1) + cp.square(cp.norm1(x) - cp.max(x)),
    "square of norm": lambda x: cp.square(3 * cp.norm(x, axis=1)),
    "max of DC": lambda x: cp.maximum(-cp.abs(x), cp.square(x) - 2),
    "product of kinks": lambda x: cp.multiply(cp.abs(x), cp.pos(x - 0.2)),
    "log of abs": lambda x: cp.log(0.3 + 2 * cp.abs(x)),
    "uneven log of abs": lambda x: cp.log1p(cp.multiply(abs(MATRIX), cp.abs(x - 0.1))),
    "capped": lambda x: cp.minimum(2 * cp.abs(x) + 0.1, 2.5),
    "uneven cap": lambda x: cp.minimum(np.abs(VECTOR), cp.abs(x[0])),
    "root of abs": lambda x: cp.sqrt(cp.abs(x)),
    **{name: lambda x, name=name: getattr(cp.nlp, name)(x / 3) for name in cp.nlp.__all__},
}


@pytest.mark.parametrize("name", LINEAR)
@pytest.mark.parametrize("is_complex", [False, True])
def test_linear_atom(name, is_complex):
    point = MATRIX + 1j * B.T if is_complex else MATRIX
    x = cp.Variable((3, 4), complex=is_complex, value=point)
    expression = LINEAR[name](x)
    # Inside another atom the expression is lowered whole, not split into terms.
    model = check_against_cvxpy(cp.square(scalarised(expression) / 10)).model
    assert [node.arg.level for node in model.graph.nodes] == [0]


@pytest.mark.parametrize("name", NONCONVEX)
def test_nonconvex_expression(name):
    x = cp.Variable((3, 4), value=MATRIX)
    check_against_cvxpy(scalarised(NONCONVEX[name](x)))
    check_against_cvxpy(cp.nlp.sin(scalarised(NONCONVEX[name](x)) / 50))


H = DEFINITE + 0.2j * (B[:3] - B[:3].T)
COMPLEX = {
    "abs": lambda z, h: cp.abs(z),
    "norms": lambda z, h: cp.norm1(z) + cp.norm_inf(z) + cp.pnorm(z, 3) + cp.norm(z, "fro"),
    "row norms": lambda z, h: cp.norm(z, 2, axis=1),
    "squares": lambda z, h: cp.sum_squares(H @ z - 1j) + cp.sum(cp.square(cp.abs(z))),
    "quad_over_lin": lambda z, h: cp.quad_over_lin(z, cp.real(cp.trace(h))),
    "quad_form": lambda z, h: cp.quad_form(z[:, 0], H) + cp.quad_form(z[:, 1], H - np.eye(3)),
    "real quad_form": lambda z, h: cp.quad_form(cp.real(z[:, 0]), H),
    "products": lambda z, h: z.H @ h @ z * (1 + 2j),
    "quotients": lambda z, h: z / (2 - 1j) + 1j / z + z / cp.conj(z + 1),
    "singular values": lambda z, h: cp.normNuc(z) + cp.sigma_max(z),
    "eigenvalues": lambda z, h: cp.lambda_max(h) + cp.lambda_sum_largest(h, 2) + cp.log_det(h),
    "entropy": lambda z, h: cp.von_neumann_entr(h),
}


@pytest.mark.parametrize("name", COMPLEX)
def test_complex_expression(name):
    z = cp.Variable((3, 4), complex=True, value=MATRIX + 1j * B.T)
    h = cp.Variable((3, 3), hermitian=True, value=H)
    translation = check_against_cvxpy(scalarised(COMPLEX[name](z, h)))
    assert translation.model.equalities.size == 0


def test_complex_matrix_fraction():
    z = cp.Variable(3, complex=True, value=VECTOR[:3] + 1j * VECTOR[1:])
    h = cp.Variable((3, 3), hermitian=True, value=H)
    translation = translate(cp.matrix_frac(z, h))
    expected = (z.value.conj() @ np.linalg.solve(H, z.value)).real
    assert translation.model.value(translation.layout.read()) == pytest.approx(expected)


@dataclass(frozen=True)
class Cosh(Elementwise):
    trends = (Trend.EVEN,)
    f = bend = staticmethod(np.cosh)
    slope = staticmethod(np.sinh)


@dataclass(frozen=True)
class Ramped(Kernel):
    """The sum of i * u[i] ** 3."""

    trends, domains = (Trend.RISING,), (NONNEGATIVE,)

    def value(self, u):
        return u**3 @ np.arange(u.shape[1])

    def gradient(self, u):
        return 3 * u**2 * np.arange(u.shape[1])


def test_defined_atoms_work_in_cvxpy_and_lower_to_their_kernel():
    x = cp.Variable((3, 4), name="x", value=np.abs(MATRIX))
    cosh, ramped = define_atom("cosh", Cosh()), define_atom("ramped", Ramped())
    np.testing.assert_allclose(cosh(x).value, np.cosh(MATRIX))
    assert cosh(cp.abs(x)).is_convex() and not cosh(cp.abs(x) - 1).is_convex()
    translation = check_against_cvxpy(cp.sum(cosh(x)) - ramped(x))
    assert [s.text for s in translation.summands] == ["sum(cosh(x))", "-ramped(x)"]
    assert [(s.text, s.rule) for s in translation.constraints] == [
        ("0 <= x", "domain of ramped(x)")
    ]
    gradient = ramped(x).grad[x].toarray().reshape(x.shape, order="F")
    np.testing.assert_allclose(gradient, 3 * MATRIX**2 * np.arange(12).reshape(3, 4))
    with pytest.raises(DCError, match="instance"):
        define_atom("cosh", Cosh)


def test_an_unknown_atom_falls_back_and_its_gradient_is_checked():
    x = cp.Variable(4, value=VECTOR)
    model = check_against_cvxpy(WrongGradient(2 * x), tolerance=1e-5).model
    assert objective_shape(model).convex[0]


@pytest.mark.parametrize("case", [c for c in ATOM_CASES if c.opaque], ids=str)
def test_a_fallback_kernel_has_a_conic_form_and_leaves_variables_alone(case):
    x = case.variable()
    translation = translate(case.build(x))
    point = translation.model.graph.at(1.1 * translation.layout.read())
    node = translation.model.graph.nodes[0]
    expression, constraints = node.kernel.in_cvxpy(cp, point.args[0][0])
    value = cp.Problem(cp.Minimize(expression), constraints).solve(solver=cp.CLARABEL)
    assert value == pytest.approx(point.z[node.start], rel=1e-4)
    np.testing.assert_array_equal(x.value, case.point)
