"""Mixed-integer linear programs, scaled and then solved by HiGHS or by the user's solver."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.reductions.solvers.defines import MI_SOLVERS

from dcmodel.settings import Settings
from dcmodel.subproblems.highs import solve_by_highs
from dcmodel.subproblems.mixed_program import MixedAnswer, MixedProgram, ScaledProgram
from dcmodel.subproblems.program import Verdict
from dcmodel.subproblems.solver_options import gap_of, merged, time_limit_of
from dcmodel.subproblems.templates import CVXPY_LOCK

_INTEGRALITY = 1e-8  # a looser one lets a large coefficient leak
_CHECKING_NODES = 100
_VERDICTS = {
    cp.OPTIMAL: Verdict.SOLVED,
    cp.INFEASIBLE: Verdict.INFEASIBLE,
    cp.UNBOUNDED: Verdict.UNBOUNDED,
    cp.settings.INFEASIBLE_OR_UNBOUNDED: Verdict.UNBOUNDED,
}
# A solver says "optimal" at a gap of its own, so only a bound that it reports is believed.
_BOUNDS: dict[str, Callable[[Any], float]] = {
    "GUROBI": lambda stats: stats.ObjBound,
    "SCIP": lambda stats: stats["model"].getDualbound(),
    "SCIPY": lambda stats: stats["mip_dual_bound"],
}


def solve_mixed(
    program: MixedProgram, settings: Settings, gap: float, nodes: int | None = None
) -> MixedAnswer:
    """With a limit on the nodes, it is a quick look for a good point."""
    settings.deadline.check()
    scaled = ScaledProgram(program)
    if scaled.is_empty:
        return MixedAnswer(Verdict.INFEASIBLE, None)
    name = str(settings.solver) if settings.solver in MI_SOLVERS else "HIGHS"
    # A user's gap is relative to the whole value. Otherwise a constant must excuse nothing.
    program = scaled.program if settings.gap else scaled.program._replace(constant=0.0)
    answer = _solved(name, program, settings, gap, nodes)
    if name not in (*_BOUNDS, "HIGHS") and nodes is None and answer.verdict is not None:
        answer = _confirmed(answer, _solved("HIGHS", program, settings, gap, None))
    return scaled.inverted(answer)


def _confirmed(answer: MixedAnswer, check: MixedAnswer) -> MixedAnswer:
    """The claims are those of the check."""
    return check if check.verdict is not None or answer.v is None else check._replace(v=answer.v)


def _solved(
    name: str, program: MixedProgram, settings: Settings, gap: float, nodes: int | None
) -> MixedAnswer:
    options = gap_of(name, gap)
    if name == "HIGHS":
        options |= _quick(nodes) if nodes else {"mip_feasibility_tolerance": _INTEGRALITY}
    own = settings.solver_options if name == settings.solver else {}
    options = merged(options, time_limit_of(name, settings.deadline.remaining), own)
    settings.answers[name] += 1
    if name != "HIGHS":
        return _by(name, program, options)
    answer = solve_by_highs(program, options)
    if answer.verdict is Verdict.INFEASIBLE and nodes is None:
        # Its presolve can say so wrongly, where a bound and a row all but coincide.
        options |= {"presolve": "off", **time_limit_of(name, settings.deadline.remaining)}
        check = solve_by_highs(program, options | _quick(_CHECKING_NODES))
        return answer if check.v is None else check
    return answer


def _quick(nodes: int) -> dict[str, Any]:
    return {"mip_max_nodes": nodes, "mip_allow_restart": False, "mip_pscost_minreliable": 0}


def _by(name: str, program: MixedProgram, options: dict[str, Any]) -> MixedAnswer:
    with CVXPY_LOCK:
        v, problem = _written(program)
        data, chain, inverse = problem.get_problem_data(name, solver_opts=options)
    try:
        solution = chain.invert(chain.solve_via_data(problem, data, solver_opts=options), inverse)
    except cp.SolverError:
        return MixedAnswer(None, None)
    verdict = _VERDICTS.get(solution.status)
    if solution.status not in cp.settings.SOLUTION_PRESENT or not math.isfinite(solution.opt_val):
        return MixedAnswer(verdict, None)
    bound = -math.inf
    if not program.whole.any():
        bound = solution.opt_val if verdict else bound
    elif name in _BOUNDS:
        bound = _BOUNDS[name](solution.attr[cp.settings.EXTRA_STATS])
    return MixedAnswer(verdict, np.ravel(solution.primal_vars[v.id]), bound)


def _written(program: MixedProgram) -> tuple[cp.Variable, cp.Problem]:
    whole = (np.flatnonzero(program.whole),) if program.whole.any() else False
    v = cp.Variable(program.cost.size, bounds=[program.lower, program.upper], integer=whole)
    level, constraints = program.floor == program.ceiling, []
    for rows, relation, sign, ends in (
        (level, cp.Zero, -1.0, program.ceiling),
        (~level & np.isfinite(program.ceiling), cp.NonNeg, -1.0, program.ceiling),
        (~level & np.isfinite(program.floor), cp.NonNeg, 1.0, program.floor),
    ):
        if rows.any():
            constraints.append(relation(sign * (program.matrix[rows] @ v - ends[rows])))
    return v, cp.Problem(cp.Minimize(program.cost @ v), constraints)
