"""Large sparse models: how time and memory grow when the size grows tenfold."""

import time
import tracemalloc

import cvxpy as cp
from sparse_races import sparse_regression

import dcmodel as dc


def _bytes(*matrices):
    return sum(m.data.nbytes + m.indices.nbytes + m.indptr.nbytes for m in matrices)


def least_squares(n, seed):
    C, d = sparse_regression(n // 5, n, 10, seed)
    x = cp.Variable(n)
    cost = cp.sum_squares(C @ x - d) / 2 + 0.1 * dc.l1_minus_l2(x)
    return dc.Problem(dc.Minimize(cost)), _bytes(C) + d.nbytes


def with_equalities(n, seed):
    (C, d), (A, b) = sparse_regression(n // 5, n, 10, seed), sparse_regression(n // 10, n, 3, seed)
    x = cp.Variable(n)
    cost = cp.sum_squares(C @ x - d) / 2 + 0.1 * dc.l1_minus_l2(x)
    return dc.Problem(dc.Minimize(cost), [A @ x == b]), _bytes(C, A) + d.nbytes + b.nbytes


def _measure(build, n, seed):
    """Memory is traced in a solve of its own, since tracing slows Python down."""
    problem, data = build(n, seed)
    problem.solve()
    again = build(n, seed)[0]
    tracemalloc.start()
    again.solve()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    result = problem.result
    seconds = result.timings["total"]
    print(
        f"{build.__name__:16} {n:9,} {result.status:>8} {seconds:8.2f} {result.iterations:10d} "
        f"{seconds / result.iterations:9.4f} {peak / 2**20:8.1f} {peak / data:11.2f}",
        flush=True,
    )
    return result.status == cp.OPTIMAL and peak <= 3 * data


def _analysis_time(terms):
    x = cp.Variable(terms // 2)
    cost = cp.sum([cp.square(x[i] - 2) - cp.abs(x[i]) for i in range(x.size)])
    began = time.perf_counter()
    dc.Problem(dc.Minimize(cost)).analyze()
    return time.perf_counter() - began


def main(seed):
    print(
        f"\n{'':16} {'variables':>9} {'status':>8} {'seconds':>8} {'iterations':>10} "
        f"{'s / iter':>9} {'peak MiB':>8} {'peak / data':>11}"
    )
    sizes = ((least_squares, 1_000_000), (with_equalities, 100_000))
    met = [_measure(build, size, seed) for build, n in sizes for size in (n // 10, n)]
    for terms in (1000, 10_000):
        print(f"analysis of {terms:,} terms: {_analysis_time(terms):.3f} s")
    return all(met)
