# %% [markdown]
# # Sparse regression on real data
#
# Which of ten measurements predict how diabetes progresses? The lasso picks a few, but shrinks the
# coefficients that it keeps. The minimax concave penalty (MCP) has the same kink at zero, and
# levels off, so it leaves large coefficients alone:
#
# $$
# \min_w \; \frac{1}{2} \|Xw - y\|^2 + \sum_j \int_0^{|w_j|} \max(\lambda - s / \theta, 0) \, ds.
# $$
#
# The weight $\lambda$ is a parameter, so each solve starts from the last. The data are from Efron,
# Hastie, Johnstone and Tibshirani, "Least angle regression", 2004, as shipped with scikit-learn.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_diabetes

import dcmodel as dc

data = load_diabetes()
X, y = data.data, data.target - data.target.mean()

w, weight = cp.Variable(10, name="w"), cp.Parameter(nonneg=True, name="weight")
loss, weights, paths = cp.sum_squares(X @ w - y) / 2, np.geomspace(1000, 20, 40), {}
for name, penalty in (("lasso", weight * cp.norm1(w)), ("MCP", dc.mcp(w, weight, 3.0))):
    problem, w.value, path = dc.Problem(dc.Minimize(loss + penalty)), None, []
    for weight.value in weights:
        problem.solve()
        path.append(w.value)
    paths[name] = np.array(path)

fits = {}
for name, path in paths.items():
    best = min(path[np.count_nonzero(path, axis=1) <= 3], key=lambda v: np.sum((X @ v - y) ** 2))
    fits[name] = 1 - np.sum((X @ best - y) ** 2) / (y @ y)
    chosen = ", ".join(np.array(data.feature_names)[best != 0])
    print(f"{name:5} explains {fits[name]:.1%} with {chosen}")
assert fits["MCP"] > fits["lasso"]

# %% [markdown]
# With three measurements or fewer, MCP fits the same data better. Its paths have level stretches,
# on which the chosen coefficients are those of plain least squares.

# %%
_, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
for ax, (name, path) in zip(axes, paths.items(), strict=True):
    ax.semilogx(weights, path, label=data.feature_names)
    ax.set(title=name, xlabel="weight", ylabel="coefficient", xlim=weights[[0, -1]])
    ax.minorticks_off()
axes[1].legend(loc="center left", bbox_to_anchor=(1, 0.5))
plt.show()
