"""The choice of solver, the checks on its answers, and the dense interior-point method."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import dcmodel as dc
from dcmodel.subproblems import solvers
from dcmodel.subproblems.dense_qp import DenseQP
from dcmodel.subproblems.program import Verdict

RNG = np.random.default_rng(1)
A, B = RNG.standard_normal((200, 20)), RNG.standard_normal(200)

COSTS = {
    "linear": lambda x: cp.norm1(A[:9, :4] @ x - B[:9]),
    "second-order": lambda x: cp.norm2(A[:9, :4] @ x - B[:9]),
    "exponential": lambda x: cp.log_sum_exp(A[:9, :4] @ x) + cp.sum_squares(x),
    "semidefinite": lambda x: cp.normNuc(cp.reshape(x, (2, 2), order="C") - A[:2, :2]),
    "power": lambda x: cp.sum(cp.power(x + B[:4] + 1, 1.37, approx=False)),
}


def agrees_with_cvxpy(cost, constraints, **options):
    best = cp.Problem(cp.Minimize(cost), constraints).solve(solver=cp.CLARABEL)
    dual = constraints[0].dual_value
    for variable in cost.variables():
        variable.value = None
    problem = dc.Problem(dc.Minimize(cost), constraints)
    problem.solve(algorithm="prox_linear", **options)
    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(best, rel=1e-6, abs=1e-6)
    assert constraints[0].dual_value == pytest.approx(dual, abs=1e-3)


def solve_small(kind, **options):
    x = cp.Variable(4)
    agrees_with_cvxpy(COSTS[kind](x), [cp.sum(x) == 1], **options)


@pytest.mark.parametrize(
    ("solver", "kind"),
    [("OSQP", "linear"), ("ECOS", "second-order"), ("ECOS", "exponential")]
    + [("scs", kind) for kind in COSTS],
)
def test_a_chosen_solver_does_the_work_silently(solver, kind, monkeypatch, capfd):
    if solver.upper() not in cp.installed_solvers():
        pytest.skip(f"{solver} is not installed")
    monkeypatch.setattr(solvers, "_solve_with_clarabel", lambda *_: None)
    monkeypatch.setattr(solvers, "_FALLBACKS", {})
    solve_small(kind, solver=solver)
    assert capfd.readouterr() == ("", "")


def crash(answer):
    raise RuntimeError("the solver crashed")


@pytest.mark.parametrize(
    "spoil",
    [
        crash,
        lambda answer: replace(answer, v=answer.v + 0.01),
        lambda answer: replace(answer, v=answer.v * np.nan),
        lambda answer: replace(answer, status=Verdict.INFEASIBLE),
        lambda answer: replace(answer, status=Verdict.UNBOUNDED),
    ],
)
def test_a_wrong_answer_is_caught_and_another_solver_tried(spoil, monkeypatch):
    honest = solvers._solve_with_clarabel
    monkeypatch.setattr(solvers, "_solve_with_clarabel", lambda *args: spoil(honest(*args)))
    solve_small("second-order")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"solver": "CLARABLE"}, "Did you mean 'CLARABEL'"),
        ({"solver": "OSQP"}, "OSQP cannot take .* second-order"),
        ({"solver_options": {"max_itr": 3}}, "Did you mean 'max_iter'"),
        ({"solver_options": {"max_iter": "many"}}, "max_iter"),
        ({"solver": "SCS", "solver_options": {"nonsense": 1}}, "nonsense"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(dc.DCError, match=words):
        solve_small("second-order", **options)


def test_a_solver_that_is_not_installed():
    missing = sorted(set(cp.settings.SOLVERS) - set(cp.installed_solvers()))[0]
    with pytest.raises(dc.DCError, match="not installed"):
        solvers.check_solver(missing)


@pytest.mark.parametrize(
    "loss", [cp.norm1, cp.norm_inf, lambda u: cp.sum(cp.pos(u)) + cp.sum_squares(u) / 9]
)
def test_dense_method_solves_tall_fits_alone(loss, monkeypatch):
    monkeypatch.setattr(solvers, "_run", lambda *_: None)
    x = cp.Variable(20)
    agrees_with_cvxpy(loss(A @ x - B) + cp.norm1(x) / 9, [cp.sum(x) == 1, x <= 0.15])


def test_dense_method_hands_over_when_there_is_no_solution(monkeypatch):
    answers, honest = [], DenseQP.solve
    monkeypatch.setattr(DenseQP, "solve", lambda *args: answers.append(honest(*args)))
    x = cp.Variable(20)
    problem = dc.Problem(dc.Minimize(cp.norm1(x)), [A @ x <= B - 1])
    problem.solve(algorithm="prox_linear")
    assert problem.status == cp.INFEASIBLE
    assert answers[0] is None
