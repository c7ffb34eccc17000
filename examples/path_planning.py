# %% [markdown]
# # A path among obstacles
#
# We want the shortest path between two corners that keeps clear of some round obstacles. With $n$
# steps of equal length, it solves
#
# $$
# \min_{p, L} \; L \quad \text{subject to} \quad \|p_{k+1} - p_k\|_2 \le L / n, \quad
# \|p_k - c_j\|_2 \ge r_j.
# $$
#
# Each way of passing the obstacles, on the left or on the right, is a local minimum. Starts of
# one's own choose among them, and `Start.values` says where each ended.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import dcmodel as dc

centres, radii = np.array([[2.5, 2.9], [5.6, 4.8], [7.4, 8.0]]), np.array([1.1, 1.5, 0.9])
path, length = cp.Variable((41, 2), name="path"), cp.Variable(name="length")
rules = [path[0] == 0, path[-1] == 10, cp.norm(cp.diff(path), axis=1) <= length / 40]
rules += [cp.norm(path - c[None], axis=1) >= r for c, r in zip(centres, radii, strict=True)]
problem = dc.Problem(dc.Minimize(length), rules)

along = np.linspace(0, 1, 41)[:, None]
bows = [10 * along + bend * np.sin(np.pi * along) * [1, -1] for bend in (-3, 0, 3)]
problem.solve(starts=[{path: bow, length: 20} for bow in bows])
print("lengths:", [round(start.value, 2) for start in problem.result.starts])
assert problem.status == "optimal" and np.sqrt(200) < problem.value < 15

# %% [markdown]
# Only the waypoints are kept out, so a step between two of them may graze an obstacle.

# %%
_, ax = plt.subplots(figsize=(5.4, 5), layout="constrained")
for centre, radius in zip(centres, radii, strict=True):
    ax.add_patch(plt.Circle(centre, radius, color="0.8"))
for start in problem.result.starts:
    ax.plot(*start.values[path].T, ".-", label=f"length {start.value:.2f}")
ax.set_aspect("equal")
ax.legend()
plt.show()
