"""Variable-depth search by exact coordinate moves, for a quadratic over a box.

The idea is from Kernighan and Lin, "An efficient heuristic procedure for partitioning graphs":
make the best move even if it is uphill, forbid its reversal, and keep the best point on the way.
"""

from __future__ import annotations

import numpy as np

from dcmodel.decomposition.parts import Decomposition
from dcmodel.limits import Deadline
from dcmodel.linalg.arrays import Array, dense
from dcmodel.model.graph import Function
from dcmodel.prox.quadratic import Quadratic
from dcmodel.prox.separable import Separable

_MOST_VARIABLES = 1000
_MOST_PASSES = 20
# Shorter moves inside the box, as a share of the variable's size, are left to the method.
_SHORT = 0.03
_NOISE = 1e-10  # a gain, relative to the size of the objective's terms


class BoxQuadratic:
    """x' H x / 2 + linear @ x, plus at most one kink and an interval for each variable."""

    def __init__(self, quadratic: Quadratic, part: Separable, sizes: Array) -> None:
        self._hessian, self._linear, self._part = dense(quadratic.hessian()), quadratic.linear, part
        self._half = self._hessian.diagonal() / 2
        self._reach = np.divide(0.5, self._half, out=np.zeros(sizes.size), where=self._half > 0)
        self._short = _SHORT * np.minimum(sizes, part.upper - part.lower)
        corners = [part.lower, part.upper]
        if part.sloped:
            corners.append(np.clip(part.kink, part.lower, part.upper))
        self._missing = ~np.isfinite(corners)
        self._corners = np.where(self._missing, 0.0, corners)

    @staticmethod
    def of(problem: Decomposition) -> BoxQuadratic | None:
        """The model in this form, if it has it."""
        h, model = problem.h, problem.model
        if not (problem.is_prox_simple and h and problem.n <= _MOST_VARIABLES):
            return None
        if (
            problem.equalities
            or h.blocks
            or not (problem.f.is_quadratic and problem.g.is_quadratic)
        ):
            return None
        quadratic = Quadratic(Function(model.graph, model.weights * ~problem.simple))
        return BoxQuadratic(quadratic, h.separable, problem.length * problem.units)

    def improved(self, x: Array, chains: int, patience: int, deadline: Deadline) -> Array:
        """The end of passes from x, repeated while they descend; x itself if none does.

        Each pass follows `chains` sequences of moves, which differ in their first move, until
        `patience` moves in a row have found no lower point.
        """
        for _ in range(_MOST_PASSES):
            deadline.check()
            if (lower := self._pass(x, min(chains, x.size), patience)) is None:
                break
            x = lower
        return x

    def _pass(self, origin: Array, chains: int, patience: int) -> Array | None:
        slope = self._hessian @ origin + self._linear
        noise = _NOISE * float((np.abs(slope) + np.abs(self._linear)) @ (abs(origin) + self._short))
        x, gradient = np.tile(origin, (chains, 1)), np.tile(slope, (chains, 1))
        corners, n, each = len(self._corners), origin.size, np.arange(chains)
        targets = np.empty((chains, corners + 1, n))
        targets[:, :corners] = self._corners
        # Moves are barred by an infinite cost. The last target is the minimum along the coordinate.
        barred = np.zeros(targets.shape)
        barred[:, :corners][:, self._missing] = np.inf
        totals, least, best, last = np.zeros(chains), -noise, None, 0
        for depth in range(2 * n):
            if depth - last > patience:
                break
            targets[:, corners] = self._part.prox(x - self._reach * gradient, self._reach)
            moves = targets - x[:, None]
            changes = moves * (gradient[:, None] + self._half * moves) + barred
            if self._part.sloped:
                changes += self._kinks(targets) - self._kinks(x)[:, None]
            changes[np.abs(moves) <= self._short] = np.inf
            changes = changes.reshape(chains, -1)
            chosen = changes.argmin(axis=1) if depth else changes[0].argsort(kind="stable")[:chains]
            kind, entry = np.divmod(chosen, n)
            totals += changes[each, chosen]
            gradient += moves[each, kind, entry, None] * self._hessian[entry]
            # A variable sent to a corner may go on to another, but neither back nor inside.
            closed = targets[each, :, entry] == x[each, entry, None]
            closed[:, corners] = kind < corners
            barred[each, :, entry] += np.where(closed, np.inf, 0.0)
            x[each, entry] = targets[each, kind, entry]
            if totals[leader := totals.argmin()] < least:
                least, best, last = totals[leader] - noise, x[leader].copy(), depth
        return best

    def _kinks(self, x: Array) -> Array:
        away = x - self._part.kink
        return np.maximum(self._part.left * away, self._part.right * away)
