"""The search from many starts, run in this process."""

import math

import cvxpy as cp
import numpy as np
import pytest
import search_models as models

import dcmodel as dc
from dcmodel.limits import Deadline


def outcomes(problem):
    return [(s.origin, s.status, s.value, s.iterations) for s in problem.result.starts]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "build", [models.best_subset, models.portfolio, models.box_quadratic, models.farthest_vertex]
)
def test_reaches_the_enumerated_optimum(build, seed):
    problem, best = build(seed)
    assert problem.solve(starts=32, seed=seed) == pytest.approx(best, rel=1e-6)
    assert problem.objective.value == pytest.approx(problem.value)
    assert (problem.status, problem.result.certificate.kind) == ("optimal", "d-stationary")


def test_searches_under_nonconvex_constraints():
    assert models.two_intervals()[0].solve() == pytest.approx(2.25)
    problem, best = models.two_intervals()
    assert problem.solve(starts=10) == pytest.approx(best)
    assert problem.constraints[0].dual_value == pytest.approx(1.25, rel=1e-4)


@pytest.mark.parametrize("scale", [1e-4, 1.0, 1e5])
def test_starts_follow_the_scale_of_the_data(scale):
    problem, best = models.wells(scale)
    problem.solve(starts=12, accelerate=False)
    assert problem.result.starts[0].value == pytest.approx(4 * scale**2, rel=1e-4)
    assert problem.value == pytest.approx(best, rel=1e-4)


def test_starts_find_data_far_from_the_origin():
    groups = 1000 + np.array([0, 10, 20])[:, None] + np.linspace(-1, 1, 9)
    centres = cp.Variable(3)
    distances = cp.vstack([cp.square(groups.ravel() - centre) for centre in centres])
    problem = dc.Problem(dc.Minimize(cp.sum(cp.min(distances, axis=0))))
    assert problem.solve(starts=30) == pytest.approx(9 * groups.var(axis=1).sum())


def test_starts_stay_inside_domains():
    x = cp.Variable(2)
    cost = -cp.log(x[0] - x[1] - 5) - cp.log(7 - x[0] + x[1]) + (x[1] ** 2 - 1) ** 2
    problem = dc.Problem(dc.Minimize(cost))
    assert problem.solve(starts=10) == pytest.approx(0, abs=1e-6)
    assert {start.status for start in problem.result.starts} == {"optimal"}


def test_result_lists_every_start_and_describes_the_winner():
    problem, _ = models.best_subset(1)
    problem.solve(starts=12)
    result = problem.result
    assert [start.index for start in result.starts] == list(range(12))
    assert {s.origin for s in result.starts} == {"first", "random", "continuation", "perturbation"}
    reached = [s for s in result.starts if s.value == pytest.approx(result.value, rel=1e-6)]
    assert reached == [start for start in result.starts if start.reached_best]
    assert f"{len(reached)} of 12 reached" in str(result)
    assert reached[0].iterations == result.iterations == len(result.history)


def test_one_start_is_listed_with_the_sign_of_the_objective():
    problem, best = models.box_quadratic()
    problem.solve()
    (start,) = problem.result.starts
    assert (start.origin, start.status, start.error) == ("first", "optimal", "")
    assert start.value == pytest.approx(best)


def test_seed_fixes_the_starts_and_more_starts_extend_them():
    runs = []
    for starts, seed in ((12, 1), (20, 1), (12, 2)):
        problem, _ = models.best_subset(1)
        problem.solve(starts=starts, seed=seed)
        runs.append(outcomes(problem))
    assert runs[0] == runs[1][:12] != runs[2]


def test_a_proof_ends_the_search():
    x = cp.Variable(2)
    convex = dc.Problem(dc.Minimize(cp.sum_squares(x - 1)))
    empty = dc.Problem(dc.Minimize(-cp.norm1(x)), [x >= 1, cp.sum(x) <= 0])
    for problem, status in ((convex, "optimal"), (empty, "infeasible")):
        problem.solve(starts=50)
        assert (problem.status, len(problem.result.starts)) == (status, 1)


def test_unboundedness_from_a_later_start_is_reported():
    x = cp.Variable(value=0.1)
    problem = dc.Problem(dc.Minimize(cp.square(x) - cp.power(x, 4)))
    assert problem.solve(starts=30) == -math.inf
    assert problem.status == "unbounded_inaccurate"
    assert problem.result.starts[0].status == "optimal"


def test_a_feasible_start_beats_an_infeasible_one():
    x = cp.Variable(value=1.2)
    constraint = cp.power(x, 4) - 2 * cp.square(x) + x + 1.5 <= 0
    roots = np.roots([1, 0, -2, 1, 1.5])
    problem = dc.Problem(dc.Maximize(x), [constraint])
    value = problem.solve(starts=12, solver="CLARABEL")  # barrier steps would cross to the root
    assert value == pytest.approx(roots[roots.imag == 0].real.max(), rel=1e-5)
    assert problem.result.starts[0].status == "infeasible_inaccurate"


@pytest.mark.parametrize("first", [1.0, 5.0])
def test_a_start_that_raises_loses_no_other(first):
    problem, best = models.brittle(first)
    assert problem.solve(starts=24) == pytest.approx(best)
    failed = [start for start in problem.result.starts if start.error]
    assert {(s.status, s.error) for s in failed} == {("solver_error", "RuntimeError: out of range")}
    assert len(problem.result.starts) == 24
    assert f"{len(failed)} of the starts failed" in problem.result.message


def test_an_error_in_the_only_start_is_raised():
    with pytest.raises(RuntimeError, match="out of range"):
        models.brittle(5.0)[0].solve()


def test_callback_sees_every_iterate():
    problem, seen = models.best_subset()[0], []
    problem.solve(starts=6, callback=lambda state: seen.append(state.start))
    assert list(np.bincount(seen)) == [start.iterations for start in problem.result.starts]


def interrupt():
    raise KeyboardInterrupt


@pytest.mark.parametrize("stop", [lambda: True, interrupt])
def test_a_stop_ends_the_search_and_keeps_the_best_point(stop):
    problem, _ = models.best_subset(1)
    problem.solve(starts=50, callback=lambda state: state.start == 5 and stop())
    assert (problem.status, len(problem.result.starts)) == ("user_limit", 6)
    assert problem.value == pytest.approx(min(start.value for start in problem.result.starts))
    assert problem.objective.value == pytest.approx(problem.value)


def test_an_error_in_the_callback_is_raised_and_changes_nothing():
    problem, _ = models.best_subset()
    with pytest.raises(ZeroDivisionError):
        problem.solve(starts=6, callback=lambda state: 1 / (state.start - 3) > 9)
    assert problem.variables()[0].value is None


def test_time_limit_keeps_the_best_point(monkeypatch):
    def expire(state):
        if state.start == 4:
            monkeypatch.setattr(Deadline, "remaining", -1.0)

    problem, _ = models.box_quadratic()
    problem.solve(starts=10**9, time_limit=1000, callback=expire)
    assert (problem.status, len(problem.result.starts)) == ("optimal", 5)
    assert problem.value == pytest.approx(max(start.value for start in problem.result.starts))
    assert "Time ran out after 5 of" in problem.result.message


def test_progress_bar_is_shown_only_under_verbose(capsys):
    models.box_quadratic()[0].solve(starts=5)
    assert capsys.readouterr().out == ""
    models.box_quadratic()[0].solve(starts=5, verbose=True)
    assert "#] 5/5" in capsys.readouterr().out
