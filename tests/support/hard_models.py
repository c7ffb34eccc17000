"""Generated models in disguise. Each is an exact transformation of an easy one, which is judged."""

from dataclasses import dataclass, replace

import cvxpy as cp
import generated_terms as terms
import numpy as np
import scipy.sparse as sp
from generated_models import Curved, Draft, Model, with_room
from generated_terms import Space, convex_term, flat

import dcmodel as dc

LARGE = 0.05  # the share of models with up to a few hundred variables
WORST_CONDITION = 1e7


class Plain:
    """The easy variable, as an expression in the user's one."""

    def __init__(self, shape, attributes, rng, mildly):
        self.variable = cp.Variable(shape, **attributes)
        self.expression, self.rows = self.variable, []

    def easy(self):
        return np.asarray(self.expression.value)


class Disguise(Plain):
    """`mildly` is for models with a domain's edge, where a root magnifies rounding."""

    def __init__(self, shape, attributes, rng, mildly):
        self.size, self.rng, self.strength = int(np.prod(shape)), rng, rng.uniform(0.3, 1)
        self.strength *= 0.4 if mildly else 1
        self.variable = cp.Variable(self.size)
        self.expression = v = cp.reshape(self.flat_expression(), shape, order="C")
        low, high = attributes.get("bounds", (None, None))
        low, high = (
            0 if name in attributes else end for name, end in (("nonneg", low), ("nonpos", high))
        )
        self.rows = ([] if low is None else [v >= low]) + ([] if high is None else [v <= high])


class Offset(Disguise):
    """Dates or map coordinates."""

    def flat_expression(self):
        return self.variable - np.round(1e9**self.strength * self.rng.uniform(0.5, 1.7, self.size))


class Collinear(Disguise):
    """Columns that differ only in their late digits."""

    def flat_expression(self):
        left, right = (
            np.linalg.qr(self.rng.standard_normal((self.size,) * 2))[0] for _ in range(2)
        )
        weak = self.rng.random(self.size) < self.rng.choice([2 / self.size, 0.9])
        values = WORST_CONDITION ** (-self.strength * weak * self.rng.uniform(0.5, 1, self.size))
        return (left * values) @ right @ self.variable


class Chain(Disguise):
    """A state that grows from one period to the next, and is steered by the easy variable."""

    def flat_expression(self):
        growth = WORST_CONDITION ** (self.strength / self.size)
        return (sp.eye_array(self.size) - growth * sp.eye_array(self.size, k=-1)) @ self.variable


class Complex(Disguise):
    def flat_expression(self):
        self.variable = cp.Variable((self.size + 1) // 2, complex=True)
        turned = cp.multiply(np.exp(6j * self.rng.random(self.variable.size)), self.variable)
        return cp.hstack([cp.real(turned), cp.imag(turned)])[: self.size]


class Moving(Disguise):
    """A parameter, which changes between two solves."""

    def flat_expression(self):
        self.shift = cp.Parameter(self.size, value=self.rng.standard_normal(self.size))
        return self.variable - self.shift


DISGUISES = [Plain, Offset, Offset, Collinear, Collinear, Chain, Complex, Moving]


def _idle_penalty(v, rows, rng):
    """A huge price on what the constraints already forbid, or on a slack that nothing needs."""
    price = 10 ** rng.uniform(4, 9)
    flat_rows = [r for r in rows if isinstance(r, cp.constraints.Inequality) and r.expr.is_affine()]
    if flat_rows and rng.random() < 0.7:
        excess = cp.pos(flat_rows[rng.integers(len(flat_rows))].expr)
        return price * (cp.sum_squares(excess) if rng.random() < 0.2 else cp.sum(excess))
    if rng.random() < 0.5:
        return price * cp.sum(cp.Variable(2, nonneg=True))
    return price * cp.sum(cp.pos(cp.Variable(2) - flat(v[0])[0]))


class HardModel(Model):
    """`problem` is in disguise. The rest, which the judge sees, is the easy model."""

    def __init__(self, draft, rng, disguises=DISGUISES):
        self.anchor, self._attributes = draft.anchor, draft.attributes
        self.terms, self.sets, self.fate, self.start = draft.terms, draft.sets, draft.fate, None
        self.sign, self.cost_unit = rng.choice([1, 1, -1]), 10.0 ** rng.choice([0, 0, -3, 3])
        easy = self.new_variables()
        sides = [self.cost(easy), *(side for row in self.constraints(easy) for side in row.args)]
        own = sum(len(x.domain) for side in sides for x in side.variables())
        mildly = sum(len(side.domain) for side in sides) > own
        self.disguises = []
        for value, attributes in zip(self.anchor, self._attributes, strict=True):
            square = {"PSD", "symmetric"} & set(attributes)
            kind = Plain if square else disguises[rng.integers(len(disguises))]
            self.disguises.append(kind(value.shape, attributes, rng, mildly))
        v = [each.expression for each in self.disguises]
        rows, cost = self.constraints(v), self.cost(v)
        self.row_units = [1.0 for _ in rows]
        rows += [row for each in self.disguises for row in each.rows]
        self.has_own_duals = rng.random() > 0.35
        if not self.has_own_duals:
            cost += _idle_penalty(v, rows, rng)
        if rng.random() < 0.1:  # a list of scenarios that is empty
            cost += cp.sum(cp.abs(flat(v[0])[0] - 1) + np.zeros(0)) + cp.sum_squares(flat(v[0])[:0])
            rows.append(flat(v[0])[:0] >= np.zeros(0))
        self.constant = rng.choice([0, 0, 0, 1e6])
        cost = self.cost_unit * (cost + self.constant)
        self.problem = dc.Problem(dc.Minimize(cost) if self.sign > 0 else dc.Maximize(-cost), rows)

    def solve(self):
        self.problem.solve()
        if moving := [each.shift for each in self.disguises if isinstance(each, Moving)]:
            for shift in moving:
                shift.value = -shift.value
            self.problem.solve()

    def answer(self):
        used = {variable.id for variable in self.problem.variables()}
        pairs = zip(self.disguises, self.anchor, strict=True)
        return [each.easy() if each.variable.id in used else at for each, at in pairs]

    def rival_answers(self):
        """From the easy model, whose starts are of the right size."""
        easy = Model(self.anchor, self._attributes, self.terms, self.sets)
        return easy.rival_answers()


@dataclass
class LargeDraft:
    """A fit under many linear constraints."""

    anchor: list
    attributes: list
    terms: list
    sets: list
    fate: str


def _large(rng):
    space, size = Space(["vector"], rng), int(30 * 10 ** rng.random())
    space.anchor, sparse = [rng.uniform(-1.5, 1.5, size)], rng.random() < 0.5
    fit, rows = space.linear(size + 20, sparse), space.linear(size // 2, sparse)
    target, loss = rng.standard_normal(size + 20), space.pick([cp.norm1, cp.sum_squares, cp.norm2])
    found = [convex_term(lambda v: fit(v) - target, loss), terms.linear(space)]
    found = found[rng.random() < 0.3 :] + [terms.subtracted_norm(space)] * (rng.random() < 0.2)
    sets = [lambda v: [v[0] <= 3, v[0] >= -3], with_room(space, rows)][: rng.integers(1, 3)]
    if rng.random() < 0.4:
        level = space.linear(size // 5, sparse)
        wanted = space.at_anchor(level)
        sets.append(lambda v: [level(v) == wanted])
    weighted = [replace(term, weight=10 ** rng.uniform(-1, 0.5)) for term in found]
    return LargeDraft(space.anchor, [{}], weighted, sets, "solvable")


def hard(number):
    """The disguised model that a number stands for."""
    rng = np.random.default_rng([number, 1])
    return HardModel(_large(rng) if rng.random() < LARGE else Draft(rng, disguised=True), rng)


def _fit(rng, size, losses):
    """A space of one vector, and a loss on a dense fit that keeps any cost bounded."""
    space = Space(["vector"], rng)
    space.anchor = [rng.uniform(-1.5, 1.5, size)]
    fit, target = space.linear(2 * size + 10), rng.standard_normal(2 * size + 10)
    return space, convex_term(lambda v: fit(v) - target, space.pick(losses))


def _box(v):
    return [v[0] <= 3, v[0] >= -3]


def _balance(space, count):
    level = space.linear(count)
    wanted = space.at_anchor(level)
    return lambda v: [level(v) == wanted]


def _for_proximal_steps(rng):
    space, loss = _fit(rng, rng.integers(4, 30), [cp.sum_squares, lambda u: cp.sum(cp.huber(u))])
    other = space.pick([terms.linear, terms.subtracted_norm, terms.subtracted_norm])(space)
    least = loss.whole is not cp.sum_squares  # only squares outgrow every other term
    sets = [_box, _balance(space, 2)][: max(rng.integers(3), least)]
    return space, [loss, other], sets


def _for_splitting(rng):
    space, loss = _fit(rng, rng.integers(95, 120), [cp.norm1, cp.norm2])
    sets = [_box, with_room(space, space.linear(10, sparse=True))][: rng.integers(1, 3)]
    return space, [loss, replace(terms.subtracted_norm(space), weight=0.3)], sets


def _for_the_barrier(rng):
    space, loss = _fit(rng, rng.integers(3, 12), [cp.sum_squares])
    term, equality = space.pick([terms.product, terms.wave])(space), rng.random() < 0.4
    level = float(space.at_anchor(term.written)) + 0.2 * (not equality)
    return space, [loss], [Curved(term, level, equality), _box][: rng.integers(1, 3)]


# Each engine's models get disguises that leave them to that engine.
FOR_AN_ENGINE = [
    (_for_proximal_steps, [Offset, Moving, Plain]),
    (_for_splitting, [Offset, Collinear, Chain, Moving]),
    (_for_the_barrier, DISGUISES),
]
SHARE_OF_EACH = 0.15


def disguised(number):
    """As `hard`, but with a share of models for each engine that those seldom reach."""
    rng = np.random.default_rng([number, 4])
    if (place := int(rng.random() / SHARE_OF_EACH)) >= len(FOR_AN_ENGINE):
        return hard(number)
    draw, disguises = FOR_AN_ENGINE[place]
    space, found, sets = draw(rng)
    return HardModel(LargeDraft(space.anchor, [{}], found, sets, "solvable"), rng, disguises)
