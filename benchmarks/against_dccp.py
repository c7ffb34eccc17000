"""The three nonconvex examples, solved by dcmodel and by dccp over several seeds."""

import contextlib
import runpy
import time
from pathlib import Path

import cvxpy as cp
import numpy as np

import dcmodel as dc

EXAMPLES = Path(__file__).parent.parent / "examples"
MODELS = ("circle_packing", "path_planning", "boolean_least_squares")


def _with_dcmodel(objective, constraints, seed):
    dc.Problem(objective, constraints).solve()


def _with_dccp(objective, constraints, seed):
    import dccp  # noqa: F401  (it registers its solve method)

    cp.Problem(objective, constraints).solve(method="dccp", seed=seed, parallel=False)


def _attempt(build, solve, seed):
    """The time taken, and the objective if the point is feasible."""
    began = time.perf_counter()
    objective, constraints, _ = build(seed)
    with contextlib.suppress(cp.SolverError):  # the point left behind is judged like any other
        solve(objective, constraints, seed)
    seconds = time.perf_counter() - began
    if objective.value is None or max(np.max(c.violation()) for c in constraints) > 1e-4:
        return seconds, np.nan
    return seconds, objective.value


def main(first_seed, seeds=10):
    print(f"\n{seeds} seeds; each pair of columns is dcmodel, then dccp")
    print(f"{'':22} {'seconds':>15} {'ratio':>7} {'feasible':>9} {'mean objective':>19}")
    met = True
    for name in MODELS:
        build = runpy.run_path(str(EXAMPLES / f"{name}.py"))["build"]
        ours, theirs = (
            np.array([_attempt(build, solve, first_seed + seed) for seed in range(seeds)]).T
            for solve in (_with_dcmodel, _with_dccp)
        )
        feasible = np.isfinite(ours[1]), np.isfinite(theirs[1])
        both = feasible[0] & feasible[1]
        ratio, means = (
            theirs[0].sum() / ours[0].sum(),
            (ours[1][both].mean(), theirs[1][both].mean()),
        )
        holds = ratio >= 3 and feasible[0].sum() >= feasible[1].sum()
        holds &= not means[0] > means[1] * (1 + 1e-4)
        print(
            f"{name:22} {ours[0].mean():7.3f} {theirs[0].mean():7.3f} {ratio:6.1f}x "
            f"{feasible[0].sum():4d} {feasible[1].sum():4d} {means[0]:9.4f} {means[1]:9.4f}"
            f"{'' if holds else '  MISSED'}",
            flush=True,
        )
        met &= holds
    return met
