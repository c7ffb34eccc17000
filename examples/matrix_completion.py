# %% [markdown]
# # Completing a matrix of known rank
#
# Half of a table of ratings is missing, and we believe that two hidden factors explain it. That is
# a limit on the rank:
#
# $$
# \min_X \; \sum_{ij \text{ seen}} (X_{ij} - M_{ij})^2 \quad \text{subject to} \quad
# \operatorname{rank} X \le 2.
# $$
#
# The rank is at most two exactly when the singular values add up to the same as the two largest do.
# Both sums are convex, and dcmodel raises a penalty on their difference until it vanishes.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import dcmodel as dc

rng = np.random.default_rng(0)
truth = np.sort(rng.standard_normal((24, 2)), axis=0) @ rng.standard_normal((2, 20))
seen = rng.random(truth.shape) < 0.5
M = truth + 0.05 * rng.standard_normal(truth.shape)

X = cp.Variable(M.shape, name="X")
problem = dc.Problem(dc.Minimize(cp.sum_squares(X[seen] - M[seen])), [dc.rank_at_most(X, 2)])
problem.solve()
error = np.linalg.norm((X.value - truth)[~seen]) / np.linalg.norm(truth[~seen])
print(
    f"{problem.status}: rank {np.linalg.matrix_rank(X.value, 1e-6)}, {error:.1%} off where unseen"
)
assert error < 0.1

# %% [markdown]
# The missing entries are grey.

# %%
_, axes = plt.subplots(1, 3, figsize=(9, 3.8), layout="constrained")
tables = {"seen": np.where(seen, M, np.nan), "completed": X.value, "truth": truth}
for ax, (name, table) in zip(axes, tables.items(), strict=True):
    ax.imshow(table, cmap="RdBu", vmin=-4, vmax=4)
    ax.set(title=name, xticks=[], yticks=[], facecolor="0.6")
plt.show()
