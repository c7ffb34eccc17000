"""Bounds on variables that follow from the constraints, and from the value of a known point."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dcmodel.kernels.elementwise import Abs, Power
from dcmodel.kernels.kernel import REALS, Elementwise
from dcmodel.linalg.arrays import Array, dense
from dcmodel.linalg.maps import Pick
from dcmodel.model.graph import Function
from dcmodel.model.intervals import Interval, form_range, least_value, output_range
from dcmodel.model.model import Model
from dcmodel.model.propagation import implied_ranges
from dcmodel.prox.quadratic import Quadratic

_RADII = 2.0 ** np.arange(-10, 68)  # up to what SCIP calls infinite
_MOST_VARIABLES, _EIGENVALUE_ERROR = 1000, 1e-10


def ranges_below(model: Model, cutoff: float) -> Interval:
    """The values of z at the feasible points whose objective is at most `cutoff`."""
    z = implied_ranges(model, cutoff)
    is_open = ~np.isfinite(z[1] - z[0])[: model.n]
    if cutoff == np.inf or not is_open.any() or model.n > _MOST_VARIABLES:
        return z
    if (radius := _radius(model, z, is_open, cutoff)) == np.inf:
        return z
    return implied_ranges(model, cutoff, _within(z, is_open, radius))


def _within(z: Interval, is_open: Array, radius: float) -> Interval:
    reach = np.pad(
        np.where(is_open, radius, np.inf), (0, z[0].size - is_open.size), constant_values=np.inf
    )
    return np.maximum(z[0], -reach), np.minimum(z[1], reach)


def _radius(model: Model, z: Interval, is_open: Array, cutoff: float) -> float:
    """A size that no open variable reaches. Beyond it, terms that grow outweigh the others."""
    rising, growth = _growing_terms(model, z, is_open)
    radius, rest = np.inf, model.weights * ~rising
    for inner, outer in zip(_RADII[-2::-1], _RADII[:0:-1], strict=True):
        low, high = _within(z, is_open, outer)
        for node in model.graph.nodes:
            least, most = output_range(node, form_range(node.arg, (low, high)))
            low[node.outputs] = np.fmax(least, low[node.outputs])
            high[node.outputs] = np.fmin(most, high[node.outputs])
        if not growth(inner) + least_value(rest, (low, high)) + model.constant > cutoff:
            break
        radius = inner
    return radius


def _growing_terms(
    model: Model, z: Interval, is_open: Array
) -> tuple[Array, Callable[[float], float]]:
    """A mask of them, and their least sum if some open variable is beyond a size."""
    quadratic, powers = np.zeros((2, model.graph.size), dtype=bool)
    own: list[tuple[Elementwise, Pick, Array, Array]] = []
    for node in model.graph.nodes:
        kernel, pick, weights = node.kernel, node.arg.linear, model.weights[node.outputs]
        quadratic[node.outputs] = kernel.quadratic and not node.arg.level
        even = isinstance(kernel, Abs) or (isinstance(kernel, Power) and kernel.domains[0] == REALS)
        if even and isinstance(pick, Pick) and not node.arg.level and (weights >= 0).all():
            assert isinstance(kernel, Elementwise)
            powers[node.outputs] = True
            own.append((kernel, pick, np.abs(node.arg.offset), weights))
    part = Quadratic(Function(model.graph, model.weights * quadratic))
    hessian, held = dense(part.hessian()), np.where(is_open, 0.0, np.fmax(-z[0], z[1])[: model.n])
    values = np.linalg.eigvalsh(hessian[np.ix_(is_open, is_open)])
    curvature = values[0] - _EIGENVALUE_ERROR * np.abs(values).max()
    slope = np.linalg.norm((np.abs(part.linear) + np.abs(hessian) @ held)[is_open])
    constant = Function(model.graph, model.weights * quadratic)(0 * held)
    constant -= np.abs(part.linear) @ held + held @ np.abs(hessian) @ held / 2

    def growth(inner: float) -> float:
        each = np.zeros(model.n)
        for kernel, pick, offset, weights in own:
            pick.scatter(
                each, weights * kernel.f(np.maximum(np.abs(pick.scale) * inner - offset, 0.0))
            )
        length = max(inner, slope / curvature) if curvature > 0 else 0.0
        return float(
            each[is_open].min()
            + (curvature * length**2 / 2 - slope * length + constant) * (curvature > 0)
        )

    return powers | (quadratic & (curvature > 0)), growth
