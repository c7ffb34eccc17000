"""Sparse regression, against hand-written NumPy and against skglm."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import svds
from timing import Race, solved

import dcmodel as dc


def regression(rows, columns, spikes, seed):
    """The random instances of Wen, Chen and Pong."""
    rng = np.random.default_rng(seed)
    C, signal = rng.standard_normal((rows, columns)), np.zeros(columns)
    C /= np.linalg.norm(C, axis=0)
    signal[rng.choice(columns, spikes, replace=False)] = rng.standard_normal(spikes)
    return C, C @ signal + 0.01 * rng.standard_normal(rows)


def sparse_regression(rows, columns, per_column, seed):
    rng = np.random.default_rng(seed)
    entries = columns * per_column
    values = rng.standard_normal(entries) / np.sqrt(per_column)
    where = rng.integers(rows, size=entries, dtype=np.int32)
    starts = np.arange(0, entries + 1, per_column, dtype=np.int32)
    C = sp.csc_array((values, where, starts), shape=(rows, columns))
    C.sum_duplicates()
    signal = rng.standard_normal(columns) * (rng.random(columns) < 0.01)
    return C, C @ signal + 0.01 * rng.standard_normal(rows)


def numpy_pdcae(C, d, weight):
    """pDCAe with the restarts and the stopping rule of its paper."""
    step = svds(C, 1, tol=1e-4, return_singular_vectors=False, random_state=0)[0] ** -2
    x = last = np.zeros(C.shape[1])
    thetas = 1.0, 1.0
    for count in range(1, 5001):
        ahead = x + (thetas[0] - 1) / thetas[1] * (x - last)
        pull = weight * x / max(np.linalg.norm(x), 1e-300)
        v = ahead - step * (C.T @ (C @ ahead - d) - pull)
        last, x = x, v - np.clip(v, -step * weight, step * weight)
        if np.linalg.norm(x - last) < 1e-5 * max(1, np.linalg.norm(x)):
            break
        restart = count % 200 == 0 or (ahead - x) @ (x - last) > 0
        thetas = (1.0, 1.0) if restart else (thetas[1], 0.5 + np.sqrt(0.25 + thetas[1] ** 2))
    return x


def _race(size, cost, peer):
    def ours():
        x = cp.Variable(size)
        solved(cost(x))
        return x.value

    return Race(ours, peer, lambda x: cost(cp.Variable(size, value=x)).value)


def l1_minus_l2(weight, seed, sparse=False):
    C, d = (
        sparse_regression(20_000, 100_000, 10, seed)
        if sparse
        else regression(1440, 5120, 160, seed)
    )

    def cost(x):
        return cp.sum_squares(C @ x - d) / 2 + weight * dc.l1_minus_l2(x)

    return _race(C.shape[1], cost, lambda: numpy_pdcae(C, d, weight))


def _skglm(datafit, penalty, C, d, solver="AndersonCD"):
    import skglm

    method = getattr(skglm.solvers, solver)(tol=1e-6 / len(d), fit_intercept=False, max_iter=100)
    return skglm.GeneralizedLinearEstimator(datafit, penalty, method).fit(C, d).coef_.ravel()


def against_skglm(kind, weight, seed):
    from skglm import datafits, penalties

    C, d = regression(1440, 5120, 160, seed)
    rows = len(d)  # skglm divides the loss by this

    def cost(x):
        penalty = dc.mcp(x, weight, 3.0) if kind == "mcp" else dc.log_penalty(x, weight, 0.5)
        return cp.sum_squares(C @ x - d) / 2 + penalty

    if kind == "mcp":
        penalty = penalties.MCPenalty(weight / rows, 3.0 * rows)
    else:
        penalty = penalties.LogSumPenalty(weight / rows, 0.5)
    return _race(C.shape[1], cost, lambda: _skglm(datafits.Quadratic(), penalty, C, d))


def logistic(seed):
    from skglm import datafits, penalties

    C, d = regression(1440, 5120, 40, seed)
    labels, weight = np.sign(d), 0.4

    def cost(x):
        return cp.sum(cp.logistic(-cp.multiply(labels, C @ x))) + dc.log_penalty(x, 10 * weight, 10)

    penalty = penalties.LogSumPenalty(10 * weight / len(d), 10.0)
    return _race(C.shape[1], cost, lambda: _skglm(datafits.Logistic(), penalty, C, labels))


def group_lasso(seed):
    from skglm import GroupLasso

    (C, d), weight = regression(1440, 5120, 160, seed), 0.2

    def cost(x):
        groups = cp.reshape(x, (-1, 4), order="C")
        return cp.sum_squares(C @ x - d) / 2 + weight * cp.sum(cp.norm(groups, axis=1))

    model = GroupLasso(4, weight / len(d), tol=1e-6 / len(d), fit_intercept=False)
    return _race(C.shape[1], cost, lambda: model.fit(C, d).coef_)


def parameter_path(seed):
    (C, d), weights = regression(720, 2560, 80, seed), np.geomspace(1, 0.02, 30)

    def cost(x, weight):
        return cp.sum_squares(C @ x - d) / 2 + weight * dc.l1_minus_l2(x)

    def warm():
        weight, values = cp.Parameter(nonneg=True), []
        problem = dc.Problem(dc.Minimize(cost(cp.Variable(C.shape[1]), weight)))
        for weight.value in weights:
            values.append(problem.solve())
        return values

    def cold():
        return [solved(cost(cp.Variable(C.shape[1]), weight)).value for weight in weights]

    return Race(warm, cold, sum)


def ten_variables(seed):
    C, d = regression(20, 10, 3, seed)

    def cost(x):
        return cp.sum_squares(C @ x - d) / 2 + 0.1 * (cp.norm1(x) - cp.norm2(x))

    def lasso():
        x = cp.Variable(10)
        cp.Problem(cp.Minimize(cp.sum_squares(C @ x - d) / 2 + 0.1 * cp.norm1(x))).solve()
        return x.value

    return _race(10, cost, lasso)
