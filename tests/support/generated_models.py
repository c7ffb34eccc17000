"""Random models whose fate is known by construction: solvable, infeasible or unbounded."""

import contextlib
from dataclasses import dataclass, replace

import cvxpy as cp
import generated_terms as terms
import numpy as np
from generated_terms import Space, Term, convex_term, flat

import dcmodel as dc


@dataclass(frozen=True)
class Curved:
    """The nonconvex constraint term <= level, or term == level."""

    term: Term
    level: float
    equality: bool = False

    def __call__(self, v):
        left = self.term.written(v)
        return [left == self.level if self.equality else left <= self.level]


def with_room(space, function):
    """function(v) <= a level that the anchor is strictly below."""
    value = space.at_anchor(function)
    level = value + space.rng.uniform(0.05, 0.6, value.shape)
    return lambda v: [function(v) <= level]


def _box(space):
    piece = space.piece()
    below, above = with_room(space, piece), with_room(space, lambda v: -piece(v))
    return lambda v: below(v) + above(v)


def _ball(space):
    u, norm = space.vector(), space.pick([cp.norm1, cp.norm2, cp.norm_inf, cp.sum_squares])
    return with_room(space, lambda v: norm(u(v)))


def _half_spaces(space):
    return with_room(space, space.linear(space.pick([1, 1, 3, 6]), space.rng.random() < 0.3))


def _equalities(space):
    u = space.linear(space.pick([1, 2, 3]), space.rng.random() < 0.3)
    target = space.at_anchor(u)
    return lambda v: [u(v) == target]


def _budget(space):
    piece = space.piece()
    total = space.at_anchor(piece).sum()
    return lambda v: [cp.sum(piece(v)) == total]


def _cone(space):
    inside, cone = space.pick([
        ([1.0, 0.5, -0.4], lambda u: cp.SOC(u[0], u[1:])),
        ([-0.2, 1.0, 1.2], lambda u: cp.ExpCone(u[0], u[1], u[2])),
        ([1.0, 0.8, 0.5], lambda u: cp.PowCone3D(u[0], u[1], u[2], 0.3)),
        ([0.8, 0.3, 0.6], lambda u: cp.bmat([[u[0], u[1]], [u[1], u[2]]]) >> 0),
    ])  # fmt: skip
    base = space.vector(3)
    shift = np.array(inside) - space.at_anchor(base)
    return lambda v: [cone(base(v) + shift)]


def _sublevel(space):
    return with_room(space, terms.convex_atom(space).written)


def _curved(space):
    kinds = [terms.subtracted_norm, terms.subtracted_norm, terms.product, terms.penalty]
    term = space.pick([*kinds, terms.dc_rule, terms.wave])(space)
    return Curved(term, float(space.at_anchor(term.written)) + space.rng.uniform(0.05, 0.6))


def _surface(space):
    term = space.pick([terms.product, lambda s: Term(s.vector(), cp.sum_squares)])(space)
    return Curved(term, float(space.at_anchor(term.written)), equality=True)


def _contradiction(space):
    u, gap = space.vector(3), space.pick([1.0, 0.01])
    return space.pick([
        lambda v: [u(v) <= 0, cp.sum(u(v)) >= gap],
        lambda v: [cp.norm2(u(v)) <= 1, u(v)[0] >= 1 + gap],
        lambda v: [u(v) == 1, cp.sum(u(v)) == 3 + gap],
        lambda v: [cp.norm1(u(v)) <= 1, cp.norm2(u(v)) >= 1 + gap],
    ])  # fmt: skip


CONVEX_SETS = {
    "half-spaces": _half_spaces,
    "box": _box,
    "ball": _ball,
    "equalities": _equalities,
    "budget": _budget,
    "cone": _cone,
    "sublevel": _sublevel,
}
SETS = CONVEX_SETS | {"curved": _curved, "surface": _surface}
# What keeps the model bounded, and the terms that it can hold.
FENCES = {
    "bounds": terms.TERMS,
    "box": terms.TERMS,
    "ball": terms.TERMS,
    "quadratic": terms.SLOW,
    "none": terms.BOUNDED_BELOW,
}

# Starts that users give. Zeros and whole numbers lie on kinks, ties and saddles.
STARTS = [np.zeros_like, np.zeros_like, np.round, np.copy, lambda anchor: 30 * anchor]


class Model:
    """One model in two forms: `problem` has the user's units, and the rest has plain ones.

    `anchor` and `attributes` have an entry per variable, and `unit(decades)` picks each unit.
    """

    constant, has_own_duals = 0.0, True

    def __init__(self, anchor, attributes, terms, sets, fate="solvable", sign=1, unit=lambda _: 1):
        self.anchor, self._attributes, self.terms, self.sets = anchor, attributes, terms, sets
        self.fate, self.sign, self.start = fate, sign, None
        self.units, self.cost_unit = [unit(4) for _ in anchor], unit(8)
        self.variables = self.new_variables(self.units)
        v = [
            x if size == 1 else x / size for x, size in zip(self.variables, self.units, strict=True)
        ]
        rows = self.constraints(v)
        self.row_units = [unit(4) for _ in rows]
        rows = list(map(_rescaled, rows, self.row_units))
        cost = self.cost_unit * self.cost(v)
        self.problem = dc.Problem(dc.Minimize(cost) if sign > 0 else dc.Maximize(-cost), rows)

    def new_variables(self, units=None):
        variables = []
        for i, attributes in enumerate(self._attributes):
            if units and "bounds" in attributes:
                attributes = {"bounds": [units[i] * end for end in attributes["bounds"]]}
            variables.append(cp.Variable(self.anchor[i].shape, name="xyzt"[i], **attributes))
        return variables

    def cost(self, v):
        return cp.sum([term.written(v) for term in self.terms])

    def constraints(self, v):
        return [row for rows in self.sets for row in rows(v)]

    def place(self, point):
        """Give the user's variables a point, in plain units."""
        for variable, unit, value in zip(self.variables, self.units, point, strict=True):
            variable.save_value(None if value is None else np.asarray(unit * value))

    def start_from(self, change):
        """Start at a change of the anchor, cut to the bounds, if that is inside every domain."""
        pairs = zip(self.anchor, self._attributes, strict=True)
        start = [np.clip(change(at), *own.get("bounds", (-np.inf, np.inf))) for at, own in pairs]
        self.place(start)
        sides = [self.problem.objective.expr]
        sides += [side for row in self.problem.constraints for side in row.args]
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            inside = not any(np.any(row.violation()) for e in sides for row in terms.domain_of(e))
            if inside and all(np.isfinite(side.value).all() for side in sides):
                self.start = start
        self.place([None for _ in start])

    def solve(self):
        check_split(self)
        if self.start is not None:
            self.place(self.start)
        self.problem.solve()

    def rival_answers(self):
        """Where some other starts end."""
        for factor in (1, -1, 3):
            self.place([factor * value for value in self.anchor])
            with contextlib.suppress(dc.DCError):
                self.problem.solve()
            if self.problem.status == "optimal":
                yield self.answer()

    def answer(self):
        """The user's variables in plain units. One that the model never uses is at the anchor."""
        used = {variable.id for variable in self.problem.variables()}
        triples = zip(self.variables, self.units, self.anchor, strict=True)
        return [np.asarray(x.value / unit) if x.id in used else at for x, unit, at in triples]


def check_split(model):
    """The terms add up to the objective, but for a constant, and bend as their roles say."""
    rng = np.random.default_rng(0)
    parts = [term for term in model.problem.analyze().terms if term.role != "constraint"]
    moves = [rng.standard_normal(value.shape) for value in model.anchor]
    moves = [move + move.T if move.shape == (3, 3) else move for move in moves]
    length = np.sqrt(sum(np.sum(move**2) for move in moves))
    table = []
    for share in np.linspace(-0.15, 0.15, 5) / length:
        model.place([at + share * move for at, move in zip(model.anchor, moves, strict=True)])
        whole = model.sign * model.problem.objective.expr.value
        table.append([float(whole), *(float(part.expression.value) for part in parts)])
    model.place([None for _ in model.anchor])
    table = np.array(table) / model.cost_unit
    rounding = 1e-9 * (1 + np.abs(table).max())
    assert np.ptp(table[:, 0] - table[:, 1:].sum(axis=1)) <= rounding, "the split does not add up"
    for part, bends in zip(parts, np.diff(table[:, 1:], 2, axis=0).T, strict=True):
        # A term that a rule calls smooth or composite may bend both ways.
        if part.role == "concave" and part.tag != "composite":
            assert bends.max() <= rounding, f"not concave: {part}"
        elif part.tag in ("prox", "cvxpy") or not (part.rule or part.tag == "composite"):
            assert bends.min() >= -rounding, f"not convex: {part}"


def _rescaled(row, unit):
    if unit == 1:
        return row
    extra = [row.alpha] if isinstance(row, cp.PowCone3D) else []
    return type(row)(*(unit * side for side in row.args), *extra)


class Draft:
    """The parts of a model, as they are drawn."""

    def __init__(self, rng, disguised=False):
        def some(kinds, least, most):
            return rng.choice(list(kinds), rng.integers(least, most + 1))

        self.space = space = Space(some(terms.VARIABLES, 1, 3), rng, disguised)
        fence, convex = space.pick(list(FENCES)), rng.random() < (0.5 if disguised else 0.2)
        kinds = [kind for kind in FENCES[fence] if kind in terms.CONVEX or not convex]
        kinds += 2 * [kind for kind in kinds if kind.endswith("atom")]
        self.terms = [terms.TERMS[kind](space) for kind in some(kinds, 1, 4)]
        self.terms = [replace(term, weight=10 ** rng.uniform(-1, 0.5)) for term in self.terms]
        self.sets = [SETS[kind](space) for kind in some(CONVEX_SETS if convex else SETS, 0, 3)]
        self.sets += [lambda v, term=term: term.needs(term.argument(v)) for term in self.terms]
        self.anchor, self.attributes = list(space.anchor), list(map(dict, space.attributes))
        for index in range(len(space.anchor)):
            self._fence(fence, index)
        self.fate = space.pick(18 * ["solvable"] + ["infeasible", "unbounded"])
        if self.fate == "infeasible":
            self.sets.append(_contradiction(space))
        if self.fate == "unbounded":
            self._open_a_way_down()

    def _fence(self, fence, i):
        space = self.space
        size, reach = space.anchor[i].size, space.rng.uniform(1.6, 3)
        if fence == "bounds" and not space.attributes[i]:
            self.attributes[i]["bounds"] = [-reach, reach]
        elif fence in ("bounds", "box"):
            self.sets.append(lambda v: [v[i] <= reach, v[i] >= -reach])
        elif fence == "ball":
            norm = space.pick([cp.norm2, cp.norm1, cp.norm_inf])
            self.sets.append(with_room(space, lambda v: norm(flat(v[i]))))
        elif fence == "quadratic":
            tall = space.rng.standard_normal((2 * size + 2, size)) / np.sqrt(size + 1)
            matrix = space.pick([np.eye(size), tall])
            target = space.rng.standard_normal(len(matrix))
            self.terms.append(convex_term(lambda v: matrix @ flat(v[i]) - target, cp.sum_squares))

    def _open_a_way_down(self):
        """A new variable, along which the cost falls for ever."""
        self.anchor.append(np.array([2.0, 0.5]))
        self.attributes.append({})
        self.terms.append(
            self.space.pick([
                convex_term(lambda v: v[-1], lambda u: cp.square(u[1]) - u[0]),
                convex_term(lambda v: v[-1], lambda u: cp.norm2(u) - 1.5 * u[0]),
                Term(lambda v: v[-1], lambda u: -cp.sum_squares(u)),
            ])
        )  # fmt: skip
        if self.space.rng.random() < 0.5:
            first = self.space.linear(1)
            self.sets.append(lambda v: [v[-1][0] >= first(v)])


def generated(number):
    """The model that a number stands for. Half have odd units, and some have a start."""
    rng = np.random.default_rng(number)
    draft, odd_units = Draft(rng), rng.random() < 0.5

    def unit(decades):
        return 10 ** rng.uniform(-decades, decades) if odd_units and rng.random() < 0.7 else 1.0

    sign = -1 if rng.random() < 0.25 else 1
    model = Model(draft.anchor, draft.attributes, draft.terms, draft.sets, draft.fate, sign, unit)
    if rng.random() < 0.4:
        model.start_from(draft.space.pick(STARTS))
    return model
