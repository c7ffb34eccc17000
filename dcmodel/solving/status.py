"""The status and message that a run has earned."""

from __future__ import annotations

import contextlib
import math

from dcmodel.decomposition.parts import Decomposition
from dcmodel.errors import OutOfTime
from dcmodel.linalg.tolerances import DATA_ERROR
from dcmodel.model import recession
from dcmodel.model.propagation import has_a_floor
from dcmodel.settings import Settings
from dcmodel.solving.loop import STOPS, Ending, Run
from dcmodel.subproblems.proofs import proved_infeasible, ray_error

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


def status_of(
    problem: Decomposition, run: Run, settings: Settings, at_max_iter: bool
) -> tuple[str, str]:
    ending, certificate = run.ending, run.certificate
    what = ending.value + (f": {run.cause.value}." if run.cause else ".")
    if ending is Ending.CERTIFIED:
        return OPTIMAL, f"{what} {_MEANINGS[certificate.kind or 'critical']}"
    if ending in STOPS or (ending is Ending.ITERATIONS and at_max_iter):
        return USER_LIMIT, f"{what} Solve again to go on from the point reached."
    feasible = certificate.infeasibility <= max(settings.tol, DATA_ERROR)
    if ending is Ending.INFEASIBLE or (not feasible and _is_infeasible(problem, settings)):
        return INFEASIBLE, f"{Ending.INFEASIBLE.value}."
    ran_away = ending in (Ending.UNBOUNDED, Ending.DIVERGED) or run.drifted
    if ran_away and (verdict := _unboundedness(problem, ending, settings)):
        return verdict
    if ending is Ending.DOUBTED:
        return OPTIMAL_INACCURATE, f"{what} Centre and scale the data, or bound the variables."
    if ending is Ending.FAR_OUT:
        return OPTIMAL_INACCURATE, f"{what} Bound the variables."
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


def _is_infeasible(problem: Decomposition, settings: Settings) -> bool:
    try:
        return proved_infeasible(problem.model, settings)
    except OutOfTime:
        return False


def _unboundedness(
    problem: Decomposition, ending: Ending, settings: Settings
) -> tuple[str, str] | None:
    """None if the objective cannot fall without limit, so that the run has merely gone far."""
    model, advice = problem.model, "Check the signs of the terms, or add bounds."
    error = 0.0 if ending is Ending.UNBOUNDED else math.inf
    if error and problem.is_convex:
        with contextlib.suppress(OutOfTime):
            error = ray_error(model, settings)
    if error <= recession.ROUNDING:
        return UNBOUNDED, f"{Ending.UNBOUNDED.value}. {advice}"
    # A linear or quadratic program that is unbounded is so along a ray.
    needs_a_ray = problem.is_convex and all(
        node.kernel.polyhedral or (node.kernel.quadratic and model.weights[node.outputs].all())
        for node in model.graph.nodes
    )
    if (needs_a_ray and math.isinf(error)) or has_a_floor(model):
        return None
    return UNBOUNDED_INACCURATE, (
        f"The objective kept improving as the point ran away or neared a pole. {advice}"
    )
