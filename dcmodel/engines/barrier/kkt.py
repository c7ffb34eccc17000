"""The linear system of a Newton step, factorised again and again on one pattern."""

from __future__ import annotations

# The factorisation does not pivot, so both blocks are kept this far from singular.
import numpy as np
import qdldl
import scipy.sparse as sp

from dcmodel.engines.barrier.program import Program
from dcmodel.errors import Failure, StepFailed
from dcmodel.linalg.arrays import Array

_STATIC = 1e-10
_FIRST_SHIFT, _LEAST_SHIFT, _MOST_SHIFT = 1e-4, 1e-10, 1e20  # added to the Hessian
_FIRST_GROWTH, _GROWTH, _DECAY = 30.0, 6.0, 4.0  # of that shift
_REFINEMENTS, _ACCURATE, _USABLE = 4, 1e-10, 1e-4  # relative residuals of a solve


class KKT:
    """[H + diag(bends), J'; J, -diag(gives)], with H shifted until it gives descent."""

    def __init__(self, program: Program) -> None:
        n, m, hessian, jacobian = program.n, program.m, program.hessian, program.jacobian
        self._n, size, own = n, n + m, jacobian.rows < m
        rows = np.concatenate([hessian.rows, jacobian.cols[own], np.arange(size)])
        cols = np.concatenate([hessian.cols, n + jacobian.rows[own], np.arange(size)])
        places, self._places = np.unique(cols * size + rows, return_inverse=True)
        self._rows, self._cols, self._diagonal = places % size, places // size, self._places[-size:]
        signs = np.zeros(places.size)
        signs[self._diagonal] = self._signs = np.where(np.arange(size) < n, 1.0, -1.0)
        starts = np.searchsorted(self._cols, np.arange(size + 1))
        self._upper = sp.csc_array((signs, self._rows, starts), shape=(size, size))
        self._lower = self._upper.T  # which shares its entries
        self._factor = qdldl.Solver(self._upper, upper=True)
        self.work = float(np.square(np.diff(self._factor.factors()[0].indptr), dtype=float).sum())
        self.forget()

    def forget(self) -> None:
        self.shift = self._last_shift = 0.0

    def step(self, hessian: Array, jacobian: Array, diagonal: Array, rhs: Array) -> Array:
        """Factorise with the least shift that gives the right inertia, and solve."""
        entries = self._upper.data
        entries[:] = np.bincount(self._places, np.concatenate([hessian, jacobian, diagonal]))
        own = entries[self._diagonal] + _STATIC * self._signs
        # A shift that was needed the last time is likely to be needed again.
        shift = self.shift / _DECAY if self.shift > _LEAST_SHIFT else 0.0
        while shift < _MOST_SHIFT:
            entries[self._diagonal] = self._own = own + shift * (self._signs > 0)
            self._factor.update(self._upper, upper=True)
            pivots = self._factor.factors()[1]
            if np.count_nonzero(pivots > 0) == self._n and pivots.all():
                move, error = self.solve(rhs)
                if error <= _USABLE:
                    self.shift, self._last_shift = shift, shift or self._last_shift
                    return move
            if shift:
                shift *= _GROWTH if self._last_shift else _FIRST_GROWTH
            else:
                shift = (
                    max(self._last_shift / _DECAY, _LEAST_SHIFT)
                    if self._last_shift
                    else _FIRST_SHIFT
                )
        raise StepFailed(Failure.FACTORISATION)

    def solve(self, rhs: Array) -> tuple[Array, float]:
        """The solution, refined, and its relative residual."""
        move, size = self._factor.solve(rhs), np.abs(rhs).max()
        for _ in range(_REFINEMENTS):
            left = rhs - (self._upper @ move + self._lower @ move - self._own * move)
            if not (error := np.abs(left).max()) > _ACCURATE * size:
                break
            move = move + self._factor.solve(left)
        return move, float(error / size) if size else 0.0
