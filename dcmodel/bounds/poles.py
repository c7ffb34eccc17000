"""Poles that SCIP cannot see into.

SCIP keeps logarithms and negative powers 1e-9 away from zero. Where a model gains by coming
nearer, SCIP's bound leaves out the best points.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dcmodel.kernels.elementwise import NegLog, Power
from dcmodel.kernels.kernel import Kernel
from dcmodel.kernels.multivariate import Quotient, RelativeEntropy
from dcmodel.model.edits import widened
from dcmodel.model.forms import Form
from dcmodel.model.intervals import Interval, form_range
from dcmodel.model.model import Model, Rows
from dcmodel.model.pressure import pressures
from dcmodel.settings import Settings
from dcmodel.subproblems.feasibility import proved_infeasible

_NEAR = 5e-9


def may_gain_at_a_pole(model: Model, ranges: Interval, settings: Settings) -> bool:
    """Whether a pole attracts, and neither the ranges nor the convex constraints keep it off."""
    for distance in _attracting(model, ranges):
        near = [Rows(distance.scaled(sign).shifted(np.array([-_NEAR]))) for sign in (1.0, -1.0)]
        if not proved_infeasible(widened(model, 0, model.placed_constraints, near), settings):
            return True
    return False


def _attracting(model: Model, ranges: Interval) -> Iterator[Form]:
    costs, gains = pressures(model)
    for node in model.graph.nodes:
        if not _has_a_pole(node.kernel):
            continue
        last = node.arg.take(np.arange(node.width - 1, node.arg.size, node.width))
        low, high = form_range(last, ranges)
        pulls = gains[node.outputs]
        if isinstance(node.kernel, Quotient):  # whose pole may lie either way
            falls = costs[node.outputs] & (ranges[0][node.outputs] < 0)
            pulls = falls | pulls & (ranges[1][node.outputs] > 0)
        for row in np.flatnonzero(pulls & (low < _NEAR) & (high > -_NEAR)):
            yield last.take(np.array([row]))


def _has_a_pole(kernel: Kernel) -> bool:
    """At zero, in its last argument."""
    if isinstance(kernel, Power):
        return kernel.p < 0
    return isinstance(kernel, NegLog | Quotient | RelativeEntropy)
