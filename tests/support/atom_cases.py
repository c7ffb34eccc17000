"""Every convex and concave atom of CVXPY, in its variants, with a point inside its domain."""

from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom
from cvxpy.transforms.partial_optimize import partial_optimize

_RNG = np.random.default_rng(0)
VECTOR = np.array([0.7, -1.3, 0.4, 1.9])
MATRIX = _RNG.uniform(0.3, 2, (3, 4)) * _RNG.choice([-1, 1], (3, 4))
CUBE = _RNG.uniform(0.3, 2, (2, 3, 2)) * _RNG.choice([-1, 1], (2, 3, 2))
DEFINITE = np.array([[2.0, 0.5, -0.3], [0.5, 1.2, 0.2], [-0.3, 0.2, 0.8]])
INDEFINITE = DEFINITE - 1.1 * np.eye(3)
POINTS = {"scalar": np.array(0.8), "vector": VECTOR, "matrix": MATRIX}


@dataclass(frozen=True)
class AtomCase:
    """`build` takes a variable like `variable()`. The result may have any shape."""

    name: str
    build: Callable[[cp.Variable], cp.Expression]
    point: np.ndarray
    symmetric: bool = False
    opaque: bool = False  # CVXPY evaluates it, which is slow and less exact

    @property
    def shape(self):
        return self.point.shape

    def variable(self):
        """A new variable whose value is the point."""
        return cp.Variable(self.shape, name="x", symmetric=self.symmetric, value=self.point)

    def __str__(self):
        return self.name


def _entrywise(name, build, positive=False):
    return [
        AtomCase(f"{name}-{kind}", build, np.asarray(np.abs(point)) if positive else point)
        for kind, point in POINTS.items()
    ]


def _reduction(name, build, positive=False, keepdims=True, tuples=False):
    """`build` passes its keywords on to the atom."""
    variants = [("vector", VECTOR, {}), ("matrix", MATRIX, {})]
    variants += [(f"axis{axis}", MATRIX, {"axis": axis}) for axis in (0, 1)]
    if keepdims:
        variants.append(("keepdims", MATRIX, {"axis": 0, "keepdims": True}))
    if tuples:
        variants.append(("axes", CUBE, {"axis": (0, 2)}))
    return [
        AtomCase(
            f"{name}-{kind}",
            lambda x, options=options: build(x, **options),
            np.abs(point) if positive else point,
        )
        for kind, point, options in variants
    ]


def _spectral(name, build, point=DEFINITE, opaque=False):
    return AtomCase(name, build, point, symmetric=True, opaque=opaque)


def _perspective(x):
    s = cp.Variable(nonneg=True, name="s", value=1.5)
    return cp.perspective(cp.sum_squares(x), s)


def _support_function(x):
    y = cp.Variable(4)
    return cp.suppfunc(y, [cp.norm(y - 0.5) <= 1])(x)


def _distance_to_a_ball(x):
    y = cp.Variable(4)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [cp.norm(y) <= 1])
    return partial_optimize(problem, opt_vars=[y], solver=cp.CLARABEL)


ATOM_CASES = [
    *_entrywise("abs", cp.abs),
    *_entrywise("pos", cp.pos),
    *_entrywise("neg", cp.neg),
    *_entrywise("scalene", lambda x: cp.scalene(x, 2, 3)),
    *_entrywise("maximum", lambda x: cp.maximum(x, 0.3 - x, 0.5)),
    *_entrywise("minimum", lambda x: cp.minimum(x, 0.3 - x)),
    *_entrywise("minimum_constant", lambda x: cp.minimum(0.5, x)),
    *_entrywise("square", cp.square),
    *_entrywise("power4", lambda x: x**4),
    *_entrywise("power3", lambda x: x**3, positive=True),
    *_entrywise("power1.5", lambda x: x**1.5, positive=True),
    *_entrywise("power_exact", lambda x: cp.power(x, 0.37, approx=False), positive=True),
    *_entrywise("power-2", lambda x: x**-2, positive=True),
    *_entrywise("sqrt", cp.sqrt, positive=True),
    *_entrywise("inv_pos", cp.inv_pos, positive=True),
    *_entrywise("huber", lambda x: cp.huber(x, 0.9)),
    *_entrywise("exp", cp.exp),
    *_entrywise("xexp", lambda x: cp.xexp(cp.pos(x)), positive=True),
    *_entrywise("logistic", cp.logistic),
    *_entrywise("log", cp.log, positive=True),
    *_entrywise("log1p", cp.log1p, positive=True),
    *_entrywise("entr", cp.entr, positive=True),
    *_entrywise("kl_div", lambda x: cp.kl_div(x, 0.5 * x + 1), positive=True),
    *_entrywise("rel_entr", lambda x: cp.rel_entr(x, cp.sum(x) + 1), positive=True),
    AtomCase("log_normcdf", cp.log_normcdf, VECTOR),
    AtomCase("loggamma", cp.loggamma, np.abs(VECTOR)),
    *_reduction("norm1", cp.norm1),
    *_reduction("norm_inf", cp.norm_inf),
    *_reduction("norm2", lambda x, **options: cp.pnorm(x, 2, **options)),
    *_reduction("max", cp.max, tuples=True),
    *_reduction("min", cp.min, tuples=True),
    *_reduction("ptp", cp.ptp),
    *_reduction("sum_largest", lambda x, **options: cp.sum_largest(x, 2, **options), tuples=True),
    *_reduction("sum_smallest", lambda x, **options: cp.sum_smallest(x, 1.5, **options)),
    *_reduction("largest_abs", lambda x, **options: cp.sum_largest(cp.abs(x), 2, **options)),
    *_reduction("log_sum_exp", cp.log_sum_exp, tuples=True),
    *_reduction("sum_squares", cp.sum_squares),
    *_reduction("std", cp.std),
    *_reduction("var", cp.var),
    *_reduction("geo_mean", cp.geo_mean, positive=True, tuples=True),
    *_reduction("quad_over_lin", lambda x, **k: cp.quad_over_lin(x, 9 + cp.sum(x) / 4, **k)),
    *[
        AtomCase(f"cummax-axis{axis}", lambda x, axis=axis: cp.cummax(x, axis), MATRIX)
        for axis in (0, 1)
    ],
    AtomCase("cummax-vector", cp.cummax, VECTOR),
    AtomCase("norm2-scalar", lambda x: cp.pnorm(x, 2), POINTS["scalar"]),
    AtomCase("max-scalar", lambda x: cp.max(cp.square(x)), POINTS["scalar"]),
    AtomCase("pnorm3", lambda x: cp.pnorm(x, 3), VECTOR),
    AtomCase("pnorm_exact", lambda x: cp.pnorm(x, 1.7, approx=False), MATRIX),
    AtomCase("pnorm0.5", lambda x: cp.pnorm(x, 0.5), np.abs(VECTOR)),
    AtomCase("harmonic_mean", cp.harmonic_mean, np.abs(VECTOR)),
    AtomCase("geo_mean-weighted", lambda x: cp.geo_mean(x, [1, 0, 2, 1]), np.abs(VECTOR)),
    AtomCase("geo_mean-exact", lambda x: cp.geo_mean(x, range(1, 13), approx=False), abs(MATRIX)),
    AtomCase("inv_prod", cp.inv_prod, np.abs(VECTOR)),
    AtomCase("dotsort", lambda x: cp.dotsort(x, [2.0, -1.0, 0.5]), VECTOR),
    AtomCase("cvar", lambda x: cp.cvar(x, 0.4), VECTOR),
    AtomCase("tv-vector", cp.tv, VECTOR),
    AtomCase("tv-matrix", cp.tv, MATRIX),
    AtomCase("mixed_norm", lambda x: cp.mixed_norm(x, 2, 1), MATRIX),
    AtomCase("frobenius", lambda x: cp.norm(x, "fro"), MATRIX),
    AtomCase("operator_norm1", lambda x: cp.norm(x, 1), MATRIX),
    AtomCase("quad_form-convex", lambda x: cp.quad_form(x[:3], DEFINITE), VECTOR),
    AtomCase("quad_form-concave", lambda x: cp.quad_form(x[1:], -DEFINITE), VECTOR),
    AtomCase("quad_form-diagonal", lambda x: cp.quad_form(x, np.diag([1, 0, 2, 3])), VECTOR),
    AtomCase("matrix_frac-constant", lambda x: cp.matrix_frac(x, cp.Constant(DEFINITE)), MATRIX),
    AtomCase("normNuc", cp.normNuc, MATRIX),
    AtomCase("sigma_max", cp.sigma_max, MATRIX),
    _spectral("lambda_max", cp.lambda_max, INDEFINITE),
    _spectral("lambda_max-batched", cp.lambda_max, np.array([INDEFINITE, -DEFINITE])),
    _spectral("lambda_min", cp.lambda_min, INDEFINITE),
    _spectral("lambda_sum_largest", lambda x: cp.lambda_sum_largest(x, 1.5), INDEFINITE),
    _spectral("lambda_sum_smallest", lambda x: cp.lambda_sum_smallest(x, 2), INDEFINITE),
    _spectral("log_det", cp.log_det),
    _spectral("tr_inv", cp.tr_inv),
    _spectral("von_neumann_entr", cp.von_neumann_entr),
    _spectral("matrix_frac", lambda x: cp.matrix_frac(x[0] + 1, x)),
    _spectral(
        "quantum_rel_entr",
        lambda x: cp.quantum_rel_entr(x, np.diag([1.0, 2.0])),
        DEFINITE[:2, :2],
        opaque=True,
    ),
    AtomCase("perspective", _perspective, VECTOR, opaque=True),
    AtomCase("suppfunc", _support_function, VECTOR, opaque=True),
    AtomCase("partial_optimize", _distance_to_a_ball, VECTOR, opaque=True),
]


class WrongGradient(Atom):
    """sum(x ** 4), as a user might add it to CVXPY, with a slip in its gradient."""

    def numeric(self, values):
        return np.sum(values[0] ** 4)

    def _grad(self, values):
        return [sp.csc_array(values[0][:, None] ** 3)]

    def shape_from_args(self):
        return ()

    def sign_from_args(self):
        return True, False

    def is_atom_convex(self):
        return True

    def is_atom_concave(self):
        return False

    def is_incr(self, idx):
        return False

    is_decr = is_incr
