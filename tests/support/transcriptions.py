"""The papers' iterations in plain NumPy, sharing no code with the library.

Each generates the points that a callback sees. Most minimise |C x - d|^2 / 2 + LAM (|x|_1 - |x|_2).
"""

import itertools

import cvxpy as cp
import numpy as np

rng = np.random.default_rng(0)
N, LAM = 8, 0.3
C, d = rng.standard_normal((6, N)) / 2, rng.standard_normal(6)
A, b = rng.standard_normal((3, N)), rng.standard_normal(3)
START = rng.standard_normal(N)
L = np.linalg.norm(C, 2) ** 2


def gradient(x):
    return C.T @ (C @ x - d)


def soft(v, t):
    return np.sign(v) * np.maximum(np.abs(v) - t, 0)


def shrink(v, t):
    return v * max(0, 1 - t / np.linalg.norm(v))


def unit(x):
    return x / np.linalg.norm(x)


def argmin(cost):
    """The minimiser of a convex function of N variables."""
    x = cp.Variable(N)
    tight = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-12)
    cp.Problem(cp.Minimize(cost(x))).solve(solver=cp.CLARABEL, **tight)
    return x.value


def near(x, centre, step):
    return cp.sum_squares(x - centre) / (2 * step)


def gd(convex_prox, concave_prox, relaxation):
    z = START
    while True:
        yield (x := convex_prox(z))
        z = z + relaxation * (x - concave_prox(z))


def inexact_gd(mu, beta):
    x = z = START
    while True:
        yield (x := soft(z - mu * gradient(x), mu * LAM))
        z = z + beta * (x - shrink(z, mu * LAM))


def three_prox(gamma, delta, lam, mu):
    """For |C x - d|^2 / 2 - LAM |x|_1 - LAM |x|_2."""
    s = t = START
    while True:
        u = soft((delta * s - gamma * t) / (delta - gamma), LAM * gamma * delta / (delta - gamma))
        yield (v := np.linalg.solve(np.eye(N) + gamma * C.T @ C, s + gamma * C.T @ d))
        s, t = s + lam * (v - u), t + mu * (u - shrink(t, delta * LAM))


def pdcae(lipschitz, restart, adaptive):
    x = previous = y = START
    thetas = [1.0, 1.0]
    for t in itertools.count():
        if t % restart == 0 or (adaptive and (y - x) @ (x - previous) > 0):
            thetas = [1.0, 1.0]
        y = x + (thetas[-2] - 1) / thetas[-1] * (x - previous)
        thetas.append((1 + np.sqrt(1 + 4 * thetas[-1] ** 2)) / 2)
        previous, x = x, soft(y - (gradient(y) - LAM * unit(x)) / lipschitz, LAM / lipschitz)
        yield x


def pdca(lipschitz):
    x = START
    while True:
        yield (x := soft(x - (gradient(x) - LAM * unit(x)) / lipschitz, LAM / lipschitz))


def dca():
    def step(x):
        return argmin(lambda y: cp.sum_squares(C @ y - d) / 2 + LAM * (cp.norm1(y) - unit(x) @ y))

    x = START
    while True:
        yield (x := step(x))


def gist(penalty, prox):
    def objective(x):
        return np.sum((C @ x - d) ** 2) / 2 + penalty(x)

    points, lipschitz = [START], 1.0
    while True:
        x, ceiling = points[-1], max(map(objective, points[-5:]))
        while True:
            u = prox(x - gradient(x) / lipschitz, 1 / lipschitz)
            if objective(u) <= ceiling - 1e-4 / 2 * np.sum((u - x) ** 2):
                break
            lipschitz *= 2
        yield u
        points.append(u)
        lipschitz = np.clip(np.sum((C @ (u - x)) ** 2) / np.sum((u - x) ** 2), 1e-8, 1e8)


def lcdc_alm(smooth_gradient, mu, beta, rho):
    """For f(x) - LAM |x|_2 subject to A x = b."""
    x, z, y = START, START, np.zeros(len(b))
    while True:
        right = z / mu + rho * A.T @ b - A.T @ y - smooth_gradient(x)
        yield (x := np.linalg.solve(rho * A.T @ A + np.eye(N) / mu, right))
        z, y = z + beta * (x - shrink(z, mu * LAM)), y + rho * (A @ x - b)


def composite_alm(smooth_gradient, h, mu, beta, rho):
    """For f(x) + h(x) - LAM |x|_2 subject to A x = b."""

    def step(x, z, y):
        slope = smooth_gradient(x) - LAM * unit(x) + A.T @ y
        return argmin(lambda u: slope @ u + h(u) + near(A @ u, b, 1 / rho) + near(u, z, mu))

    x, z, y = START, START, np.zeros(len(b))
    while True:
        yield (x := step(x, z, y))
        z, y = z + beta * (x - z), y + rho * (A @ x - b)


def linearised(matrix, target, at, x):
    """The tangent of (matrix @ x)^2 - target."""
    return (matrix @ at) ** 2 - target + (2 * (matrix @ at)[:, None] * matrix) @ (x - at)


def prox_linear_14(step):
    """For |(C x)^2 - d|_1 - LAM |x|_2."""

    def move(x):
        return argmin(
            lambda y: cp.norm1(linearised(C, d, x, y)) - LAM * unit(x) @ y + near(y, x, step)
        )

    x = START
    while True:
        yield (x := move(x))


def prox_linear_15(step):
    """For 5 |x|_1 - LAM |(C x)^2 - d|_1."""
    x = START
    while True:
        slope = LAM * C.T @ (2 * (C @ x) * np.sign((C @ x) ** 2 - d))
        yield (x := soft(x + step * slope, 5 * step))


def pagm(mu, t, gamma):
    """For |(C x)^2 - d|_1 - LAM |x^2 - 1|_1."""

    def move(weight, matrix, target, x, z):
        def cost(y):
            outer = weight * cp.norm1(linearised(matrix, target, x, y))
            return outer + (x - z) @ y / mu + near(y, x, t)

        return argmin(cost)

    first = second = z = START
    while True:
        first, second = move(LAM, np.eye(N), 1, first, z), move(1, C, d, second, z)
        yield second
        z = z - gamma / mu * (first - second)


def scgm(prox, mu, gamma):
    """For outer((C x)^2 - d)."""
    x = START
    while True:
        inner = (C @ x) ** 2 - d
        yield (x := x - C.T @ (2 * (C @ x) * (inner - prox(inner, mu))) / (mu * gamma))


def ccp(step, penalty, growth):
    """For |x - START / 9|^2 subject to |x|^2 >= 20, with a slack that costs `penalty`."""

    def shortfall(x, y):
        return 20 - x @ x - 2 * x @ (y - x)

    def move(x, price):
        return argmin(
            lambda y: near(y, START / 9, 0.5) + price * cp.pos(shortfall(x, y)) + near(y, x, step)
        )

    x = START
    while True:
        previous, x = x, move(x, penalty)
        yield x
        penalty *= growth if shortfall(previous, x) > 1e-7 else 1


def prox_by_search(function):
    """The prox of a sum of function(|x_i|), by ever finer grids."""

    def prox(v, step):
        size = np.abs(v)[:, None]
        grid = size * np.linspace(0, 1, 4001)
        for _ in range(3):
            costs = function(grid) + (grid - size) ** 2 / (2 * step)
            best = np.take_along_axis(grid, costs.argmin(axis=1)[:, None], axis=1)
            grid = np.maximum(
                best + (grid[:, -1:] - grid[:, :1]) * np.linspace(-1, 1, 4001) / 1e3, 0
            )
        return np.sign(v) * best[:, 0]

    return prox


def prox_l1_minus_l2(v, step):
    if np.abs(v).max() > step:
        return soft(v, step) + step * unit(soft(v, step))
    return v * (np.abs(v) == np.abs(v).max())


def prox_trimmed_l1(v, step, k):
    return np.where(np.abs(v) >= np.sort(np.abs(v))[-k], v, soft(v, step))
