"""Anderson acceleration of a fixed-point iteration."""

from __future__ import annotations

import numpy as np

from dcmodel.linalg.arrays import Array

_MEMORY = 7  # differences of steps
_RANK_CUTOFF = 1e-14  # of the squares of singular values


class Anderson:
    def __init__(self) -> None:
        self._gram = np.zeros((_MEMORY, _MEMORY))
        self._images = self._moves = np.zeros((_MEMORY, 0))
        self.forget()

    def forget(self) -> None:
        self._last: tuple[Array, Array] | None = None
        self._count = 0

    def next(self, x: Array, image: Array) -> Array:
        """The mix of recent images whose moves cancel best."""
        last, move = self._last, image - x
        self._last = image, move
        if last is None:
            return image
        if self._moves.shape[1] != x.size:
            self._images, self._moves = np.zeros((2, _MEMORY, x.size))
        slot, self._count = self._count % _MEMORY, self._count + 1
        self._images[slot], self._moves[slot] = image - last[0], move - last[1]
        used = slice(0, min(self._count, _MEMORY))
        moves = self._moves[used]
        self._gram[slot, used] = self._gram[used, slot] = moves @ moves[slot]
        if not np.isfinite(self._gram[slot, slot] + move @ move):  # LAPACK would print a complaint
            self.forget()
            return image
        shares = np.linalg.lstsq(self._gram[used, used], moves @ move, rcond=_RANK_CUTOFF)[0]
        return image - shares @ self._images[used]
