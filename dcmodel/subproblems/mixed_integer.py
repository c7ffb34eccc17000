"""Mixed-integer linear programs, solved through CVXPY."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.reductions.solvers.defines import MI_SOLVERS

from dcmodel.linalg.arrays import Array, Sparse
from dcmodel.settings import Settings
from dcmodel.subproblems.program import Verdict
from dcmodel.subproblems.solver_options import merged, time_limit_of
from dcmodel.subproblems.templates import CVXPY_LOCK

_INTEGRALITY = 1e-8  # a looser one lets a large coefficient leak
_VERDICTS = {
    cp.OPTIMAL: Verdict.SOLVED,
    cp.INFEASIBLE: Verdict.INFEASIBLE,
    cp.UNBOUNDED: Verdict.UNBOUNDED,
    cp.settings.INFEASIBLE_OR_UNBOUNDED: Verdict.UNBOUNDED,
}


class MixedProgram(NamedTuple):
    """Minimise cost @ v, with matrix @ v + offset at most zero, or zero where `level`."""

    cost: Array
    matrix: Sparse
    offset: Array
    level: Array
    lower: Array
    upper: Array
    whole: Array


class MixedAnswer(NamedTuple):
    """`verdict` is None if a limit was reached. UNBOUNDED may also mean infeasible."""

    verdict: Verdict | None
    v: Array | None
    bound: float = -math.inf


def solve_mixed(
    program: MixedProgram, settings: Settings, gap: float, nodes: int | None = None
) -> MixedAnswer:
    """With a limit on the nodes, it is a quick look for a good point."""
    name = str(settings.solver) if settings.solver in MI_SOLVERS else "HIGHS"
    options: dict[str, Any] = {}
    if name == "HIGHS":
        options = {"mip_rel_gap": gap, "mip_abs_gap": 0.0}
        options |= _quick(nodes) if nodes else {"mip_feasibility_tolerance": _INTEGRALITY}
    own = settings.solver_options if name == settings.solver else {}
    options = merged(options, time_limit_of(name, settings.deadline.remaining), own)
    settings.deadline.check()
    if (program.lower > program.upper).any():
        return MixedAnswer(Verdict.INFEASIBLE, None)
    with CVXPY_LOCK:
        v, problem = _written(program)
        data, chain, inverse = problem.get_problem_data(name, solver_opts=options)
    try:
        solution = chain.invert(chain.solve_via_data(problem, data, solver_opts=options), inverse)
    except cp.SolverError:
        return MixedAnswer(None, None)
    settings.answers[name] += 1
    verdict, stats = _VERDICTS.get(solution.status), solution.attr.get(cp.settings.EXTRA_STATS)
    if solution.status not in cp.settings.SOLUTION_PRESENT:
        return MixedAnswer(verdict, None)
    bound = solution.opt_val if verdict else -math.inf
    if name == "HIGHS" and program.whole.any():
        bound = stats.mip_dual_bound
    found = np.ravel(solution.primal_vars[v.id]) if math.isfinite(solution.opt_val) else None
    return MixedAnswer(verdict, found, bound)


def _quick(nodes: int) -> dict[str, Any]:
    return {"mip_max_nodes": nodes, "mip_allow_restart": False, "mip_pscost_minreliable": 0}


def _written(program: MixedProgram) -> tuple[cp.Variable, cp.Problem]:
    whole = (np.flatnonzero(program.whole),) if program.whole.any() else False
    v = cp.Variable(program.cost.size, bounds=[program.lower, program.upper], integer=whole)
    constraints = []
    for rows, relation in ((program.level, cp.Zero), (~program.level, cp.NonNeg)):
        if rows.any():
            constraints.append(relation(-program.matrix[rows] @ v - program.offset[rows]))
    return v, cp.Problem(cp.Minimize(program.cost @ v), constraints)
