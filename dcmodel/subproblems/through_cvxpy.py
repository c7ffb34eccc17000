"""Solving a conic program with any solver that CVXPY knows."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dcmodel.errors import DCError
from dcmodel.subproblems.program import Answer, Cone, Program, Verdict
from dcmodel.subproblems.templates import CVXPY_LOCK


def _semidefinite(s: Any, cone: Cone) -> list[Any]:
    side = cone.parameter
    columns, rows = np.tril_indices(side)
    weights = np.tile(np.where(rows == columns, 0.5, math.sqrt(0.5)), 2)
    places = np.r_[rows * side + columns, columns * side + rows]
    unpack = sp.csr_array((weights, (places, np.tile(np.arange(cone.size), 2))))
    return [cp.reshape(unpack @ s[i], (side, side), order="C") >> 0 for i in range(cone.copies)]


# kind -> the constraints on a matrix with one row for each copy of the cone
_MEMBERSHIP: dict[str, Callable[[Any, Cone], list[Any]]] = {
    "soc": lambda s, _: [cp.SOC(s[:, 0], s[:, 1:], axis=1)],
    "psd": _semidefinite,
    "exp": lambda s, _: [cp.ExpCone(s[:, 0], s[:, 1], s[:, 2])],
    "power": lambda s, cone: [cp.PowCone3D(s[:, 0], s[:, 1], s[:, 2], cone.parameter)],
    "powers": lambda s, cone: [
        cp.PowConeND(s[i, :-1], s[i, -1], np.array(cone.parameter)) for i in range(cone.copies)
    ],
}
_CONE_NAMES = {
    "soc": "second-order cones",
    "psd": "semidefinite cones",
    "exp": "exponential cones",
    "power": "power cones",
    "powers": "power cones",
}
# These solvers catch Ctrl-C themselves, and only say so in their raw answer.
_INTERRUPTED: dict[str, Callable[[Any], bool]] = {
    "ECOS": lambda raw: raw["info"]["exitFlag"] == -4,
    "OSQP": lambda raw: raw.info.status == "interrupted",
    "SCS": lambda raw: raw["info"]["status_val"] == -5,
}


def _problem(program: Program) -> tuple[Any, Any, list[tuple[Cone, Any, Any]]]:
    """The CVXPY problem, its variable, and each cone with its rows' constraint and slacks."""
    v, rows = cp.Variable(program.q.size), program.A.tocsr()
    blocks, memberships, start = [], [], 0
    for cone in program.cones:
        here, start = slice(start, start + cone.rows), start + cone.rows
        left, right = rows[here] @ v, program.b[here]
        if cone.flat:
            blocks.append((cone, left == right if cone.kind == "zero" else left <= right, None))
        else:
            s = cp.Variable(cone.rows)
            blocks.append((cone, left + s == right, s))
            by_copy = cp.reshape(s, (cone.copies, cone.size), order="C")
            memberships += _MEMBERSHIP[cone.kind](by_copy, cone)
    cost = program.q @ v
    if program.P.nnz:
        cost = cost + cp.quad_form(v, program.P, assume_PSD=True) / 2
    return cp.Problem(cp.Minimize(cost), [block[1] for block in blocks] + memberships), v, blocks


def solve_through_cvxpy(program: Program, name: str, options: Mapping[str, Any]) -> Answer | None:
    """None if the solver finds no solution, and a DCError if it cannot take the problem."""
    with CVXPY_LOCK:
        problem, v, blocks = _problem(program)
        try:
            data, chain, inverse = problem.get_problem_data(name, solver_opts=dict(options))
        except cp.SolverError as error:
            needs = {_CONE_NAMES[cone.kind] for cone in program.cones if not cone.flat}
            needs |= {"a quadratic objective"} if program.P.nnz else set()
            raise DCError(
                f"The solver {name} cannot take this model's subproblems, which have "
                f"{' and '.join(sorted(needs)) or 'linear constraints'}. "
                "Choose another solver, or leave solver=None."
            ) from error
    # `Problem.solve` would warn of an inaccurate answer, which the caller checks for itself.
    try:
        raw = chain.solve_via_data(problem, data, solver_opts=dict(options))
        if name in _INTERRUPTED and _INTERRUPTED[name](raw):
            raise KeyboardInterrupt
        solution = chain.invert(raw, inverse)
    except cp.SolverError as error:
        if isinstance(error.__cause__, TypeError | ValueError):
            raise error.__cause__ from None
        return None
    if solution.status not in cp.settings.SOLUTION_PRESENT or (blocks and not solution.dual_vars):
        return None
    values = np.ravel(solution.primal_vars[v.id])
    slacks, duals, start = program.b - program.A @ values, np.zeros(program.b.size), 0
    for cone, constraint, s in blocks:
        here, start = slice(start, start + cone.rows), start + cone.rows
        duals[here] = np.ravel(solution.dual_vars[constraint.id])
        if cone.kind == "nonneg":
            slacks[here], duals[here] = np.maximum(slacks[here], 0), np.maximum(duals[here], 0)
        else:
            slacks[here] = 0.0 if s is None else np.ravel(solution.primal_vars[s.id])
    return Answer(Verdict.SOLVED, values, slacks, duals)
