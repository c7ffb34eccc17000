# %% [markdown]
# # Phase retrieval
#
# A detector records only the intensity $(a_i^T x)^2$ of each measurement, and loses its sign. One
# reading in ten is also corrupt. A sum of absolute errors recovers the signal exactly, up to its
# sign:
#
# $$
# \min_x \; \sum_i \big| (a_i^T x)^2 - b_i \big|.
# $$
#
# This is a *composite* term: a convex function with kinks, of a smooth map. A step keeps the
# absolute values, and takes the tangent of the squares inside them. The start is the direction that
# the weakest readings see least of.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import dcmodel as dc

rng = np.random.default_rng(0)
clock = np.linspace(0, 1, 60)
signal = np.sin(14 * clock) * np.exp(-2 * clock)
A = rng.standard_normal((420, 60))
b = np.where(rng.random(420) < 0.1, rng.uniform(0, 60, 420), (A @ signal) ** 2)

weakest = A[b <= np.median(b)]
direction = np.linalg.eigh(weakest.T @ weakest)[1][:, 0]
start = direction * np.sqrt(np.median(b) / np.median((A @ direction) ** 2))

x = cp.Variable(60, name="x", value=start)
problem = dc.Problem(dc.Minimize(cp.norm1(cp.square(A @ x) - b)))
problem.solve()
sign = np.sign(x.value @ signal)
print(
    f"{problem.status}, and exact to three places: {np.allclose(sign * x.value, signal, atol=1e-3)}"
)
assert np.allclose(sign * x.value, signal, atol=1e-3)

# %% [markdown]
# The corrupt readings leave no trace in the answer.

# %%
_, ax = plt.subplots(figsize=(8, 3.6), layout="constrained")
ax.plot(clock, signal, "k", label="signal")
ax.plot(clock, sign * start, ":", color="#0072B2", label="start")
ax.plot(clock, sign * x.value, "o", color="#D55E00", markersize=4, label="recovered")
ax.legend()
plt.show()
