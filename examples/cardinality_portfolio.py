"""The portfolio of least variance that holds at most four of sixteen assets.

Weights that are nonnegative and sum to one have at most k nonzeros exactly when their k largest
sum to one, so a large multiple of the shortfall is an exact penalty. Every choice of four assets
is then a local minimum. The returns are simulated, and the answer is checked by enumeration.
"""

import itertools

import cvxpy as cp
import numpy as np

import dcmodel as dc

assets, held, months = 16, 4, 60
rng = np.random.default_rng(3)
factors, loadings = rng.standard_normal((months, 3)), rng.uniform(-0.5, 1.5, (3, assets))
returns = 2 * factors @ loadings + 3 * rng.standard_normal((months, assets))  # in per cent
covariance = np.cov(returns.T)

w = cp.Variable(assets, nonneg=True, name="w")
cost = cp.quad_form(w, covariance) + 100 * (1 - cp.sum_largest(w, held))
problem = dc.Problem(dc.Minimize(cost), [cp.sum(w) == 1])
problem.solve(starts=20)
print(problem.result, end="\n\n")

print("start  origin        variance")
for start in problem.result.starts:
    print(f"{start.index:5d}  {start.origin:12}  {start.value:8.4f}{' *' * start.reached_best}")
print("\nweights:", {int(i): round(float(w.value[i]), 3) for i in np.flatnonzero(w.value)})

subsets = list(itertools.combinations(range(assets), held))
directions = (np.linalg.solve(covariance[np.ix_(s, s)], np.ones(held)) for s in subsets)
least = min(1 / v.sum() for v in directions if (v > 0).all())
print(f"variance {problem.value:.4f}; the least over all {len(subsets)} subsets is {least:.4f}")
