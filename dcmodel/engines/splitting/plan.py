"""What the splitting engine does with each node of a model, and whether it can take the model."""

from __future__ import annotations

from enum import Enum, auto

import numpy as np

from dcmodel.decomposition.parts import Decomposition
from dcmodel.kernels.elementwise import Kink, Square
from dcmodel.kernels.kernel import Elementwise
from dcmodel.kernels.norms import Norm2, SumLargest
from dcmodel.linalg.arrays import Array, generic_vector
from dcmodel.linalg.maps import Pick, touched
from dcmodel.model.graph import Node

_FEW_WEIGHTED = 3  # one row in so many


class Role(Enum):
    """For a row with a positive weight. One with a negative weight is always linearised."""

    QUADRATIC = auto()  # it joins the linear system
    LIFTED = auto()  # its argument gets variables of its own, on which it has a prox
    LINEARISED = auto()


def _vanishes_at_its_kink(node: Node, size: int) -> bool:
    """As pos does, and max(u, -u), which is how abs is written over an argument with kinks."""
    if isinstance(node.kernel, Kink):
        return True
    if node.kernel != SumLargest(1) or node.width != 2:
        return False
    return not bool(node.arg(generic_vector(size)).reshape(-1, 2).sum(axis=1).any())


def _hides_a_kink(node: Node, vanishing: Array) -> bool:
    """For a square, whose slope is zero where its argument is."""
    linear = node.arg.linear
    return isinstance(linear, Pick) and bool(vanishing[linear.cols].all() & ~node.arg.offset.any())


def _role(node: Node, vanishing: Array) -> Role:
    kernel = node.kernel
    if kernel.convex and kernel.quadratic and not node.arg.level:
        return Role.QUADRATIC
    if isinstance(kernel, Square) and (not node.arg.rough or _hides_a_kink(node, vanishing)):
        return Role.QUADRATIC
    has_prox = kernel.has_prox or isinstance(kernel, Kink)
    if kernel.smooth:
        has_prox = (has_prox or isinstance(kernel, Elementwise)) and not node.arg.level
    return Role.LIFTED if kernel.convex and has_prox else Role.LINEARISED


class Plan:
    """`weights` are the objective's, less those that h takes.

    `swept` lists the nodes that must be evaluated to linearise the model.
    """

    def __init__(self, problem: Decomposition) -> None:
        self.problem, self.nodes = problem, problem.model.graph.nodes
        self.weights = problem.model.weights * ~problem.h.taken_terms
        self._vanishing = np.zeros(self.weights.size, dtype=bool)
        for node in self.nodes:
            self._vanishing[node.outputs] = _vanishes_at_its_kink(node, self.weights.size)
        self.roles = [_role(node, self._vanishing) for node in self.nodes]
        self.read = np.zeros(self.weights.size, dtype=bool)  # by another atom of the objective
        self.swept: list[int] = []
        for index, node in reversed(list(enumerate(self.nodes))):
            weights, read = self.weights[node.outputs], self.read[node.outputs]
            fixed = self.roles[index] is Role.LIFTED and not node.arg.level
            if read.any() or (weights < 0).any() or (weights.any() and not fixed):
                self.swept.insert(0, index)
                if node.arg.level:
                    self.read[touched(node.arg.linear)] = True

    @property
    def loses_a_kink(self) -> bool:
        """Whether a kink that may hold the solution would only be linearised.

        A Euclidean norm's kink is one point, which a composite model seldom ends on.
        """
        under_a_tangent, exposed = np.zeros((2, self.weights.size), dtype=bool)
        for index in reversed(self.swept):
            node, role = self.nodes[index], self.roles[index]
            added, hidden = (self.weights[node.outputs] > 0).any(), under_a_tangent[node.outputs]
            kinked = not node.kernel.smooth and not isinstance(node.kernel, Norm2)
            seen = exposed[node.outputs].any() or (hidden.any() and not self._vanishing[node.start])
            if kinked and (seen or (added and role is Role.LINEARISED)):
                return True
            if node.arg.level and (hidden.any() or (added and role is not Role.LINEARISED)):
                reads = touched(node.arg.linear)
                under_a_tangent[reads] = True
                exposed[reads] |= not (isinstance(node.kernel, Square) and role is Role.QUADRATIC)
        return False

    def lifted_rows(self, index: int, weights: Array) -> Array:
        """The rows of a node that get variables, given the weights on z in a first model."""
        node = self.nodes[index]
        if self.roles[index] is not Role.LIFTED or not (weights[node.outputs] > 0).any():
            return np.zeros(0, dtype=int)
        rows = (self.weights[node.outputs] > 0) | self.read[node.outputs]
        weighted = weights[node.outputs] > 0  # under a minimum of many pieces, few rows are
        return np.flatnonzero(weighted if _FEW_WEIGHTED * weighted.sum() < rows.sum() else rows)
