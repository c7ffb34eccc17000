"""Mixed-integer linear models in units from 1e-9 to 1e9, judged by enumeration.

Each is drawn in ordinary numbers, where every choice is tried. It is then typed with a unit for
each continuous variable, each row and the cost, and a distant origin for some integers.
"""

import itertools
import warnings
from collections import Counter
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy.optimize import linprog

import dcmodel as dc


class Plain(NamedTuple):
    """Minimise cost @ v with rows @ v <= most, and 0 <= v <= upper. The first entries are whole."""

    cost: np.ndarray
    rows: np.ndarray
    most: np.ndarray
    upper: np.ndarray
    integers: int


def facilities(rng):
    sites, shops = rng.integers(2, 5), rng.integers(1, 4)
    demand, capacity = rng.uniform(1, 5, shops), rng.uniform(1, 9, sites)
    capacity *= 10.0 ** rng.choice([0, 0, 0, 3, 6])  # a careless big M
    sent, received = np.kron(np.eye(sites), np.ones(shops)), np.tile(np.eye(shops), sites)
    rows = np.block([[-np.diag(capacity), sent], [np.zeros((shops, sites)), -received]])
    cost = np.r_[rng.uniform(1, 9, sites), rng.uniform(0.1, 2, sites * shops)]
    upper = np.r_[np.ones(sites), np.full(sites * shops, np.inf)]
    return Plain(cost, rows, np.r_[np.zeros(sites), -demand], upper, sites)


def knapsack(rng):
    weights = rng.integers(10, 100, (rng.integers(1, 4), size := rng.integers(6, 12)))
    prices = weights.mean(axis=0) + rng.uniform(0, 10, size)
    return Plain(-prices, 1.0 * weights, weights.sum(axis=1) // 2 * 1.0, np.ones(size), size)


def lot_sizes(rng):
    days = rng.integers(2, 5)
    demand, made = rng.uniform(0, 5, days).cumsum(), np.tril(np.ones((days, days)))
    rows = np.block([[-rng.uniform(3, 20) * np.eye(days), np.eye(days)], [0 * made, -made]])
    cost = np.r_[rng.uniform(2, 9, days), rng.uniform(0.1, 1) * np.arange(days, 0, -1)]
    upper = np.r_[np.ones(days), np.full(days, np.inf)]
    return Plain(cost, rows, np.r_[np.zeros(days), -demand], upper, days)


def mixture(rng):
    integers, others, height = rng.integers(1, 3), rng.integers(0, 4), rng.integers(1, 6)
    size = integers + others
    rows = rng.integers(-5, 6, (height, size)) * (rng.random((height, size)) < 0.7)
    upper = np.r_[rng.integers(1, 4, integers), rng.uniform(1, 9, others)]
    cost = rng.standard_normal(size) * 10.0 ** rng.choice([0, 0, 0, 0, -4, 4], size)
    return Plain(cost, 1.0 * rows, rng.integers(-6, 12, height) + 0.25, upper, integers)


def least(plain):
    cost, rows, most, upper, k = plain
    choices = np.array(list(itertools.product(*(range(int(top) + 1) for top in upper[:k]))))
    values, room = choices @ cost[:k], most - choices @ rows[:, :k].T
    if k == cost.size:
        return values[(room >= 0).all(axis=1)].min(initial=np.inf)
    bounds = [(0, top) for top in upper[k:]]
    rests = (linprog(cost[k:], rows[:, k:], left, bounds=bounds) for left in room)
    return min(v + r.fun if r.success else np.inf for v, r in zip(values, rests, strict=True))


def disguised(plain, rng):
    """The problem, the unit of its cost, and an expression for the plain variables."""
    cost, rows, most, upper, k = plain

    def units(count):
        return 10.0 ** (rng.integers(-9, 10, count if rng.random() < 0.5 else 1) * np.ones(count))

    origin = rng.choice([0, 0, 0, 1000, 1_700_000_000])
    whole = cp.Variable(k, integer=True, bounds=[origin, origin + upper[:k]])
    parts = [whole - origin]
    if k < cost.size:
        own = units(cost.size - k)
        parts.append(cp.Variable(own.size, bounds=[0 * own, own * upper[k:]]) / own)
    v, sides, price = cp.hstack(parts), units(most.size), units(1)[0]
    constraints = [(sides[:, None] * rows) @ v <= sides * most]
    return dc.Problem(dc.Minimize(price * cost @ v), constraints), price, v


def outcome(number):
    rng = np.random.default_rng(number)
    plain = (facilities, knapsack, lot_sizes, mixture)[rng.integers(4)](rng)
    best, (problem, price, v) = least(plain), disguised(plain, rng)
    problem.solve(gap=rng.choice([None, 1e-6]), time_limit=20)
    result, slack = problem.result, 1e-5 * max(abs(best), 1.0)
    assert result.status != "unbounded"
    if result.status == "infeasible":
        assert best == np.inf, "a false infeasibility"
        return "infeasible"
    assert result.bound is None or result.bound / price <= best + slack, "a false bound"
    if result.status == "optimal":
        assert (plain.rows @ v.value - plain.most).max() <= 1e-4, "a broken row"
    if result.certificate.kind != "global":
        return "unproved"
    assert abs(plain.cost @ v.value - best) <= slack, "a false optimum"
    return "global"


def test_no_claim_is_false(pytestconfig, capsys):
    rng, counts = np.random.default_rng([pytestconfig.getoption("--model-seed"), 3]), Counter()
    for number in rng.integers(2**40, size=pytestconfig.getoption("--models")).tolist():
        with warnings.catch_warnings(action="ignore"):
            try:
                counts[outcome(number)] += 1
            except AssertionError as error:
                raise AssertionError(f"outcome({number}): {error}") from error
    with capsys.disabled():
        print(f"\n{counts.total()} integer models: {dict(counts)}")
    assert counts["unproved"] <= 0.1 * counts.total()
