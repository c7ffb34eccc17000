"""Other forms of a model: whether a run on one is adopted, and how it maps back."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from dcmodel.certificate.certificate import Certificate, violation_at
from dcmodel.certificate.model_gap import SOLVER_ERROR
from dcmodel.decomposition.parts import Decomposition
from dcmodel.decomposition.redundancy import agreeing
from dcmodel.decomposition.whitening import Basis
from dcmodel.linalg.arrays import Array
from dcmodel.model.model import Model, Multipliers
from dcmodel.model.sizes import Sizes, natural_sizes
from dcmodel.model.value_scale import at_full_weight, value_scale
from dcmodel.model.violation import row_sizes, violations
from dcmodel.settings import Iterate
from dcmodel.solving.attempt import Attempt
from dcmodel.solving.loop import PROOFS, STOPS, UNFINISHED, Ending, Run

# Equalities that disagree by up to this many times `tol` are too close for a solver to judge.
NEARLY_AGREE = 30
_PLAINLY_BROKEN = 5  # times the tolerance, for a row that can be met
_ON_THE_WAY_BACK = 5  # times the tolerance that rounding may add to the value
_ROUNDING, _HAIR = 1e-15, 1e-11
_MOST_SLIPPED = 100  # times the tolerance, that a far point may break a row of the first one's size


class Transformation:
    """Another form of an attempt's model, and where to begin on it."""

    name: str
    is_precaution = False  # nothing is known to be wrong with the original form

    def __init__(
        self, attempt: Attempt, problem: Decomposition, start: Array, warm: Multipliers | None
    ) -> None:
        self._earlier = copy(attempt)
        self.original, self.tol = attempt.problem, attempt.settings.tol
        self.problem, self.start, self.warm = problem, start, warm

    @property
    def first(self) -> Run:
        """The run on the original model, which `adopt` compares with."""
        return self._earlier.run

    @cached_property
    def allowance(self) -> float:
        """The error in the value that the first run's point is allowed."""
        model = self.original.model
        point = model.graph.at(self.first.x)
        return self.tol * value_scale(model, point, Sizes(model, point)).least

    @cached_property
    def start_violation(self) -> float:
        """Of the first run's point, as this form measures it."""
        return violation_at(self.problem, Iterate(self.start, 0.0))

    def rechecks(self, run: Run) -> bool:
        """Whether both runs passed, and the first one's point is feasible in this form too."""
        passed = self.first.ending is run.ending is Ending.CERTIFIED
        return passed and self.start_violation <= self.tol

    def went_uphill(self, run: Run) -> bool:
        """Whether the run left for a higher critical point, which says nothing of the first."""
        if self.original.is_convex or not self.rechecks(run):
            return False
        return run.objective - self.problem.model.value(self.start) > self.allowance

    def restore(self, iterate: Iterate) -> Iterate:
        """The iterate in the original variables."""
        return iterate

    def adopt(self, run: Run) -> Run | None:
        """The run to go on from, or None if the one on the original model should stand."""
        first = self.first
        if self.original.is_convex:
            return run if self._earlier.prefers(self.back(run)) else None
        if run.ending in STOPS or self._earlier.monitor.exhausted:
            return run
        if run.certificate.infeasibility > max(first.certificate.infeasibility, self.tol):
            return None
        if first.ending is Ending.CERTIFIED and run.ending in UNFINISHED and not run.drifted:
            # Where the data are all but fitted, the finer scale may be one of rounding errors.
            return (
                run if first.objective - run.objective > self.tol * abs(first.objective) else None
            )
        return run

    def back(self, run: Run) -> Run:
        """The final run, as one of the original model."""
        iterate = self.restore(run.iterate)
        doubted = run.ending is Ending.CERTIFIED and not self.keeps_its_value(run)
        ending = Ending.DOUBTED if doubted else run.ending
        return replace(
            run, ending=ending, iterate=iterate, objective=self.original.model.value(iterate.x)
        )

    def keeps_its_value(self, run: Run) -> bool:
        """Whether the original objective is the same at the run's point, within the tolerance."""
        model, original = self.problem.model, self.original.model
        point, x = model.graph.at(run.x), self.restore(run.iterate).x
        sizes = Sizes(model, point)
        scale = value_scale(model, point, sizes).least
        if not self.original.is_convex:
            atoms = float(np.abs(model.weights[model.n :]) @ np.abs(point.z[model.n :]))
            scale = min(sizes.objective, max(scale, atoms))
        change = abs(original.value(x) - model.value_at(point))
        return bool(
            change <= _ON_THE_WAY_BACK * self.tol * scale + _ROUNDING * abs(original.constant)
        )


class Reconciled(Transformation):
    """Redundant equalities made to agree."""

    name = "reconciled equalities"

    def adopt(self, run: Run) -> Run:
        return run

    def back(self, run: Run) -> Run:
        violation = violation_at(self.original, run.iterate)
        if run.certificate.infeasibility <= self.tol < violation:
            return replace(run, ending=Ending.INFEASIBLE, certificate=Certificate())
        return replace(run, certificate=replace(run.certificate, infeasibility=violation))


class Recentred(Transformation):
    """The origin moved among the data."""

    name = "new origin"

    def __init__(self, attempt: Attempt, problem: Decomposition, origin: Array) -> None:
        run = attempt.reached
        x, warm = (run.x, run.multipliers) if run else (attempt.start, attempt.settings.warm)
        super().__init__(attempt, problem, x - origin, warm)
        self._origin = origin

    def restore(self, iterate: Iterate) -> Iterate:
        return replace(iterate, x=iterate.x + self._origin, concave_slope=None)

    def adopt(self, run: Run) -> Run | None:
        first, model = self.first, self.problem.model
        excused = _PLAINLY_BROKEN if run.certificate.infeasibility <= self.tol else NEARLY_AGREE
        if first.certificate.infeasibility <= self.tol < self.start_violation / excused:
            return run  # only the far origin made the first point look feasible
        if first.ending is run.ending is Ending.CERTIFIED and not self.original.is_convex:
            terms = Sizes(model, model.graph.at(run.x)).objective
            if abs(first.objective - run.objective) <= self.tol * terms:
                # The first point was good enough, and the finer scale may hide forces on x.
                return replace(run, multipliers=first.multipliers)
        return super().adopt(run)


class Whitened(Transformation):
    """Variables in which the data's columns are far from dependent."""

    name = "new variables"

    def __init__(self, attempt: Attempt, basis: Basis) -> None:
        model = attempt.problem.model.about(basis.origin, basis.axes)
        model.known_sizes = 1.0 * basis.mixed  # rounding errors in the new data would mislead
        problem = Decomposition(model)
        super().__init__(
            attempt, agreeing(problem, attempt.settings.tol) or problem, basis.start, None
        )
        self._basis = basis

    def restore(self, iterate: Iterate) -> Iterate:
        x, h = self._basis.origin + self._basis.axes @ iterate.x, self.original.h
        return replace(iterate, x=np.clip(x, h.lower, h.upper), concave_slope=None)

    def adopt(self, run: Run) -> Run | None:
        if run.ending in PROOFS:  # which must hold in the user's own data
            return None
        return None if self._breaks_a_row(run) else super().adopt(run)

    def _breaks_a_row(self, run: Run) -> bool:
        """Rounding on the way back, or the rows' new sizes, must not undo what was certified."""
        violation = violation_at(self.original, self.restore(run.iterate))
        return violation > max(run.certificate.infeasibility, self.tol) or self._has_slipped(run)

    def _has_slipped(self, run: Run) -> bool:
        """Whether it left a feasible point for one whose size alone excuses a broken row."""
        model = self.original.model
        if self.first.certificate.infeasibility > self.tol:
            return False
        sizes = row_sizes(model, Sizes(model, model.graph.at(self.first.x)))
        amounts = violations(model, model.graph.at(self.restore(run.iterate).x))
        return bool((amounts > _MOST_SLIPPED * self.tol * np.fmax(sizes, 1.0)).any())

    def _gains_nothing(self, restored: Run) -> bool:
        """Whether it ended level with the first run, or above it by a solver's error."""
        model, rise = self.original.model, restored.objective - self.first.objective
        noise = SOLVER_ERROR * Sizes(model, model.graph.at(self.first.x)).objective
        return -self.allowance <= rise <= max(self.allowance, noise)

    def back(self, run: Run) -> Run:
        if run.ending is Ending.CERTIFIED and self._breaks_a_row(run):  # that of a later stage
            return self.first
        first, restored = self.first, super().back(run)
        if self.rechecks(run) and self._gains_nothing(restored):
            # The first point was good enough, and it lies exactly on its kinks.
            certificate = replace(first.certificate, kind=run.certificate.kind)
            prices = (run if certificate.kind == "global" else first).multipliers
            return replace(first, certificate=certificate, bound=run.bound, multipliers=prices)
        return restored


class Sharpened(Whitened):
    """The same, to check a point that passed on a scale far above its value's."""

    is_precaution = True


class Lightened(Transformation):
    """Huge penalties cut to a weight that still keeps them idle."""

    name = "lighter penalties"

    def __init__(self, attempt: Attempt, model: Model) -> None:
        super().__init__(attempt, Decomposition(model), attempt.run.x, None)
        original, h = self.original.model, self.original.h
        prices = (original.weights - model.weights)[: model.n]
        self._bounds = np.where(prices > 0, h.lower, h.upper)
        self._hairs = np.where(prices != 0, _HAIR * natural_sizes(original), -np.inf)

    def restore(self, iterate: Iterate) -> Iterate:
        """A solver leaves a slack a hair off its bound, which at the full price is dear."""
        x, bounds = iterate.x, self._bounds
        is_on = np.abs(x - bounds) <= self._hairs
        return replace(iterate, x=np.where(is_on, bounds, x)) if is_on.any() else iterate

    def adopt(self, run: Run) -> Run | None:
        exact = run.ending is not Ending.UNBOUNDED and self.keeps_its_value(run)
        return super().adopt(run) if exact else None

    def back(self, run: Run) -> Run:
        found = run.multipliers
        found = found and at_full_weight(self.original.model, self.problem.model, found)
        return replace(super().back(run), multipliers=found)
