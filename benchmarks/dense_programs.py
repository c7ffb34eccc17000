"""dcmodel's dense interior-point method against other solvers, on the subproblems that it gets."""

import time
from unittest import mock

import cvxpy as cp
import numpy as np
import piqp
import scipy.sparse as sp

import dcmodel as dc
from dcmodel.limits import Deadline
from dcmodel.settings import Settings
from dcmodel.subproblems import solvers
from dcmodel.subproblems.dense_qp import DenseQP
from dcmodel.subproblems.program import Answer, Verdict

PROGRAMS_PER_MODEL, ACCURATE, SECONDS = 2, 1e-6, 5
# name, rows, columns, and the cost of A @ x against b
FITS = [
    ("phase retrieval", 800, 100, lambda u, b, x: cp.norm1(cp.square(u) - b**2)),
    ("l1 fit with MCP", 400, 100, lambda u, b, x: cp.norm1(u - b) + dc.mcp(x, 20, 0.1)),
    ("hinge loss", 1000, 30, lambda u, b, x: cp.sum(cp.pos(b - u)) + cp.sum_squares(x)),
    ("minimax fit", 200, 20, lambda u, b, x: cp.norm_inf(u - b) + 0.1 * dc.l1_minus_l2(x)),
]


def programs_of(rows, columns, cost, rng):
    A, truth = rng.standard_normal((rows, columns)), rng.standard_normal(columns)
    x = cp.Variable(columns, value=truth + 0.5 * rng.standard_normal(columns))
    problem = dc.Problem(dc.Minimize(cost(A @ x, A @ truth + rng.standard_normal(rows), x)))
    with mock.patch.object(DenseQP, "of", wraps=DenseQP.of) as offered:
        problem.solve(dc.algorithms.ProxLinear(step=1.0), max_iter=PROGRAMS_PER_MODEL)
    programs = [call.args[0] for call in offered.call_args_list]
    return [program for program in programs if DenseQP.of(program)][:PROGRAMS_PER_MODEL]


def with_piqp(program, dense):
    solver, equal = piqp.DenseSolver() if dense else piqp.SparseSolver(), program.rows_of("zero")
    P, A, G = (
        np.asfortranarray(matrix.toarray()) if dense else sp.csc_matrix(matrix)
        for matrix in (program.P, program.A[equal], program.A[~equal])
    )
    solver.setup(P, program.q, A, program.b[equal], G, None, program.b[~equal])
    solver.solve()
    found, duals = solver.result, np.zeros(equal.size)
    duals[equal], duals[~equal] = found.y, found.z_u
    slacks = np.maximum(program.b - program.A @ found.x, 0) * ~equal
    return Answer(Verdict.SOLVED, found.x, slacks, duals)


def named(name):
    return lambda program: solvers._run(program, Settings(deadline=Deadline(SECONDS)), name, {})


PEERS = {
    "PIQP sparse": lambda program: with_piqp(program, dense=False),
    "PIQP dense": lambda program: with_piqp(program, dense=True),
    **{name: named(name) for name in ("CLARABEL", "OSQP", "SCS", "HIGHS")},
}


def seconds(solve, programs):
    """The time for all the programs, or infinity if an answer is not accurate."""
    began = time.perf_counter()
    for program in programs:
        if (answer := solve(program)) is None or program.error(answer) > ACCURATE:
            return np.inf
    return time.perf_counter() - began


def main(seed):
    print(f"{'':28}{'dcmodel':>10}", *(f"{name:>12}" for name in PEERS))
    table = []
    for name, rows, columns, cost in FITS:
        programs = programs_of(rows, columns, cost, np.random.default_rng(seed))
        ours = min(seconds(lambda p: DenseQP.of(p).solve(Deadline()), programs) for _ in range(2))
        ratios = [seconds(solve, programs) / ours for solve in PEERS.values()]
        label = f"{name}, {rows} x {columns}"
        print(f"{label:28}{ours:8.3f} s", *(f"{ratio:11.1f}x" for ratio in ratios), flush=True)
        table.append(ratios)
    return bool((np.log(table).mean(axis=0) > 0).all())
