"""Claims about choices in awkward numbers, and what choices cost in time and memory."""

import itertools
import os
import signal
import threading
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest

import dcmodel as dc
from dcmodel.discrete.pieces import Pieces
from dcmodel.discrete.space import Space
from dcmodel.problem import compiled_of
from dcmodel.subproblems import highs


def solved(objective, constraints=(), **options):
    problem = dc.Problem(objective, constraints)
    problem.solve(**options)
    return problem


@pytest.mark.parametrize("now", [1.7e9, 1.7e12])
@pytest.mark.parametrize("apart", [lambda s: s[0] + 1 <= s[1], lambda s: cp.abs(s[0] - s[1]) >= 1])
def test_time_stamps_stay_apart(now, apart):
    stamps = cp.Variable(2, integer=True)
    problem = solved(dc.Minimize(cp.sum_squares(stamps - now)), [apart(stamps)])
    assert problem.status == "optimal"
    assert stamps.value[0] != stamps.value[1]
    assert problem.result.certificate.kind != "global" or problem.value == 1


def test_a_row_of_rounded_data_may_be_met_exactly():
    taken = cp.Variable(2, boolean=True)
    assert solved(dc.Maximize(cp.sum(taken)), [np.array([0.1, 0.2]) @ taken <= 0.3]).value == 2


@pytest.mark.parametrize("solver", ["SCIPY", "SCIP"])
def test_another_solvers_own_gap_is_no_proof(solver):
    rng = np.random.default_rng(5)
    weights = rng.integers(1000, 10000, 13)
    prices, room = 100 * weights + rng.integers(0, 100, 13), weights.sum() // 2
    loads = np.array(list(itertools.product((0, 1), repeat=13)))
    taken = cp.Variable(13, boolean=True)
    problem = solved(dc.Maximize(prices @ taken), [weights @ taken <= room], solver=solver)
    assert problem.result.certificate.kind == "global"
    assert problem.value == (loads @ prices)[loads @ weights <= room].max()


def test_a_cost_too_small_for_the_solver_still_counts_in_the_bound():
    z, amount = cp.Variable(2, boolean=True), cp.Variable(integer=True, bounds=[0, 1e12])
    problem = solved(dc.Minimize(1e9 * z[0] + z[1] - 1e-9 * amount), [cp.sum(z) >= 1])
    assert problem.result.bound is None or problem.result.bound <= 1 - 1e3 + 1e-6
    assert problem.result.certificate.kind != "global" or problem.value == pytest.approx(1 - 1e3)


def test_linear_rows_prove_a_curved_model_infeasible():
    w = cp.Variable(10, bounds=[0, 0.2])
    rules = [cp.sum(w) == 1, dc.cardinality_at_most(w, 4)]
    assert solved(dc.Minimize(cp.sum_squares(w)), rules).status == "infeasible"


def test_an_empty_set_is_infeasible():
    x = cp.Variable(2)
    assert solved(dc.Minimize(cp.sum_squares(x)), [cp.FiniteSet(x, [])]).status == "infeasible"


def test_a_choice_has_no_dual_value():
    x = cp.Variable(3)
    solved(dc.Minimize(cp.sum_squares(x - 1)), [few := dc.cardinality_at_most(x, 1)])
    assert few.dual_value is None


def test_logic_on_booleans():
    a, b, c = (cp.Variable(boolean=True) for _ in range(3))
    rules = [(a & b) == 0, cp.logic.implies(c, a) == 1, (a ^ b ^ c) == 1, (~a | c) == 1]
    assert solved(dc.Maximize(5 * a + b + 3 * c), rules, gap=1e-6).value == 1


def test_intervals_meet_as_sets_do():
    rng, owners, grid = np.random.default_rng(0), np.arange(30), np.arange(0, 12, 0.5)

    def members(pieces):
        return {(o, v) for o, a, b in zip(*pieces, strict=True) for v in grid if a <= v <= b}

    lows = rng.integers(0, 10, (2, 30, 4)).astype(float)
    first, second = (
        Pieces.of_rows(owners, v, v + rng.integers(-1, 3, v.shape)).tidy() for v in lows
    )
    assert members(first.within(second, owners >= 0)) == members(first) & members(second)


def test_choices_typed_in_a_loop_are_joined():
    x = cp.Variable(300)
    windows = [dc.cardinality_at_most(x[i : i + 3], 1) for i in range(298)]
    problem = dc.Problem(dc.Minimize(cp.sum_squares(x - np.tile([1, 3, 1], 100))), windows)
    assert len(Space(compiled_of(problem).problem, {}).limits) == 3
    assert problem.solve() == pytest.approx(200)


def test_memory_grows_with_the_sum_of_the_catalogues():
    x, y = cp.Variable(3), cp.Variable(2000)
    levels = np.arange(3000.0)
    rules = [cp.FiniteSet(x, levels), cp.FiniteSet(x, 2 * levels), dc.zero_or_between(y, 1, 2)]
    tracemalloc.start()
    try:
        problem = solved(dc.Minimize(cp.sum_squares(x - 7.25) + cp.sum_squares(y - 0.25)), rules)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert problem.value == pytest.approx(3 * 0.75**2 + 2000 * 0.25**2)
    assert peak < 150e6


def test_ctrl_c_keeps_the_best_point_and_leaves_no_thread(monkeypatch):
    run, first = highs._run, threading.Lock()

    def press(event):
        if first.acquire(blocking=False):
            os.kill(os.getpid(), signal.SIGINT)

    def watched(solver):
        solver.cbMipImprovingSolution.subscribe(press)
        return run(solver)

    monkeypatch.setattr(highs, "_run", watched)
    shares, z = np.random.default_rng(0).integers(0, 100, (6, 50)), cp.Variable(50, boolean=True)
    threads, handler = (
        threading.active_count(),
        signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    try:
        problem = solved(dc.Minimize(cp.norm1(shares @ z - shares.sum(axis=1) // 2)), time_limit=60)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert problem.status == "user_limit"
    assert "nterrupt" in problem.result.message
    assert set(z.value) <= {0, 1}
    assert threading.active_count() == threads
