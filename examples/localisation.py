# %% [markdown]
# # Locating a transmitter
#
# Seven beacons each measure their distance $d_i$ to a transmitter. One signal took an indirect
# path, and its distance is far too long. A sum of absolute errors ignores it, where a sum of
# squares would not:
#
# $$
# \min_x \; \sum_i \big| \, \|x - a_i\|_2 - d_i \big|.
# $$
#
# Each term is the absolute value of a convex function, which is DC. With two unknowns, a proof that
# the answer is the global minimum is cheap. It needs `pip install "dcmodel[global]"`.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import dcmodel as dc

rng = np.random.default_rng(2)
beacons, truth = rng.uniform(0, 10, (7, 2)), np.array([6.0, 4.0])
ranges = np.linalg.norm(beacons - truth, axis=1) + 0.05 * rng.standard_normal(7)
ranges[0] += 4

x = cp.Variable(2, name="x", bounds=[0, 10])
errors = cp.norm(beacons - x[None, :], axis=1) - ranges
dc.Problem(dc.Minimize(cp.sum_squares(errors))).solve()
by_squares = x.value
problem = dc.Problem(dc.Minimize(cp.norm1(errors)))
problem.solve(gap=1e-3)
misses = [np.linalg.norm(found - truth) for found in (by_squares, x.value)]
print(f"squares miss by {misses[0]:.2f}, absolute errors by {misses[1]:.2f}")
print("certificate:", problem.result.certificate.kind)
assert misses[1] < 0.2 < misses[0]

# %% [markdown]
# The circles are the measured distances.

# %%
_, ax = plt.subplots(figsize=(6, 5.4), layout="constrained")
for beacon, distance in zip(beacons, ranges, strict=True):
    ax.add_patch(plt.Circle(beacon, distance, fill=False, color="0.7"))
ax.plot(*beacons.T, "k^", label="beacons")
ax.plot(*by_squares, "s", color="#0072B2", label="least squares")
ax.plot(*x.value, "*", color="#D55E00", markersize=15, label="least absolute errors")
ax.set(xlim=(0, 10), ylim=(0, 10), aspect="equal")
ax.legend(loc="upper right")
plt.show()
