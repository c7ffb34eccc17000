"""A primal-dual active-set method for a quadratic with separable kinks and bounds.

It finishes what gradient steps have nearly solved, at a cost that ill-conditioning does not
raise: one inverse serves every face, through a small system in the held variables.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dcmodel.engines.anderson import Anderson
from dcmodel.linalg.arrays import Array, norm
from dcmodel.prox.separable import Separable

_MOST_PIVOTS = 40
_DIRECT, _NOT_WORTH_SPLITTING = 64, 300  # sides


def invert(matrix: Array) -> Array:
    """The inverse of a positive definite matrix, in its own precision.

    NumPy's inverse works in double precision and ignores symmetry, which is far slower.
    """
    root = np.zeros_like(matrix)
    _invert_cholesky(matrix, root)
    _square_in_place(root)
    return root


def bordered(inverse: Array, side: Array, corner: Array) -> Array:
    """The inverse of [[M, side], [side', corner]], given that of M."""
    old, solved = len(inverse), inverse @ side
    whole = np.empty((old + len(corner),) * 2, dtype=inverse.dtype)
    whole[old:, old:] = invert(corner - side.T @ solved)
    whole[:old, old:] = edge = -solved @ whole[old:, old:]
    whole[old:, :old] = edge.T
    np.subtract(inverse, edge @ solved.T, out=whole[:old, :old])
    return whole


def _invert_cholesky(matrix: Array, out: Array) -> None:
    if len(matrix) <= _DIRECT:
        out[:] = np.linalg.inv(np.linalg.cholesky(matrix))
        return
    top, bottom = slice(len(matrix) // 2), slice(len(matrix) // 2, None)
    _invert_cholesky(matrix[top, top], out[top, top])
    side = matrix[bottom, top] @ out[top, top].T
    _invert_cholesky(matrix[bottom, bottom] - side @ side.T, out[bottom, bottom])
    out[bottom, top] = out[bottom, bottom] @ (side @ -out[top, top])


def _square_in_place(root: Array) -> None:
    """Replace a lower triangular matrix by root' root, at half the cost of a full product."""
    if len(root) <= _NOT_WORTH_SPLITTING:
        root[:] = root.T @ root
        return
    top, bottom = slice(len(root) // 2), slice(len(root) // 2, None)
    side = root[bottom, top]
    _square_in_place(root[top, top])
    root[top, top] += side.T @ side
    root[top, bottom] = side.T @ root[bottom, bottom]
    root[bottom, top] = root[top, bottom].T
    _square_in_place(root[bottom, bottom])


class _Face:
    """Each variable's interval: one linear piece of the separable term, or a point if held."""

    def __init__(self, part: Separable, x: Array) -> None:
        self._part = part
        self._kink = np.where(part.left == part.right, part.lower, part.kink)
        self.low, self.high, self.slope = x.copy(), x.copy(), np.zeros(x.size)
        free = np.flatnonzero(part.free(x))
        self._release(free, x[free] > self._kink[free])

    def _release(self, entries: Array, above_kink: Array) -> None:
        part = self._part.take(entries)
        kink = np.clip(self._kink[entries], part.lower, part.upper)
        self.low[entries] = np.where(above_kink, kink, part.lower)
        self.high[entries] = np.where(above_kink, part.upper, kink)
        self.slope[entries] = np.where(above_kink, part.right, part.left)

    def update(self, x: Array, held: Array, needed: Array) -> bool:
        """Hold what left its piece, and free what needs a slope that the term lacks there."""
        part, at, kink = self._part.take(held), self.low[held], self._kink[held]
        up = (at < part.upper) & (needed > np.where(at >= kink, part.right, part.left))
        down = (at > part.lower) & (needed < np.where(at > kink, part.right, part.left))
        out = ((x < self.low) | (x > self.high)) & (self.low < self.high)
        self.low[out] = self.high[out] = np.clip(x, self.low, self.high)[out]
        self._release(held[up | down], np.where(up, at >= kink, at > kink)[up | down])
        return bool(out.any() or up.any() or down.any())


def pivot(
    gradient: Callable[[Array], Array],
    inverse: Array,
    scale: float,
    part: Separable,
    x: Array,
    goal: float,
) -> Array:
    """Move x until a step is shorter than `goal`. The caller checks that the end is better.

    `inverse / scale` is the inverse of a matrix a little above the smooth part's Hessian.
    """
    face, anderson = _Face(part, x), Anderson()
    for _ in range(_MOST_PIVOTS):
        held = np.flatnonzero(face.low == face.high)
        slope = gradient(x)
        direction = (slope + face.slope) / scale
        direction[held] = 0.0
        move, rows = -(inverse @ direction.astype(inverse.dtype)).astype(float), inverse[held]
        gap = face.low[held] - x[held]
        reaction = np.linalg.solve(rows[:, held].astype(float), move[held] - gap)
        image = x + move - reaction.astype(inverse.dtype) @ rows
        image[held] = face.low[held]
        if face.update(image, held, scale * reaction - slope[held]):
            anderson.forget()
            x = image
        elif not norm(image - x) > goal:
            return image
        else:
            x = anderson.next(x, image)
    return np.clip(x, face.low, face.high)
