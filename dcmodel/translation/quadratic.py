"""The rule for quadratic forms, which are convex, concave or split by their eigenvalues."""

from __future__ import annotations

from functools import partial

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.wraps import nsd_wrap, psd_wrap

from dcmodel.kernels.kernel import Trend
from dcmodel.kernels.multivariate import QuadraticForm
from dcmodel.limits import Deadline
from dcmodel.linalg.arrays import Array, Sparse, dense, generic_vector, largest
from dcmodel.linalg.factors import is_definite_in_time, is_sparse_definite
from dcmodel.linalg.matrices import Matrix
from dcmodel.translation.builder import Builder
from dcmodel.translation.products import squares
from dcmodel.translation.tree import Expression
from dcmodel.translation.values import Known, Refusal, Value, concatenated, in_two_parts

LARGEST_SPLIT = 1500  # the side of the largest dense matrix that is split by eigenvalues
_NEGLIGIBLE_EIGENVALUE = (
    1e-10  # a negative eigenvalue this small, beside the diagonal, counts as zero
)
_SMALL_SIDE = 300
_DECLARED = {psd_wrap: 1.0, nsd_wrap: -1.0}
# A form is the sum of its signed pieces. A piece is a kernel, or the weights of squared entries.
Piece = tuple[float, QuadraticForm | Array]
_ASYMMETRY = 1e-14  # that is put down to rounding


def _is_semidefinite(array: Sparse, sign: float, deadline: Deadline) -> bool:
    diagonal, side = sign * array.diagonal(), array.shape[0]
    slack = _NEGLIGIBLE_EIGENVALUE * largest(diagonal)
    if slack == 0 or diagonal.min() < -slack:
        return False
    # A unit diagonal makes the test blind to the units of each variable.
    scales = np.maximum(diagonal, slack) ** -0.5
    if sp.issparse(array) and side > _SMALL_SIDE:
        scaled = sp.diags_array(sign * scales) @ array @ sp.diags_array(scales)
        return is_sparse_definite(scaled + _NEGLIGIBLE_EIGENVALUE * sp.eye_array(side))
    scaled = dense(array) * (sign * scales)
    scaled *= scales[:, None]
    scaled[np.diag_indices(side)] += _NEGLIGIBLE_EIGENVALUE
    return is_definite_in_time(scaled, deadline)


def _symmetric(matrix: Matrix) -> Matrix:
    probe = generic_vector(matrix.shape[0])
    image = matrix.dot(probe)
    if largest(image - matrix.transpose_dot(probe)) <= _ASYMMETRY * largest(image):
        return matrix
    return Matrix((matrix.array + matrix.array.T) / 2)


def _pieces(matrix: Matrix, declared_sign: float | None, deadline: Deadline) -> list[Piece]:
    array, diagonal = matrix.array, matrix.array.diagonal()
    nonzeros = np.count_nonzero(array if matrix.is_dense else array.data)
    if nonzeros == np.count_nonzero(diagonal):
        signs = [sign for sign in (1.0, -1.0) if (sign * diagonal > 0).any()] or [1.0]
        return [(sign, np.maximum(sign * diagonal, 0.0)) for sign in signs]
    for sign in (1.0, -1.0):
        if sign == declared_sign or (not declared_sign and _is_semidefinite(array, sign, deadline)):
            return [(sign, QuadraticForm(matrix if sign > 0 else Matrix(-array), convex=True))]
    if matrix.shape[0] > (LARGEST_SPLIT if matrix.is_dense else _SMALL_SIDE):
        return [(1.0, QuadraticForm(matrix, convex=False))]
    # Rounding must not bring in a variable that the form leaves out.
    used = np.flatnonzero(matrix.column_squares)
    values, inner = np.linalg.eigh(dense(array)[np.ix_(used, used)])
    vectors = np.zeros((matrix.shape[0], used.size))
    vectors[used] = inner
    pieces: list[Piece] = []
    for sign in (1.0, -1.0):
        kept = sign * values > 0
        root = vectors[:, kept] * np.sqrt(sign * values[kept])
        pieces.append((sign, QuadraticForm(Matrix(root @ root.T), convex=True)))
    return pieces


def _real_matrix(p: Known, doubled: bool) -> Matrix:
    """P, or the matrix that gives the same form on the real and imaginary parts stacked."""
    if not doubled:
        return (Known(p.data.real) if p.is_complex else p).matrix
    real, imag = p.data.real, p.data.imag
    join = sp.block_array if sp.issparse(p.data) else np.block
    return Known(join([[real, -imag], [imag, real]])).matrix


def _convex_expression(argument: Expression, piece: QuadraticForm | Array) -> Expression:
    u = cp.vec(argument, order="C") if argument.ndim != 1 else argument
    if argument.is_complex():
        u = cp.hstack([cp.real(u), cp.imag(u)])
    if isinstance(piece, QuadraticForm):
        return cp.quad_form(u, piece.matrix.array, assume_PSD=True)
    return piece @ cp.square(u)


def _lowered(b: Builder, e: Expression, row: Value, piece: Piece) -> Value:
    sign, part = piece
    if not isinstance(part, QuadraticForm):
        return Value(e.shape, squares(b, row).form.weighted_sum(sign * part))
    trend = Trend.MIXED
    if row.form.level and part.matrix.array.min() >= 0:
        trend = Trend(b.sign(row))
    return b.rowwise(part, [row], e.shape, [trend]).scaled(sign)


def quadratic_form(b: Builder, e: Expression, u: Value, p: Value) -> Value:
    if not isinstance(p, Known):
        raise Refusal("needs a constant matrix. For a variable one, write x @ (P @ x).")
    fact = f"quadratic form of {len(u.parts())} parts"
    if fact not in p.facts:
        matrix = _symmetric(_real_matrix(p, u.is_complex))
        p.facts[fact] = _pieces(matrix, _DECLARED.get(type(e.args[1])), b.deadline)
    pieces = p.facts[fact]
    row = concatenated(u.parts()) if u.is_complex else u
    values = [_lowered(b, e, row.reshaped((1, row.size)), piece) for piece in pieces]
    if len(values) == 2:
        b.notes.add("indefinite quadratic form, split by eigenvalues")
        expression = partial(_convex_expression, e.args[0], pieces[0][1])
        return in_two_parts(values[0], values[1], expression, "negative part")
    if isinstance(pieces[0][1], QuadraticForm) and not pieces[0][1].convex:
        b.notes.add("indefinite quadratic form")
    else:
        b.signs.declare(e, int(pieces[0][0]))
    return values[0]
