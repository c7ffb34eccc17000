"""Multipliers for a model whose choices were typed as continuous constraints."""

from __future__ import annotations

import numpy as np

from dcmodel.discrete.space import Space
from dcmodel.discrete.trials import Trial
from dcmodel.linalg.arrays import largest
from dcmodel.model.jacobian import Jacobian
from dcmodel.model.model import Multipliers


def spelled_multipliers(space: Space, trial: Trial) -> Multipliers:
    """The other rows keep theirs, and each spelled row bears the gradient that is left along it."""
    model, relaxed = space.original.model, space.relaxed.model
    point, weights, found = model.graph.at(trial.x[: model.n]), model.weights.copy(), []
    stacks = (model.inequalities, relaxed.inequalities), (model.equalities, relaxed.equalities)
    for (stack, own), known in zip(
        stacks, np.split(trial.multipliers, [relaxed.inequalities.size]), strict=True
    ):
        found.append(np.zeros(stack.size))
        found[-1][~np.isin(stack.owner, space.spelled)] = known[own.owner < len(model.constraints)]
        stack.form.linear.add_transposed(weights, found[-1])
    gradient = np.nan_to_num(point.gradient(weights))
    for (stack, _), duals in zip(stacks, found, strict=True):
        rows = np.flatnonzero(np.isin(stack.owner, space.spelled))
        if rows.size:
            normals = Jacobian(point, np.arange(model.n)).of(stack.form.take(rows))
            lengths = np.ravel((normals * normals).sum(axis=1))
            duals[rows] = -(normals @ gradient) / np.where(lengths > 0, lengths, np.inf)
    # An inequality is a limit on nonzeros, whose multiplier is the steepest slope of any entry.
    found[0][np.isin(model.inequalities.owner, space.spelled)] = largest(gradient)
    return Multipliers(found[0], found[1])
