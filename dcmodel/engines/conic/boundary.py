"""Equalities that put x on the boundary of a simple set, approached by first-order steps.

For a convex c, such as x**2 - 1 or norm(x) - 1, the set c(x) <= 0 may have a projection. Inside
it, -c(x) is an exact penalty, so each stage is a prox-simple DC problem and needs no subproblem.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Generator
from dataclasses import replace

import numpy as np

from dcmodel.decomposition.parts import Decomposition
from dcmodel.engines.proximal.descent import descend
from dcmodel.engines.proximal.forward_backward import ForwardBackward
from dcmodel.errors import StepFailed
from dcmodel.kernels.norms import Norm2
from dcmodel.linalg.arrays import TINY, Array, norm
from dcmodel.model.graph import Function
from dcmodel.model.model import Rows
from dcmodel.model.violation import infeasibility
from dcmodel.settings import Iterate, Settings

# The penalty, relative to the objective's slopes, and how it rises.
_FIRST, _GROWTH, _LAST = 1e-2, 1.5, 1e4
_FIRST_STEPS, _STEPS = 60, 12
_MOST_FLIP_WORK = 3e7
_EVALUATION_OVERHEAD = 1e4  # the work of an evaluation, however small the model
_STAGE_RESIDUAL = 1e-4
# After a stage that moves x by less than this share of its size, the penalty skips ahead.
_STILL, _STAGES_IF_STILL = 0.01, 3


def approach_boundary(
    problem: Decomposition, x: Array, settings: Settings
) -> Generator[Iterate, None, Array | None]:
    """It returns a feasible point, or None if the model has no such form or none was reached."""
    model, relaxed = problem.model, _relaxed(problem)
    if relaxed is None:
        return None
    inner, depth = relaxed
    graph, weights = inner.model.graph, inner.model.weights
    # A Euclidean norm is smooth wherever these steps are likely to go.
    f = Function(graph, weights * (inner.smooth | inner.conic))
    stepper = replace(ForwardBackward.of(inner, settings.deadline), f=f)
    outside = graph.at(x / max(problem.size_of(x), TINY) * problem.length)
    balance = norm(outside.force_sizes(weights)) / max(norm(outside.force_sizes(depth)), TINY)
    if not 0 < balance < math.inf:
        balance = 1.0
    step, penalty = None, _FIRST * balance
    try:
        for stage in itertools.count():
            stepper.g = Function.of_all(graph, penalty * depth - weights * inner.concave)
            before = x
            steps = descend(stepper, x, step, jumps=not stage)
            for landing, residual in itertools.islice(steps, _STEPS if stage else _FIRST_STEPS):
                x, step = landing.x, landing.step
                if residual <= _STAGE_RESIDUAL:
                    break
            penalty *= _GROWTH if norm(x - before) > _STILL * norm(x) else _GROWTH**_STAGES_IF_STILL
            violation = infeasibility(model, model.graph.at(x))
            yield Iterate(x, 1.0, infeasibility=violation)
            if violation <= settings.tol or penalty > _LAST * balance:
                break
    except StepFailed:
        return None
    x = _best_flips(inner, Function.of_all(graph, weights - _LAST * balance * depth), x, settings)
    return x if infeasibility(model, model.graph.at(x)) <= settings.tol else None


def _relaxed(problem: Decomposition) -> tuple[Decomposition, Array] | None:
    """The model with each curved equality as c(x) <= 0, and the weights of the sum of the c."""
    model, constraints, curved = problem.model, [], []
    if problem.nonconvex_rows.any() or problem.composite.any():
        return None
    for rows in model.constraints:
        form = rows.form.moved(model.place)
        shape = model.curvature.of(form)
        if rows.equality and not shape.affine.all():
            if not (shape.convex.all() or shape.concave.all()):
                return None
            curved.append(form if shape.convex.all() else form.scaled(-1.0))
            constraints.append(Rows(curved[-1]))
        else:
            constraints.append(replace(rows, form=form))
    inner = Decomposition(model.subject_to(constraints))
    graph = inner.model.graph
    kinked = (node for node in graph.nodes if inner.conic[node.outputs].any())
    if inner.conic_rows.any() or any(node.kernel != Norm2() or node.arg.level for node in kinked):
        return None
    depth = np.zeros(graph.size)
    for form in curved:
        form.moved(inner.model.place).linear.add_transposed(depth, np.ones(form.size))
    return None if inner.h.empty else (inner, depth)


def _best_flips(inner: Decomposition, cost: Function, x: Array, settings: Settings) -> Array:
    """Send single variables to the other end of their intervals, while that lowers the cost."""
    h = inner.h
    if inner.equalities or h.coupled.any():
        return x
    ends = np.flatnonzero(((x == h.lower) | (x == h.upper)) & np.isfinite(h.upper - h.lower))
    x, best, unhelpful = x.copy(), cost(x), 0
    for entry in itertools.islice(
        itertools.cycle(ends), int(_MOST_FLIP_WORK / (cost.work + _EVALUATION_OVERHEAD))
    ):
        settings.deadline.check()
        was, x[entry] = x[entry], h.lower[entry] if x[entry] == h.upper[entry] else h.upper[entry]
        if (value := cost(x)) < best:
            best, unhelpful = value, 0
        else:
            x[entry], unhelpful = was, unhelpful + 1
        if unhelpful >= ends.size:
            break
    return x
