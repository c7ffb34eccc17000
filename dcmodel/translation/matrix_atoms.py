"""Rules for the atoms of eigenvalues and singular values."""

from __future__ import annotations

import math
import operator
from functools import partial

import cvxpy as cp
import numpy as np

from dcmodel.kernels.spectral import (
    KyFan,
    LargestEigenvalues,
    MatrixFraction,
    SingularValues,
    TraceOf,
)
from dcmodel.linalg.arrays import generic_vector, largest
from dcmodel.linalg.tolerances import SOLVE_ERROR
from dcmodel.translation.builder import Builder
from dcmodel.translation.tree import Expression
from dcmodel.translation.values import Known, Refusal, Value, concatenated, require_finite


def real_matrices(u: Value) -> Value:
    """A row for each matrix in u. A + iB becomes [[A, -B], [B, A]], which has the same
    eigenvalues and singular values, twice each."""
    shape = (1,) * (2 - len(u.shape)) + u.shape
    count = math.prod(shape[:-2])
    if not u.is_complex:
        return u.reshaped((count, u.size // count))
    real, imag = u.parts()
    a = u.positions().reshape(shape)
    blocks = np.block([[a, a + 2 * u.size], [a + u.size, a]])
    return concatenated([real, imag, imag.scaled(-1.0)]).take(blocks.reshape(count, -1))


def _copies(u: Value) -> int:
    return 2 if u.is_complex else 1


def negativity(b: Builder, u: Value) -> Value:
    """Minus the smallest eigenvalue of each matrix's symmetric part."""
    rows = real_matrices(u).scaled(-1.0)
    return b.rowwise(LargestEigenvalues(1), [rows], rows.shape[:1])


def _require_semidefinite(b: Builder, argument: Expression, u: Value) -> None:
    if not (isinstance(argument, cp.Variable) and argument.attributes["PSD"]):
        b.require(negativity(b, u).form, partial(operator.rshift, argument, 0))


def _symmetry(argument: Expression) -> Expression:
    mirrored = argument.T if argument.ndim <= 2 else cp.swapaxes(argument, -1, -2)
    return argument == (cp.conj(mirrored) if argument.is_complex() else mirrored)


def _require_symmetric(b: Builder, argument: Expression, u: Value) -> None:
    """Add equalities for the pairs of entries that are not mirrored already."""
    positions, z = np.atleast_2d(u.positions()), generic_vector(b.size)
    for mirror, part in zip((1.0, -1.0), u.parts(), strict=False):
        i, j = np.triu_indices(positions.shape[-1], k=int(mirror > 0))
        above, below = positions[..., i, j].ravel(), positions[..., j, i].ravel()
        differ = np.zeros(above.size, dtype=bool)
        for sample in (part.form.linear.dot(z), part.form.offset):
            differ |= np.abs(sample[above] - mirror * sample[below]) > SOLVE_ERROR * largest(sample)
        if differ.any():
            gaps = part.take(above[differ]).minus(part.take(below[differ]).scaled(mirror))
            b.require(gaps.form, partial(_symmetry, argument), equality=True)


def _corner(b: Builder, u: Value) -> Value | None:
    """X, if u is [[0, X], [X', 0]], whose positive eigenvalues are X's singular values."""
    if u.is_complex or len(u.shape) != 2:
        return None
    sample = u.form(generic_vector(b.size)).reshape(u.shape)
    rows = int((sample[0] != 0).argmax())
    if not rows or sample[:rows, :rows].any() or sample[rows:, rows:].any():
        return None
    return u.take(u.positions()[:rows, rows:])


def largest_eigenvalues(b: Builder, e: Expression, u: Value) -> Value:
    _require_symmetric(b, e.args[0], u)
    k = getattr(e, "k", 1)
    if (corner := _corner(b, u)) is not None and 1 < k < min(corner.shape):
        kernel = KyFan(corner.shape[0], corner.shape[1], nuclear=False, k=k)
        return b.rowwise(kernel, [real_matrices(corner)], e.shape)
    copies = 1 if k == 1 else _copies(u)
    return b.rowwise(LargestEigenvalues(k * copies), [real_matrices(u)], e.shape).scaled(1 / copies)


def trace_of(b: Builder, e: Expression, u: Value, name: str) -> Value:
    # CVXPY defines log_det on the symmetric part, and the others on symmetric matrices only.
    if name != "log_det":
        _require_symmetric(b, e.args[0], u)
    _require_semidefinite(b, e.args[0], u)
    kernel = TraceOf(name)
    return b.rowwise(kernel, [real_matrices(u)], e.shape).scaled(kernel.sign / _copies(u))


def singular_values(b: Builder, e: Expression, u: Value, nuclear: bool) -> Value:
    rows, columns = (_copies(u) * side for side in (1, 1, *u.shape)[-2:])
    norms = b.rowwise(SingularValues(rows, columns, nuclear), [real_matrices(u)], e.shape)
    return norms.scaled(1 / _copies(u)) if nuclear else norms


def matrix_fraction(b: Builder, e: Expression, u: Value, p: Value) -> Value:
    side = p.shape[0]
    if isinstance(p, Known):
        if np.linalg.eigvalsh(p.array + p.array.conj().T)[0] <= 0:
            raise Refusal("needs a positive definite matrix as its second argument.")
    else:
        _require_symmetric(b, e.args[1], p)
        _require_semidefinite(b, e.args[1], p)
    if u.is_complex or p.is_complex:
        zeros = [Known(np.zeros(value.shape)).form for value in (u, p)]
        u = concatenated(Value(u.shape, u.form, u.imag or zeros[0]).parts())
        p, side = Value(p.shape, p.form, p.imag or zeros[1]), 2 * side
    matrix, count = real_matrices(p), u.size // side
    if count <= side:
        return b.rowwise(MatrixFraction(side), [u.reshaped((1, u.size)), matrix], e.shape)
    # One cone over many columns would be huge. Data matter only through X X', which has a root.
    u = u.reshaped((side, count))
    if not u.form.parts:
        require_finite(u.form.offset)
        root = Known(np.linalg.qr(u.form.offset.reshape(u.shape).T).R.T.reshape(1, -1))
        return b.rowwise(MatrixFraction(side), [root, matrix], e.shape)
    columns, copies = u.take(u.positions().T), matrix.broadcast((count, matrix.size))
    return b.rowwise(MatrixFraction(side), [columns, copies], (count,)).row_sums(e.shape)
