"""The curvature that linearising leaves out, put back as far as convexity allows."""

from __future__ import annotations

import numpy as np

from dcmodel.kernels.kernel import NONNEGATIVE
from dcmodel.linalg.arrays import Array, largest
from dcmodel.linalg.tolerances import SUM_ERROR
from dcmodel.subproblems.local import LocalModel, Step

_MOST_VARIABLES = 300
_EDGE = 1e-3
# Relative to the largest eigenvalue: real negative curvature, and entries lost in rounding.
_INDEFINITE = 1e-10
_NORMAL_CURVATURE = 3  # added across active rows, times the most negative eigenvalue


def model_hessian(local: LocalModel, last: Step | None) -> Array | None:
    """The convex part of the Lagrangian's Hessian, with the multipliers of the last step.

    None means that the model's own curvature cannot be improved on.
    """
    point, radius = local.point, local.radius
    if last is None or radius.size > _MOST_VARIABLES:
        return None
    weights, bends_up, hessians = last.neglected.copy(), False, False
    for node, u, spans in zip(point.graph.nodes, point.args, local.sizes.spans, strict=True):
        own = weights[node.outputs]
        if node.kernel.polyhedral:
            own[:] = 0.0
        elif node.kernel.domains == (NONNEGATIVE,) and not node.kernel.barrier:
            # At the edge of a root's domain the curvature is infinite, and says nothing of a step.
            own[(u < _EDGE * spans).any(axis=1)] = 0.0
        hessians |= bool(own.any())
        bends_up |= bool((own > 0).any() if node.kernel.convex else own.any())
    own_hessian = local.hessian() if hessians else None
    if not bends_up and (own_hessian is None or not own_hessian.any()):
        return None
    total = point.hessian_product(weights, np.eye(radius.size))
    if own_hessian is not None:
        total += own_hessian
    total = (total + total.T) / 2 * np.outer(radius, radius)
    if not np.isfinite(total).all():
        return None
    values, vectors = np.linalg.eigh(total)
    if values[0] < -_INDEFINITE * values[-1]:
        # Only curvature along the active rows matters. Adding some across them saves it from
        # being clipped along with the rest.
        normals = local.active_normals(last)
        values, vectors = np.linalg.eigh(
            total - _NORMAL_CURVATURE * values[0] * normals.T @ normals
        )
        total = (vectors * np.maximum(values, 0.0)) @ vectors.T
        total[np.abs(total) < SUM_ERROR * largest(values)] = 0.0
    return total / np.outer(radius, radius)
