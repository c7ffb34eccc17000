"""Recover a sparse signal from too few measurements: minimise |x|_1 - |x|_2 subject to A x = b.

The convex model, which minimises |x|_1 alone, fails on the same data.
"""

import cvxpy as cp
import numpy as np

import dcmodel as dc

rng = np.random.default_rng(0)
measurements, length, spikes = 30, 120, 10
signal = np.zeros(length)
signal[rng.choice(length, spikes, replace=False)] = rng.standard_normal(spikes)
A = rng.standard_normal((measurements, length))
b = A @ signal

x = cp.Variable(length, name="x")
problem = dc.Problem(dc.Minimize(cp.norm1(x) - cp.norm2(x)), [A @ x == b])
print(problem.analyze(), end="\n\n")
problem.solve()
print(problem.result, end="\n\n")

y = cp.Variable(length)
cp.Problem(cp.Minimize(cp.norm1(y)), [A @ y == b]).solve(solver=cp.CLARABEL)

print(
    f"The true signal has {spikes} spikes among {length} entries, seen through {measurements} sums."
)
for name, estimate in (("l1 alone (convex)", y.value), ("l1 - l2 (dcmodel)", x.value)):
    error = np.linalg.norm(estimate - signal) / np.linalg.norm(signal)
    print(f"{name}: {np.sum(np.abs(estimate) > 1e-6):3d} spikes, relative error {error:.1e}")
