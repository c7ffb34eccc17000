"""Everyday DC applications, each against the short script that a specialist would write."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import factorized
from timing import Race, solved

import dcmodel as dc

TOL, MOST_STEPS = 1e-6, 20_000


def _shrink(v, amount):
    return np.sign(v) * np.maximum(np.abs(v) - amount, 0)


def _settled(new, old):
    return np.linalg.norm(new - old) <= TOL * np.linalg.norm(new)


def change_points(seed):
    """A step signal under a capped penalty on its jumps, against ADMM with a banded factor."""
    rng, n, weight, cap = np.random.default_rng(seed), 5000, 2.0, 0.8
    data = np.repeat(rng.choice(4, 25), n // 25) + 0.2 * rng.standard_normal(n)
    D = sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n)

    def ours():
        x = cp.Variable(n, value=np.zeros(n))
        solved(cp.sum_squares(x - data) / 2 + weight * dc.capped_l1(cp.diff(x), cap))
        return x.value

    def admm(rho=20.0):
        solve, (jumps, duals) = (
            factorized((sp.eye_array(n) + rho * D.T @ D).tocsc()),
            np.zeros((2, n - 1)),
        )
        for _ in range(MOST_STEPS):
            x = solve(data + rho * D.T @ (jumps - duals))
            before, jumps = jumps, _shrink(np.diff(x) + duals, weight / rho * (abs(jumps) < cap))
            duals += np.diff(x) - jumps
            if _settled(jumps, before) and _settled(jumps, np.diff(x)):
                break
        return x

    def cost(x):
        return np.sum((x - data) ** 2) / 2 + weight * np.minimum(abs(np.diff(x)), cap).sum()

    return Race(ours, admm, cost)


def median_regression(seed):
    """Least absolute deviations with MCP, against ADMM with a kept inverse."""
    rng, weight, theta = np.random.default_rng(seed), 60.0, 0.02
    A = rng.standard_normal((1500, 60))
    b = A[:, :6] @ rng.uniform(2, 3, 6) + rng.standard_t(2, 1500)

    def ours():
        x = cp.Variable(60, value=np.zeros(60))
        solved(cp.norm1(A @ x - b) + dc.mcp(x, weight, theta))
        return x.value

    def admm(rho=1.0, own=1500.0):
        inverse = np.linalg.inv(rho * A.T @ A + own * np.eye(60))
        (errors, on_errors), (z, on_z) = np.zeros((2, 1500)), np.zeros((2, 60))
        for _ in range(MOST_STEPS):
            x = inverse @ (rho * A.T @ (b + errors - on_errors) + own * (z - on_z))
            misfit, before = A @ x - b, z
            errors = _shrink(misfit + on_errors, 1 / rho)
            z = _shrink(x + on_z, np.maximum(weight - abs(z) / theta, 0) / own)
            on_errors, on_z = on_errors + misfit - errors, on_z + x - z
            if _settled(z, before) and _settled(errors, misfit):
                break
        return z

    def cost(x):
        capped = np.minimum(abs(x), weight * theta)
        return abs(A @ x - b).sum() + np.sum(weight * capped - capped**2 / (2 * theta))

    return Race(ours, admm, cost)


def topics(seed):
    """Nonnegative factors of a 150 x 100 table, against column-by-column least squares."""
    rng, rank = np.random.default_rng(seed), 6
    M = rng.gamma(0.5, size=(150, rank)) @ rng.gamma(0.5, size=(rank, 100)) + rng.random((150, 100))
    first = rng.random((150, rank)), rng.random((rank, 100))

    def ours():
        W, H = (cp.Variable(start.shape, nonneg=True, value=start) for start in first)
        solved(cp.sum_squares(W @ H - M))
        return W.value @ H.value

    def by_columns():
        W, G, fit = first[0].copy(), first[1].T.copy(), 0.0
        for _ in range(MOST_STEPS):
            for own, other, table in ((W, G, M), (G, W, M.T)):
                gram, pulls = other.T @ other, table @ other
                for k in range(rank):
                    own[:, k] = np.maximum(
                        own[:, k] + (pulls[:, k] - own @ gram[k]) / gram[k, k], 0
                    )
            before, fit = fit, W @ G.T
            if _settled(fit, before):
                break
        return fit

    return Race(ours, by_columns, lambda fit: np.sum((fit - M) ** 2))


def clusters(seed):
    """Five centres for 4,000 points, against Lloyd's iteration."""
    rng = np.random.default_rng(seed)
    truth = 4 * rng.standard_normal((5, 3))
    points, first = truth[rng.integers(5, size=4000)] + rng.standard_normal((4000, 3)), truth + 0.7

    def distances(centres):
        return ((points[:, None] - centres) ** 2).sum(axis=2)

    def ours():
        C = cp.Variable((5, 3), value=first)
        each = [cp.sum(cp.square(points - C[[k]]), axis=1) for k in range(5)]
        solved(cp.sum(cp.minimum(*each)))
        return C.value

    def lloyd():
        centres, before = first, 0.0
        while not _settled(centres, before):
            owner, before = distances(centres).argmin(axis=1), centres
            centres = np.array([points[owner == k].mean(axis=0) for k in range(5)])
        return centres

    return Race(ours, lloyd, lambda centres: distances(centres).min(axis=1).sum())
