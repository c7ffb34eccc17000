# %% [markdown]
# # Recovering bits
#
# A transmitter sends 40 bits at once, and each of 40 receivers hears a noisy mixture of them all.
# The most likely message solves
#
# $$
# \min_z \; \|A (2z - 1) - b\|^2 \quad \text{subject to} \quad z \in \{0, 1\}^{40}.
# $$
#
# There are $10^{12}$ messages. dcmodel solves the relaxation, in which $z$ may lie between 0 and 1,
# raises a concave penalty on $z (1 - z)$ until it is whole, and then searches by flipping bits.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import dcmodel as dc

rng = np.random.default_rng(0)
A, sent = rng.standard_normal((40, 40)), rng.integers(2, size=40)
b = A @ (2 * sent - 1) + 2 * rng.standard_normal(40)

z = cp.Variable(40, boolean=True, name="z")
problem = dc.Problem(dc.Minimize(cp.sum_squares(A @ (2 * z - 1) - b)))
problem.solve()

plain = (np.linalg.solve(A, b) + 1) / 2
guesses = {"rounded least squares": 1.0 * (plain > 0.5), "dcmodel": z.value}
for name, guess in guesses.items():
    print(f"{name}: {np.sum(guess != sent)} bits wrong")
assert problem.value <= np.sum((A @ (2 * sent - 1) - b) ** 2) * (1 + 1e-9)

# %% [markdown]
# Wrong bits are marked.

# %%
_, ax = plt.subplots(figsize=(10, 1.8), layout="constrained")
table = np.array([sent, *guesses.values()])
ax.imshow(table, cmap="Greys", vmin=-0.2, vmax=1.6)
ax.plot(*np.nonzero(table != sent)[::-1], "x", color="#D55E00", markeredgewidth=2)
ax.set(xlabel="bit", yticks=range(3), yticklabels=["sent", *guesses])
plt.show()
