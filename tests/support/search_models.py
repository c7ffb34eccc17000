"""Models with many local minima, each with its optimum by enumeration or in closed form."""

import itertools
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import dcmodel as dc
from dcmodel.extend import Elementwise, define_atom


def best_subset(seed=0, n=10, k=4, rows=30):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((rows, n)) @ (np.eye(n) + 0.3 * rng.standard_normal((n, n)))
    y = X @ rng.standard_normal(n) + rng.standard_normal(rows)
    X, y, w = X / np.linalg.norm(X, axis=0), y / np.linalg.norm(y), cp.Variable(n)
    best = min(np.linalg.lstsq(X[:, s], y)[1][0] for s in itertools.combinations(range(n), k))
    return dc.Problem(dc.Minimize(cp.sum_squares(X @ w - y) + 2 * dc.trimmed_l1(w, k))), best


def portfolio(seed=0, n=9, k=3):
    rng = np.random.default_rng(seed)
    S = np.cov((rng.standard_normal((50, n)) + 0.5 * rng.standard_normal((50, 1))).T)
    subsets = itertools.combinations(range(n), k)
    weights = (np.linalg.solve(S[np.ix_(s, s)], np.ones(k)) for s in subsets)
    w = cp.Variable(n, nonneg=True)
    cost = cp.quad_form(w, S) + 5 * (1 - cp.sum_largest(w, k))
    best = min(1 / v.sum() for v in weights if (v > 0).all())
    return dc.Problem(dc.Minimize(cost), [cp.sum(w) == 1]), best


def box_quadratic(seed=0, n=12, l1=0.0):
    """With a zero diagonal, some optimum has every entry on a bound or on the kink."""
    rng = np.random.default_rng(seed)
    Q, c = np.triu(rng.standard_normal((n, n)), 1), rng.standard_normal(n)
    Q, x = Q + Q.T, cp.Variable(n, bounds=[-1, 1])
    points = np.array(list(itertools.product([-1, 0, 1] if l1 else [-1, 1], repeat=n)))
    values = ((points @ Q / 2 + c) * points - l1 * np.abs(points)).sum(axis=1)
    gain = cp.quad_form(x, Q) / 2 + c @ x - l1 * cp.norm1(x)
    return dc.Problem(dc.Maximize(gain)), values.max()


def farthest_vertex(seed=0, n=4):
    """A rotated box has no closed-form projection here, so each step is a subproblem."""
    rng = np.random.default_rng(seed)
    A, p = np.eye(n) + 0.4 * rng.standard_normal((n, n)), 0.2 * rng.standard_normal(n)
    vertices = np.linalg.solve(A, np.array(list(itertools.product([-1, 1], repeat=n))).T).T
    x = cp.Variable(n)
    problem = dc.Problem(dc.Maximize(cp.sum_squares(x - p)), [A @ x <= 1, A @ x >= -1])
    return problem, ((vertices - p) ** 2).sum(axis=1).max()


def two_intervals():
    """The start is in the poorer of the two pieces of the feasible set."""
    x = cp.Variable(value=-1.8)
    return dc.Problem(dc.Maximize(cp.square(x + 0.5)), [cp.square(x) <= 4, cp.square(x) >= 1]), 6.25


def wells(scale=1.0):
    """Two wells at -scale and 2 * scale, with the start in the poorer one."""
    x = cp.Variable(value=-1.2 * scale)
    cost = cp.minimum(cp.square(x + scale) + scale**2, cp.square(x - 2 * scale))
    return dc.Problem(dc.Minimize(cost + 3 * scale**2)), 3 * scale**2


@dataclass(frozen=True)
class Brittle(Elementwise):
    """cos(3u) + u / 10, which raises above `limit`."""

    limit: float
    convex = False

    def f(self, u):
        if (u > self.limit).any():
            raise RuntimeError("out of range")
        return np.cos(3 * u) + u / 10

    def slope(self, u):
        return 0.1 - 3 * np.sin(3 * u)

    def bend(self, u):
        return -9 * np.cos(3 * u)


def brittle(start=1.0):
    x, grid = cp.Variable(bounds=[-4, 6], value=start), np.linspace(-4, 0, 400_001)
    problem = dc.Problem(dc.Minimize(define_atom("brittle", Brittle(3.0))(x)))
    return problem, Brittle(3.0).f(grid).min()
