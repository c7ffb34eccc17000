"""Over-relaxed ADMM with a kept factor, and penalties that follow the ratio of dual to primal."""

from __future__ import annotations

import math

import numpy as np

from dcmodel.engines.splitting.state import State
from dcmodel.linalg.arrays import norm
from dcmodel.linalg.systems import Solver

_RELAXATION = 1.7
_LEAST_DAMPING = 1e-7  # relative to the stiffness; it keeps the matrix regular
_FIRST_REVIEW, _REVIEW_GROWTH = 10, 1.6  # steps before the penalties are looked at again
_MOST_CHANGE, _LEAST_CHANGE = 30.0, 1.7  # of a penalty, in one review
_TRUST = 0.7  # the power of the measured ratio that is applied


class ADMM:
    def __init__(self, state: State) -> None:
        self._state, self._version = state, -1
        self._solve: Solver
        self.steps, self._review = 0, _FIRST_REVIEW
        self._marks = [(copy.z, copy.y) for copy in state.copies]

    def advance(self, steps: int) -> None:
        state = self._state
        if self.steps >= self._review:
            self._review_penalties()
        if self._version != state.version or state.factor_owner is not self:
            state.factor_owner = self
            parts = [part for copy in state.copies for part in copy.parts(copy.rho)]
            damping = state.damping + _LEAST_DAMPING * state.stiffness(equalities=False)
            self._solve, self._version = state.system.solver(damping, parts, True), state.version
        move = state.x - state.sweep.x
        for _ in range(steps if state.copies else 1):
            force = -state.sweep.slope
            for copy in state.copies:
                copy.push(copy.rho * (copy.z - copy.centre) - copy.y, force)
            move = self._solve(force, move)
            for copy in state.copies:
                ahead = copy.moves(move) + copy.centre
                ahead -= copy.z
                ahead *= _RELAXATION
                ahead += copy.z
                ahead += copy.step * copy.y
                copy.z = copy.prox.prox(ahead, copy.step)
                ahead -= copy.z
                copy.y = copy.rho * ahead
            self.steps += 1
        state.x = state.sweep.x + move

    def _review_penalties(self) -> None:
        """Give each piece the penalty under which its force and its copy have moved alike."""
        state, changed = self._state, False
        for copy, (z, y) in zip(state.copies, self._marks, strict=True):
            rho, root = copy.rho.copy(), np.sqrt(copy.rho)
            primal, dual = root * (copy.z - z), root * copy.step * (copy.y - y)
            for entries in copy.pieces:
                moved, pushed = norm(primal[entries]), norm(dual[entries])
                if (moved or pushed) and not (
                    copy is state.outer and entries == state.lifting.equalities
                ):
                    ratio = (pushed / moved) ** _TRUST if moved else math.inf
                    factor = (
                        min(max(ratio, 1 / _MOST_CHANGE), _MOST_CHANGE)
                        if moved and pushed
                        else (_LEAST_CHANGE**2 if pushed else _LEAST_CHANGE**-2)
                    )
                    if max(factor, 1 / factor) > _LEAST_CHANGE:
                        rho[entries] *= factor
                        changed = True
            copy.set_penalties(rho)
        if changed:
            state.stiffen_equalities()
        self._marks = [(copy.z, copy.y) for copy in state.copies]
        self._review = self.steps + max(_FIRST_REVIEW, int((_REVIEW_GROWTH - 1) * self.steps))
