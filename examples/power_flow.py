# %% [markdown]
# # Optimal power flow
#
# Three generators supply a ring of nine buses, at the least cost. With complex voltages $v$ and the
# network's admittance matrix $Y$, the power put in at each bus is quadratic in $v$:
#
# $$
# \min_{v, s} \; \sum_k c_k \operatorname{Re} s_k + (\operatorname{Re} s_k)^2
# \quad \text{subject to} \quad
# v \circ \overline{Yv} = Gs - d, \quad 0.95 \le |v_i| \le 1.05.
# $$
#
# Here $s$ is what the generators make, $G$ says where they are, and $d$ is the demand. The
# equalities and the lower limits are not convex. They are smooth, so dcmodel takes Newton steps on
# them.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import dcmodel as dc

ring = np.roll(np.eye(9), 1, axis=1) - np.eye(9)
Y = ring.T @ ring / (0.03 + 0.09j)
G, costs = np.eye(9)[:, ::3], np.array([1.0, 2.0, 3.0])
demand = np.random.default_rng(0).uniform(0.2, 0.5, 9) * (1 + 0.3j)

v = cp.Variable(9, complex=True, name="v", value=np.ones(9))
s = cp.Variable(3, complex=True, name="s")
balance = cp.multiply(v, cp.conj(Y @ v)) + demand == G @ s
limits = [cp.abs(v) >= 0.95, cp.abs(v) <= 1.05, cp.real(s) >= 0, cp.imag(v[0]) == 0]
cost = costs @ cp.real(s) + cp.sum_squares(cp.real(s))
problem = dc.Problem(dc.Minimize(cost), [balance, *limits])
problem.solve()
loss = s.value.real.sum() / demand.real.sum() - 1
print(f"{problem.status}: the generators make {s.value.real.round(2)}, and {loss:.1%} is lost")

prices = balance.dual_value.real
assert np.allclose(prices[::3], costs + 2 * s.value.real, atol=1e-3)

# %% [markdown]
# The balance's dual value is the price of one more unit of demand at each bus. At a generator it
# equals that generator's marginal cost, and elsewhere it includes the losses on the way.

# %%
_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
for ax, values, name in ((left, abs(v.value), "voltage"), (right, prices, "price")):
    ax.plot(values, "o-", color="#0072B2")
    ax.plot(range(0, 9, 3), values[::3], "s", color="#D55E00", markersize=9, label="generator")
    ax.set(xlabel="bus", ylabel=name)
right.legend()
plt.show()
