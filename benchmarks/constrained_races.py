"""Constrained and composite models, against loops written in CVXPY and against IPOPT."""

import cvxpy as cp
import numpy as np
from scipy.linalg import null_space, orth
from sparse_races import regression
from timing import Race, solved


def l1_ball(seed):
    """Sun and Sun, section 6.2, against DCA with SCS."""
    rows, n = 150, 600
    C, d = regression(rows, n, 30, seed)
    rng = np.random.default_rng(seed + 1)
    A = rng.standard_normal((rows, n))
    b = A @ rng.uniform(-1 / n, 1 / n, n)

    def cost(x):
        return np.sum((C @ x - d) ** 2) / 2 - np.linalg.norm(x)

    def ours():
        x = cp.Variable(n)
        solved(cp.sum_squares(C @ x - d) / 2 - cp.norm2(x), [A @ x == b, cp.norm1(x) <= 2])
        return x.value

    def dca():
        x, pull, costs = cp.Variable(n), cp.Parameter(n, value=np.zeros(n)), [np.inf]
        objective = cp.Minimize(cp.sum_squares(C @ x - d) / 2 - pull @ x)
        subproblem = cp.Problem(objective, [A @ x == b, cp.norm1(x) <= 2])
        while len(costs) < 2 or costs[-1] < costs[-2] - 1e-6:
            subproblem.solve(solver=cp.SCS)
            costs.append(cost(x.value))
            pull.value = x.value / np.linalg.norm(x.value)
        return x.value

    return Race(ours, dca, cost)


def indefinite_qp(seed):
    """Sun and Sun, section 6.3, against CVXPY's nlp=True."""
    rows, n, rng = 200, 500, np.random.default_rng(seed)
    A, q = rng.standard_normal((rows, n)), rng.standard_normal(n)
    b, along, across = A @ rng.standard_normal(n), null_space(A), orth(A.T)
    Q = along * rng.uniform(0, 10, n - rows) @ along.T
    G = across * rng.uniform(0, 50, rows) @ across.T

    def model():
        x = cp.Variable(n)
        curved = cp.quad_form(x, cp.psd_wrap(Q)) - cp.quad_form(x, cp.psd_wrap(G))
        return x, curved / 2 + q @ x, [A @ x == b]

    def ours():
        x, cost, constraints = model()
        solved(cost, constraints)
        return x.value

    def ipopt():
        x, cost, constraints = model()
        cp.Problem(cp.Minimize(cost), constraints).solve(nlp=True, print_level=0, sb="yes")
        return x.value

    return Race(ours, ipopt, lambda x: x @ (Q - G) @ x / 2 + q @ x)


def phase_retrieval(seed):
    """One measurement in ten is an outlier. The peer re-solves one parametrised problem."""
    rows, n, rng = 800, 100, np.random.default_rng(seed)
    A, signal = rng.standard_normal((rows, n)), rng.standard_normal(n) / np.sqrt(n)
    b = (A @ signal) ** 2 + rng.uniform(1, 10, rows) * (rng.random(rows) < 0.1)
    start = signal + 0.3 * rng.standard_normal(n) / np.sqrt(n)

    def ours():
        x = cp.Variable(n, value=start)
        solved(cp.norm1(cp.square(A @ x) - b))
        return x.value

    def prox_linear():
        x, move = start, cp.Variable(n)
        misfit, slopes = cp.Parameter(rows), cp.Parameter(rows)
        model = cp.norm1(misfit + cp.multiply(slopes, A @ move))
        proximal = np.linalg.norm(A, 2) ** 2 * cp.sum_squares(move)
        subproblem = cp.Problem(cp.Minimize(model + proximal))
        for _ in range(100):
            misfit.value, slopes.value = (A @ x) ** 2 - b, 2 * A @ x
            subproblem.solve(solver=cp.CLARABEL)
            x = x + move.value
            if np.linalg.norm(move.value) <= 1e-6 * np.linalg.norm(x):
                break
        return x

    return Race(ours, prox_linear, lambda x: np.abs((A @ x) ** 2 - b).sum())


def total_variation(seed):
    """Anisotropic less isotropic total variation, against DCA on Clarabel."""
    image = 0.15 * np.random.default_rng(seed).standard_normal((48, 48))
    image[6:26, 8:38] += 1

    def model(start=None):
        U = cp.Variable(image.shape, value=start)
        across, down = U[:-1, 1:] - U[:-1, :-1], U[1:, :-1] - U[:-1, :-1]
        jumps = cp.vstack([cp.vec(across, order="C"), cp.vec(down, order="C")])
        convex = cp.sum_squares(U - image) / 2 + 0.15 * cp.sum(cp.abs(jumps))
        return U, jumps, convex, convex - 0.075 * cp.sum(cp.norm(jumps, axis=0))

    def ours():
        U, *_, cost = model()
        solved(cost)
        return U.value

    def dca():
        (U, jumps, convex, cost), costs = model(np.zeros(image.shape)), [np.inf]
        while len(costs) < 2 or costs[-1] < costs[-2] * (1 - 1e-6):
            pull = 0.075 * jumps.value / np.maximum(np.linalg.norm(jumps.value, axis=0), 1e-9)
            cp.Problem(cp.Minimize(convex - cp.sum(cp.multiply(pull, jumps)))).solve(cp.CLARABEL)
            costs.append(cost.value)
        return U.value

    return Race(ours, dca, lambda U: model(U)[-1].value)


def charges(seed):
    """Forty charges that repel each other on a sphere, against CVXPY's nlp=True."""
    start, (i, j) = np.random.default_rng(seed).standard_normal((40, 3)), np.triu_indices(40, 1)

    def model():
        X = cp.Variable((40, 3), value=start)
        energy = cp.sum(cp.power(cp.sum(cp.square(X[i] - X[j]), axis=1), -0.5))
        return X, energy, [cp.sum(cp.square(X), axis=1) == 1]

    def ours():
        X, cost, constraints = model()
        solved(cost, constraints)
        return X.value

    def ipopt():
        X, cost, constraints = model()
        cp.Problem(cp.Minimize(cost), constraints).solve(nlp=True, print_level=0, sb="yes")
        return X.value

    return Race(ours, ipopt, lambda X: np.sum(1 / np.linalg.norm(X[i] - X[j], axis=1)))
