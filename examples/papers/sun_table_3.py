"""Table 3 of Sun and Sun: the composite ALM and gradient descent, in an l1 ball with A x = b."""

import math

import cvxpy as cp
import numpy as np
from instances import AS_PUBLISHED, equalities_through_ball, origin, parser, sparse_regression

import dcmodel as dc
from dcmodel.algorithms import GD, CompositeALM

RADIUS = 2.0
# size: the iterations, and the objectives of GD and the ALM, over five instances
PAPER = {
    1: (98, 3.9225, 3.9218),
    2: (118, 11.2711, 11.2706),
    3: (111, 12.9740, 12.9737),
    4: (101, 17.9248, 17.9246),
    5: (101, 23.0720, 23.0718),
}


def compare(rng, m, n, s, rho):
    """The ALM runs until it is feasible and steady, and GD for as many iterations."""
    C, d, lipschitz = sparse_regression(rng, m, n, s)
    A, b = equalities_through_ball(rng, m, n, RADIUS)
    x, previous = origin(n), math.inf
    cost = cp.sum_squares(C @ x - d) / 2 - cp.norm2(x)
    problem = dc.Problem(dc.Minimize(cost), [cp.norm1(x) <= RADIUS, A @ x == b])

    def settled(state):
        nonlocal previous
        change, previous = abs(state.objective - previous), state.objective
        return np.linalg.norm(A @ state.x - b) <= 1e-5 and change <= 1e-3 * abs(state.objective)

    method = CompositeALM(mu=1 / lipschitz, beta=0.1, rho=rho)
    by_alm = problem.solve(method, max_iter=20_000, callback=settled, **AS_PUBLISHED)
    count, x.value = problem.result.iterations, np.zeros(n)
    by_gd = problem.solve(GD(mu=1 / lipschitz, relaxation=0.1), max_iter=count, **AS_PUBLISHED)
    return count, by_gd, by_alm


options = parser(__doc__, sizes=PAPER)
options.add_argument("--rho", type=float, default=10.0, help="the penalty, which the paper omits")
args = options.parse_args()
shape = [50 * args.size, 200 * args.size, 10 * args.size] if args.size else [20, 80, 4]
runs = [compare(np.random.default_rng(seed), *shape, args.rho) for seed in range(args.instances)]

size = args.size or 1
print(f"Ours: {shape[0]} x {shape[1]}, {args.instances} instance(s).", end=" ")
print(f"Paper: {50 * size} x {200 * size}.")
print("       iterations  objective of gd  of composite_alm")
for name, (count, by_gd, by_alm) in (("ours", np.mean(runs, axis=0)), ("paper", PAPER[size])):
    print(f"{name:5}  {count:10.0f}  {by_gd:15.4f}  {by_alm:16.4f}")
