"""Quadratic functions, with a prox through a cached factorisation."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh

from dcmodel.errors import Failure, StepFailed
from dcmodel.kernels.elementwise import Square
from dcmodel.kernels.multivariate import Dot, QuadraticForm
from dcmodel.limits import check_dense, check_expansion
from dcmodel.linalg.arrays import (
    Array,
    Sparse,
    Step,
    dense,
    generic_vector,
    scale_rows,
)
from dcmodel.linalg.factors import gram_entries, is_positive_definite
from dcmodel.linalg.kkt import Effort, KKTSystem, Solver
from dcmodel.linalg.maps import Pick, as_matrix, as_sparse
from dcmodel.linalg.operators import Gram, Operator
from dcmodel.model.graph import Function, Node

_SMALL = 300  # variables, up to which the Hessian is dense
_EXACT_SPECTRUM = 1000  # variables, up to which every eigenvalue is computed
_KEPT_FACTORS = 2
_DENSE_SIDE = 2000  # up to which a matrix may be formed and factorised, however it fills in
_SPARSE_DISCOUNT = 4  # entries of a sparse Hessian that count as one towards the expansion limit
_DENSE_SPARSITY = 3  # a term that reads one variable in so many has a dense Hessian
_WIDE = 0.75  # rows per variable, below which it pays to work with the rows
# Lanczos: a rough bound on the spectrum, and then each end of it, alone or in a cluster.
_RADIUS_TOLERANCE, _RADIUS_HEADROOM = 1e-2, 1.01
_END_TOLERANCE, _END_RESTARTS, _CLUSTER_TOLERANCE = 1e-7, 30, 1e-3
_EXACT = Effort(True, 1e-13, 10_000)


class Quadratic:
    """A `Function` that is x' H x / 2 + linear @ x + constant."""

    def __init__(self, function: Function) -> None:
        self.function, self.n = function, function.graph.n
        self._factors: list[tuple[Step, Solver]] = []

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_factors": []}

    @cached_property
    def linear(self) -> Array:
        return self.function.gradient(np.zeros(self.n))

    def _product(self, x: Array) -> Array:
        return self.function.hessian_product(np.zeros(self.n), x.reshape(-1, 1))[:, 0]

    @cached_property
    def _split(self) -> tuple[Array, list[Node]]:
        """The Hessian's part from squares of single variables, and the other nodes."""
        diagonal, others = np.zeros(self.n), []
        for node in self.function.graph.nodes:
            if isinstance(node.kernel, Square) and isinstance(node.arg.linear, Pick):
                node.arg.linear.add_squares(diagonal, 2 * self.function.weights[node.outputs])
            else:
                others.append(node)
        return diagonal, others

    @cached_property
    def _maps(self) -> list[Sparse]:
        linears = [node.arg.linear for node in self._split[1]]
        return [(as_sparse if isinstance(L, Pick) else as_matrix)(L, self.n) for L in linears]

    def _inner(self, node: Node) -> Sparse:
        """The node's Hessian in its own arguments; a vector if that is diagonal."""
        weights, kernel = self.function.weights[node.outputs], node.kernel
        if isinstance(kernel, Square):
            return 2 * weights
        if isinstance(kernel, Dot):
            inner = sp.kron(np.array([[0.0, 1.0], [1.0, 0.0]]), sp.eye_array(node.width // 2))
        elif isinstance(kernel, QuadraticForm):
            inner = 2 * kernel.matrix.array
        else:
            inner = kernel.hessian_product(np.zeros((1, node.width)), np.eye(node.width)[None])[0]
        if node.rows == 1 and not sp.issparse(inner) and _DENSE_SPARSITY * node.width >= self.n:
            return weights[0] * inner
        return sp.kron(sp.diags_array(weights), inner, format="csr")

    def _node_hessian(self, node: Node, matrix: Sparse) -> Sparse:
        if not sp.issparse(matrix):
            check_dense(self.n**2, "The Hessian of a quadratic term")
        else:
            check_expansion(
                min(gram_entries(matrix.T), self.n**2) / _SPARSE_DISCOUNT, "a quadratic's Hessian"
            )
        inner = self._inner(node)
        return matrix.T @ (scale_rows(matrix, inner) if inner.ndim == 1 else inner @ matrix)

    @cached_property
    def _hessian(self) -> Sparse:
        diagonal, nodes = self._split
        parts = [self._node_hessian(*pair) for pair in zip(nodes, self._maps, strict=True)]
        if self.n > _SMALL and all(sp.issparse(part) for part in parts):
            return sp.csr_array(sum(parts, sp.diags_array(diagonal)))
        check_dense(self.n**2, "The Hessian of a quadratic term")
        total = np.diag(diagonal)
        for part in parts:
            total += dense(part)
        return total

    def hessian(self) -> Sparse:
        """Dense if it is small or its data are dense, and sparse otherwise. Do not change it."""
        return self._hessian

    @cached_property
    def _wide(self) -> Sparse | None:
        """B with fewer rows than columns such that H = diagonal + B' B, if there is one."""
        nodes = self._split[1]
        weights = [self.function.weights[node.outputs] for node in nodes]
        squares = all(isinstance(node.kernel, Square) for node in nodes)
        if not (nodes and squares and sum(node.rows for node in nodes) < _WIDE * self.n):
            return None
        if any((each < 0).any() for each in weights):
            return None
        parts = [scale_rows(m, np.sqrt(2 * w)) for m, w in zip(self._maps, weights, strict=True)]
        if any(sp.issparse(part) for part in parts):
            return sp.vstack([sp.csr_array(part) for part in parts], format="csr")
        return np.vstack(parts)

    @cached_property
    def _range(self) -> tuple[float, float]:
        diagonal, nodes = self._split
        if not nodes:
            return float(diagonal.min()), float(diagonal.max())
        wide = self._wide if np.ptp(diagonal) == 0 else None
        if wide is not None and wide.shape[0] <= _EXACT_SPECTRUM:
            top = np.linalg.eigvalsh(dense(wide @ wide.T))[-1]
            return float(diagonal[0]), float(diagonal[0] + top)
        if self.n <= _EXACT_SPECTRUM:
            values = np.linalg.eigvalsh(dense(self._hessian))
            return float(values[0]), float(values[-1])
        if not self._product(generic_vector(self.n)).any():
            return 0.0, 0.0
        # Lanczos stops by relative accuracy, so each end is sought far from zero.
        radius = _RADIUS_HEADROOM * abs(self._lanczos(1.0, 0.0, _RADIUS_TOLERANCE, None))
        highest = self._top(1.0, radius) - radius
        return float(diagonal[0]) if wide is not None else radius - self._top(-1.0, radius), highest

    def _lanczos(self, sign: float, shift: float, tolerance: float, restarts: int | None) -> float:
        """The eigenvalue of shift + sign * H that is largest in size."""
        shifted = LinearOperator(
            (self.n, self.n), lambda x: shift * x + sign * self._product(x), dtype=float
        )
        start = generic_vector(self.n)
        return float(eigsh(shifted, 1, tol=tolerance, v0=start, maxiter=restarts)[0][0])

    def _top(self, sign: float, radius: float) -> float:
        """The largest eigenvalue of radius + sign * H; roughly, if it is one of a cluster."""
        try:
            return self._lanczos(sign, radius, _END_TOLERANCE, _END_RESTARTS)
        except ArpackNoConvergence:
            return self._lanczos(sign, radius, _CLUSTER_TOLERANCE, None)

    def eigenvalue_range(self) -> tuple[float, float]:
        """The Hessian's lowest and highest eigenvalues; for a large one, Lanczos estimates."""
        return self._range

    def prox(self, v: Array, step: Step) -> Array:
        """It exists while diag(1 / step) + H is positive definite."""
        solver = next((s for known, s in self._factors if np.array_equal(known, step)), None)
        if solver is None:
            solver = self._solver(self._split[0] + 1 / step)
            self._factors = [(np.copy(step), solver), *self._factors][:_KEPT_FACTORS]
        return solver(v / step - self.linear, np.zeros(self.n))

    def _solver(self, diagonal: Array) -> Solver:
        nodes, weights = self._split[1], self.function.weights
        plainly = all(node.kernel.convex and (weights[node.outputs] >= 0).all() for node in nodes)
        if not (plainly and (diagonal > 0).all()) and not self._is_definite(diagonal):
            raise StepFailed(Failure.INDEFINITE)
        parts = [Gram(Operator(node.arg.linear, self.n), self._inner(node)) for node in nodes]
        return KKTSystem(self.n, parts).solver(diagonal, (), _EXACT)

    def _is_definite(self, diagonal: Array) -> bool:
        """With this in the place of its separable part. A large one is taken on trust."""
        if not self._split[1]:
            return bool((diagonal > 0).all())
        if self.n > _DENSE_SIDE:
            return True
        return is_positive_definite(dense(self._hessian) + np.diag(diagonal - self._split[0]))
