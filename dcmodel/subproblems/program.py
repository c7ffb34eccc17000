"""Conic programs in standard form, and the checks on a solver's answer."""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dcmodel.linalg.arrays import Array, Sparse, largest

_CORNERS = np.r_[0.0, np.geomspace(1e-6, 1e6, 13)]  # where the chords of a square meet it
_LEAST_RAY_GAIN = 1e-10  # a ray that gains less than this share of its terms shows nothing


class Cone(NamedTuple):
    """`copies` cones of `size` rows each, one after another, in Clarabel's conventions."""

    kind: str  # zero, nonneg, soc, psd, exp, power or powers
    size: int
    copies: int = 1
    parameter: Any = None  # the side of a psd cone, or the exponents of a power cone

    @property
    def rows(self) -> int:
        return self.size * self.copies

    @property
    def flat(self) -> bool:
        return self.kind in ("zero", "nonneg")


class Verdict(Enum):
    """What a solver says of a program."""

    SOLVED = auto()
    INFEASIBLE = auto()
    UNBOUNDED = auto()


@dataclass(frozen=True)
class Answer:
    """A solution v with slacks s and duals y; or a ray, y if infeasible and v if unbounded."""

    status: Verdict
    v: Array
    s: Array
    y: Array


@dataclass(frozen=True)
class Program:
    """Minimise v'Pv / 2 + q'v subject to Av + s = b with s in the cones. P and A are CSC.

    The first `leading` columns are the model's variables, and the rest are auxiliary.
    """

    P: Sparse
    q: Array
    A: Sparse
    b: Array
    cones: tuple[Cone, ...]
    leading: int
    rough: bool = False  # fewer digits will do
    only_pulls: bool = False  # P is a proximal term, and nothing else

    def with_chords(self) -> Program:
        """A linear program, in which each square is replaced by chords of growing length."""
        gradients, columns = self.P.diagonal(), self.q.size
        used = np.flatnonzero(gradients)
        pick, ones = sp.eye_array(columns, format="csr")[used], sp.eye_array(used.size)
        slopes, heights = (_CORNERS[1:] + _CORNERS[:-1]) / 2, _CORNERS[1:] * _CORNERS[:-1] / 2
        chords = [[side * slope * pick, -ones] for slope in slopes for side in (1, -1)]
        A = sp.block_array([[self.A, None], *chords], format="csc")
        b = np.r_[self.b, np.repeat(heights, 2 * used.size)]
        cones = (*self.cones, Cone("nonneg", 1, b.size - self.b.size))
        none = sp.csc_array((A.shape[1],) * 2)
        return Program(none, np.r_[self.q, gradients[used]], A, b, cones, self.leading)

    def cut_from(self, answer: Answer) -> Answer:
        """The part of an answer to `with_chords` that concerns this program."""
        rows = self.b.size
        return Answer(answer.status, answer.v[: self.q.size], answer.s[:rows], answer.y[:rows])

    def rows_of(self, kind: str) -> Array:
        """A mask of the rows in cones of one kind."""
        chosen = np.array([cone.kind == kind for cone in self.cones], dtype=bool)
        return np.repeat(chosen, [cone.rows for cone in self.cones])

    def error(self, answer: Answer) -> float:
        """The worst relative residual of the conditions that the answer claims to meet."""
        v, s, y = answer.v, answer.s, answer.y
        if (v.shape, s.shape, y.shape) != (self.q.shape, self.b.shape, self.b.shape):
            return math.inf
        if answer.status is Verdict.INFEASIBLE:
            residuals, gain = [largest(self.A.T @ y)], -float(self.b @ y)
            rounding = _LEAST_RAY_GAIN * float(np.abs(y).sum())
        elif answer.status is Verdict.UNBOUNDED:
            residuals, gain = [largest(self.A @ v + s), largest(self.P @ v)], -float(self.q @ v)
            rounding = _LEAST_RAY_GAIN * float(np.abs(self.q) @ np.abs(v))
        else:
            product, rounding, gain = self.P @ v, 0.0, 1.0
            linear, bound = float(self.q @ v), float(self.b @ y)
            residuals = [
                largest(self.A @ v + s - self.b) / max(1.0, largest(self.b), largest(v)),
                largest(product + self.q + self.A.T @ y) / max(1.0, largest(self.q), largest(y)),
                abs(float(s @ y)) / max(1.0, abs(linear), abs(bound)),
            ]
        worst = float(np.max(residuals))
        return worst / gain if gain > rounding and math.isfinite(worst) else math.inf
