"""A last look at a certified point, against the constraints as the user typed them.

A row's violation is relative to its terms. Far from zero that excuses too much, since the row has
lost its constant side: (x - 1e9) == 1 has become x == 1e9 + 1.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dcmodel.certificate.certificate import Certificate
from dcmodel.decomposition.parts import Decomposition
from dcmodel.errors import OutOfTime
from dcmodel.linalg.arrays import EPSILON, generic_vector
from dcmodel.model.violation import violations
from dcmodel.settings import Settings
from dcmodel.solving import status
from dcmodel.solving.loop import Ending
from dcmodel.solving.stages import Outcome
from dcmodel.subproblems.proofs import proved_infeasible

# Violations, in tolerances: of a nonconvex row, and of one that may hold rounded data.
_BROKEN, _CONTRADICTED = 10, 100
_MOST_REVIEWED = 20
_ADVICE = (
    "A constraint holds relative to its terms, but not to its constant side, since the point is "
    "far out. Bound the variables."
)


def reviewed(
    outcome: Outcome, problem: Decomposition, settings: Settings, side_of: Callable[[int], float]
) -> Outcome:
    """`side_of` gives the size of a constraint's constant side, by its index."""
    model, run, tol = problem.model, outcome.run, settings.tol
    is_exact = problem.has_convex_constraints and not run.certificate.infeasibility
    if outcome.status != status.OPTIMAL or is_exact:
        return outcome
    amounts = violations(model, model.graph.at(run.x))
    if not problem.has_convex_constraints:  # the user's own arithmetic rounds in another way
        beside = violations(model, model.graph.at(run.x * (1 + EPSILON * generic_vector(model.n))))
        amounts = np.where(beside < np.inf, np.maximum(amounts, beside), amounts)
    suspects = np.flatnonzero(amounts > _BROKEN * tol)
    if not suspects.size:
        return outcome
    rows = suspects[np.argsort(-amounts[suspects])[:_MOST_REVIEWED]]
    owners = np.append(model.inequalities.owner, model.equalities.owner)[rows]
    sides = np.array([side_of(index) for index in owners.tolist()])
    errors = amounts[rows] / np.maximum(sides, 1.0)
    is_a_balance = (sides == 0) & (rows >= model.inequalities.size)  # it has only its terms
    with contextlib.suppress(OutOfTime):
        if (errors[~is_a_balance] > _CONTRADICTED * tol).any() and proved_infeasible(
            model, settings
        ):
            run = replace(run, ending=Ending.INFEASIBLE, certificate=Certificate())
            return Outcome(
                run, *status.status_of(problem, run, settings, False), (), outcome.stages
            )
    nonconvex = np.append(problem.nonconvex_rows, ~problem.affine_equalities)[rows]
    if (errors[nonconvex & (sides > 0)] > _BROKEN * tol).any():
        run = replace(run, ending=Ending.DOUBTED, certificate=replace(run.certificate, kind=None))
        return replace(outcome, run=run, status=status.OPTIMAL_INACCURATE, summary=_ADVICE)
    return outcome
