"""A last look at a certified point, against the constraints as the user typed them."""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np

from dcmodel.certificate.certificate import Certificate
from dcmodel.decomposition.parts import Decomposition
from dcmodel.errors import OutOfTime
from dcmodel.linalg.arrays import EPSILON, generic_vector
from dcmodel.model.sides import misses
from dcmodel.model.violation import violations
from dcmodel.settings import Settings
from dcmodel.solving import status
from dcmodel.solving.loop import Ending
from dcmodel.solving.stages import Outcome
from dcmodel.subproblems.proofs import proved_infeasible

# Violations, in tolerances: of a nonconvex row, and of one that may hold rounded data.
_BROKEN, _CONTRADICTED = 10, 100
_ADVICE = (
    "A constraint holds relative to its terms, but not to its constant side, since the point is "
    "far out. Bound the variables."
)


def reviewed(outcome: Outcome, problem: Decomposition, settings: Settings) -> Outcome:
    model, run, tol = problem.model, outcome.run, settings.tol
    is_exact = problem.has_convex_constraints and not run.certificate.infeasibility
    if outcome.status != status.OPTIMAL or is_exact:
        return outcome
    amounts = violations(model, model.graph.at(run.x))
    if not problem.has_convex_constraints:  # the user's own arithmetic rounds in another way
        beside = violations(model, model.graph.at(run.x * (1 + EPSILON * generic_vector(model.n))))
        amounts = np.where(beside < np.inf, np.maximum(amounts, beside), amounts)
    rows, sides, errors = misses(model, amounts, _BROKEN * tol)
    is_a_balance = (sides == 0) & (rows >= model.inequalities.size)  # it has only its terms
    is_suspect = (errors[~is_a_balance] > _CONTRADICTED * tol).any()
    with contextlib.suppress(OutOfTime):
        if is_suspect and proved_infeasible(model, settings):
            run = replace(run, ending=Ending.INFEASIBLE, certificate=Certificate())
            return Outcome(
                run, *status.status_of(problem, run, settings, False), (), outcome.stages
            )
    nonconvex = np.append(problem.nonconvex_rows, ~problem.affine_equalities)[rows]
    if (nonconvex & (sides > 0)).any():
        run = replace(run, ending=Ending.DOUBTED, certificate=replace(run.certificate, kind=None))
        return replace(outcome, run=run, status=status.OPTIMAL_INACCURATE, summary=_ADVICE)
    return outcome
