"""Functions of a few variables, with the others held fixed. Constants are dropped."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dcmodel.kernels.norms import Norm2, SumLargest
from dcmodel.linalg.arrays import Array
from dcmodel.linalg.maps import Block, Pick
from dcmodel.model.forms import Form
from dcmodel.model.graph import Function, Graph, Node
from dcmodel.prox.blocks import Block as ProxBlock
from dcmodel.prox.blocks import Frame, Sets, Terms
from dcmodel.prox.joint import JointProx


def can_restrict(h: JointProx, *functions: Function) -> bool:
    flat = not any(function.graph.is_nested for function in functions)
    members = [block.cols.ravel() for block in groups(h)]
    disjoint = not members or bool(np.bincount(np.concatenate(members)).max() == 1)
    return flat and disjoint and len(groups(h)) + len(_balls(h)) == len(h.blocks)


def groups(h: JointProx) -> list[Terms]:
    return [block for block in h.blocks if isinstance(block, Terms)]


def _balls(h: JointProx) -> list[Sets]:
    """A variable that is held inside one lies at its centre, so the others keep all of it."""
    sets = (block for block in h.blocks if isinstance(block, Sets))
    return [block for block in sets if isinstance(block.kernel, Norm2) and len(block.cols) == 1]


def moving(h: JointProx, x: Array) -> Array:
    """A mask of the variables that no kink or bound holds. A group moves as a whole."""
    mask = h.separable.free(x)
    for block in groups(h):
        mask[block.cols] = (x[block.cols] != block.frame.centre).any(axis=1, keepdims=True)
    return mask


def _places(kept: Array, n: int) -> Array:
    place = np.full(n, -1)
    place[kept] = np.arange(kept.size)
    return place


def restricted_prox(h: JointProx, kept: Array) -> JointProx:
    """h in the kept variables, which hold all or none of each group."""
    place, blocks = _places(kept, h.graph.n), list[ProxBlock]()
    for block in groups(h):
        rows = np.flatnonzero(place[block.cols[:, 0]] >= 0)
        if rows.size:
            frame = replace(block.frame.take(rows), cols=place[block.cols[rows]])
            blocks.append(replace(block, frame=frame, node=None, weights=block.weights[rows]))
    for ball in _balls(h):
        frame, live = ball.frame, place[ball.cols[0]] >= 0
        if live.any():
            frame = Frame(
                place[ball.cols[:, live]], frame.scale[:, live], frame.centre[:, live], frame.gain
            )
            blocks.append(replace(ball, frame=frame, node=None))
    graph = Graph(kept.size, ())
    return replace(h, graph=graph, separable=h.separable.take(kept), blocks=blocks, constant=0.0)


def restricted(function: Function, kept: Array, x: Array, without: Node | None = None) -> Function:
    """The function of x[kept], leaving out one node if asked."""
    place, fixed = _places(kept, x.size), x.copy()
    fixed[kept] = 0.0
    nodes, weights, start = [], [function.weights[kept]], kept.size
    for node in function.graph.nodes:
        if node is without:
            continue
        smaller, rows = _restricted_node(node, place, fixed)
        if smaller is not None:
            nodes.append(replace(smaller, start=start))
            weights.append(function.weights[node.outputs][rows])
            start += smaller.rows
    return Function.of_all(Graph(kept.size, nodes), np.concatenate(weights))


def _restricted_node(node: Node, place: Array, fixed: Array) -> tuple[Node | None, Array | slice]:
    """The node on the kept variables, and which of its rows are left."""
    linear = node.arg.linear
    cols = place[linear.cols]
    live = cols >= 0
    if not live.any():
        return None, slice(0)
    offset = node.arg(fixed) if fixed.any() else node.arg.offset
    if isinstance(linear, Block):
        block = Block(linear.matrix.columns(np.flatnonzero(live)), cols[live], linear.factor)
        return replace(node, arg=Form([block], offset)), slice(None)
    directions, rows = node.directions, np.flatnonzero(live.reshape(-1, node.width).any(axis=1))
    if node.rows == 1 and _ignores_zeros(node):
        entries = np.flatnonzero(live | (offset != 0))
        directions = directions[entries]
    else:
        entries = node.entries(rows)
    pick = Pick(np.maximum(cols[entries], 0), linear.scale[entries] * live[entries])
    return replace(node, arg=Form([pick], offset[entries]), directions=directions), rows


def _ignores_zeros(node: Node) -> bool:
    kernel = node.kernel
    return isinstance(kernel, Norm2) or (isinstance(kernel, SumLargest) and kernel.absolute)
