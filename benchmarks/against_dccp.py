"""Three models with nonconvex constraints, solved by dcmodel and by dccp over several seeds."""

import contextlib
import time

import cvxpy as cp
import numpy as np

import dcmodel as dc


def circle_packing(seed):
    radii, centres = np.random.default_rng(seed).uniform(0.5, 1.5, 12), cp.Variable((12, 2))
    pairs = [(i, j) for i in range(12) for j in range(i)]
    apart = [cp.norm(centres[i] - centres[j]) >= radii[i] + radii[j] for i, j in pairs]
    return cp.Minimize(cp.max(cp.max(cp.abs(centres), axis=1) + radii)), apart


def path_planning(seed):
    rng, path, length = np.random.default_rng(seed), cp.Variable((41, 2)), cp.Variable()
    centres = np.linspace(2, 8, 4)[:, None] + rng.uniform(-0.7, 0.7, (4, 2))
    rules = [path[0] == 0, path[-1] == 10, cp.norm(path[1:] - path[:-1], axis=1) <= length / 40]
    for centre, radius in zip(centres, rng.uniform(0.7, 1.1, 4), strict=True):
        rules.append(cp.norm(path - np.tile(centre, (41, 1)), axis=1) >= radius)
    return cp.Minimize(length), rules


def boolean_least_squares(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(40)
    A, signs = rng.standard_normal((40, 40)), rng.choice([-1.0, 1.0], 40)
    b = A @ signs + 2 * rng.standard_normal(40)
    return cp.Minimize(cp.norm(A @ x - b)), [cp.square(x) == 1]


def _with_dcmodel(objective, constraints, seed):
    dc.Problem(objective, constraints).solve()


def _with_dccp(objective, constraints, seed):
    import dccp  # noqa: F401  (it registers its solve method)

    cp.Problem(objective, constraints).solve(method="dccp", seed=seed, parallel=False)


def _attempt(build, solve, seed):
    """The time taken, and the objective if the point is feasible."""
    began = time.perf_counter()
    objective, constraints = build(seed)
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
    for build in (circle_packing, path_planning, boolean_least_squares):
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
            f"{build.__name__:22} {ours[0].mean():7.3f} {theirs[0].mean():7.3f} {ratio:6.1f}x "
            f"{feasible[0].sum():4d} {feasible[1].sum():4d} {means[0]:9.4f} {means[1]:9.4f}"
            f"{'' if holds else '  MISSED'}",
            flush=True,
        )
        met &= holds
    return met
