"""Section V of Themelis, Hermans and Patrinos: sparse PCA by envelope descent, with L-BFGS."""

import cvxpy as cp
import numpy as np
from instances import AS_PUBLISHED, parser, sample_covariance

import dcmodel as dc
from dcmodel.algorithms import GD


def proxes_agree(state):
    return np.linalg.norm(state.x - state.auxiliary["concave_prox"]) <= 1e-6


def compare(rng, n):
    covariance, start = sample_covariance(rng, n), rng.standard_normal(n)
    kappa = 0.02 * covariance.diagonal().max()
    method = GD(mu=0.9 / np.linalg.eigvalsh(covariance)[-1], relaxation=1.0)
    figures = []
    for accelerate in (False, True):
        s = cp.Variable(n, value=start / np.linalg.norm(start))
        cost = kappa * cp.norm1(s) - cp.quad_form(s, cp.psd_wrap(covariance)) / 2
        problem = dc.Problem(dc.Minimize(cost), [cp.norm2(s) <= 1])
        settings = {**AS_PUBLISHED, "accelerate": accelerate}
        problem.solve(method, max_iter=50_000, callback=proxes_agree, **settings)
        figures.append((problem.result.iterations, problem.value, np.count_nonzero(s.value)))
    return figures


args = parser(__doc__, sizes=range(100, 1001, 90)).parse_args()
n = args.size or 100
runs = [compare(np.random.default_rng(seed), n) for seed in range(args.instances)]

print(f"n = {n}, {args.instances} instance(s).")
print("steps   iterations      paper   objective  nonzeros")
rows = zip(("plain", "L-BFGS"), ("over 1000", "fewer"), np.mean(runs, axis=0), strict=True)
for name, theirs, (count, value, nonzeros) in rows:
    print(f"{name:6}  {count:10.0f}  {theirs:>9}  {value:10.4f}  {nonzeros:8.0f}")
