"""A new origin for variables whose data lie far from zero.

Tolerances are relative to the size of x. That asks too little where x is a map coordinate or a
date, and every atom sees only its small distance from some large constant.
"""

from __future__ import annotations

import numpy as np

from dcmodel.functions.arrays import Array, generic_vector, norm
from dcmodel.functions.linear import Pick
from dcmodel.functions.model import Model

# Distances to the data, as shares of x. Below the least, the data are fitted exactly.
_NEAR, _LEAST = 1e-3, 1e-10


def nearer_origin(model: Model, x: Array) -> Array | None:
    """A point as close to x as the data are, or None if zero serves."""
    nodes = [node for node in model.graph.nodes if not node.arg.level]
    anchored = np.zeros(model.n, dtype=bool)
    for node in nodes:
        if isinstance(pick := node.arg.linear, Pick) and not node.arg.offset.any():
            anchored[pick.cols[pick.scale != 0]] = True
    if anchored.all():
        return None
    distances = _distances(model, x)
    far = ~anchored & (distances < _NEAR * np.abs(x))
    shares = distances[far] / np.abs(x[far])
    if not (shares > _LEAST).any():
        return None
    # Stopping short of x leaves an active bound or kink a constant of the usual size.
    short = np.maximum(shares, np.median(shares[shares > _LEAST]))
    origin = np.zeros(x.size)
    origin[far] = x[far] * (1 - short * np.sign(generic_vector(short.size)))
    return origin


def _distances(model: Model, x: Array) -> Array:
    """Per variable, about how far it would have to move to cancel the arguments that it is in."""
    point = model.graph.at(x)
    squares, weights = np.zeros((2, model.graph.size))
    for node, u in zip(model.graph.nodes, point.args, strict=True):
        if node.arg.linear.cols.min(initial=model.n) < model.n:
            own = np.zeros(model.graph.size)
            node.arg.linear.add_squares(own, 1.0)
            if reach := float(own[: model.n] @ x**2):
                squares += (own > 0) * (norm(u.ravel()) ** 2 / reach)
                weights += own > 0
    return np.abs(x) * np.sqrt(squares / np.maximum(weights, 1))[: model.n]
