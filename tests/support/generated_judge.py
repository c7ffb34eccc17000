"""CVXPY as the judge of an answer. It sees the model in plain units, and nothing of dcmodel's."""

import warnings

import cvxpy as cp
import numpy as np
from generated_models import Curved
from generated_terms import domain_of, flat

# Shares of the size of the objective's terms, and of a row's. dcmodel's own tolerance is 1e-6.
GAP = VIOLATION = 1e-5
_MOST_CUTS = 30
_EXPECTED = ("as the domain of", "Forming a nonconvex")  # ours, and CVXPY's as a model is built


class Unjudged(Exception):
    """CVXPY could not solve the judge's problem accurately."""


def least(cost, constraints):
    """The least cost, with the variables left at a point that has it."""
    problem = cp.Problem(cp.Minimize(cost), constraints)
    for variable in problem.variables():
        variable.save_value(None)  # CVXPY's sum_largest cannot warm-start with a fractional k
    attempts = [
        {"solver": cp.CLARABEL},
        {"solver": cp.CLARABEL, "max_step_fraction": 0.8, "tol_gap_abs": 1e-7, "tol_gap_rel": 1e-7},
        {"solver": cp.SCS, "eps": 1e-8, "max_iters": 20_000},
    ]
    for options in attempts:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                problem.solve(**options)
            except BaseException as error:  # a panic in Clarabel is not an Exception
                if type(error).__name__ not in ("SolverError", "PanicException"):
                    raise
                continue
        if problem.status == cp.OPTIMAL:
            return problem.solution.opt_val
    raise Unjudged


class Convexified:
    """A term's convex model at a point: its kept part, and the largest of some tangents.

    With several tangents, a minimiser does better than the point only if it does so for every
    subgradient between them, by the minimax theorem.
    """

    def __init__(self, term, variables, inside, rng):
        self._term, self._rng = term, rng
        self._u = term.argument(variables)
        self._at = np.asarray(self._u.value, dtype=float)
        self._inward = np.asarray(term.argument(inside).value) - self._at
        self._kept, self._slopes = term.kept(self._u, self._at), []
        self._probe = cp.Variable(self._at.shape, symmetric=term.symmetric)
        self._rest = term.whole(self._probe) - term.kept(self._probe, self._at)
        self.add_tangent()

    def _rest_at(self, u):
        self._probe.save_value((u + u.mT) / 2 if self._term.symmetric else np.asarray(u))
        return float(self._rest.value)

    def _differences(self, u):
        length = 1e-8 * max(np.abs(self._at).max(), 1.0)
        steps = length * np.eye(u.size).reshape(-1, *u.shape)
        rises = [self._rest_at(u + step) - self._rest_at(u - step) for step in steps]
        return np.array(rises) / (2 * length)

    def add_tangent(self, along_the_move=0):
        """A gradient from just beside the point, by differences of CVXPY's values.

        The side is that of the latest move for 1, the other for -1, and any for 0.
        """
        if self._term.exact:
            return
        side = self._rng.standard_normal(self._at.shape)
        if along_the_move:
            move = self._u.value - self._at
            side = 0.03 * side + along_the_move * move / (np.abs(move).max() or 1.0)
        size = max(np.abs(self._at).max(), 1.0)
        for pull in (0, 1e-7, 1e-6, 1e-5, 1e-4):
            near = self._at + 3e-6 * size * side + pull * self._inward
            if np.isfinite(slope := self._differences(near)).all():
                self._slopes.append(slope)
                return
        raise Unjudged

    def tangent_plane(self):
        """Of a smooth term, so at the point itself: no second tangent can correct this one."""
        return self._differences(self._at) @ flat(self._u - self._at) == 0

    def expression(self):
        if self._term.exact:
            return self._term.weight * self._kept
        tangents = np.array(self._slopes) @ flat(self._u - self._at)
        return self._term.weight * (self._kept + self._rest_at(self._at) + cp.max(tangents))


class Judge:
    def __init__(self, model):
        self._model, self._v = model, model.new_variables()
        self._cost, self._rows = model.cost(self._v), model.constraints(self._v)
        self._terms = [term.written(self._v) for term in model.terms]
        self._domain = domain_of(self._cost)
        self.convex = self._cost.is_convex() and all(row.is_dcp() for row in self._rows)

    def _place(self, point):
        for variable, value in zip(self._v, point, strict=True):
            variable.save_value(np.asarray(value))

    def stand_at(self, answer, pulls=(0, 1e-14, 1e-12)):
        """Adopt an answer. One that rounding has left just outside a domain is drawn inside."""
        for pull in pulls:
            pairs = zip(answer, self._model.anchor, strict=True)
            self._point = [value + pull * (anchor - value) for value, anchor in pairs]
            self._place(self._point)
            self.value = float(self._cost.value)
            if np.isfinite(self.value):
                break
        pairs = zip(self._terms, self._model.terms, strict=True)
        self.scale = sum(abs(float(written.value)) + term.weight for written, term in pairs)

    def violation(self):
        """The worst relative violation of a constraint, a domain or an attribute."""
        self._place(self._point)
        rows = [*self._rows, *self._domain, *(row for x in self._v for row in x.domain)]
        worst = [0.0]
        for row in rows:
            size = 1 + max(np.abs(side.value).max() for side in row.args)
            worst.append(_violation(row) / size)
        return np.max(worst)

    def optimum(self):
        return least(self._cost, self._rows)

    def _move(self):
        """The squared distance from the point, relative to its size."""
        pairs = zip(self._v, self._point, strict=True)
        return sum(cp.sum_squares(x - at) / max(np.sum(at**2), 1.0) for x, at in pairs)

    def has_descent(self, every_subgradient):
        """Whether the convexified model has a better point, whichever subgradients it takes.

        With `every_subgradient`, one choice that leads truly downhill is enough.
        """
        model, rng = self._model, np.random.default_rng(0)
        self._place(self._point)
        inside = [cp.Constant(value) for value in model.anchor]
        parts = [Convexified(term, self._v, inside, rng) for term in model.terms]
        curved = {
            i: (
                Convexified(rows.term, self._v, inside, rng),
                float(rows.term.written(self._v).value),
            )
            for i, rows in enumerate(model.sets)
            if isinstance(rows, Curved)
        }
        fixed = [
            row for i, rows in enumerate(model.sets) if i not in curved for row in rows(self._v)
        ]
        for _ in range(_MOST_CUTS):
            rows = fixed + self._domain
            for i, (part, value) in curved.items():
                rows.append(part.expression() <= max(model.sets[i].level, value))
                if model.sets[i].equality:
                    rows[-1] = part.tangent_plane()
            # A tangent says nothing far away, so moves are charged for.
            cost = sum(part.expression() for part in parts) / self.scale + self._move() / 2
            gain = self.value / self.scale - least(cost, rows)
            if gain <= GAP:
                return False
            limits = [part for i, (part, _) in curved.items() if not model.sets[i].equality]
            for part in parts + limits:
                part.add_tangent(-1)
            for part in limits:  # where a row bends up sharply, tangents from behind miss its rise
                part.add_tangent(1)
            if every_subgradient and self._falls_at_once(gain):
                return True
        return True

    def _falls_at_once(self, gain):
        """Whether the true cost falls on the first steps towards the variables' values."""
        target, values = [x.value for x in self._v], []
        for share in (1e-5, 1e-4):
            self._place([a + share * (b - a) for a, b in zip(self._point, target, strict=True)])
            values.append(self._cost.value < self.value - share * gain * self.scale / 2)
        return all(values)

    def duals_fit(self):
        """Whether the duals are CVXPY's, or failing that, meet the KKT conditions all the same."""
        model, lagrangian, same = self._model, self._cost, True
        self.optimum()
        for row, users, unit in zip(
            self._rows, model.problem.constraints, model.row_units, strict=False
        ):
            for ours, theirs in zip(users.dual_variables, row.dual_variables, strict=True):
                if ours.value is None:
                    return False
                found = np.reshape(ours.value, np.shape(theirs.value)) * unit / model.cost_unit
                same &= np.allclose(found, theirs.value, rtol=1e-4, atol=1e-5 * self.scale)
                theirs.save_value(found)
        if same:
            return True
        for row in self._rows:
            duals = [np.asarray(dual.value) for dual in row.dual_variables]
            if isinstance(row, cp.constraints.Inequality | cp.constraints.Equality):
                signed = isinstance(row, cp.constraints.Inequality)
                outside = -duals[0].min() * signed
                lagrangian += (np.maximum(duals[0], 0) if signed else duals[0]).ravel() @ flat(
                    row.expr
                )
            else:
                outside = _violation(row._dual_cone(*map(cp.Constant, _shaped(duals, row))))
                lagrangian -= sum(y.ravel() @ flat(u) for y, u in zip(duals, row.args, strict=True))
            if outside > 1e-4 * (self.scale + max(np.abs(y).max() for y in duals)):
                return False
        # The duals are optimal if no point has a Lagrangian below the optimal value.
        domains = [edge for row in self._rows for side in row.args for edge in domain_of(side)]
        bound = least(lagrangian / self.scale + self._move() / 2, self._domain + domains)
        return bound >= self.value / self.scale - GAP


def _shaped(duals, row):
    return [np.reshape(y, side.shape) for y, side in zip(duals, row.args, strict=True)]


def _violation(row):
    """For the curved cones, the least push into the cone, which needs no solver."""
    if not isinstance(row, cp.ExpCone | cp.PowCone3D):
        return np.max(row.violation())
    for push in (0, *np.logspace(-9, 0, 10)):
        a, b, c = (side.value + push for side in row.args)
        if isinstance(row, cp.ExpCone):
            holds = (b > 0) & (b * np.exp((a - 2 * push) / b) <= c)
        else:
            holds = a**row.alpha.value * b ** (1 - row.alpha.value) >= np.abs(c - push) - push
        if np.all(holds):
            return push
    return np.inf


def check_optimal(model):
    judge, kind = Judge(model), model.problem.result.certificate.kind
    judge.stand_at(model.answer())
    value = model.sign * model.problem.value / model.cost_unit - model.constant
    if abs(value - judge.value) > GAP * judge.scale or not judge.violation() <= VIOLATION:
        # CVXPY's matrix_frac keeps only four digits at a matrix that is all but singular.
        judge.stand_at(model.answer(), pulls=[1e-8])
    assert np.isfinite(judge.value), "the answer is outside a domain"
    assert abs(value - judge.value) <= GAP * judge.scale, "the value is not the answer's"
    assert judge.violation() <= VIOLATION, "a constraint is violated"
    if judge.convex:
        assert model.fate == "solvable", "a convex model has no optimum to find"
        assert abs(value - judge.optimum()) <= GAP * judge.scale, "the value is not CVXPY's"
        assert not model.has_own_duals or judge.duals_fit(), (
            "the duals do not meet the KKT conditions"
        )
        return
    assert not judge.has_descent(kind != "critical"), f"the point is not {kind}"
    if kind == "global":
        assert model.fate == "solvable", "an unbounded model has no global minimum"
        _check_no_start_does_better(model, value - GAP * judge.scale)


def _check_no_start_does_better(model, bar):
    judge = Judge(model)
    for answer in model.rival_answers():
        judge.stand_at(answer)
        assert judge.value >= bar or judge.violation() > VIOLATION, "the point is not global"


def verdict(model):
    """Solve with defaults, and return the status, or "unjudged". A false answer fails an assert."""
    fate = model.fate
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.solve()
    stray = [each for each in caught if not any(words in str(each.message) for words in _EXPECTED)]
    assert not stray, f"a stray warning: {stray[0]}"
    status = model.problem.status
    if status in ("infeasible", "unbounded"):
        assert status == fate, f"a model that is {fate} was called {status}"
    assert status != "unbounded_inaccurate" or fate != "solvable", "the value cannot be taken"
    if status == "optimal":
        assert fate != "infeasible", "an infeasible model was called optimal"
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                check_optimal(model)
            except Unjudged:
                return "unjudged"
    return status
