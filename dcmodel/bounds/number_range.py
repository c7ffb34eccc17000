"""Where SCIP cannot follow a model: into a pole, or up to the numbers that it takes for infinite.

It would leave those points out of its search, and so give a false bound.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dcmodel.kernels.elementwise import Curve, Exp, NegLog, Power, XExp
from dcmodel.kernels.kernel import Kernel
from dcmodel.kernels.multivariate import Product, Quotient, RelativeEntropy
from dcmodel.linalg.arrays import Array
from dcmodel.linalg.scaling import unit_near
from dcmodel.model.edits import widened
from dcmodel.model.forms import Form
from dcmodel.model.graph import Node
from dcmodel.model.intervals import Interval, form_range
from dcmodel.model.model import Model, Rows
from dcmodel.model.monotonicity import monotonicities
from dcmodel.settings import Settings
from dcmodel.subproblems.feasibility import proved_infeasible

_NEAR = 5e-9  # SCIP keeps logarithms and negative powers 1e-9 away from zero


def may_gain_at_a_pole(model: Model, ranges: Interval, settings: Settings) -> bool:
    """Whether a pole attracts, and neither the ranges nor the convex constraints keep it off."""
    costs, gains = monotonicities(model)
    for node in model.graph.nodes:
        falls = costs[node.outputs] & (ranges[0][node.outputs] < 0)
        for distances, attracts in _poles(node, falls, gains[node.outputs], ranges):
            low, high = form_range(distances, ranges)
            margins = _NEAR * np.minimum(unit_near(np.maximum(-low, high)), 1.0)
            for row in np.flatnonzero(attracts & (low < margins) & (high > -margins)):
                distance = distances.take(np.array([row]))
                near = [Rows(distance.scaled(sign).shifted(-margins[row])) for sign in (1.0, -1.0)]
                if not proved_infeasible(
                    widened(model, 0, model.placed_constraints, near), settings
                ):
                    return True
    return False


def _poles(
    node: Node, falls: Array, rises: Array, ranges: Interval
) -> Iterator[tuple[Form, Array]]:
    """For each pole: how far each row is from it, and whether the model may gain there."""
    kernel, last = node.kernel, node.arg.take(np.arange(node.width - 1, node.arg.size, node.width))
    if isinstance(kernel, NegLog | RelativeEntropy) or (isinstance(kernel, Power) and kernel.p < 0):
        yield last, rises
    elif isinstance(kernel, Quotient):  # whose pole may lie either way
        yield last, falls | rises & (ranges[1][node.outputs] > 0)
    elif isinstance(kernel, Curve) and np.isfinite(ends := kernel.domains[0]).all():
        yield last.shifted(-ends[0]), falls
        yield last.shifted(-ends[1]), rises


def values_that_matter(model: Model, ranges: Interval) -> Array:
    """For each entry of z, the largest size that SCIP must be able to follow it to.

    Two kinds of term need no bound. One only costs and goes straight into rows, so its huge values
    would need another huge term. The other is of low degree, so they would need huge variables.
    """
    sizes, (costs, gains) = np.maximum(-ranges[0], ranges[1]), monotonicities(model)
    reads = np.zeros(model.graph.size)
    for node in model.graph.nodes:
        node.arg.linear.add_squares(reads, 1.0)
    pays = gains & (ranges[1] == np.inf) | costs & (ranges[0] == -np.inf)
    for node in model.graph.nodes:
        feeds, own = reads[node.outputs] > 0, sizes[node.outputs]
        steep = (
            feeds | pays[node.outputs] if _is_exponential(node.kernel) else feeds & _is_steep(node)
        )
        own[np.isinf(own) & ~steep] = 0.0
    return sizes


def _is_exponential(kernel: Kernel) -> bool:
    return isinstance(kernel, Exp | XExp) or kernel == Curve("sinh")


def _is_steep(node: Node) -> bool:
    return abs(node.width if isinstance(node.kernel, Product) else node.kernel.degree or 0) > 2
