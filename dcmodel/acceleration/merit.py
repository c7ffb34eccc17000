"""A model with its nonconvex rows moved into the objective by an exact penalty."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from dcmodel.errors import ProvedInfeasible, StepFailed
from dcmodel.functions.arrays import Array, largest
from dcmodel.functions.graph import Point
from dcmodel.functions.settings import Settings
from dcmodel.functions.sizes import Sizes, natural_sizes
from dcmodel.functions.violation import row_sizes, violations
from dcmodel.structure.decomposition import Decomposition
from dcmodel.subproblems.domains import Domain, finite_point
from dcmodel.subproblems.expansion import Expander
from dcmodel.subproblems.feasibility import feasible_point
from dcmodel.subproblems.local import LocalModel, Step, Terms

# A step may use up this share of the room left before an atom becomes infinite.
_TO_BARRIER = 0.9
_AT_EDGE = 1e-11
_ORIGIN_RANGE = 1e6


class Visit:
    """A point, with the facts about it that a step needs."""

    def __init__(self, problem: Decomposition, point: Point) -> None:
        self._problem, self.point, self.x = problem, point, point.x
        finite = bool(np.isfinite(point.z).all())
        self.objective = problem.model.value_at(point) if finite else math.inf
        # Without the constant, which would only add rounding error to differences.
        self.cost = float(problem.model.weights @ point.z) if finite else math.inf
        self.violations = violations(problem.model, point)

    @cached_property
    def sizes(self) -> Sizes:
        return Sizes(self._problem.model, self.point)

    @cached_property
    def row_sizes(self) -> Array:
        return row_sizes(self._problem.model, self.sizes)

    @cached_property
    def relative(self) -> Array:
        return self.violations / self.row_sizes if self.violations.any() else self.violations

    @cached_property
    def metric(self) -> Array:
        """Proximal weights under which moving x by its own size costs the objective's size."""
        units = self._problem.units
        sizes = np.maximum(self.sizes.x, 0.1 * natural_sizes(self._problem.model))
        lengths = np.maximum(sizes, units * np.median(sizes / units))
        return self.sizes.objective / (self.x.size * lengths**2)


class Merit:
    """`soft` masks the rows with a penalty. The others hold in every subproblem."""

    def __init__(self, problem: Decomposition, settings: Settings) -> None:
        self.problem, self.model, self.settings = problem, problem.model, settings
        above, level = self.model.inequalities, self.model.equalities
        everything = np.ones(above.size, dtype=bool), np.ones(level.size, dtype=bool)
        self.expander = Expander(self.model, self.model.weights, *everything)
        self.domain = Domain(self.model, everything[0])
        self.soft = ~self.expander.exact
        self.penalties = np.where(self.soft, 0.0, np.inf)
        self.domains = np.r_[above.domain, ~everything[1]]
        self._barriers = np.r_[above.barrier, ~everything[1]][self.expander.origin]

    def visit(self, x: Array) -> Visit:
        return Visit(self.problem, self.domain.settle(x))

    def penalty(self, amounts: Array) -> float:
        return float(self.penalties[self.soft] @ amounts[self.soft])

    def __call__(self, visit: Visit) -> float:
        value = visit.cost + self.penalty(visit.violations)
        return value if math.isfinite(value) else math.inf

    def balanced_penalties(self, here: Visit) -> Array:
        """Penalties at which violating every soft row by its own size costs about the objective.

        Near the origin, terms say little about their sizes, so these are read further out.
        """
        far = np.maximum(here.sizes.x, natural_sizes(self.model))
        there = Visit(self.problem, finite_point(self.model.graph, np.where(here.x < 0, -far, far)))
        near, out = (v.sizes.objective / v.row_sizes[self.soft] for v in (here, there))
        return np.clip(out, near / _ORIGIN_RANGE, near * _ORIGIN_RANGE) / self.soft.sum()

    def far_from_equalities(self, here: Visit) -> bool:
        """Until they nearly hold, a tangent overshoots them and a convex bound is the safer."""
        return largest((here.relative * self.soft)[self.model.inequalities.size :]) > 0.05

    def left_violated(self, here: Visit, step: Step) -> Array:
        """The rows that the subproblem chose to violate."""
        return step.slacks > self.settings.tol / 1e3 * here.row_sizes

    def hard_violation(self, visit: Visit) -> float:
        return largest(visit.relative[~self.soft]) if visit.violations[~self.soft].any() else 0.0

    def terms(self, local: LocalModel, proximal: Array, hessian: Array | None = None) -> Terms:
        values = local.values
        short = np.where(self._barriers & (values < 0), _TO_BARRIER * values, values)
        # A penalty would let a step leave a domain, and there the merit has no value.
        penalties = np.where(self.domains, np.inf, self.penalties)
        return Terms(proximal, 0.0, penalties, hessian, short)

    def at_pole(self, start: Visit, here: Visit, step: Step) -> bool:
        """Whether the objective is still plunging at the edge of a domain, as log does at zero."""
        rows = self.model.inequalities
        if not rows.domain.any() or largest(here.relative) > self.settings.tol:
            return False
        room = -rows.form(here.point.z)
        edge = rows.domain & (room < _AT_EDGE * here.row_sizes[: rows.size])
        held = step.multipliers.inequality * room > 1e-4 * here.sizes.objective
        plunged = here.cost < -1e8 * start.sizes.objective
        return bool((edge & ((rows.barrier & held) | plunged)).any())

    def enter(self, x: Array, first_step: Callable[[Visit], Step]) -> tuple[Visit, Step | None]:
        """A point with a finite merit that meets the convex rows, and the step to it, if any."""
        here = Visit(self.problem, self.model.graph.at(x))
        if math.isfinite(here.cost):
            if self.hard_violation(here) <= self.settings.tol / 100:
                return here, None
            try:
                step = first_step(here)
            except (ProvedInfeasible, StepFailed):
                pass
            else:
                if math.isfinite((there := self.visit(x + step.move)).cost):
                    return there, step
        return self.visit(feasible_point(self.model, x, self.settings)), None
