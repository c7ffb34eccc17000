"""How often dcmodel reaches a known global optimum, from one start and from many.

    python benchmarks/minima.py [BOXQP_FOLDER]

The folder holds BoxQP instances (NAME.in: n, then c, then Q by rows; maximise x'Qx/2 + c'x over
the unit box) and optima.txt, with a name and its proven optimum on each line. The academic
problems are numbered as in Joki, Bagirov, Karmitsa and Makela, "A proximal bundle method for
nonsmooth DC optimization utilizing nonconvex cutting planes".
"""

import argparse
import itertools
import time
from functools import partial
from pathlib import Path

import cvxpy as cp
import numpy as np
from sklearn.datasets import load_diabetes

import dcmodel as dc


def at(start):
    return cp.Variable(len(start), value=np.array(start, dtype=float))


def minimise(cost, optimum, constraints=()):
    return dc.Problem(dc.Minimize(cost), constraints), optimum


def academic_1():
    a, b = x = at([2, 2])
    p = a**2 - 2 * a + b**2 - 4 * b + 4
    q = 2 * a**2 - 5 * a + b**2 - 2 * b + 4
    r = a**2 + 2 * b**2 - 4 * b + 1
    peak = cp.maximum(a**4 + b**2, cp.sum_squares(x - 2), 2 * cp.exp(b - a))
    return minimise(peak + p + q + r - cp.maximum(p + q, q + r, p + r), 2)


def academic_2():
    a, b = at([-1.2, 1])
    gap = cp.abs(a) - b
    return minimise(cp.abs(a - 1) + 200 * cp.pos(gap) - 100 * gap, 0)


def academic_3():
    a, b, c, d = x = at([1, 3, 3, 1])
    first, second = cp.abs(a) - b, cp.abs(c) - d
    convex = np.array([1, 10.1, 1, 10.1]) @ cp.abs(x - 1) + 4.95 * cp.abs(b + d - 2)
    convex += 200 * cp.pos(first) + 180 * cp.pos(second)
    return minimise(convex - 100 * first - 90 * second - 4.95 * cp.abs(b - d), 0)


def academic_4():
    x = at([i if i <= 50 else -i for i in range(1, 101)])
    return minimise(100 * cp.norm_inf(x) - cp.norm1(x), 0)


def academic_5(n=10):
    x = at(np.eye(n)[0] / n)
    misfits = np.vander(0.05 * np.arange(1, 21), n, increasing=True) @ (x - 1 / n)
    return minimise(20 * cp.norm_inf(misfits) - cp.norm1(misfits), 0)


def academic_6():
    x = at([10, 1])
    return minimise(x[1] + 0.1 * cp.sum_squares(x) + 10 * cp.neg(x[1]) - cp.norm1(x), -2.5)


def academic_7():
    a, b = x = at([-2, 1])
    gap, squares = cp.abs(a) - b, cp.sum_squares(x)
    peak = cp.maximum(
        squares + cp.abs(b),
        a + squares + cp.abs(b) - 0.5,
        cp.abs(a - b) + cp.abs(b) - 1,
        a + squares,
    )
    convex = cp.abs(a - 1) + 200 * cp.pos(gap) + 10 * peak
    return minimise(convex - 100 * gap - 10 * (squares + cp.abs(b)), 0.5)


def academic_8():
    a, b, c = x = at([0.5, 0.5, 0.5])
    convex = 9 - np.array([8, 6, 4]) @ x + 2 * cp.norm1(x) + np.array([4, 2, 2]) @ cp.square(x)
    convex += 10 * cp.maximum(0, a + b + 2 * c - 3, cp.max(-x))
    return minimise(convex - cp.norm1(a - x[1:]), 3.5)


def academic_9():
    """Two centres for five points. The optimum is the best of the partitions."""
    x, points = at([4, 2, 4, 2]), np.array([[2, 0], [2, 1], [3, 0], [0, 2], [1, 2]])
    pairs = [(cp.sum_squares(x[:2] - point), cp.sum_squares(x[2:] - point)) for point in points]
    masks = map(np.array, list(itertools.product([False, True], repeat=5))[1:-1])
    best = min(sum(m.sum() * points[m].var(axis=0).sum() for m in (k, ~k)) for k in masks)
    return minimise(
        sum(first + second - cp.maximum(first, second) for first, second in pairs), best
    )


def academic_10():
    x = at(0.1 * np.arange(1, 7))
    return minimise(cp.sum_squares(x) - cp.norm1(cp.diff(x)), -4.5)


def critical_origin():
    x = at(np.zeros(40))
    return minimise(cp.sum_squares(x) - cp.norm1(x), -10)


def saddle():
    a, b = at([0, 0])
    return minimise(a**2 + b**4 - 2 * b**2, -1)


def diabetes_five_features():
    X, y = load_diabetes(return_X_y=True)
    y = (y - y.mean()) / np.linalg.norm(y - y.mean())
    best = min(np.linalg.lstsq(X[:, s], y)[1][0] for s in itertools.combinations(range(10), 5))
    w = cp.Variable(10)
    return minimise(cp.sum_squares(X @ w - y) + dc.trimmed_l1(w, 5), best)


def three_assets():
    rng = np.random.default_rng(1)
    S = np.cov((rng.standard_normal((60, 10)) + 0.5 * rng.standard_normal((60, 1))).T)
    subsets = itertools.combinations(range(10), 3)
    weights = (np.linalg.solve(S[np.ix_(s, s)], np.ones(3)) for s in subsets)
    best = min(1 / v.sum() for v in weights if (v > 0).all())
    w = cp.Variable(10, nonneg=True)
    return minimise(cp.quad_form(w, S) + 5 * (1 - cp.sum_largest(w, 3)), best, [cp.sum(w) == 1])


SMALL = (
    *(academic_1, academic_2, academic_3, academic_4, academic_5),
    *(academic_6, academic_7, academic_8, academic_9, academic_10),
    *(critical_origin, saddle, diabetes_five_features, three_assets),
)


def boxqp(path, optimum):
    numbers = np.array(path.read_text().split(), dtype=float)
    n = int(numbers[0])
    c, Q = numbers[1 : n + 1], numbers[n + 1 :].reshape(n, n)
    x = cp.Variable(n, bounds=[0, 1])
    return dc.Problem(dc.Maximize(cp.quad_form(x, Q) / 2 + c @ x)), optimum


def report(title, builders, starts, seed):
    missed, seconds = [], 0.0
    for name, build in builders.items():
        problem, optimum = build()
        began = time.perf_counter()
        value = problem.solve(starts=starts, seed=seed)
        seconds += time.perf_counter() - began
        if problem.status != "optimal" or abs(value - optimum) > 1e-4 * max(1, abs(optimum)):
            missed.append(name)
    reached = f"{len(builders) - len(missed)} of {len(builders)}"
    print(f"{title:8}{starts:7d}  {reached:>9}  {seconds:7.2f}  {', '.join(missed)}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("boxqp", nargs="?", type=Path, help="the folder of BoxQP instances")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    suites = [("small", {build.__name__: build for build in SMALL}, 20)]
    if folder := arguments.boxqp:
        rows = map(str.split, (folder / "optima.txt").read_text().splitlines())
        instances = {r[0]: partial(boxqp, folder / f"{r[0]}.in", float(r[1])) for r in rows if r}
        suites.append(("BoxQP", instances, 50))
    print("models   starts    reached  seconds  missed")
    for title, builders, many in suites:
        for starts in (1, many):
            report(title, builders, starts, arguments.seed)


if __name__ == "__main__":
    main()
