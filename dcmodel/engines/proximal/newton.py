"""Semismooth Newton directions for the fixed point of the forward-backward step."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from dcmodel.engines.proximal.forward_backward import ForwardBackward, ProxIterate
from dcmodel.linalg.arrays import Array, dense, norm, scale_columns, scale_rows
from dcmodel.model.graph import Function

_DENSE_VARIABLES = 150
_DENSE_WORK = 2e7
_MOST_EQUALITY_WORK = 1e9
_CG_STEPS = 100
_CG_SQUARED_TOLERANCE = {True: 1e-8, False: 1e-3}  # by whether a whole step may be exact
_CG_LEAST_CURVATURE = 1e-14
_DENSE_COST, _CG_SETUP_COST = 3, 2  # in steps
_RANK_CUTOFF = 1e-12
# Eigenvalues of the prox's Jacobian this near to zero and to one are taken to be on them.
_HELD, _FREE = 1e-9, 1e-12
_LEAST_RELATIVE_CURVATURE, _LEAST_CURVATURE = 1e-13, 1e-30

Operator = Callable[[Array], Array]


class NewtonStep(NamedTuple):
    origin: Array  # the forward-backward point
    direction: Array
    cost: int  # in gradient steps


def newton_step(stepper: ForwardBackward, at: ProxIterate) -> NewtonStep | None:
    """The Newton step from `at`, or None if the prox has no known Jacobian.

    In variables scaled by the square root of the step, the prox has a symmetric Jacobian J and
    the residual R = x - p obeys (I - J + J H) d = -R. Putting d = -R + J u makes that symmetric:
    (J - J J + J H J) u = J (H - I) R.
    """
    x, step = at.x, at.step
    root = np.sqrt(step) * stepper.root * np.ones(x.size)
    gradient = (at.smooth or stepper.f.value_and_gradient(x))[1]
    forward = x - step * stepper.metric * (gradient - at.concave_slope)
    linearised = _linearised_prox(stepper, forward, step, root)
    if linearised is None:
        return None
    origin, jacobian = linearised

    smooth = (
        stepper.f.hessian_at(x)
        if isinstance(stepper.f, Function)
        else partial(stepper.f.hessian_product, x)
    )
    concave = stepper.g.hessian_at(x) if stepper.g else None

    def hessian(v: Array) -> Array:
        moves = root[:, None] * v
        product = smooth(moves) if concave is None else smooth(moves) - concave(moves)
        return root[:, None] * np.where(np.isfinite(product), product, 0.0)

    residual = ((x - origin) / root)[:, None]
    if x.size <= _DENSE_VARIABLES and x.size * stepper.f.work <= _DENSE_WORK:
        identity = np.eye(x.size)
        curvature = hessian(identity)
        move, cost = (
            _solve_dense(jacobian(identity), curvature, curvature @ residual - residual),
            _DENSE_COST,
        )
    else:
        tolerance = _CG_SQUARED_TOLERANCE[stepper.f.is_quadratic and not stepper.h.is_curved]
        move, cost = _solve_iteratively(jacobian, hessian, hessian(residual) - residual, tolerance)
    return (
        NewtonStep(origin, root * move[:, 0], cost)
        if np.isfinite(move).all() and move.any()
        else None
    )


def _linearised_prox(
    stepper: ForwardBackward, v: Array, step: float, root: Array
) -> tuple[Array, Operator] | None:
    rows = stepper.equalities
    if rows:
        if rows.b.size**2 * v.size > _MOST_EQUALITY_WORK:
            return None
        stepper.prox(v, step)
        v = v - step * stepper.metric * (rows.unit_A.T @ stepper.multipliers)
    point, derivative = stepper.h.linearised(v, step * stepper.metric)
    if derivative is None:
        return None
    column = root[:, None]

    def free(u: Array) -> Array:
        return derivative.dot(column * u) / column

    if not rows:
        return point, free
    normals = dense(scale_columns(rows.unit_A, root)).T
    pushed = free(normals)
    values, vectors = np.linalg.eigh(normals.T @ pushed)
    kept = values > _RANK_CUTOFF * max(values[-1], 0.0)
    blocked = pushed @ (vectors[:, kept] / np.sqrt(values[kept]))
    return point, lambda u: free(u) - blocked @ (blocked.T @ u)


def _solve_dense(jacobian: Array, hessian: Array, target: Array) -> Array:
    """J u, with negative curvature reflected so that the step leaves saddles."""
    shares, basis = np.linalg.eigh(jacobian)
    moving = shares > _HELD
    if not moving.any():
        return np.zeros_like(target)
    shares, basis = shares[moving], basis[:, moving]
    system = basis.T @ hessian @ basis + np.diag(np.where(shares < 1 - _FREE, 1 / shares - 1, 0.0))
    values, vectors = np.linalg.eigh(system)
    directions = basis @ vectors
    gradient = directions.T @ target
    # Along a flat direction, the step is long but finite.
    sizes = np.maximum(
        np.abs(values), max(_LEAST_RELATIVE_CURVATURE * np.abs(values).max(), _LEAST_CURVATURE)
    )
    return directions @ scale_rows(gradient, 1 / sizes)


def _solve_iteratively(
    jacobian: Operator, hessian: Operator, target: Array, tolerance: float
) -> tuple[Array, int]:
    """J u by conjugate gradients, which stop at negative curvature."""
    residual = direction = jacobian(target)
    move, squares = np.zeros_like(target), norm(residual[:, 0]) ** 2
    goal, count = tolerance * squares, 0
    while count < _CG_STEPS and squares > goal:
        count += 1
        moved = jacobian(direction)
        product = moved + jacobian(hessian(moved) - moved)
        curvature = float(direction[:, 0] @ product[:, 0])
        if not curvature > _CG_LEAST_CURVATURE * norm(direction[:, 0]) ** 2:
            break
        move += squares / curvature * moved
        residual = residual - squares / curvature * product
        squares, previous = norm(residual[:, 0]) ** 2, squares
        direction = residual + squares / previous * direction
    return move, count + _CG_SETUP_COST
