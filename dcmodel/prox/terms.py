"""Rules that take terms of the objective. Each gets a node's rows and their weights."""

from __future__ import annotations

import numpy as np

from dcmodel.kernels.elementwise import slopes_of
from dcmodel.linalg.arrays import Array
from dcmodel.prox.blocks import Terms
from dcmodel.prox.budgets import Budgets
from dcmodel.prox.claims import Claims, picked

# Hinges with more entries than these allow are taken to share variables, without looking.
_ENTRIES_PER_VARIABLE, _FREE_ENTRIES = 3, 5000


def kink_slopes(low: Array | float, high: Array | float, factor: Array) -> tuple[Array, Array]:
    """The slopes in x, left and right, of a kink whose argument has slope `factor`."""
    ends = low * factor, high * factor
    return np.minimum(*ends), np.maximum(*ends)


def take_kinks(claims: Claims, index: int, rows: Array, weights: Array) -> None:
    """abs and pos of single variables."""
    node = claims.graph.nodes[index]
    pick, slopes = picked(node), slopes_of(node.kernel)
    if pick is None or slopes is None:
        return
    scale, offset = pick.scale[rows], node.arg.offset[rows]
    if not scale.all():
        flat = scale == 0
        claims.constant += float(weights[flat] @ node.kernel.value(offset[flat, None]))
        claims.taken_terms[node.start + rows[flat]] = True
        rows, weights, scale, offset = (a[~flat] for a in (rows, weights, scale, offset))
    cols, places = pick.cols[rows], 0.0 - offset / scale
    fits = claims.fitting_kinks(cols, places, isinstance(pick.index, slice))
    if not fits.all():
        rows, weights, scale, cols, places = (a[fits] for a in (rows, weights, scale, cols, places))
    claims.place_kinks(cols, places)
    left, right = kink_slopes(*slopes, weights * scale)
    np.add.at(claims.separable.left, cols, left)
    np.add.at(claims.separable.right, cols, right)
    entries = node.start + rows
    claims.taken_terms[entries] = claims.kinks[entries] = True


def take_kernels(claims: Claims, index: int, rows: Array, weights: Array) -> None:
    """Any kernel with a prox, on rows that are rescaled groups of variables."""
    node = claims.graph.nodes[index]
    found = claims.frame(node, rows, is_term=True) if node.kernel.has_prox else None
    if found is not None:
        frame, kept = found
        claims.add_block(Terms(node.kernel, frame, index, rows[kept], weights[kept, None]))
        claims.taken_terms[node.start + rows[kept]] = True


def take_hinges(claims: Claims, index: int, rows: Array, weights: Array) -> None:
    """abs and pos of affine rows, if no two of them share a variable."""
    node = claims.graph.nodes[index]
    slopes = slopes_of(node.kernel)
    if (
        slopes is None
        or node.arg.level
        or node.arg.linear.entries > _ENTRIES_PER_VARIABLE * claims.n + _FREE_ENTRIES
    ):
        return
    arg = node.arg.take(rows)
    group, cols, values = arg.linear.triples()
    group, cols, values = (array[values != 0] for array in (group, cols, values))
    if claims.unshared(group, cols, rows.size).all():
        multipliers = slopes[0] * weights, slopes[1] * weights
        triples = group, cols, values
        claims.add_block(
            Budgets.linear(claims.separable, triples, arg.offset, multipliers, rows, index)
        )
        claims.taken_terms[node.start + rows] = True
