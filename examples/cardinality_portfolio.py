# %% [markdown]
# # A portfolio with few holdings
#
# The portfolio of least variance holds a little of nearly everything, and each holding costs fees
# and attention. We allow at most $k$ of sixteen assets, and no holding under 10%:
#
# $$
# \min_w \; w^T \Sigma w \quad \text{subject to} \quad \sum_i w_i = 1, \quad
# \operatorname{card} w \le k, \quad w_i \in \{0\} \cup [0.1, 1].
# $$
#
# Neither rule needs a Boolean variable or a large constant. The returns are simulated.

# %%
import itertools

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import dcmodel as dc

rng = np.random.default_rng(3)
factors, loadings = rng.standard_normal((60, 3)), rng.uniform(-0.5, 1.5, (3, 16))
covariance = np.cov((2 * factors @ loadings + 3 * rng.standard_normal((60, 16))).T)

w, k = cp.Variable(16, name="w"), cp.Parameter(name="k")
rules = [cp.sum(w) == 1, dc.cardinality_at_most(w, k), dc.zero_or_between(w, 0.1, 1)]
problem = dc.Problem(dc.Minimize(cp.quad_form(w, covariance)), rules)
variances, holdings = [], []
for k.value in range(1, 7):
    variances.append(problem.solve())
    holdings.append(w.value)
print(np.round(variances, 2))

# %% [markdown]
# The search does not prove that its choice is the best. For four holdings, we can try all 1,820.
# The best weights on each choice are in proportion to $\Sigma^{-1} \mathbf{1}$.

# %%
choices = itertools.combinations(range(16), 4)
directions = (np.linalg.solve(covariance[np.ix_(s, s)], np.ones(4)) for s in choices)
least = min(1 / v.sum() for v in directions if (v >= 0.1 * v.sum()).all())
print(f"by enumeration {least:.2f}")
assert variances[3] <= least * (1 + 1e-6)

_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
left.plot(range(1, 7), variances, "o-")
left.set(xlabel="most holdings", ylabel="variance")
shares = right.imshow(holdings, cmap="Blues", extent=(-0.5, 15.5, 6.5, 0.5), aspect="auto")
right.set(xlabel="asset", ylabel="most holdings")
plt.colorbar(shares, label="weight")
plt.show()
