"""The options that each solver is given: for accuracy, for the gap and for the time limit."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping
from typing import Any

_ACCURATE: dict[str, dict[str, Any]] = {
    "CLARABEL": {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10, "max_threads": 1},
    "OSQP": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 50_000, "polishing": False},
    "ECOS": {"abstol": 1e-9, "reltol": 1e-9, "feastol": 1e-9},
    "SCS": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 10_000},
    "SCIPY": {"scipy_options": {"method": "highs"}},
}
_ROUGH = {
    "CLARABEL": {
        "tol_gap_abs": 1e-7,
        "tol_gap_rel": 1e-7,
        "tol_feas": 1e-8,
        "iterative_refinement_enable": False,
    }
}
_LEAST_TIME = 1e-3  # seconds
# solver -> its options for a limit in seconds. ECOS and PIQP have none.
_TIME_LIMITS: dict[str, Callable[[float], dict[str, Any]]] = {
    **dict.fromkeys(
        ("CLARABEL", "COSMO", "CUOPT", "HIGHS", "OSQP", "QPALM"), lambda t: {"time_limit": t}
    ),
    **dict.fromkeys(("COPT", "GUROBI"), lambda t: {"TimeLimit": t}),
    **dict.fromkeys(("GLOP", "PDLP"), lambda t: {"time_limit_sec": t}),
    **dict.fromkeys(("PDCS", "SCS"), lambda t: {"time_limit_secs": t}),
    "CBC": lambda t: {"maximumSeconds": t},
    "CPLEX": lambda t: {"cplex_params": {"timelimit": t}},
    "GLPK": lambda t: {"glpk": {"tm_lim": math.ceil(1000 * t)}},
    "KNITRO": lambda t: {"maxtime": t},
    "MOSEK": lambda t: {"mosek_params": {"MSK_DPAR_OPTIMIZER_MAX_TIME": t}},
    "SCIP": lambda t: {"scip_params": {"limits/time": t}},
    "SCIPY": lambda t: {"scipy_options": {"time_limit": t}},
    "XPRESS": lambda t: {"maxtime": -math.ceil(t)},
}
# solver -> its options for a relative gap on a mixed-integer program
_GAPS: dict[str, Callable[[float], dict[str, Any]]] = {
    "GUROBI": lambda gap: {"MIPGap": gap},
    "HIGHS": lambda gap: {"mip_rel_gap": gap, "mip_abs_gap": 0.0},
    "SCIP": lambda gap: {"scip_params": {"limits/gap": gap}},
    "SCIPY": lambda gap: {"scipy_options": {"mip_rel_gap": gap}},
}


def gap_of(solver: str, gap: float) -> dict[str, Any]:
    return _GAPS[solver](gap) if solver in _GAPS else {}


def time_limit_of(solver: str, seconds: float) -> dict[str, Any]:
    limited = solver in _TIME_LIMITS and math.isfinite(seconds)
    return _TIME_LIMITS[solver](max(seconds, _LEAST_TIME)) if limited else {}


def merged(*layers: Mapping[str, Any]) -> dict[str, Any]:
    """Later layers win, also inside nested options. It is a copy, since solvers change theirs."""
    options: dict[str, Any] = {}
    for layer in layers:
        for key, value in layer.items():
            nested = isinstance(value, Mapping) and isinstance(options.get(key, {}), Mapping)
            options[key] = merged(options.get(key, {}), value) if nested else copy.copy(value)
    return options


def options_for(
    solver: str, changes: Mapping[str, Any], seconds: float, rough: bool
) -> dict[str, Any]:
    looser = _ROUGH.get(solver, {}) if rough else {}
    return merged(_ACCURATE.get(solver, {}), looser, time_limit_of(solver, seconds), changes)
