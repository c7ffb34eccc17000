"""Integers and either-or constraints. Every optimum is found by enumeration or an SVD."""

import itertools
import pickle
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest

import dcmodel as dc

RNG = np.random.default_rng(3)
A, B = RNG.standard_normal((16, 8)) + RNG.standard_normal((16, 1)), 3 * RNG.standard_normal(16)
VALUES, WEIGHTS = RNG.integers(5, 40, (2, 8))


def grid(values, n=8):
    return np.array(list(itertools.product(values, repeat=n)), dtype=float)


def least_misfit(points):
    return ((points @ A[:, : points.shape[1]].T - B) ** 2).sum(axis=1).min()


def best_subset(k, columns=A):
    subsets = itertools.combinations(range(columns.shape[1]), k)
    return min(np.linalg.lstsq(columns[:, s], B)[1][0] for s in subsets)


def solved(cost, constraints=(), **options):
    problem = dc.Problem(dc.Minimize(cost), constraints)
    problem.solve(**options)
    assert problem.status == cp.OPTIMAL
    assert all(np.max(row.violation()) <= 1e-6 for row in constraints)
    assert problem.value == pytest.approx(cost.value)
    return problem


def test_a_knapsack_is_global():
    z, Z = cp.Variable(8, boolean=True), grid([0, 1])
    result = solved(-VALUES @ z, [WEIGHTS @ z <= 80]).result
    assert result.value == -(Z @ VALUES)[Z @ WEIGHTS <= 80].max() == pytest.approx(result.bound)
    assert (result.certificate.kind, result.stages[0].solver) == ("global", "HIGHS")


def test_a_polyhedral_model_with_choices_is_global():
    x = cp.Variable(5, bounds=[-4, 4])
    problem = solved(cp.norm1(A[:, :5] @ x - B), [dc.cardinality_at_most(x, 2)])
    assert np.count_nonzero(x.value) <= 2 and problem.result.certificate.kind == "global"
    t = cp.Variable(2, bounds=[-4, 4])
    pairs = itertools.combinations(range(5), 2)
    best = min(cp.Problem(cp.Minimize(cp.norm1(A[:, s] @ t - B))).solve(cp.HIGHS) for s in pairs)
    assert problem.value == pytest.approx(best)


def test_a_large_coefficient_does_not_leak():
    on, flow = cp.Variable(boolean=True), cp.Variable(nonneg=True)
    assert solved(5 * on + flow, [flow <= 1e7 * on, flow >= 1]).value == pytest.approx(6)


@pytest.mark.parametrize(
    ("kind", "constraints", "values"),
    [
        ({"boolean": True}, lambda x: [], [0, 1]),
        ({"integer": True, "bounds": [-1, 1]}, lambda x: [], [-1, 0, 1]),
        ({}, lambda x: [cp.FiniteSet(x, [-1.5, 0.25, 2])], [-1.5, 0.25, 2]),
        ({}, lambda x: [cp.FiniteSet(2 * x + 1, [-1, 2])], [-1, 0.5]),
        ({}, lambda x: [cp.square(x) == 1], [-1, 1]),
        ({}, lambda x: [cp.abs(x - 1) == 2], [-1, 3]),
        ({}, lambda x: [cp.multiply(x, x - 1) == 0], [0, 1]),
    ],
)
def test_least_squares_over_levels(kind, constraints, values):
    x = cp.Variable(8, **kind)
    problem = solved(cp.sum_squares(A @ x - B), constraints(x))
    assert problem.value == pytest.approx(least_misfit(grid(values)))
    assert set(x.value) <= set(values)
    result = problem.result
    assert result.bound <= result.value
    assert (
        ("not proved" in result.message)
        == (result.certificate.kind == "critical")
        == (result.gap > 1e-6)
    )


def test_integers_in_some_entries():
    x = cp.Variable(3, integer=([0, 2],))
    solved(cp.sum_squares(x - [0.4, 0.4, -1.6]))
    assert x.value[[0, 2]].tolist() == [0, -2] and x.value[1] == pytest.approx(0.4)


def test_a_symmetric_matrix_comes_back_exactly_whole():
    X, M = cp.Variable((3, 3), symmetric=True, integer=True), A[:3, :3] + A[:3, :3].T
    solved(cp.sum_squares(X - 3 * M))
    assert np.array_equal(X.value, np.round(3 * M))


def test_a_quadratic_assignment():
    F, D = (np.triu(M, 1) + np.triu(M, 1).T for M in RNG.integers(0, 9, (2, 5, 5)))
    X = cp.Variable((5, 5), boolean=True)
    rules = [cp.sum(X, axis=0) == 1, cp.sum(X, axis=1) == 1]
    best = min((F * D[np.ix_(p, p)]).sum() for p in itertools.permutations(range(5)))
    assert solved(cp.sum(cp.multiply(F @ X, X @ D)), rules).value == best


def test_switches_that_gate_flows():
    on, flow, Z = cp.Variable(8, boolean=True), cp.Variable(8, bounds=[0, 20]), grid([0, 1])[1:]
    cost = VALUES @ on + (WEIGHTS / 9) @ cp.square(flow)
    best = (Z @ VALUES + 100 / (Z @ (9 / WEIGHTS))).min()
    assert solved(cost, [flow <= 20 * on, cp.sum(flow) == 10]).value == pytest.approx(best)


@pytest.mark.parametrize(
    "few",
    [
        lambda x: dc.cardinality_at_most(x, 3),
        lambda x: dc.cardinality_at_most(-2 * x, cp.Parameter(value=3)),
        lambda x: dc.trimmed_l1(x, 3) <= 0,
        lambda x: cp.norm1(x) <= cp.sum_largest(cp.abs(x), 3),
        lambda x: cp.norm1(x) == cp.sum_largest(cp.abs(x), 3),
    ],
)
def test_best_subset_however_it_is_spelt(few):
    x = cp.Variable(8)
    assert solved(cp.sum_squares(A @ x - B), [few(x)]).value == pytest.approx(best_subset(3))
    assert np.count_nonzero(x.value) == 3


def test_the_largest_weights_make_up_the_budget():
    w, S = cp.Variable(8, nonneg=True), np.diag(WEIGHTS.astype(float))
    budget = cp.sum(w) == 1
    problem = solved(cp.quad_form(w, S), [budget, cp.sum_largest(w, 3) >= 1])
    assert problem.value == pytest.approx(1 / np.sort(1 / WEIGHTS)[-3:].sum())
    assert budget.dual_value == pytest.approx(-2 * problem.value, rel=1e-4)


def test_a_looser_limit_on_the_largest_is_no_cardinality():
    w = cp.Variable(8, nonneg=True)
    problem = solved(cp.sum_squares(w), [cp.sum(w) == 1, cp.sum_largest(w, 2) >= 0.5])
    assert problem.value == pytest.approx(2 * 0.25**2 + 0.5**2 / 6)


def test_few_jumps():
    x, signal = cp.Variable(9), np.repeat([0.0, 4.0, 1.0], 3) + 0.1 * B[:9]
    solved(cp.sum_squares(x - signal), [dc.cardinality_at_most(cp.diff(x), 2)])
    np.testing.assert_allclose(x.value, np.repeat(signal.reshape(3, 3).mean(axis=1), 3), atol=1e-5)


def test_a_fixed_gross_exposure():
    w, target = cp.Variable(4), np.array([0.1, -0.2, 0.3, -0.05])
    problem = solved(cp.sum_squares(w - target), [cp.norm1(w) == 2])
    assert problem.value == pytest.approx((2 - 0.65) ** 2 / 4)


def test_zero_or_between_with_arrays_and_open_ends():
    x, low, high = (
        cp.Variable(5),
        np.array([1, 1, -3, 2, -np.inf]),
        np.array([2, 2, -2, np.inf, -1]),
    )
    solved(cp.sum_squares(x - [0.4, 0.6, -5, 7, -0.2]), [dc.zero_or_between(x, low, high)])
    assert x.value == pytest.approx([0, 1, -3, 7, 0], abs=1e-5) and x.value[0] == x.value[4] == 0


def test_choices_combine_on_one_variable():
    n, N = cp.Variable(5, integer=True), grid([0, 2, 3, 4], 5)
    rules = [dc.zero_or_between(n, 1.5, 4.2), dc.cardinality_at_most(n, 2)]
    target = np.array([0.9, 3.4, 1.2, 9.0, 2.6])
    best = ((N[np.count_nonzero(N, axis=1) <= 2] - target) ** 2).sum(axis=1).min()
    assert solved(cp.sum_squares(n - target), rules).value == pytest.approx(best)


@pytest.mark.parametrize("rank", [0, 2, 8])
def test_the_nearest_matrix_of_low_rank(rank):
    X = cp.Variable(A.shape)
    value = solved(cp.sum_squares(X - A), [dc.rank_at_most(X, rank)]).value
    assert value == pytest.approx((np.linalg.svdvals(A)[rank:] ** 2).sum(), rel=1e-5, abs=1e-8)


def test_the_nearest_semidefinite_matrix_of_low_rank():
    M, X = A[:5, :5] + A[:5, :5].T, cp.Variable((5, 5), PSD=True)
    value = solved(cp.sum_squares(X - M), [dc.rank_at_most(X, 1)]).value
    assert value == pytest.approx((np.linalg.eigvalsh(M)[:-1] ** 2).sum(), rel=1e-5)


@pytest.mark.parametrize(
    ("cost", "rules", "status"),
    [
        (cp.sum, lambda n: [2 * cp.sum(n) == 5, n >= 0], "infeasible"),
        (cp.sum_squares, lambda n: [n >= 0.2, n <= 0.8], "infeasible"),
        (cp.sum_squares, lambda n: [cp.sum(n) >= 3, cp.norm2(n) <= 1], "infeasible"),
        (cp.sum_squares, lambda n: [cp.sum_squares(n) == 3], "infeasible_inaccurate"),
        (cp.sum, lambda n: [n[0] <= n[1]], "unbounded"),
    ],
)
def test_models_with_no_answer(cost, rules, status):
    n = cp.Variable(2, integer=True)
    problem = dc.Problem(dc.Minimize(cost(n)), rules(n))
    problem.solve()
    assert problem.status == status


@pytest.mark.parametrize(
    ("options", "words"),
    [({"accelerate": False}, "accelerate=True"), ({"algorithm": "dca"}, "would work: ccp")],
)
def test_a_refusal_says_what_will_work(options, words):
    z = cp.Variable(2, boolean=True, value=[1, 0], name="z")
    problem = dc.Problem(dc.Minimize(cp.sum_squares(z)))
    with pytest.raises(dc.DCError, match=words):
        problem.solve(**options)
    assert z.value.tolist() == [1, 0]
    assert ("discrete", "z is boolean") in [(t.tag, str(t)) for t in problem.analyze().terms]


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda x: dc.cardinality_at_most(x, 1.5), "whole number"),
        (lambda x: dc.cardinality_at_most(cp.square(x), 1), "affine"),
        (lambda x: dc.cardinality_at_most(x, x[0]), "constants or parameters"),
        (lambda x: dc.zero_or_between(x, 2, 1), "low <= high"),
        (lambda x: dc.zero_or_between(x, np.ones(2), 3), "broadcast"),
        (lambda x: dc.rank_at_most(x, 1), "needs a matrix"),
    ],
)
def test_bad_constraints(build, words):
    x = cp.Variable(3)
    with pytest.raises(dc.DCError, match=words):
        dc.Problem(dc.Minimize(cp.sum_squares(x)), [build(x)]).solve()


def test_a_search_repeats_on_an_executor_and_after_a_pickle():
    x = cp.Variable(8, name="x")
    problem = dc.Problem(dc.Minimize(cp.sum_squares(A @ x - B)), [dc.cardinality_at_most(x, 2)])
    twin = pickle.loads(pickle.dumps(problem))
    with ThreadPoolExecutor(2) as pool:
        assert problem.solve(starts=3) == twin.solve(starts=3, executor=pool)
    assert problem.value == pytest.approx(best_subset(2))


def test_a_callback_stops_the_search_at_a_whole_point():
    z = cp.Variable(8, boolean=True)
    problem = dc.Problem(dc.Minimize(cp.sum_squares(A @ z - B)))
    problem.solve(callback=lambda state: True)
    assert problem.status == "user_limit" and set(z.value) <= {0, 1}


@pytest.mark.parametrize(
    ("constraint", "nearest"),
    [
        (lambda X: dc.cardinality_at_most(X, 2), [[0, 3], [3, 0]]),
        (lambda X: dc.zero_or_between(X, 1, 2), [[0, 2], [2, 0]]),
        (lambda X: cp.FiniteSet(X, [0, 1.1, 2.7]), [[0, 2.7], [2.7, 0]]),
    ],
)
def test_a_symmetric_matrix_gets_exact_values(constraint, nearest):
    X, target = cp.Variable((2, 2), symmetric=True), np.array([[0.1, 3], [3, 0.2]])
    dc.Problem(dc.Minimize(cp.sum_squares(X - target)), [constraint(X)]).solve()
    assert np.diag(X.value).tolist() == [0, 0]
    assert X.value == pytest.approx(np.array(nearest), abs=1e-6)
    assert np.max(constraint(X).violation()) == 0


def test_a_list_or_none_in_a_choice_gets_advice():
    x = cp.Variable(2)
    with pytest.raises(dc.DCError, match="hstack"):
        dc.cardinality_at_most([x[0], x[1]], 1)
    with pytest.raises(dc.DCError, match="inf"):
        dc.zero_or_between(x, 1, None)
