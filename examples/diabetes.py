"""Sparse regression on the diabetes data: MCP against the lasso, at equal numbers of features.

The data are from Efron, Hastie, Johnstone and Tibshirani, "Least angle regression", as shipped
with scikit-learn. The lasso shrinks the coefficients it keeps; MCP leaves the large ones alone.
"""

import cvxpy as cp
import numpy as np
from sklearn.datasets import load_diabetes

import dcmodel as dc

data = load_diabetes()
X, y = data.data, data.target - data.target.mean()

w = cp.Variable(X.shape[1], name="w")
weight = cp.Parameter(nonneg=True, name="weight", value=100.0)
loss = cp.sum_squares(X @ w - y) / 2
models = {
    "lasso": dc.Problem(dc.Minimize(loss + weight * cp.norm1(w))),
    "MCP": dc.Problem(dc.Minimize(loss + dc.mcp(w, weight, 3.0))),
}
print(models["MCP"].analyze(), end="\n\n")

print("features  penalty  R^2    chosen")
best = {}
for name, problem in models.items():
    w.value = None
    for weight.value in np.geomspace(900, 20, 40):
        problem.solve()
        chosen = [data.feature_names[i] for i in np.flatnonzero(w.value)]
        fit = 1 - 2 * loss.value / (y @ y)
        best[len(chosen), name] = max(best.get((len(chosen), name), (0, [])), (fit, chosen))
for (count, name), (fit, chosen) in sorted(best.items()):
    if all((count, other) in best for other in models):
        print(f"{count:8d}  {name:7}  {fit:.3f}  {', '.join(chosen)}")
