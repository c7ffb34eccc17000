# %% [markdown]
# # Robust PCA
#
# A table is the sum of a matrix of low rank and a few gross errors, as a video is the sum of a
# still background and things that move. The convex model charges the nuclear norm, which is the sum
# of the singular values, and the sum of the errors' sizes. It shrinks both parts. Here the errors'
# charge is capped instead, so that a large one costs no more than a middling one:
#
# $$
# \min_{L, S} \; \frac{1}{2} \|L + S - M\|_F^2 + \alpha \|L\|_* + \lambda \sum_{ij} \min(|S_{ij}|,
# c).
# $$

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import dcmodel as dc

rng = np.random.default_rng(0)
waves = np.sin(np.outer(np.linspace(0, 3, 50), [1, 2, 4]))
background = waves @ rng.standard_normal((3, 3)) @ waves[:40].T
faults = (rng.random((50, 40)) < 0.08) * rng.choice([-4.0, 4.0], (50, 40))
M = background + faults + 0.02 * rng.standard_normal((50, 40))

L, S = cp.Variable(M.shape, name="L"), cp.Variable(M.shape, name="S")
shared, errors = cp.sum_squares(L + S - M) / 2 + 0.6 * cp.normNuc(L), {}
for name, penalty in (("convex", cp.sum(cp.abs(S))), ("capped", dc.capped_l1(S, 0.5))):
    dc.Problem(dc.Minimize(shared + 0.15 * penalty)).solve()
    errors[name] = np.linalg.norm(S.value - faults) / np.linalg.norm(faults)
    print(f"{name}: rank {np.linalg.matrix_rank(L.value, 1e-4)}, error in S {errors[name]:.1%}")
assert errors["capped"] < errors["convex"]

# %% [markdown]
# Both terms have a prox in closed form, so a step costs one singular value decomposition.

# %%
_, axes = plt.subplots(1, 3, figsize=(9, 3.8), layout="constrained")
for ax, table, name in zip(
    axes, [M, L.value, S.value], ["data", "low rank", "errors"], strict=True
):
    ax.imshow(table, cmap="RdBu", vmin=-4, vmax=4)
    ax.set(title=name, xticks=[], yticks=[])
plt.show()
