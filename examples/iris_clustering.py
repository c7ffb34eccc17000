"""Three-means clustering of Fisher's iris data, as shipped with scikit-learn.

A flower's least squared distance to a centre is the sum of its three squared distances minus the
two largest: a difference of convex functions. A poor start leaves a centre with no flowers, which
is a local minimum, so the search matters. scikit-learn's KMeans is the check.
"""

import cvxpy as cp
import numpy as np
from sklearn.cluster import KMeans
from sklearn.datasets import load_iris

import dcmodel as dc

iris, k = load_iris(), 3
centres = cp.Variable((k, iris.data.shape[1]), name="centres")
distances = cp.vstack([cp.sum(cp.square(iris.data - centres[j : j + 1]), axis=1) for j in range(k)])
cost = cp.sum(distances) - cp.sum(cp.sum_largest(distances, k - 1, axis=0))

problem = dc.Problem(dc.Minimize(cost))
problem.solve(starts=20)
print(problem.result, end="\n\n")

nearest = distances.value.argmin(axis=0)
print(f"{'centre (cm)':24}" + "".join(f"{name:>12}" for name in iris.target_names))
for j in np.argsort(centres.value[:, 2]):
    counts = np.bincount(iris.target[nearest == j], minlength=len(iris.target_names))
    print("".join(f"{v:<6.2f}" for v in centres.value[j]) + "".join(f"{c:12d}" for c in counts))

peer = KMeans(k, n_init=20, random_state=0).fit(iris.data).inertia_
print(f"\nsum of squares from the first start  {problem.result.starts[0].value:9.4f}")
print(f"from 20 starts                       {problem.value:9.4f}")
print(f"from KMeans with 20 starts           {peer:9.4f}")
