# %% [markdown]
# # Clustering
#
# $k$-means places centres so that each point is near one of them:
#
# $$
# \min_c \; \sum_i \min_j \|p_i - c_j\|^2.
# $$
#
# The least of $k$ numbers is their sum less the $k - 1$ largest, so this is DC, and it can be typed
# as it reads. A poor start leaves a centre with no points, which is a local minimum, so we use
# several. The data are from Fisher, "The use of multiple measurements in taxonomic problems", 1936,
# as shipped with scikit-learn, whose own method is the check.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from sklearn.cluster import KMeans
from sklearn.datasets import load_iris

import dcmodel as dc

iris = load_iris()
centres = cp.Variable((3, 4), name="centres")
distances = cp.vstack([cp.sum(cp.square(iris.data - centres[[j]]), axis=1) for j in range(3)])
problem = dc.Problem(dc.Minimize(cp.sum(cp.min(distances, axis=0))))
problem.solve(starts=12)

peer = KMeans(3, n_init=12, random_state=0).fit(iris.data).inertia_
print("the starts ended at", sorted({round(start.value, 1) for start in problem.result.starts}))
print(f"dcmodel {problem.value:.2f}, KMeans {peer:.2f}")
assert problem.value <= peer * (1 + 1e-4)

# %% [markdown]
# Colours are the clusters, and shapes are the true species.

# %%
_, ax = plt.subplots(figsize=(7, 4.2), layout="constrained")
colours = np.array(["#0072B2", "#D55E00", "#009E73"])[distances.value.argmin(axis=0)]
for species, marker in enumerate("o^s"):
    own = iris.target == species
    ax.scatter(*iris.data[own, 2:].T, c=colours[own], marker=marker, alpha=0.6)
ax.plot(*centres.value[:, 2:].T, "k*", markersize=16)
ax.set(xlabel=iris.feature_names[2], ylabel=iris.feature_names[3])
plt.show()
