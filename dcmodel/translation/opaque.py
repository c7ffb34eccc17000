"""The fallback for convex and concave atoms with no rule: CVXPY evaluates them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS

from dcmodel.kernels.kernel import Kernel, Trend
from dcmodel.limits import check_expansion
from dcmodel.linalg.arrays import Array, dense, largest
from dcmodel.translation.builder import Builder
from dcmodel.translation.copies import fresh_copies
from dcmodel.translation.tree import Expression
from dcmodel.translation.values import Known, Refusal, Shape, Value, concatenated

_FAILURES = (ArithmeticError, AssertionError, ValueError, TypeError, NotImplementedError)
_SLOPE_STEP, _HESSIAN_STEP = 1e-6, 1e-4  # of differences, relative to the argument
_SLOPE_ERROR, _KINK = 1e-6, 1e3  # one-sided slopes this many errors apart show a kink
_SOLVER_ERROR = 1e-7
_ENTRIES_PER_INPUT = 100  # what an evaluation by CVXPY counts for


class Definition(NamedTuple):
    """A convex function of `inputs`: the least `expression` over any other variables."""

    inputs: list[Expression]
    expression: Expression
    constraints: Sequence[Expression] = ()
    explicit: bool = True  # the expression's own value is the function's
    conic: bool = True  # CVXPY can put it in a subproblem

    def copied(self) -> Definition:
        expression, *rest = fresh_copies([self.expression, *self.inputs, *self.constraints])
        count = len(self.inputs)
        return self._replace(inputs=rest[:count], expression=expression, constraints=rest[count:])

    def assign(self, row: Array) -> None:
        pieces = np.split(row, np.cumsum([variable.size for variable in self.inputs])[:-1])
        for variable, piece in zip(self.inputs, pieces, strict=True):
            variable.save_value(piece.reshape(variable.shape))


def _solution(cost: Expression, constraints: Sequence[Expression]) -> Any:
    """CVXPY's, or None. `Problem.solve` would warn the user about a problem that is not theirs."""
    problem = cp.Problem(cp.Minimize(cost), constraints)
    try:
        data, chain, inverse = problem.get_problem_data(cp.CLARABEL, solver_opts={})
        found = chain.invert(chain.solve_via_data(problem, data), inverse)
    except cp.SolverError:
        return None
    return found if found.status in cp.settings.SOLUTION_PRESENT else None


class Opaque(Kernel):
    """One entry of a definition. Each use works on a copy, so threads share no variables."""

    def __init__(self, definition: Definition, entry: int) -> None:
        self._definition, self._entry = definition, entry
        # With no conic form, following its gradient is the only way to minimise it.
        self.smooth = self.hides_kinks = not definition.conic
        self.hides_domain = not definition.explicit
        self._solved: tuple[bytes, float, Array] | None = None

    def _evaluator(self) -> Callable[[Array], float]:
        definition = self._definition.copied()

        def evaluate(row: Array) -> float:
            definition.assign(row)
            try:
                return float(np.ravel(definition.expression.value)[self._entry].real)
            except _FAILURES:
                return np.nan

        return evaluate

    def _solve(self, row: Array) -> tuple[float, Array]:
        """The value, and a subgradient from the multipliers that fix the inputs."""
        solved = self._solved
        if solved is None or solved[0] != row.tobytes():
            found = self._least(row) if np.isfinite(row).all() else None
            if found is None and (inside := self._nearest_inside(row)) is not None:
                found = self._least(inside)
            value, slope = found or (np.nan, np.zeros(row.size))
            self._solved = solved = row.tobytes(), value, slope
        return solved[1:]

    def _least(self, row: Array) -> tuple[float, Array] | None:
        expression, constraints = self.in_cvxpy(cp, row)
        found = _solution(expression, constraints)
        return found and (found.opt_val, -np.ravel(found.dual_vars[constraints[0].id]))

    def _nearest_inside(self, row: Array) -> Array | None:
        """The nearest point of the domain, if a solver's error may have put the row outside it."""
        if not np.isfinite(row).all():
            return None
        u = cp.Variable(row.size)
        found = _solution(cp.norm_inf(u - row), self.in_cvxpy(cp, u)[1])
        near = found and found.opt_val <= _SOLVER_ERROR * max(largest(row), 1.0)
        return np.ravel(found.primal_vars[u.id]) if near else None

    def value(self, u: Array) -> Array:
        if not self._definition.explicit:
            return np.array([self._solve(row)[0] for row in u])
        return np.array(list(map(self._evaluator(), u)))

    def gradient(self, u: Array) -> Array:
        return np.array([self._subgradient(row) for row in u])

    def _subgradient(self, row: Array) -> Array:
        if not self._definition.explicit:
            return self._solve(row)[1]
        evaluate, step = self._evaluator(), _SLOPE_STEP * (largest(row) or 1.0)
        here, moves = evaluate(row), step * np.eye(row.size)
        ahead = np.array([evaluate(row + move) - here for move in moves]) / step
        behind = np.array([here - evaluate(row - move) for move in moves]) / step
        slack = _SLOPE_ERROR * largest(np.nan_to_num(ahead, posinf=0.0))
        claimed = self._claimed_gradient(row)
        # A subgradient lies between the two one-sided slopes.
        if (
            claimed is not None
            and not ((claimed > ahead + slack) | (claimed < behind - slack)).any()
        ):
            return claimed
        if self._definition.conic and not (ahead - behind <= _KINK * slack).all():
            return self._solve(row)[1]
        middle = np.where(np.isfinite(behind), (ahead + behind) / 2, ahead)
        return np.nan_to_num(np.where(np.isfinite(ahead), middle, behind), posinf=0.0, neginf=0.0)

    def _claimed_gradient(self, row: Array) -> Array | None:
        definition = self._definition.copied()
        expression = definition.expression
        definition.assign(row)
        where = np.unravel_index(self._entry, expression.shape)
        try:
            gradients = (expression[where] if where else expression).grad
            columns = [
                np.reshape(dense(gradients[v]), v.shape, order="F") for v in definition.inputs
            ]
            claimed = np.concatenate([column.ravel() for column in columns]).astype(float)
        except (*_FAILURES, KeyError):
            return None
        return claimed if np.isfinite(claimed).all() else None

    def hessian_product(self, u: Array, directions: Array) -> Array:
        if not self._definition.explicit:
            return np.zeros_like(directions)
        # The gradient may itself be a difference quotient, so the step here is much longer.
        product = np.zeros(directions.shape)
        for i, j in np.ndindex(len(u), directions.shape[2]):
            direction = directions[i, :, j]
            if direction.any():
                step = _HESSIAN_STEP * (largest(u[i]) or 1.0) / largest(direction)
                ends = self.gradient(u[i] + step * np.array([direction, -direction]))
                product[i, :, j] = (ends[0] - ends[1]) / (2 * step)
        return product

    def in_cvxpy(self, cp: Any, u: Any) -> Any:
        if not self._definition.conic:
            return None
        inputs, expression, constraints, *_ = self._definition.copied()
        link = cp.hstack([cp.vec(variable, order="C") for variable in inputs]) == u
        # CVXPY evaluates an objective after solving, which for these atoms can be another solve.
        bound = cp.Variable()
        return bound, [link, cp.vec(expression, order="C")[self._entry] <= bound, *constraints]


def _applied(
    b: Builder,
    definition: Definition,
    args: Sequence[Value],
    shape: Shape,
    trends: Sequence[Trend] = (),
) -> Value:
    b.notes.add("evaluated by CVXPY")
    rows, count = [arg.reshaped((1, arg.size)) for arg in args], definition.expression.size
    check_expansion(
        _ENTRIES_PER_INPUT * count * sum(row.size for row in rows), "an atom that has no rule"
    )
    entries = [b.rowwise(Opaque(definition, i), rows, (1,), trends) for i in range(count)]
    return concatenated(entries).reshaped(shape)


def _convex_sign(convex: bool, concave: bool) -> float:
    if not (convex or concave):
        raise Refusal(
            "has no DC split that dcmodel knows: the atom is neither convex nor concave. Write it "
            "with convex, concave or smooth atoms, or describe it with dcmodel.extend.define_atom."
        )
    return 1.0 if convex else -1.0


def _stand_in(argument: Expression, value: Value) -> Expression:
    if isinstance(value, Known):
        return cp.Constant(value.data)
    return cp.Variable(value.shape, symmetric=argument.ndim == 2 and argument.is_symmetric())


def unknown_atom(b: Builder, e: Expression, *args: Value) -> Value:
    is_atom = isinstance(e, Atom)
    sign = _convex_sign(is_atom and e.is_atom_convex(), is_atom and e.is_atom_concave())
    free = [i for i, arg in enumerate(args) if not isinstance(arg, Known)]
    stand_ins = [_stand_in(*pair) for pair in zip(e.args, args, strict=True)]
    if any(args[i].is_complex for i in free):
        raise Refusal("needs a real argument. Use cp.real, cp.imag or cp.abs inside it.")
    try:
        atom = e.copy(stand_ins)
    except _FAILURES as error:
        raise Refusal(f"has no rule, and CVXPY cannot evaluate it alone: {error}") from None
    conic = (
        type(e) in CANON_METHODS or type(e).graph_implementation is not Atom.graph_implementation
    )
    definition = Definition([stand_ins[i] for i in free], sign * atom, conic=conic)
    trends = [Trend(int(sign) * (bool(e.is_incr(i)) - bool(e.is_decr(i)))) for i in free]
    b.implied += [(constraint, e) for constraint in e._domain()]
    return _applied(b, definition, [args[i] for i in free], e.shape, trends).scaled(sign)


def perspective(b: Builder, e: Expression, *args: Value) -> Value:
    sign = _convex_sign(e.is_atom_convex(), e.is_atom_concave())
    definition = Definition(e.args, sign * e).copied()
    return _applied(b, definition, args[: len(e.args)], e.shape).scaled(sign)


def support_function(b: Builder, e: Expression, u: Value) -> Value:
    direction = cp.Variable(u.shape)
    definition = Definition([direction], e._parent(direction), explicit=False).copied()
    return _applied(b, definition, [u], e.shape)


def partial_problem(b: Builder, e: Expression, *args: Value) -> Value:
    sign = _convex_sign(e.is_convex(), e.is_concave())
    fixed, problem = list(e.dont_opt_vars), e.args[0]
    cost = sign * problem.objective.expr
    definition = Definition(fixed, cost, problem.constraints, explicit=False).copied()
    return _applied(b, definition, args[: len(fixed)], e.shape).scaled(sign)
