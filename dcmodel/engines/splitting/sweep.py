"""The convex model of the objective at a point: a slope, quadratic parts, and terms to lift."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from dcmodel.engines.splitting.conjugate import ConjugateProx
from dcmodel.engines.splitting.plan import Plan, Role
from dcmodel.kernels.multivariate import QuadraticForm
from dcmodel.linalg.arrays import Array, Sparse
from dcmodel.linalg.maps import Block, Linear
from dcmodel.linalg.matrices import Matrix
from dcmodel.model.graph import Point
from dcmodel.model.jacobian import Jacobian


class Sweep:
    """One pass back through the graph at x.

    A linearised atom passes its weight to the atoms inside it, and those that are convex are kept
    with that weight. Inside an atom that is kept, everything is linearised.

    `lifted` masks the entries of z that have variables; None lets any have them. `curvatures`
    holds, by node, the weights of its argument's squares.

    `majorises` says that the model is nowhere below
    the objective.
    """

    def __init__(
        self, plan: Plan, x: Array, lifted: Array | None, conjugate: ConjugateProx | None = None
    ) -> None:
        self._plan, self.x, graph = plan, x, plan.problem.model.graph
        self.point = graph.partly_at(x, plan.swept)
        if conjugate is not None:
            self.point = conjugate.applied(self.point)
        self.weights, self.curvatures, self.majorises = (
            np.zeros(graph.size),
            dict[int, Array](),
            True,
        )
        self.left_out = 0  # rows that would be lifted, if the variables were chosen now
        passed, flat = plan.weights.copy(), np.zeros(graph.size)
        for index, node in reversed(list(enumerate(plan.nodes))):
            role, own = plan.roles[index], passed[node.outputs]
            kept = np.maximum(own, 0.0)
            if role is Role.LIFTED:
                self.left_out += (
                    0 if lifted is None else int((kept[~lifted[node.outputs]] > 0).sum())
                )
                kept = self.weights[node.outputs] = (
                    kept if lifted is None else kept * lifted[node.outputs]
                )
                self.majorises &= not (node.arg.level and kept.any())
                own = own - kept
            if index not in plan.swept:
                continue
            hidden = flat[node.outputs]
            if role is Role.QUADRATIC:
                self.curvatures[index] = 2 * kept
                if node.arg.level:
                    own, hidden, self.majorises = own - kept, hidden + kept, False
            elif (rising := np.maximum(own, 0.0) if node.kernel.convex else np.abs(own)).any():
                if node.arg.level or math.isinf(node.kernel.lipschitz):
                    self.majorises = False
                else:
                    self.curvatures[index] = node.kernel.lipschitz * rising
            for weights, target in ((own, passed), (hidden, flat)):
                if weights.any():
                    self.point.pull_back(index, weights, target)
        self.is_whole = len(plan.swept) == len(plan.nodes)
        self.slope = passed[: x.size] + flat[: x.size]

    @cached_property
    def _jacobian(self) -> Jacobian:
        return Jacobian(self.point, np.arange(self.x.size))

    def tangent(self, index: int, rows: Array | None = None) -> Linear:
        """The linear part of a node's argument, or of some of its rows."""
        node = self._plan.nodes[index]
        form = node.arg if rows is None else node.take(rows).arg
        if not form.level:
            return form.linear
        return Block(Matrix(self._jacobian.of(form)), np.arange(self.x.size))

    def hessian(self, index: int) -> Sparse:
        """The model's curvature in a node's argument: a vector for a diagonal, or a matrix."""
        node, weights = self._plan.nodes[index], self.curvatures[index]
        if isinstance(node.kernel, QuadraticForm) and node.kernel.convex:
            return node.kernel.repeated(weights)
        return weights if node.width == 1 else np.repeat(weights, node.width)

    def swept_value(self, point: Point) -> float:
        """The part of the objective that changes with the linearisation."""
        plan, n = self._plan, self.x.size
        outputs = [plan.nodes[index].outputs for index in plan.swept]
        return float(
            plan.weights[:n] @ point.x + sum(plan.weights[o] @ point.z[o] for o in outputs)
        )
