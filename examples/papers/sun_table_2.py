"""Table 2 of Sun and Sun: inexact gradient descent and pDCAe on l1 - l2 least squares."""

import cvxpy as cp
import numpy as np
from instances import AS_PUBLISHED, origin, parser, sparse_regression, stop_when_still

import dcmodel as dc
from dcmodel.algorithms import InexactGD, PDCAe

# size: {weight: the iterations of inexact GD and of pDCAe, over five instances}
PAPER = {
    1: {1.0: (124, 1920), 0.1: (174, 2988), 0.01: (1079, 1541)},
    2: {1.0: (107, 2273), 0.1: (194, 3005), 0.01: (1077, 1572)},
    3: {1.0: (104, 2429), 0.1: (196, 3005), 0.01: (1052, 1467)},
}


def compare(weight, C, d, lipschitz):
    runs = [
        (InexactGD(mu=1 / lipschitz), stop_when_still(lambda s: s.auxiliary["concave_prox"])),
        (PDCAe(lipschitz), stop_when_still()),
    ]
    figures = []
    for method, callback in runs:
        x = origin(C.shape[1])
        cost = cp.sum_squares(C @ x - d) / 2 + weight * (cp.norm1(x) - cp.norm2(x))
        problem = dc.Problem(dc.Minimize(cost))
        problem.solve(method, max_iter=20_000, callback=callback, **AS_PUBLISHED)
        figures.append((problem.result.iterations, problem.value))
    return figures


args = parser(__doc__, sizes=PAPER).parse_args()
shape = [720 * args.size, 2560 * args.size, 80 * args.size] if args.size else [180, 640, 20]
data = [sparse_regression(np.random.default_rng(seed), *shape) for seed in range(args.instances)]

size = args.size or 1
print(f"Ours: {shape[0]} x {shape[1]}, {args.instances} instance(s).", end=" ")
print(f"Paper: {720 * size} x {2560 * size}.")
print("weight  method      iterations   paper   objective")
for weight, published in PAPER[size].items():
    means = np.mean([compare(weight, *instance) for instance in data], axis=0)
    for name, (count, value), theirs in zip(("inexact_gd", "pdcae"), means, published, strict=True):
        print(f"{weight:6}  {name:10}  {count:10.0f}  {theirs:6}  {value:10.6f}")
