"""Prox-linear steps made few and long: the loop behind `prox_linear` and `ccp`."""

from __future__ import annotations

import math
from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np

from dcmodel.engines.conic.sqp import model_hessian
from dcmodel.errors import Failure, ProvedInfeasible, StepFailed
from dcmodel.linalg.arrays import TINY, Array, largest
from dcmodel.settings import Iterate
from dcmodel.subproblems.expansion import break_ties
from dcmodel.subproblems.local import CLOSEST, LocalModel, Step, Terms
from dcmodel.subproblems.merit import Merit, Visit

# Proximal weights are multiples of `Visit.metric`.
_FIRST_WEIGHT, _SAFE_WEIGHT, _LEAST_WEIGHT, _MOST_WEIGHT = 0.1, 1e-3, 1e-6, 1e14
_MOST_PENALTY = 1e7  # times the balanced one
_NOISE = 1e-13  # the relative rounding error of the merit
_PATIENCE = 3  # steps without progress
_RELIEFS = 30  # how often penalties may fall; a limit rules out cycles


@dataclass(frozen=True)
class Schedule:
    """How a run starts, and how fast its penalties grow.

    `step` and `penalty` are in the model's own units. Without `penalty`, `strength` gives it as a
    multiple of the balanced one.
    """

    step: float | None = None
    penalty: float | None = None
    growth: float = 1.2
    strength: float = 0.15


class Descent:
    """One run, in which the proximal weight and the penalties adapt to each step's outcome."""

    def __init__(self, merit: Merit, schedule: Schedule) -> None:
        self.merit, self.settings, self._schedule = merit, merit.settings, schedule
        self.weight, self.zoom = _FIRST_WEIGHT, 1.0
        self.last: Step | None = None
        self._ceiling: Array | float = math.inf
        self._reliefs, self._rising = _RELIEFS, False
        self._balanced = np.ones(merit.soft.size)

    @property
    def strength(self) -> float:
        """The largest penalty now, as a multiple of the balanced one."""
        ratios = self.merit.penalties / self._balanced
        return largest(ratios[self.merit.soft]) or self._schedule.strength

    def iterates(self, x: Array) -> Generator[Iterate, None, Visit]:
        """The iterates from x, and then the point at which progress stopped."""

        def first_step(start: Visit) -> Step:
            self._reset(start)
            local = self._local(start)
            return local.solve(self.merit.terms(local, self.weight * start.metric), self.settings)

        here, entry = self.merit.enter(x, first_step)
        self._reset(here)
        self.last, self._rising = entry, bool(self.merit.soft.any())
        if entry is not None:
            yield Iterate(here.x, 1.0, here.objective, entry.multipliers)
        before, idle, streak, gain = here, 0, 0, math.inf
        while idle < _PATIENCE:
            leapt = self._leap(before, here, streak) if streak > 0 else None
            found = leapt or self._descend(here)
            if found is None:
                break
            before, (here, step), earlier = here, found, gain
            gain, scale = self.merit(before) - self.merit(here), self._scale(before)
            promise = max(gain, 0.0 if leapt else step.decrease) / scale
            creeping = gain > 0.2 * earlier and gain > 0.9 * step.decrease
            streak = streak + 1 if (leapt or creeping) and promise > self.settings.tol / 1e3 else 0
            self.last, self.zoom = step, min(max(largest(step.move / before.sizes.x), CLOSEST), 1.0)
            infeasible = largest(here.relative)
            residual = max(100 * promise, 1e4 * infeasible)
            yield Iterate(
                here.x, residual, here.objective, step.multipliers, infeasibility=infeasible
            )
            self._rising = raised = self._raise_penalties(here, step, promise)
            if raised:
                streak = 0
            repaired = infeasible < 0.5 * largest(before.relative) and infeasible > _NOISE
            least = _NOISE if infeasible <= self.settings.tol else 1e-7
            idle = 0 if raised or repaired or gain > least * scale else idle + 1
        return here

    def _reset(self, start: Visit) -> None:
        merit, schedule = self.merit, self._schedule
        self._balanced[merit.soft] = balanced = merit.balanced_penalties(start)
        merit.penalties[merit.soft] = schedule.penalty or schedule.strength * balanced
        if schedule.step is None:
            self.weight = (
                _SAFE_WEIGHT
                if merit.expander.at(start.point, start.sizes).majorises
                else _FIRST_WEIGHT
            )
        else:
            self.weight = 1 / (schedule.step * float(start.metric.mean()))
        self._ceiling = 10 * np.maximum(start.row_sizes, start.violations)

    def _scale(self, here: Visit) -> float:
        return here.sizes.objective + self.merit.penalty(here.violations)

    def _local(self, here: Visit) -> LocalModel:
        return LocalModel(self.merit.expander, break_ties(here.point), here.sizes, self.zoom)

    def _hessian(self, local: LocalModel) -> Array | None:
        """While penalties rise, plain steps follow the path of minimisers more closely."""
        return (
            None if self._rising and local.expansion.majorises else model_hessian(local, self.last)
        )

    def _descend(self, here: Visit) -> tuple[Visit, Step] | None:
        """A step that lowers the merit, with the proximal weight raised until there is one."""
        merit, local = self.merit, self._local(here)
        hessian, failures = self._hessian(local), 0
        noise = _NOISE * self._scale(here)
        repairing = merit.hard_violation(here) > self.settings.tol / 1e3
        while self.weight < _MOST_WEIGHT:
            terms = merit.terms(local, self.weight * here.metric, hessian)
            try:
                step = local.solve(terms, self.settings)
            except (ProvedInfeasible, StepFailed) as error:
                failures += 1
                if failures > 3:
                    if isinstance(error, StepFailed):
                        raise
                    raise StepFailed(Failure.INFEASIBLE_SUBPROBLEM) from None
                self.weight, self.zoom, hessian = max(100 * self.weight, 1e-2), 1.0, None
                local = self._local(here)
                continue
            if hessian is not None and step.uncertainty > max(1e3 * noise, 0.01 * step.decrease):
                hessian = None  # it was too large for the solver
                continue
            there = self._arrive(here, step.move)
            if merit(here) - merit(there) < 0.5 * step.decrease:
                step = self._relieve(here, step)
            if merit(here) - merit(there) < 0.5 * step.decrease > 1e3 * noise:
                there = min(there, self._correct(local, terms, step, there), key=merit)
            if ((there.violations > self._ceiling) & (there.relative > 0.1)).any():
                # Far from the constraints, the objective can outrun any fixed penalty.
                chosen = (step.slacks > np.maximum(here.violations, 0.1 * self._ceiling)).any()
                merit.penalties[merit.soft] *= 3 if chosen else 1
                self.weight *= 2 if chosen else 5
                continue
            gain = merit(here) - merit(there)
            if step.decrease <= max(100 * noise, 10 * step.uncertainty):
                # The step is within the solver's error, and worth taking only if it does no harm.
                accepted = gain >= -100 * noise or (repairing and math.isfinite(gain))
                # A large weight may be all that keeps the step so short.
                self.weight = min(self.weight, max(1e-4 * self.weight, 1.0))
                return there if accepted else here, step
            if gain >= 0.05 * step.decrease:
                ratio = gain / step.decrease
                change = 0.1 if ratio > 0.9 else 0.4 if ratio > 0.6 else 1.0 if ratio > 0.3 else 2.0
                self.weight = max(change * self.weight, _LEAST_WEIGHT)
                return self._extend(here, there, step) if ratio > 1.2 else there, step
            # The weight at which the proximal term would have covered the model's error.
            length = max(float(here.metric @ step.move**2), TINY)
            covering = min(step.decrease - gain, 5 * step.decrease) / length
            self.weight = max(3 * self.weight, covering)
        return None

    def _arrive(self, here: Visit, move: Array) -> Visit:
        """The end of a step, or a better point that differs from it by the solver's error."""
        x = here.x + move
        there = self.merit.visit(x)
        exact = self.merit.domain.snapped(x, 1e-8 * self.zoom * here.sizes.x)
        if (exact != there.x).any():
            snapped = self.merit.visit(exact)
            if self.merit(snapped) <= self.merit(there):
                return snapped
        return there

    def _correct(self, local: LocalModel, terms: Terms, step: Step, there: Visit) -> Visit:
        """The step again, with each penalised row shifted by the error of its model."""
        expander = self.merit.expander
        errors = expander.values(there.point) - local.values - step.changes
        errors *= self.merit.soft[expander.origin]
        if not np.isfinite(errors).all() or not (errors > 0).any():
            return there
        assert terms.values is not None
        try:
            again = local.solve(replace(terms, values=terms.values + errors), self.settings)
        except (ProvedInfeasible, StepFailed):
            return there
        if terms.proximal @ (again.move - step.move) ** 2 > terms.proximal @ step.move**2:
            return there
        return self.merit.visit(local.point.x + again.move)

    def _extend(self, here: Visit, there: Visit, step: Step) -> Visit:
        """Keep doubling a step that gained more than its model promised."""
        for factor in (2, 4, 8):
            further = self.merit.visit(here.x + factor * step.move)
            allowed = np.maximum(there.violations, 1e-12 * there.row_sizes)
            if self.merit(further) >= self.merit(there) or (further.violations > allowed).any():
                break
            there = further
        return there

    def _leap(self, before: Visit, here: Visit, streak: int) -> tuple[Visit, Step] | None:
        """A step from the model at an extrapolated point, which carries momentum round bends."""
        ahead = self.merit.visit(here.x + (streak + 1) / (streak + 3) * (here.x - before.x))
        if not math.isfinite(ahead.cost):
            return None
        local = self._local(ahead)
        terms = self.merit.terms(local, self.weight * here.metric, self._hessian(local))
        try:
            step = local.solve(terms, self.settings)
        except (ProvedInfeasible, StepFailed):
            return None
        there = self._arrive(ahead, step.move)
        if self.merit(there) >= self.merit(here) or (there.violations > self._ceiling).any():
            return None
        if self.merit(ahead) - self.merit(there) > 0.9 * step.decrease:
            self.weight = max(0.1 * self.weight, _LEAST_WEIGHT)
        return there, step

    def _relieve(self, here: Visit, step: Step) -> Step:
        """Lower penalties that are far above the multipliers, since they keep steps short."""
        merit, soft = self.merit, self.merit.soft
        duals = step.multipliers.stacked
        used = largest(duals[soft] / merit.penalties[soft])
        if not soft.any() or used > 0.1 or not self._reliefs:
            return step
        self._reliefs -= 1
        factor = max(3 * used, 0.03)
        repaired = merit.penalty(here.violations - step.slacks)
        merit.penalties[soft] *= factor
        return replace(step, decrease=step.decrease - (1 - factor) * repaired)

    def _raise_penalties(self, here: Visit, step: Step, promise: float) -> bool:
        """Raise the penalties if the subproblem chose to violate a row."""
        merit = self.merit
        limits = _MOST_PENALTY * np.maximum(here.sizes.objective / here.row_sizes, self._balanced)
        if not (merit.left_violated(here, step) & (merit.penalties < limits)).any():
            return False
        # There is no path to follow closely if x hardly moves, or once the penalty dominates.
        hurry = 10.0 if promise <= 1e-4 else 2.0 if self.zoom < 0.02 or self.strength > 30 else 1.0
        factor = max(self._schedule.growth, hurry) if self._schedule.growth > 1 else 1.0
        merit.penalties[merit.soft & (merit.penalties < limits)] *= factor
        return factor > 1
