"""Interval arithmetic: the values that each entry of z can take over a box of x."""

from __future__ import annotations

import numpy as np

from dcmodel.kernels.kernel import Trend
from dcmodel.linalg.arrays import Array
from dcmodel.model.forms import Form
from dcmodel.model.graph import Graph, Node

Interval = tuple[Array, Array]


def form_range(form: Form, z: Interval) -> Interval:
    rows, cols, values = form.linear.triples()
    used = values != 0
    ends = [values[used] * end[cols[used]] for end in z]
    low, high = (
        np.bincount(rows[used], pick(*ends), form.size) for pick in (np.minimum, np.maximum)
    )
    return low + form.offset, high + form.offset


def least_value(weights: Array, z: Interval) -> float:
    used = weights != 0
    return float(weights[used] @ np.where(weights > 0, *z)[used])


def graph_range(graph: Graph, lower: Array, upper: Array) -> Interval:
    """It knows only the kernels' trends, so other outputs have no bounds."""
    beyond = np.full(graph.size - graph.n, np.inf)
    low, high = np.r_[lower, -beyond], np.r_[upper, beyond]
    for node in graph.nodes:
        if len(node.kernel.trends) == 1 and node.kernel.trends[0] is not Trend.MIXED:
            least, most = _output_range(node, form_range(node.arg, (low, high)))
            low[node.outputs] = np.where(least < np.inf, least, -np.inf)
            high[node.outputs] = np.where(most > -np.inf, most, np.inf)
    return low, high


def _output_range(node: Node, arguments: Interval) -> Interval:
    kernel = node.kernel
    low, high = (np.clip(end, *kernel.domains[0]).reshape(-1, node.width) for end in arguments)
    if kernel.trends[0] is Trend.EVEN:
        low, high = np.clip(0.0, low, high), np.maximum(-low, high)
    elif kernel.trends[0] is Trend.FALLING:
        low, high = high, low
    return kernel.value(low), kernel.value(high)
