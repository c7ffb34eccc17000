"""When the splitting engine suits a model, and the order of its work."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from dcmodel.decomposition.parts import Decomposition
from dcmodel.engines.splitting.admm import ADMM
from dcmodel.engines.splitting.lifting import Lifting
from dcmodel.engines.splitting.newton import Newton, NoJacobian
from dcmodel.engines.splitting.plan import Plan
from dcmodel.engines.splitting.state import State
from dcmodel.engines.splitting.sweep import Sweep
from dcmodel.linalg.arrays import EPSILON, TINY, Array, largest, norm
from dcmodel.model.sizes import Sizes
from dcmodel.model.violation import row_sizes, violations
from dcmodel.settings import Iterate, Settings

# Below this work a conic solver is quick. A convex model needs just one solve, so for it that
# stays so for longer.
_LEAST_WORK, _LEAST_CONVEX_WORK = 2e4, 3e5
_STEPS_PER_MODEL, _STEPS_PER_CURVED_MODEL, _MODELS_PER_ITERATE = 5, 15, 4
_STEP_OVERHEAD = 1e5  # of a step in Python, in multiplications
_NEWTON_OVERHEAD = 5.0  # of a Newton step, in ADMM steps
_FIRST_TURN, _LEAST_TURN = 8.0, 60.0  # ADMM's first turn, in Newton steps and in its own
_PATIENCE = 60  # iterates without progress
_WEAK = 1e-5  # the share of the scale at which a force left over is measured


def suits(problem: Decomposition) -> bool:
    """Whether it can take the model, and is likely to be faster than conic subproblems."""
    least = _LEAST_CONVEX_WORK if problem.is_convex else _LEAST_WORK
    if not problem.has_convex_constraints or problem.model.work < least:
        return False
    plan = Plan(problem)
    if plan.loses_a_kink:
        return False
    weights = np.maximum(plan.weights, 0.0)
    return not problem.conic_rows.any() or Lifting(plan, weights).prox(weights) is not None


def splitting_iterates(problem: Decomposition, x: Array, settings: Settings) -> Iterator[Iterate]:
    return _Run(problem, x, settings).iterates()


class _Run:
    """ADMM and Newton's method take turns, each twice as long as the last, until one finishes."""

    def __init__(self, problem: Decomposition, x: Array, settings: Settings) -> None:
        self._problem, self._settings = problem, settings
        self._state = State(Plan(problem), x)
        self._admm, self._newton = ADMM(self._state), Newton(self._state, settings.deadline)
        self._row_sizes: Array | None = None
        self._trust = 0.0

    def iterates(self) -> Iterator[Iterate]:
        newton = self._newton
        turn, has_jacobians = 0.0, bool(self._state.copies)
        best, lowest, idle, self._counted = math.inf, math.inf, 0, 0.0
        ends, by_newton = math.inf, False
        while idle < _PATIENCE:
            if by_newton:
                try:
                    self._step(newton.advance)
                except NoJacobian:
                    has_jacobians, by_newton, ends = False, False, math.inf
                    continue
            else:
                self._admm_steps()
                if not turn and has_jacobians:
                    ends = turn = max(_LEAST_TURN, _FIRST_TURN * self._newton_cost)
            yield (iterate := self._iterate())
            assert iterate.objective is not None
            fell = iterate.objective < lowest - self._settings.tol * abs(iterate.objective)
            idle = 0 if fell or iterate.residual < best / 2 else idle + 1
            best, lowest = (
                min(best, iterate.residual) if idle == 0 else best,
                min(lowest, iterate.objective) if fell else lowest,
            )
            if self._work >= ends:
                by_newton = not by_newton
                turn *= 4 if by_newton else 0.5
                ends = self._work + turn

    @property
    def _newton_cost(self) -> float:
        """Of a Newton step, in ADMM steps."""
        return _NEWTON_OVERHEAD + self._state.system.cost / (
            self._problem.model.work + _STEP_OVERHEAD
        )

    @property
    def _work(self) -> float:
        return self._admm.steps + self._newton.steps * self._newton_cost

    def _admm_steps(self) -> None:
        state = self._state
        if not (state.sweep.majorises and state.copies):
            self._step(lambda: self._admm.advance(_STEPS_PER_CURVED_MODEL))
            return
        for _ in range(_MODELS_PER_ITERATE):
            self._settings.deadline.check()
            self._step(lambda: self._admm.advance(_STEPS_PER_MODEL))

    def _step(self, advance: Callable[[], None]) -> None:
        """Move on the model, and take a new one there unless this one proved too wrong."""
        state, before = self._state, self._state.sweep
        advance()
        after = state.sweep_at_x()
        if before.majorises or self._is_trusted(before, after):
            state.recentre(after)
        else:
            state.x = before.x

    def _is_trusted(self, before: Sweep, after: Sweep) -> bool:
        """Whether the model's error is small beside the gain or the proximal term. Sets that."""
        state, move, units = self._state, after.x - before.x, self._problem.units
        modelled = (
            before.slope @ move + move @ state.system.times(move) / 2 + state.lifted_change(move)
        )
        actual = before.swept_value(after.point) - before.swept_value(before.point)
        error, squares = actual - modelled, max(norm(move / units) ** 2, TINY)
        noise = 1e3 * EPSILON * abs(before.swept_value(before.point))
        allowed = max(self._trust * squares / 2, -modelled / 2, noise)
        trusted = bool(error <= allowed)
        if not trusted:
            least = float(np.mean(state.least_stiffness * units**2))
            self._trust = max(4 * self._trust, error / squares if math.isfinite(error) else least)
        elif error < allowed / 4:
            self._trust /= 3
        state.damping, state.version = self._trust / units**2, state.version + 1
        return trusted

    def _iterate(self) -> Iterate:
        state, model, x = self._state, self._problem.model, self._state.answer()
        point = (
            state.sweep.point if state.sweep.is_whole and x is state.sweep.x else model.graph.at(x)
        )
        scale = float(np.abs(model.weights) @ np.abs(point.z)) or 1.0
        gap = sum(float(np.abs(copy.y) @ np.abs(copy.centre - copy.z)) for copy in state.copies)
        pull = _WEAK * scale / (x.size * (self._problem.size_of(x) * self._problem.units) ** 2)
        gap += float(state.unbalanced() ** 2 @ (1 / (2 * (pull + state.system.own_diagonal))))
        gap += state.lag.error(point)
        violation = 0.0
        if model.constraints:
            if self._row_sizes is None:
                self._row_sizes = row_sizes(model, Sizes(model, point))
            violation = largest(violations(model, point) / self._row_sizes)
        passes, self._counted = self._work - self._counted, self._work
        return Iterate(
            x,
            gap / scale,
            model.value_at(point),
            state.multipliers(),
            infeasibility=violation,
            has_subgradients=True,
            passes=passes,
        )
