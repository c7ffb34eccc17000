"""The status and message that a run has earned."""

from __future__ import annotations

import math
from collections.abc import Callable

from dcmodel.decomposition.parts import Decomposition
from dcmodel.errors import OutOfTime, StepFailed
from dcmodel.model.model import Model
from dcmodel.settings import Settings
from dcmodel.solving.loop import STOPPED_BY_USER, Ending, Run
from dcmodel.subproblems.feasibility import proved_infeasible, proved_unbounded

OPTIMAL, OPTIMAL_INACCURATE = "optimal", "optimal_inaccurate"
INFEASIBLE, INFEASIBLE_INACCURATE = "infeasible", "infeasible_inaccurate"
UNBOUNDED, UNBOUNDED_INACCURATE = "unbounded", "unbounded_inaccurate"
USER_LIMIT, SOLVER_ERROR = "user_limit", "solver_error"
UNBOUNDED_STATUSES = (UNBOUNDED, UNBOUNDED_INACCURATE)
# The value, as minimised, of each status that has no optimum to report.
NO_OPTIMUM = {
    INFEASIBLE: math.inf,
    INFEASIBLE_INACCURATE: math.inf,
    UNBOUNDED: -math.inf,
    UNBOUNDED_INACCURATE: -math.inf,
}

_MEANINGS = {
    "global": "The point is a global optimum.",
    "d-stationary": "No direction improves the objective to first order; more starts look further.",
    "critical": "The point is critical, but may not be a local optimum; more starts look further.",
}
_ROUNDING = 1e-9  # a relative violation that is no sign of infeasibility
_STOPS = (Ending.TIME, *STOPPED_BY_USER)


def status_of(
    problem: Decomposition, run: Run, settings: Settings, at_max_iter: bool
) -> tuple[str, str]:
    ending, certificate = run.ending, run.certificate
    what = ending.value + (f": {run.cause.value}." if run.cause else ".")
    if ending is Ending.CERTIFIED:
        return OPTIMAL, f"{what} {_MEANINGS[certificate.kind or 'critical']}"
    if ending in _STOPS or (ending is Ending.ITERATIONS and at_max_iter):
        return USER_LIMIT, f"{what} Solve again to go on from the point reached."
    feasible = certificate.infeasibility <= max(settings.tol, _ROUNDING)
    if ending is Ending.INFEASIBLE or (
        not feasible and _proves(proved_infeasible, problem, settings)
    ):
        return INFEASIBLE, f"{Ending.INFEASIBLE.value}."
    if ending is Ending.DIVERGED or run.drifted:
        advice = "Check the signs of the terms, or add bounds."
        if problem.is_convex and _proves(proved_unbounded, problem, settings):
            return UNBOUNDED, f"The objective is unbounded. {advice}"
        return UNBOUNDED_INACCURATE, (
            f"The objective kept improving as the point ran away or neared a pole. {advice}"
        )
    if ending is Ending.LEVELLED:
        return OPTIMAL_INACCURATE, f"{what} No point may attain its limit: add bounds or a penalty."
    if ending is Ending.ITERATIONS:
        return USER_LIMIT, f"{what} Raise max_iter, or solve again to go on from the point reached."
    # A step that could not be computed says nothing about the constraints.
    if not feasible and not problem.has_convex_constraints and ending is not Ending.FAILED:
        return INFEASIBLE_INACCURATE, (
            "No feasible point was found near this start, which does not prove that there is "
            "none. Try another start, or starts=N."
        )
    if run.iterate.smoothed and run.iterate.residual <= settings.tol:
        return OPTIMAL_INACCURATE, (
            "The method solved its smoothed model, which leaves the point near a critical one. "
            "Smooth less, or use accelerate=True."
        )
    near = math.sqrt(settings.tol)
    if certificate.stationarity <= near and feasible:
        return OPTIMAL_INACCURATE, f"{what} The certificate nearly passed; a larger tol would do."
    return SOLVER_ERROR, (
        f"{what} The point reached is not certified. Try another start or algorithm, or bound "
        "the variables."
    )


def _proves(
    proof: Callable[[Model, Settings], bool], problem: Decomposition, settings: Settings
) -> bool:
    try:
        return proof(problem.model, settings)
    except (StepFailed, OutOfTime):
        return False
