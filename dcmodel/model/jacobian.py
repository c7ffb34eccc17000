"""The derivatives of forms at a point, as matrices over some of the variables."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dcmodel.linalg.arrays import Array, Sparse, scale_rows
from dcmodel.linalg.maps import Block, Linear, as_sparse
from dcmodel.model.forms import Form
from dcmodel.model.graph import Point

_SMALL = 100_000  # entries of a dense Jacobian of the whole graph


class Jacobian:
    """It follows the subgradients that the point has chosen."""

    def __init__(self, point: Point, columns: Array) -> None:
        self._point, self._columns = point, columns
        self._is_small = point.z.size * columns.size <= _SMALL

    def of(self, form: Form) -> Sparse:
        """Dense if it is small or the form's data are, and sparse otherwise."""
        linear = form.linear
        if self._is_small:
            return linear.dot(self._dense)
        if form.level:
            return as_sparse(linear, self._point.z.size) @ self._sparse
        return self._restricted(linear)

    def _restricted(self, linear: Linear) -> Sparse:
        n, count = self._point.x.size, self._columns.size
        if not (isinstance(linear, Block) and linear.matrix.is_dense):
            return as_sparse(linear, n)[:, self._columns]
        place = np.full(n, -1)
        place[self._columns] = np.arange(count)
        used = np.flatnonzero(place[linear.cols] >= 0)
        taken, where = (
            linear.factor * linear.matrix.array.take(used, axis=1),
            place[linear.cols[used]],
        )
        if np.array_equal(where, np.arange(count)):
            return taken
        spread = sp.csr_array(
            (np.ones(used.size), (np.arange(used.size), where)), (used.size, count)
        )
        return taken @ spread if 2 * used.size > count else sp.csr_array(taken) @ spread

    @cached_property
    def _dense(self) -> Array:
        """Of every entry of z."""
        point, count = self._point, self._columns.size
        whole = np.zeros((point.z.size, count))
        whole[self._columns, np.arange(count)] = 1.0
        for index, node in enumerate(point.graph.nodes):
            moves = node.arg.linear.dot(whole).reshape(node.rows, node.width, count)
            whole[node.outputs] = np.einsum("ij,ijk->ik", point.kernel_gradient(index), moves)
        return whole

    @cached_property
    def _sparse(self) -> Sparse:
        point = self._point
        whole = sp.eye_array(point.x.size, format="csr")[:, self._columns]
        for index, node in enumerate(point.graph.nodes):
            moves = as_sparse(node.arg.linear, node.start) @ whole
            pulled = scale_rows(moves, point.kernel_gradient(index).ravel())
            starts = pulled.indptr[:: node.width]
            rows = sp.csr_array((pulled.data, pulled.indices, starts), (node.rows, whole.shape[1]))
            rows.sum_duplicates()
            whole = sp.vstack([whole, rows], format="csr")
        return whole
