"""Smooth kernels of several numbers."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy import special

from dcmodel.kernels.elementwise import EDGE, has_small_denominator
from dcmodel.kernels.kernel import NONNEGATIVE, REALS, Kernel, Trend
from dcmodel.limits import check_dense
from dcmodel.linalg.arrays import Array, Sparse, dense, row_maxima
from dcmodel.linalg.matrices import Matrix

_RANK_CUTOFF = 1e-14


class QuadraticForm(Kernel):
    """u' P u for a symmetric P."""

    quadratic, degree = True, 2

    def __init__(self, matrix: Matrix, convex: bool) -> None:
        self.matrix, self.convex = matrix, convex

    @cached_property
    def lipschitz(self) -> float:  # type: ignore[override]
        return 2 * self.matrix.norm

    def value(self, u: Array) -> Array:
        return np.einsum("ij,ji->i", u, self.matrix.dot(u.T))

    def gradient(self, u: Array) -> Array:
        return 2 * self.matrix.dot(u.T).T

    def hessian_product(self, u: Array, directions: Array) -> Array:
        return 2 * np.stack([self.matrix.dot(row) for row in directions])

    def work(self, width: int) -> float:
        return self.matrix.entries

    def repeated(self, weights: Array) -> Sparse:
        """The block diagonal matrix of P times each weight."""
        array = self.matrix.array
        return (
            weights[0] * array
            if weights.size == 1
            else sp.kron(sp.diags_array(weights), array, "csr")
        )

    def normalise(self, u: Array, reach: Array) -> tuple[Array, Array, Array]:
        shift, inner, outer = super().normalise(u, reach)
        root = np.sqrt(max(abs(self.matrix.array.diagonal()).max(), EDGE))
        return shift, inner * root, outer * root**2

    def in_cvxpy(self, cp: Any, u: Any) -> Any:
        if not self.convex:
            return None
        check_dense(u.size**2, "A quadratic form inside a constraint or another atom")
        values, vectors = np.linalg.eigh(dense(self.matrix.array))
        kept = values > _RANK_CUTOFF * values[-1]
        if not kept.any():
            return None
        return cp.sum_squares((vectors[:, kept] * np.sqrt(values[kept])).T @ u)


class SumOfSquares(QuadraticForm):
    def __init__(self, width: int) -> None:
        super().__init__(Matrix(sp.eye_array(width, format="csr")), convex=True)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SumOfSquares) and other.matrix.shape == self.matrix.shape

    def __hash__(self) -> int:
        return hash(self.matrix.shape)

    def repeated(self, weights: Array) -> Array:
        """Just the diagonal."""
        return np.repeat(weights, self.matrix.shape[0])

    def in_cvxpy(self, cp: Any, u: Any) -> Any:
        return cp.sum_squares(u)


@dataclass(frozen=True)
class Dot(Kernel):
    """The dot product of the row's two halves: every product of two expressions."""

    convex, quadratic, degree, lipschitz = False, True, 2, 1.0
    trends, domains = (Trend.MIXED, Trend.MIXED), (REALS, REALS)

    def value(self, u: Array) -> Array:
        half = u.shape[1] // 2
        return np.einsum("ij,ij->i", u[:, :half], u[:, half:])

    def gradient(self, u: Array) -> Array:
        half = u.shape[1] // 2
        return np.concatenate([u[:, half:], u[:, :half]], axis=1)

    def hessian_product(self, u: Array, directions: Array) -> Array:
        return self.gradient(directions)


@dataclass(frozen=True)
class Quotient(Kernel):
    convex, degree = False, 0
    trends, domains = (Trend.MIXED, Trend.MIXED), (REALS, REALS)

    def value(self, u: Array) -> Array:
        return u[:, 0] / u[:, 1]

    def gradient(self, u: Array) -> Array:
        return np.stack([1 / u[:, 1], -u[:, 0] / u[:, 1] ** 2], axis=1)

    def hessian_product(self, u: Array, directions: Array) -> Array:
        ratio, squared = self.value(u)[:, None], u[:, 1:] ** 2
        above, below = directions[:, 0], directions[:, 1]
        return np.stack([-below / squared, (2 * ratio * below - above) / squared], axis=1)


@dataclass(frozen=True)
class Product(Kernel):
    convex = False

    def value(self, u: Array) -> Array:
        return u.prod(axis=1)

    def gradient(self, u: Array) -> Array:
        others = np.ones(u.shape)
        others[:, 1:] = np.cumprod(u[:, :-1], axis=1)
        others[:, :-1] *= np.cumprod(u[:, :0:-1], axis=1)[:, ::-1]
        return others

    def hessian_product(self, u: Array, directions: Array) -> Array:
        own = np.eye(width := u.shape[1], dtype=bool)
        without_one = np.where(own, 1.0, u[:, None, :]).reshape(-1, width)
        return (self.gradient(without_one).reshape(-1, width, width) * ~own) @ directions


@dataclass(frozen=True)
class LogSumExp(Kernel):
    lipschitz, trends = 0.5, (Trend.RISING,)

    def value(self, u: Array) -> Array:
        top = row_maxima(u)
        return top + np.log(np.einsum("ij->i", np.exp(u - top[:, None])))

    def gradient(self, u: Array) -> Array:
        return np.exp(u - self.value(u)[:, None])

    def hessian_product(self, u: Array, directions: Array) -> Array:
        shares = self.gradient(u)
        return shares[:, :, None] * (directions - shares[:, None, :] @ directions)

    def normalise(self, u: Array, reach: Array) -> tuple[Array, Array, Array]:
        return row_maxima(u), np.ones(len(u)), np.ones(len(u))

    def in_cvxpy(self, cp: Any, u: Any) -> Any:
        return cp.log_sum_exp(u)


@dataclass(frozen=True)
class QuadOverLin(Kernel):
    """The sum of squares of all entries but the last, over the last."""

    degree, trends, domains = 1, (Trend.EVEN, Trend.FALLING), (REALS, NONNEGATIVE)

    def value(self, u: Array) -> Array:
        squares = (u[:, :-1] ** 2).sum(axis=1)
        # 0 / 0 is 0, as in the cone. Subtracted, a NaN there would look like a pole.
        return np.where(u[:, -1] < 0, np.nan, np.where(squares == 0, 0.0, squares / u[:, -1]))

    def gradient(self, u: Array) -> Array:
        ratios = u[:, :-1] / np.maximum(u[:, -1:], EDGE)
        return np.concatenate([2 * ratios, -(ratios**2).sum(axis=1, keepdims=True)], axis=1)

    def in_cvxpy(self, cp: Any, u: Any) -> Any:
        return cp.quad_over_lin(u[:-1], u[-1])


@dataclass(frozen=True)
class RelativeEntropy(Kernel):
    degree, trends, domains = 1, (Trend.MIXED, Trend.FALLING), (NONNEGATIVE, NONNEGATIVE)

    def value(self, u: Array) -> Array:
        return special.rel_entr(u[:, 0], u[:, 1])

    def gradient(self, u: Array) -> Array:
        ratio = np.maximum(u[:, 0], EDGE) / np.maximum(u[:, 1], EDGE)
        return np.stack([1 + np.log(ratio), -ratio], axis=1)

    def hessian_product(self, u: Array, directions: Array) -> Array:
        inside = np.maximum(u, EDGE)[:, :, None]
        change = directions[:, 0] / inside[:, 0] - directions[:, 1] / inside[:, 1]
        return np.stack([change, -change * inside[:, 0] / inside[:, 1]], axis=1)

    def in_cvxpy(self, cp: Any, u: Any) -> Any:
        return cp.rel_entr(u[0], u[1])


@dataclass(frozen=True)
class NegGeoMean(Kernel):
    weights: tuple[float, ...]
    degree, trends, domains = 1, (Trend.FALLING,), (NONNEGATIVE,)

    def value(self, u: Array) -> Array:
        means = (np.abs(u) ** np.array(self.weights)).prod(axis=1)
        return np.where((u < 0).any(axis=1), np.nan, -means)

    def gradient(self, u: Array) -> Array:
        inside = np.maximum(u, EDGE)
        return self.value(inside)[:, None] * np.array(self.weights) / inside

    def hessian_product(self, u: Array, directions: Array) -> Array:
        shares = directions / np.maximum(u, EDGE)[:, :, None]
        mean = np.array(self.weights) @ shares
        return self.gradient(u)[:, :, None] * (mean[:, None, :] - shares)

    def in_cvxpy(self, cp: Any, u: Any) -> Any:
        if len(set(self.weights)) == 1:
            return _tree_of_means(cp, u)
        if all(has_small_denominator(weight) for weight in self.weights):
            return -cp.geo_mean(u, list(self.weights))
        # A chain of small power cones, since Clarabel can panic on one large one.
        used = np.flatnonzero(self.weights)
        totals, means = np.cumsum(np.array(self.weights)[used]), cp.Variable(used.size)
        chain = cp.PowCone3D(means[:-1], u[used[1:]], means[1:], totals[:-1] / totals[1:])
        return -means[-1], [means[0] == u[used[0]], chain]


def _tree_of_means(cp: Any, u: Any) -> Any:
    """Means of pairs, with the answer itself as padding. CVXPY's own tree takes seconds to plan."""
    mean, spare = cp.Variable(), 2 ** (u.size - 1).bit_length() - u.size
    level, cones = cp.hstack([u, mean * np.ones(spare)]) if spare else u, []
    while level.size > 1:
        left, right, level = level[::2], level[1::2], cp.Variable(level.size // 2)
        cones.append(cp.SOC(left + right, cp.vstack([2 * level, left - right])))
    return -mean, [*cones, mean <= level[0]]
