"""Random variables, affine maps and terms, in units that keep every number near one."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from atom_cases import ATOM_CASES

import dcmodel as dc

_CASES = [case for case in ATOM_CASES if not case.opaque and case.point.ndim < 3]
# Subtracting one of these is bounded below up to the edge of its domain.
_FINITE_AT_THE_EDGE = ("sqrt", "power_exact", "power3", "power1.5", "entr", "geo_mean", "pnorm0.5")
VARIABLES = {
    "vector": ((4,), {}),
    "long": ((11,), {}),
    "scalar": ((), {}),
    "matrix": ((3, 4), {}),
    "nonneg": ((4,), {"nonneg": True}),
    "long nonneg": ((7,), {"nonneg": True}),
    "nonpos": ((4,), {"nonpos": True}),
    "symmetric": ((3, 3), {"symmetric": True}),
    "PSD": ((3, 3), {"PSD": True}),
}


def flat(expression):
    return cp.vec(expression, order="C")


@dataclass(frozen=True)
class Term:
    """weight * whole(argument(variables)), with an affine argument.

    `kept(u, at)` is a convex function of u. The judge linearises the rest, `whole - kept`, at the
    point `at`, unless `exact` says that the rest has no slope there.
    """

    argument: Callable
    whole: Callable
    kept: Callable = lambda u, at: cp.Constant(0)
    exact: bool = False
    weight: float = 1.0
    convex: bool = False
    symmetric: bool = False
    needs: Callable = field(default=lambda u: [])  # constraints that keep the term bounded

    def written(self, variables):
        return self.weight * self.whole(self.argument(variables))


def convex_term(argument, function, **details):
    return Term(argument, function, lambda u, at: function(u), True, convex=True, **details)


class Space:
    """The variables, and an `anchor` that is strictly inside every domain and inequality."""

    def __init__(self, kinds, rng, disguised=False):
        self.rng, self.disguised = rng, disguised
        self.shapes, self.attributes = zip(*(VARIABLES[kind] for kind in kinds), strict=True)
        self.anchor = [self._point(*VARIABLES[kind]) for kind in kinds]

    def _point(self, shape, attributes):
        sizes = self.rng.uniform(0.3, 1.5, shape)
        if "PSD" in attributes or "symmetric" in attributes:
            return np.eye(3) + (sizes + sizes.T - 1.8) / 6
        signs = self.rng.choice([-1, 1], shape)
        return np.asarray(sizes * {"nonneg": 1, "nonpos": -1}.get(*attributes or [""], signs))

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def at_anchor(self, function):
        return np.asarray(function([cp.Constant(value) for value in self.anchor]).value)

    def linear(self, rows, sparse=False):
        """A map with rows of length about one, of one variable or of all."""
        count = len(self.anchor)
        used = self.pick([range(count), [self.rng.integers(count)]])
        matrices = {}
        for i in used:
            matrix = self.rng.standard_normal((rows, self.anchor[i].size))
            if sparse:
                keep = self.rng.random(matrix.shape) < 0.3
                keep[np.arange(rows), self.rng.integers(matrix.shape[1], size=rows)] = True
                matrix *= keep
            matrix /= np.linalg.norm(matrix, axis=1).max() * np.sqrt(len(used))
            matrices[i] = sp.csr_array(matrix) if sparse else matrix
        return lambda v: cp.sum([matrix @ flat(v[i]) for i, matrix in matrices.items()])

    def piece(self, size=None):
        """A variable or a slice of one; if none has `size` entries, a sparse map."""
        fitting = [i for i, value in enumerate(self.anchor) if value.size >= (size or 1)]
        if not fitting:
            return self.linear(size, sparse=True)
        i = self.pick(fitting)
        if size in (None, self.anchor[i].size):
            return lambda v: v[i] if v[i].ndim == 1 else flat(v[i])
        first = self.rng.integers(self.anchor[i].size - size + 1)
        return lambda v: flat(v[i])[first : first + size]

    def vector(self, size=None):
        """A piece, a shifted piece, or a dense or sparse affine map."""
        kind = self.pick(["piece", "piece", "shift", "dense", "dense", "sparse"])
        if kind in ("piece", "shift"):
            base = self.piece(size)
        else:
            base = self.linear(size or self.rng.integers(2, 9), kind == "sparse")
        shift = self.rng.standard_normal(self.at_anchor(base).shape)
        return base if kind == "piece" else lambda v: base(v) - shift

    def like(self, case):
        """An argument for an atom that is well inside its domain at the anchor."""
        wrap = cp.symmetric_wrap if case.symmetric else lambda u: u
        for i in self.rng.permutation(len(self.anchor)):
            square = {"PSD", "symmetric"} & set(self.attributes[i])
            fits = self.shapes[i] == case.shape and bool(square) == case.symmetric
            inside = square or (self.anchor[i] > 0).all() or (case.point < 0).any()
            if fits and inside and self.rng.random() < 0.6:
                return lambda v, i=i: wrap(v[i])
        base = self.vector(case.point.size)

        def shaped(v):
            u = cp.reshape(base(v), case.shape, order="C")
            return (u + u.T) / 2 if case.symmetric else u

        shift = case.point - self.at_anchor(shaped)
        return lambda v: wrap(shaped(v) + shift)


def _table_atom(space):
    """A case, an argument for it, and a convex function of that: the atom or its negative."""
    name = space.pick(sorted({case.name.split("-")[0] for case in _CASES}))
    case = space.pick([case for case in _CASES if case.name.split("-")[0] == name])
    sample = case.build(case.variable())
    weights = space.rng.uniform(0.5, 1.5, sample.shape) if space.rng.random() < 0.3 else 1.0
    weights = weights if sample.is_convex() else -weights
    return case, space.like(case), lambda u: cp.sum(cp.multiply(weights, case.build(u)))


def domain_of(expression):
    return [row for row in expression.domain if row.is_dcp()]


def convex_atom(space):
    case, argument, function = _table_atom(space)
    return convex_term(argument, function, symmetric=case.symmetric)


def concave_atom(space):
    case, argument, function = _table_atom(space)
    term = Term(argument, lambda u: -function(u), symmetric=case.symmetric)
    # A twelfth root turns a rounding error of 1e-16 into 0.05, so no disguise of it is exact.
    too_steep = space.disguised and case.name.startswith("geo_mean")
    if case.name.startswith(_FINITE_AT_THE_EDGE) and not too_steep and space.rng.random() < 0.5:
        return term
    margin = 0.1 * space.at_anchor(argument)

    def needs(u):
        shrunk = (u - margin) / 0.9
        rows = domain_of(function(cp.symmetric_wrap(shrunk) if case.symmetric else shrunk))
        return [row for row in rows if not isinstance(row, cp.constraints.Equality)]

    return replace(term, needs=needs)


def _total(function):
    return lambda u: cp.sum(function(u))


_NORMS = [cp.norm1, cp.norm1, cp.norm2, cp.norm_inf, _total(cp.huber), _total(cp.pos)]


def loss(space):
    return convex_term(space.vector(), space.pick([*_NORMS, cp.sum_squares, cp.sum_squares]))


def linear(space):
    return convex_term(space.linear(1), cp.sum)


def subtracted_norm(space):
    norm = space.pick([*_NORMS, cp.max, cp.log_sum_exp, lambda u: cp.sum_largest(cp.abs(u), 1)])
    return Term(space.vector(), lambda u: -norm(u))


def penalty(space):
    """Each is its slope at zero times the l1 norm, less a convex function."""
    a = space.rng.uniform(0.3, 2)
    function, slope = space.pick([
        (lambda u: dc.mcp(u, a, 2.0), a),
        (lambda u: dc.scad(u, a, 3.7), a),
        (lambda u: dc.log_penalty(u, 1.0, a), 1 / a),
        (lambda u: dc.transformed_l1(u, a), 1 + 1 / a),
        (lambda u: dc.capped_l1(u, a), 1),
        (dc.l1_minus_l2, 1),
        (lambda u: dc.trimmed_l1(u, 2), 1),
        (lambda u: cp.sum(cp.log1p(cp.abs(u))), 1),
        (lambda u: cp.sum(cp.minimum(cp.abs(u), a)), 1),
    ])  # fmt: skip
    return Term(space.vector(), function, lambda u, at: slope * cp.norm1(u))


def dc_rule(space):
    """Maxima, minima and absolute values of DC expressions, each with a split made by hand."""
    a = space.rng.uniform(0.3, 2)
    whole, kept = space.pick([
        # Centred on the point, since far beyond the cap the two halves would cancel in rounding.
        (lambda u: cp.sum(cp.minimum(cp.square(u), a)), lambda u, at: cp.sum_squares(u - at)),
        (lambda u: cp.sum(cp.minimum(cp.pos(u), a)), lambda u, at: cp.sum(cp.pos(u))),
        (lambda u: cp.abs(cp.norm2(u) - a), lambda u, at: 2 * cp.maximum(cp.norm2(u), a)),
        (lambda u: cp.pos(a - cp.norm1(u)), lambda u, at: cp.maximum(cp.norm1(u), a)),
        (lambda u: cp.log1p(cp.norm2(u)), lambda u, at: cp.norm2(u)),
        (
            lambda u: cp.minimum(cp.sum_squares(u - a), cp.norm1(u)),
            lambda u, at: cp.sum_squares(u - a) + cp.norm1(u),
        ),
        (
            lambda u: cp.abs(cp.norm1(u) - 2 * cp.norm2(u - a)),
            lambda u, at: 2 * cp.maximum(cp.norm1(u), 2 * cp.norm2(u - a)),
        ),
    ])  # fmt: skip
    return Term(space.vector(), whole, kept)


def product(space):
    """Smooth, and neither convex nor concave."""
    P = space.rng.standard_normal((4, 4)) / 2
    whole = space.pick([
        lambda u: u[0] * u[1],
        lambda u: u[:2] @ u[2:],
        lambda u: cp.quad_form(u, P + P.T),
        lambda u: u @ P @ (u - 1),
        lambda u: cp.prod(u[:3]),
        lambda u: u[0] / (1 + cp.sum_squares(u[1:])),
        lambda u: cp.sum_squares(cp.outer(u[:2], u[2:]) - P[:2, :2]),
    ])  # fmt: skip
    return Term(space.vector(4), whole)


def wave(space):
    """Smooth and bounded below."""
    curve = space.pick([cp.nlp.sin, cp.nlp.cos, lambda u: cp.log1p(cp.square(u))])
    return Term(space.vector(), _total(curve))


def composite(space):
    outer, size = space.pick(_NORMS), space.rng.integers(2, 7)
    target = space.rng.uniform(0.2, 1, size)
    inner, slope = space.pick([(cp.square, lambda t: 2 * t), (cp.nlp.sin, np.cos)])

    def kept(u, at):
        return outer(inner(at).value + cp.multiply(slope(at), u - at) - target)

    return Term(space.vector(size), lambda u: outer(inner(u) - target), kept, exact=True)


CONVEX = {"loss": loss, "convex atom": convex_atom, "linear": linear}
# A sum of these has a minimum over any closed set of the kinds generated.
BOUNDED_BELOW = {"loss": loss, "penalty": penalty, "dc rule": dc_rule, "composite": composite}
# These fall no faster than a norm, so a strictly convex quadratic bounds them.
SLOW = CONVEX | BOUNDED_BELOW | {"subtracted norm": subtracted_norm, "wave": wave}
TERMS = SLOW | {"concave atom": concave_atom, "product": product}
