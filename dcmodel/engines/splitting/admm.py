"""Over-relaxed ADMM with a kept factor, and penalties that follow the ratio of dual to primal."""

from __future__ import annotations

import math

import numpy as np

from dcmodel.engines.anderson import Anderson
from dcmodel.engines.splitting.state import Copy, State
from dcmodel.linalg.arrays import Array, norm
from dcmodel.linalg.kkt import TRACKING, Solver

_RELAXATION = 1.7
_LEAST_DAMPING = 1e-7  # relative to the curvature; it keeps the matrix regular
_FIRST_REVIEW, _REVIEW_GROWTH = 10, 1.3  # steps before the penalties are looked at again
_MOST_CHANGE, _LEAST_CHANGE = 30.0, 1.7  # of a penalty, in one review
_BLIND_CHANGE = 3.0  # if only the multiplier moved, or only the copy
_MOST_GROWTH = 2.0  # of a step, beyond which earlier ones are no guide
_TRUST = 0.9  # the power of the measured ratio that is applied


def _ahead(copy: Copy, move: Array) -> Array:
    """The point whose prox is the next copy."""
    ahead = copy.moves(move) + copy.centre
    ahead -= copy.z
    ahead *= _RELAXATION
    ahead += copy.z
    ahead += copy.step * copy.y
    return ahead


def _correction(moved: float, pushed: float) -> float:
    """The factor on a penalty; one unless it is worth a new factorisation."""
    if not (moved and pushed):
        return _BLIND_CHANGE ** (bool(pushed) - bool(moved))
    factor = min(max((pushed / moved) ** _TRUST, 1 / _MOST_CHANGE), _MOST_CHANGE)
    return factor if max(factor, 1 / factor) > _LEAST_CHANGE else 1.0


class ADMM:
    def __init__(self, state: State) -> None:
        self._state, self._version = state, -1
        self._solve: Solver
        self._roots: Array  # of the penalties, which set the norm in which steps are mixed
        self.steps, self._review = 0, _FIRST_REVIEW
        self._marks = [(copy.z, copy.y) for copy in state.copies]
        self._anderson, self._length = Anderson(), math.inf

    def advance(self, steps: int) -> None:
        state = self._state
        if self.steps >= self._review and state.factor_owner is self:
            self._review_penalties()
        if self._version != state.version or state.factor_owner is not self:
            if state.factor_owner is not self:  # Newton's moves say nothing about the penalties
                self._review = max(self._review, self.steps + _FIRST_REVIEW)
                self._marks = [(copy.z, copy.y) for copy in state.copies]
            state.factor_owner = self
            self._anderson.forget()
            self._roots = np.concatenate([np.zeros(0), *(c.step for c in state.copies)]) ** -0.5
            parts = [part for copy in state.copies for part in copy.parts(copy.rho)]
            damping = state.damping + _LEAST_DAMPING * state.curvature(equalities=False)
            self._solve, self._version = (
                state.system.solver(damping, parts, TRACKING),
                state.version,
            )
        move, mixes = state.x - state.sweep.x, state.is_costly
        for _ in range(steps if state.copies else 1):
            gradient = -state.sweep.slope
            for copy in state.copies:
                copy.push(copy.rho * (copy.z - copy.centre) - copy.y, gradient)
            move = self._solve(gradient, move)
            aheads = [_ahead(copy, move) for copy in state.copies]
            for copy, ahead in zip(
                state.copies, self._mixed(aheads) if mixes else aheads, strict=True
            ):
                copy.z = copy.prox.prox(ahead, copy.step)
                copy.y = copy.rho * (ahead - copy.z)
            self.steps += 1
        state.x = state.sweep.x + move

    def _mixed(self, aheads: list[Array]) -> list[Array]:
        """By Anderson's method, which costs little beside a prox that factorises a matrix."""
        copies = self._state.copies
        before = np.concatenate([copy.z + copy.step * copy.y for copy in copies])
        after = np.concatenate(aheads)
        before *= self._roots
        after *= self._roots
        if (length := norm(after - before)) > _MOST_GROWTH * self._length:
            self._anderson.forget()
        self._length = length
        mixed = self._anderson.next(before, after) / self._roots
        return np.split(mixed, np.cumsum([ahead.size for ahead in aheads[:-1]]))

    def _review_penalties(self) -> None:
        """Give each piece the penalty under which its multiplier and its copy have moved alike."""
        state, changed = self._state, False
        for copy, (z, y) in zip(state.copies, self._marks, strict=True):
            rho, root = copy.rho.copy(), np.sqrt(copy.rho)
            primal, dual = root * (copy.z - z), root * copy.step * (copy.y - y)
            for entries in copy.pieces:
                if copy is not state.outer or entries != state.lifting.equalities:
                    rho[entries] *= _correction(norm(primal[entries]), norm(dual[entries]))
            changed |= bool((rho != copy.rho).any())
            copy.set_penalties(rho)
        if changed:
            state.stiffen_equalities()
        self._marks = [(copy.z, copy.y) for copy in state.copies]
        self._review = self.steps + max(_FIRST_REVIEW, int((_REVIEW_GROWTH - 1) * self.steps))
