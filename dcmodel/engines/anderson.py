"""Anderson acceleration of a fixed-point iteration."""

from __future__ import annotations

from collections import deque

import numpy as np

from dcmodel.linalg.arrays import Array

_MEMORY = 8
_RANK_CUTOFF = 1e-8


class Anderson:
    def __init__(self) -> None:
        self._images: deque[Array] = deque(maxlen=_MEMORY)
        self._moves: deque[Array] = deque(maxlen=_MEMORY)

    def forget(self) -> None:
        self._images.clear()
        self._moves.clear()

    def next(self, x: Array, image: Array) -> Array:
        """The mix of recent images whose moves cancel best."""
        self._images.append(image)
        self._moves.append(image - x)
        if len(self._moves) == 1:
            return image
        changes = np.diff(self._moves, axis=0)
        shares = np.linalg.lstsq(changes.T, self._moves[-1], rcond=_RANK_CUTOFF)[0]
        return image - shares @ np.diff(self._images, axis=0)
