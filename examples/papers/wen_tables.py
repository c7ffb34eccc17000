"""Tables 1 to 4 of Wen, Chen and Pong: GIST, pDCAe and pDCA on penalised least squares."""

import cvxpy as cp
import numpy as np
from instances import AS_PUBLISHED, origin, parser, sparse_regression, stop_when_still

import dcmodel as dc
from dcmodel.algorithms import GIST, PDCA, PDCAe

PENALTIES = {
    1: lambda x: 5e-4 * dc.l1_minus_l2(x),
    2: lambda x: 1e-3 * dc.l1_minus_l2(x),
    3: lambda x: dc.log_penalty(x, 5e-4, 0.5),
    4: lambda x: dc.log_penalty(x, 1e-3, 0.5),
}
METHODS = {"gist": lambda lipschitz: GIST(), "pdcae": PDCAe, "pdca": PDCA}
# (table, size): the iterations and final objective of each method, over 30 instances
PAPER = {
    (1, 1): [(1736, 0.029757), (915, 0.029743), (5000, 0.047049)],
    (1, 2): [(1726, 0.061497), (895, 0.061472), (5000, 0.095797)],
    (1, 3): [(1747, 0.093836), (929, 0.093799), (5000, 0.14394)],
    (2, 1): [(925, 0.059909), (600, 0.059903), (5000, 0.072646)],
    (2, 2): [(908, 0.12002), (602, 0.12001), (5000, 0.14286)],
    (2, 3): [(928, 0.18679), (602, 0.18677), (5000, 0.22359)],
    (3, 1): [(863, 0.038020), (601, 0.038013), (5000, 0.053479)],
    (3, 2): [(866, 0.075865), (602, 0.075852), (5000, 0.10691)],
    (3, 3): [(878, 0.11419), (602, 0.11417), (5000, 0.16253)],
    (4, 1): [(473, 0.076101), (380, 0.076099), (4531, 0.076125)],
    (4, 2): [(473, 0.15200), (400, 0.15200), (4540, 0.15204)],
    (4, 3): [(467, 0.22691), (402, 0.22691), (4546, 0.22696)],
}


def run(table, method, C, d, lipschitz):
    x = origin(C.shape[1])
    problem = dc.Problem(dc.Minimize(cp.sum_squares(C @ x - d) / 2 + PENALTIES[table](x)))
    problem.solve(
        METHODS[method](lipschitz), max_iter=5000, callback=stop_when_still(), **AS_PUBLISHED
    )
    return problem.result.iterations, problem.value


options = parser(__doc__, sizes=(1, 2, 3))
options.add_argument("--methods", nargs="+", choices=METHODS, default=["gist", "pdcae"])
args = options.parse_args()
shape = [720 * args.size, 2560 * args.size, 80 * args.size] if args.size else [72, 256, 8]
data = [sparse_regression(np.random.default_rng(seed), *shape) for seed in range(args.instances)]

size = args.size or 1
print(f"Ours: {shape[0]} x {shape[1]}, {args.instances} instance(s). Runs stop at 5000 iterations.")
print(f"Paper: {720 * size} x {2560 * size}. The objective grows in proportion to the size.")
print("table  method  iterations   paper   objective      paper")
for table in PENALTIES:
    published = dict(zip(METHODS, PAPER[table, size], strict=True))
    for method in args.methods:
        count, value = np.mean([run(table, method, *instance) for instance in data], axis=0)
        their_count, their_value = published[method]
        print(f"{table:5}  {method:6}  {count:10.0f}  {their_count:6}", end="")
        print(f"  {value:10.6f}  {their_value:9.6f}")
