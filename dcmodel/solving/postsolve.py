"""From a run on a scaled model to one on the user's, claiming only what holds there too."""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np

from dcmodel.certificate.certificate import Certificate, violation_at
from dcmodel.decomposition.parts import Decomposition
from dcmodel.errors import OutOfTime
from dcmodel.linalg.arrays import EPSILON, generic_vector
from dcmodel.model.sides import misses
from dcmodel.model.violation import violations
from dcmodel.presolve.scaling import Scaling
from dcmodel.settings import Iterate, Settings
from dcmodel.solving.loop import PROOFS, Ending, Run
from dcmodel.subproblems.proofs import proved_infeasible

# Violations, in tolerances: of a nonconvex row, and of one that may hold rounded data.
_BROKEN, _CONTRADICTED = 10, 100


def unscaled(scaling: Scaling, iterate: Iterate) -> Iterate:
    if scaling.is_identity:
        return iterate
    return replace(iterate, x=scaling.point(iterate.x), concave_slope=None)


def postsolve(scaling: Scaling, run: Run, tol: float) -> Run:
    if scaling.is_identity:
        return run
    iterate, ending, certificate = unscaled(scaling, run.iterate), run.ending, run.certificate
    violation = violation_at(scaling.original, iterate)
    if scaling.reconciled and certificate.infeasibility <= tol < violation:
        ending, certificate = Ending.INFEASIBLE, Certificate()
    elif (ending in PROOFS and scaling.axes is not None) or (
        ending is Ending.UNBOUNDED and scaling.caps
    ):
        ending = Ending.STALLED  # a proof must hold in the user's own data
    elif run.certified and (violation > tol or not scaling.keeps_the_value(run.x, tol)):
        ending = Ending.DOUBTED
    return replace(
        run,
        ending=ending,
        iterate=iterate,
        objective=scaling.original.model.value(iterate.x),
        certificate=replace(certificate, infeasibility=max(certificate.infeasibility, violation)),
        multipliers=run.multipliers and scaling.multipliers(run.multipliers),
    )


def checked_as_typed(problem: Decomposition, run: Run, settings: Settings) -> Run:
    """A certified point must also meet each constraint relative to its constant side."""
    model, tol = problem.model, settings.tol
    if not run.certified or (problem.has_convex_constraints and not run.certificate.infeasibility):
        return run
    amounts = violations(model, model.graph.at(run.x))
    if not problem.has_convex_constraints:  # the user's own arithmetic rounds in another way
        beside = violations(model, model.graph.at(run.x * (1 + EPSILON * generic_vector(model.n))))
        amounts = np.where(beside < np.inf, np.maximum(amounts, beside), amounts)
    rows, sides, errors = misses(model, amounts, _BROKEN * tol)
    is_a_balance = (sides == 0) & (rows >= model.inequalities.size)  # it has only its terms
    is_suspect = (errors[~is_a_balance] > _CONTRADICTED * tol).any()
    with contextlib.suppress(OutOfTime):
        if is_suspect and proved_infeasible(model, settings):
            return replace(run, ending=Ending.INFEASIBLE, certificate=Certificate())
    nonconvex = np.append(problem.nonconvex_rows, ~problem.affine_equalities)[rows]
    return replace(run, ending=Ending.FAR_OUT) if (nonconvex & (sides > 0)).any() else run
