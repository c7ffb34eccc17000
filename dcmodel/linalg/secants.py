"""The limited-memory BFGS estimate of an inverse Hessian."""

from __future__ import annotations

from collections import deque

from dcmodel.linalg.arrays import Array, Step


class Secants:
    """Recent moves and the changes of gradient they caused, over a diagonal first guess."""

    def __init__(self, guess: Step, memory: int) -> None:
        self._guess = guess
        self._pairs: deque[tuple[Array, Array, float]] = deque(maxlen=memory)

    def add(self, move: Array, change: Array) -> None:
        """The pair must show positive curvature."""
        self._pairs.append((move, change, float(move @ change)))

    def __bool__(self) -> bool:
        return bool(self._pairs)

    def clear(self) -> None:
        self._pairs.clear()

    def times(self, v: Array) -> Array:
        shares = []
        for move, change, hessian in reversed(self._pairs):
            shares.append(move @ v / hessian)
            v = v - shares[-1] * change
        v = self._guess * v
        if self._pairs:
            _, change, hessian = self._pairs[-1]
            v *= hessian / (change @ (self._guess * change))
        for (move, change, hessian), share in zip(self._pairs, reversed(shares), strict=True):
            v += (share - change @ v / hessian) * move
        return v
