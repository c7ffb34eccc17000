"""`result.stages` says what ran."""

import cvxpy as cp
import numpy as np
import pytest
from path_models import PATHS, build

import dcmodel as dc


def names(problem):
    return [stage.name for stage in problem.result.stages]


@pytest.mark.parametrize("name", PATHS)
def test_stages_account_for_every_iteration_and_print(name):
    problem, _ = build(name)
    problem.solve()
    result = problem.result
    assert sum(stage.iterations for stage in result.stages) == result.iterations
    assert 0 < sum(stage.seconds for stage in result.stages) <= result.timings["total"]
    assert all(stage in str(result) for stage in names(problem))


@pytest.mark.parametrize("name", PATHS)
def test_a_published_method_is_the_only_stage(name):
    problem, _ = build(name)
    problem.solve(accelerate=False, max_iter=3)
    (stage,) = problem.result.stages
    assert (stage.name, stage.iterations) == (problem.result.algorithm, problem.result.iterations)


def test_the_engine_and_an_escape_are_named():
    x = cp.Variable(2, value=[0.0, 0.0])
    problem = dc.Problem(dc.Minimize(cp.sum_squares(x) - cp.norm1(x)), [cp.sum(x) == 0, x <= 3])
    assert problem.solve() == pytest.approx(-0.5)
    assert problem.result.algorithm == "composite_alm"
    assert names(problem) == ["proximal engine", "certificate", "search for an escape", "escape"]
    assert {stage.solver for stage in problem.result.stages} == {None}


@pytest.mark.parametrize("solver", [None, "SCS", "ECOS"])
def test_the_solver_is_named(solver):
    if solver and solver not in cp.installed_solvers():
        pytest.skip("not installed")
    x = cp.Variable(2)
    problem = dc.Problem(
        dc.Minimize(cp.norm1(x - [0.3, 0.4]) - cp.norm2(x) / 2), [x[0] <= x[1], cp.norm2(x) <= 2]
    )
    problem.solve("prox_linear", solver=solver)
    first = problem.result.stages[0]
    assert (first.name, first.solver) == ("conic engine", solver or "CLARABEL")


def test_a_method_with_parameters_runs_as_itself_and_is_finished_by_an_engine():
    x = cp.Variable(2)
    problem = dc.Problem(dc.Minimize(cp.sum_squares(x - np.array([3, 1])) - cp.norm2(x)))
    problem.solve(dc.algorithms.PDCAe(lipschitz=1e20))
    assert [name for name in names(problem) if name != "certificate"][:2] == [
        "pdcae",
        "conic engine",
    ]
