# %% [markdown]
# # Denoising an image
#
# Total variation removes noise and keeps edges, by charging for each difference between
# neighbouring pixels. But it charges for the true edges too, and so fades them. Capping each charge
# leaves a tall edge alone:
#
# $$
# \min_U \; \frac{1}{2} \|U - Y\|_F^2 + \lambda \sum_{p \sim q} \min(|U_p - U_q|, c).
# $$
#
# A capped term is $|t|$ less $\max(|t| - c, 0)$, so the model is DC. We start it from the convex
# answer.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import dcmodel as dc

rows, columns = np.mgrid[:56, :56]
clean = 0.6 * (np.hypot(rows - 18, columns - 18) < 10) + (abs(rows - 40) < 6) * (columns > 22)
noisy = clean + 0.15 * np.random.default_rng(0).standard_normal(clean.shape)

U = cp.Variable(clean.shape, name="U")
jumps = [cp.diff(U, axis=0), cp.diff(U, axis=1)]
misfit, pictures = cp.sum_squares(U - noisy) / 2, {"noisy": noisy}
penalties = {
    "total variation": sum(cp.sum(cp.abs(each)) for each in jumps),
    "capped": sum(dc.capped_l1(each, 0.2) for each in jumps),
}
for name, penalty in penalties.items():
    dc.Problem(dc.Minimize(misfit + 0.25 * penalty)).solve()
    pictures[name] = U.value
errors = {name: np.sqrt(np.mean((each - clean) ** 2)) for name, each in pictures.items()}
print(", ".join(f"{name} {error:.3f}" for name, error in errors.items()))
assert errors["capped"] < errors["total variation"] < errors["noisy"]

# %% [markdown]
# Those are root mean square errors. The last panel shows one row, through the disc.

# %%
_, axes = plt.subplots(1, 4, figsize=(12, 3.2), layout="constrained")
for ax, (name, picture) in zip(axes, pictures.items(), strict=False):
    ax.imshow(picture, cmap="gray", vmin=-0.2, vmax=1.2)
    ax.set(title=name, xticks=[], yticks=[])
    axes[3].plot(picture[18], label=name, alpha=0.4 if name == "noisy" else 1)
axes[3].legend(loc="upper right", fontsize="small")
plt.show()
