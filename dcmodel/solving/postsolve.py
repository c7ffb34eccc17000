"""From a run on a scaled model to one on the user's, claiming only what holds there too."""

from __future__ import annotations

from dataclasses import replace

from dcmodel.certificate.certificate import Certificate
from dcmodel.certificate.feasibility import Sides, against_sides, violation_at
from dcmodel.decomposition.parts import Decomposition
from dcmodel.errors import OutOfTime
from dcmodel.presolve.scaling import Scaling
from dcmodel.settings import Iterate, Settings
from dcmodel.solving.loop import PROOFS, Ending, Run

_BEYOND_THE_DATA = 1e15  # times their natural size; there they are lost in a sum's rounding
_ENDINGS = {Sides.MISSED: Ending.FAR_OUT, Sides.INFEASIBLE: Ending.INFEASIBLE}


def unscaled(scaling: Scaling, iterate: Iterate) -> Iterate:
    if scaling.is_identity:
        return iterate
    return replace(iterate, x=scaling.point(iterate.x), concave_slope=None)


def postsolve(scaling: Scaling, run: Run, tol: float) -> Run:
    if scaling.is_identity:
        return run
    iterate, ending, certificate = unscaled(scaling, run.iterate), run.ending, run.certificate
    violation = violation_at(original := scaling.original, iterate.x)
    if scaling.contradictory and certificate.infeasibility <= tol < violation:
        ending, certificate = Ending.INFEASIBLE, Certificate()
    elif (ending in PROOFS and scaling.axes is not None) or (
        ending is Ending.UNBOUNDED and scaling.caps
    ):
        ending = Ending.STALLED  # a proof must hold in the user's own data
    elif run.certified and (violation > tol or not scaling.keeps_the_value(run.x, tol)):
        ending = Ending.DOUBTED
    elif run.certified and original.size_of(iterate.x) > _BEYOND_THE_DATA * original.length:
        ending = Ending.DOUBTED  # only new variables make such a point look ordinary
    return replace(
        run,
        ending=ending,
        iterate=iterate,
        objective=original.model.value(iterate.x),
        certificate=replace(certificate, infeasibility=max(certificate.infeasibility, violation)),
        multipliers=run.multipliers and scaling.multipliers(run.multipliers),
    )


def checked_as_typed(problem: Decomposition, run: Run, settings: Settings) -> Run:
    """A certified point must also meet each constraint relative to its constant side."""
    if not run.certified or (problem.has_convex_constraints and not run.certificate.infeasibility):
        return run
    try:
        return replace(
            run, ending=_ENDINGS.get(against_sides(problem, run.x, settings), run.ending)
        )
    except OutOfTime:
        return replace(run, ending=Ending.TIME)
