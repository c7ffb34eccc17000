"""Limits on the number of nonzeros, against what SCIP finds on the big-M model in 30 seconds."""

import time

import cvxpy as cp
import numpy as np
import pyscipopt
from timing import solved

import dcmodel as dc

SCIP_SECONDS = 30


def portfolio(seed):
    """The least of risk less return, with at most 20 of 500 assets held."""
    rng = np.random.default_rng(seed)
    loadings, own = rng.normal([[1], [0], [0], [0], [0]], 0.5, (5, 500)), rng.uniform(1, 3, 500)
    rows = np.vstack([loadings, np.diag(own)])
    return rows, np.zeros(505), -rng.uniform(0, 0.3, 500), 20, (0.0, 1.0)


def regression(seed):
    """The best 10 of 1,000 correlated features, from 200 noisy samples."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((200, 1000))
    A[:, 1:] += 0.6 * A[:, :-1]
    b = A[:, ::100] @ rng.uniform(0.5, 1.5, 10) + 2 * rng.standard_normal(200)
    return A, b, np.zeros(1000), 10, (-5.0, 5.0)


def _ours(A, b, linear, k, box):
    """The box is SCIP's big-M. Only its sign matters here."""
    x = cp.Variable(linear.size, nonneg=box[0] == 0)
    rules = [dc.cardinality_at_most(x, k), *[cp.sum(x) == 1] * (box[0] == 0)]
    return solved(cp.sum_squares(A @ x - b) + linear @ x, rules).value


def _scip(A, b, linear, k, box):
    model, total = pyscipopt.Model(), pyscipopt.quicksum
    model.hideOutput()
    model.setParam("limits/time", SCIP_SECONDS)
    x = [model.addVar(lb=box[0], ub=box[1]) for _ in linear]
    on, errors = [model.addVar(vtype="B") for _ in x], [model.addVar(lb=None) for _ in b]
    for entry, switch in zip(x, on, strict=True):
        model.addCons(entry <= box[1] * switch)
        model.addCons(entry >= box[0] * switch)
    for row, target, error in zip(A, b, errors, strict=True):
        model.addCons(total(row[j] * x[j] for j in np.flatnonzero(row)) - target == error)
    model.addCons(total(on) <= k)
    if box[0] == 0:
        model.addCons(total(x) == 1)
    squares = model.addVar()
    model.addCons(total(error * error for error in errors) <= squares)
    model.setObjective(squares + total(c * entry for c, entry in zip(linear, x, strict=True)))
    model.optimize()
    if not model.getNSols():
        return np.inf
    found = np.array([model.getVal(entry) for entry in x])  # its own value leans on its tolerance
    return np.sum((A @ found - b) ** 2) + linear @ found


def main(seed):
    print(f"\n{'':12} {'seconds':>8} {'cost':>13} {f'SCIP in {SCIP_SECONDS} s':>13}")
    met = True
    for build in (portfolio, regression):
        data, began = build(seed), time.perf_counter()
        ours, seconds, theirs = _ours(*data), time.perf_counter() - began, _scip(*data)
        holds = ours <= theirs + 1e-6 * abs(theirs)
        print(
            f"{build.__name__:12} {seconds:8.2f} {ours:13.7g} {theirs:13.7g}",
            "MISSED" * (not holds),
        )
        met &= holds
    return met
