"""Recover a sparse signal from too few measurements: minimise |x|_1 - |x|_2 subject to A x = b.

The convex model, which minimises |x|_1 alone, fails more often.
"""

import cvxpy as cp
import numpy as np

import dcmodel as dc


def measurements(seed):
    """A signal with 9 spikes among 120 entries, and 30 random sums of it."""
    rng = np.random.default_rng(seed)
    signal = np.zeros(120)
    signal[rng.choice(120, 9, replace=False)] = rng.standard_normal(9)
    A = rng.standard_normal((30, 120))
    return A, A @ signal, signal


A, b, signal = measurements(seed=1)
x = cp.Variable(120, name="x")
problem = dc.Problem(dc.Minimize(cp.norm1(x) - cp.norm2(x)), [A @ x == b])
print(problem.analyze(), end="\n\n")
problem.solve()
print(problem.result, end="\n\n")
print(f"The largest error in the recovered signal is {np.abs(x.value - signal).max():.1e}.")

recovered = {"l1 alone": 0, "l1 - l2": 0}
for seed in range(20):
    A, b, signal = measurements(seed)
    for name, cost in zip(recovered, [cp.norm1(x), cp.norm1(x) - cp.norm2(x)], strict=True):
        x.value = None
        dc.Problem(dc.Minimize(cost), [A @ x == b]).solve()
        recovered[name] += np.allclose(x.value, signal, atol=1e-5)
for name, count in recovered.items():
    print(f"{name:8} recovers {count} of 20 such signals exactly.")
