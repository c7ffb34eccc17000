"""The split, the subproblem and the mathematics of a model, and habits from other libraries."""

import pickle
import re

import cvxpy as cp
import numpy as np
import pytest
from latex2mathml.converter import convert

import dcmodel as dc

RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((6, 4)), RNG.standard_normal(6)
Q = A[:4] + A[:4].T
SPLIT = {
    "cancelling": lambda x: 3 * cp.norm1(x) - cp.norm1(x) - cp.max(x) + 2,
    "penalties": lambda x: dc.mcp(A @ x, 1, 2) - dc.scad(x, 0.5, 3) + dc.capped_l1(x, 1),
    "curved penalties": lambda x: dc.log_penalty(x, 1, 0.5) + dc.transformed_l1(x - 1, 2),
    "typed penalties": lambda x: cp.sum(cp.log(cp.abs(x) + 2) + cp.minimum(cp.abs(x), 1)),
    "indefinite": lambda x: cp.quad_form(x - 1, Q),
    "products": lambda x: x[0] * x[1] + x[:2] @ x[2:] + cp.abs(x[0]) * cp.square(x[1]),
    "matrices": lambda x: cp.trace(x.reshape((2, 2), "C") @ x.reshape((2, 2), "F")),
    "extremes": lambda x: cp.min(cp.square(A @ x)) + cp.maximum(x[0] * x[1], -cp.norm2(x), 1),
    "along an axis": lambda x: cp.sum(cp.max(-cp.abs(x.reshape((2, 2), "C")), axis=1)),
    "mixed weights": lambda x: B @ cp.abs(A @ x) + cp.norm_inf(cp.square(x) - 1),
    "errors": lambda x: cp.norm1(cp.square(A @ x) - B) + cp.square(cp.norm2(x) - 2) / -3,
    "parameters": lambda x: cp.Parameter(value=-2.0) * cp.norm2(x) + cp.sum_squares(x),
}


@pytest.mark.parametrize("sense", [dc.Minimize, dc.Maximize])
@pytest.mark.parametrize("name", SPLIT)
def test_the_split_adds_up_and_the_subproblem_lies_above(name, sense):
    x, points = cp.Variable(4), 2 * np.random.default_rng(1).standard_normal((6, 4))
    cost, sign = SPLIT[name](x), 1 if sense is dc.Minimize else -1
    problem = dc.Problem(sense(cost))
    (convex, subtracted), step = problem.analyze().split, problem.subproblem(points[-1])
    assert convex.is_convex() and subtracted.is_convex() and step.is_dcp() and x.value is None
    for x.value in points:
        assert convex.value - subtracted.value == pytest.approx(sign * cost.value)
        assert sign * (step.objective.value - cost.value) >= -1e-9
    assert step.objective.value == pytest.approx(cost.value)


def test_a_term_with_no_split_is_linearised_inside_its_convex_atom():
    t = cp.Variable(value=1.0)
    problem = dc.Problem(dc.Minimize(cp.abs(cp.nlp.sin(t))))
    assert problem.analyze().split is None
    problem.subproblem(mu=10).solve(cp.CLARABEL)
    assert t.value == pytest.approx(1 - np.tan(1), abs=1e-6)


def test_dca_by_hand_and_its_subgradients():
    x, states = cp.Variable(4, value=np.ones(4)), []
    problem = dc.Problem(dc.Minimize(cp.sum_squares(A @ x - B) + dc.l1_minus_l2(x)))
    problem.solve(dc.algorithms.DCA(proximal=2), False, max_iter=3, callback=states.append)
    x.value = np.ones(4)
    for state in states:
        assert state.auxiliary["subgradient"] == pytest.approx(
            x.value / np.linalg.norm(x.value), abs=1e-4
        )
        problem.subproblem(mu=0.5).solve(cp.CLARABEL)
        assert x.value == pytest.approx(state.x, abs=1e-4)


def test_ccp_shows_its_penalty_and_slacks():
    t, states = cp.Variable(value=0.5), []
    problem = dc.Problem(dc.Minimize(cp.square(t)), [cp.abs(t) >= 2])
    problem.solve(dc.algorithms.CCP(1.0, 2.0, 1e6), False, max_iter=2, callback=states.append)
    assert [state.auxiliary["penalty"] for state in states] == [1, 2]
    assert [state.auxiliary["slacks"][0] for state in states] == pytest.approx([1.5, 1], abs=1e-4)


def test_constraints_are_linearised_and_domains_kept():
    Z, t = cp.Variable((2, 2), symmetric=True, value=np.eye(2)), cp.Variable(value=4.0)
    rows = [cp.sum_squares(Z) == 2, cp.norm(Z, "fro") >= t / 4]
    step = dc.Problem(dc.Minimize(cp.sqrt(t) + cp.sum_squares(Z - 1)), rows).subproblem()
    assert step.solve(cp.CLARABEL) == pytest.approx(1)
    assert t.value == pytest.approx(0, abs=1e-6) and np.trace(Z.value) == pytest.approx(2)


def test_the_mathematics():
    x = cp.Variable(4, name="x", nonneg=True)
    cost = cp.sum_squares(A @ x - B) - 0.5 * cp.norm2(x)
    text = dc.Problem(dc.Minimize(cost), [cp.abs(A @ x) >= 1e-5])._repr_latex_()
    plain = re.sub(r"\\(left|right)|\s|\\,", "", text)
    assert r"\|Ax-b\|_{2}^2-0.5\|x\|_{2}" in plain
    assert r"|Ax|\geq10^{-5}" in plain and r"x\geq0" in plain


@pytest.mark.parametrize("name", SPLIT)
def test_the_mathematics_can_be_typeset(name):
    text = dc.Problem(dc.Minimize(SPLIT[name](cp.Variable(4))))._repr_latex_()
    assert not re.findall(r">\\[A-Za-z]+<", convert(text.strip("$")))


def test_a_name_stays_text():
    t = cp.Variable(name=r"}$$\href{a}<b>%_")
    text = dc.Problem(dc.Minimize(cp.abs(t)))._repr_latex_()
    assert r"\href" not in text and "<" not in text and text.count("$$") == 2


def wells(t):
    return dc.Problem(dc.Minimize(cp.square(t - 0.2) - 2 * cp.abs(t)))


def test_starts_of_ones_own():
    t = cp.Variable(name="t")
    problem = wells(t)
    problem.solve(starts=[{t: -3}, {t: 3}, {t: -0.1}], accelerate=False)
    twin = pickle.loads(pickle.dumps(problem))
    ends = [start.values[twin.var_dict["t"]] for start in twin.result.starts]
    assert ends == pytest.approx([-0.8, 1.2, -0.8], abs=1e-4) and t.value == ends[1]
    assert {start.origin for start in problem.result.starts} == {"given"}


@pytest.mark.parametrize(
    ("starts", "words"),
    [
        (lambda t: [], "starts must be"),
        (lambda t: [{t: 1}, {t: [1, 2]}], "shape"),
        (lambda t: [{t: 1}, {cp.Variable(): 1}], "not a variable"),
        (lambda t: [{t: 1}, {t: -1}], "domain"),
    ],
)
def test_bad_starts_change_nothing(starts, words):
    t = cp.Variable(value=2.0)
    with pytest.raises(dc.DCError, match=words):
        dc.Problem(dc.Minimize(cp.square(t) + cp.sqrt(t))).solve(starts=starts(t))
    assert t.value == 2


def test_cvxpys_habits():
    t = cp.Variable(value=-3.0)
    problem, floor = wells(t), cp.Problem(cp.Minimize(t), [t >= 1])
    assert problem.solver_stats is None and not problem.is_dcp()
    assert problem.solve(accelerate=False, seed=None) == pytest.approx(-0.6)
    assert problem.solve(accelerate=False, warm_start=False) == wells(cp.Variable()).solve(
        accelerate=False
    )
    assert problem.solver_stats.num_iters == problem.result.iterations
    assert dc.Problem.from_cvxpy(floor).is_dcp()
    assert sum([problem, floor]).solve() == pytest.approx(0.64 - 2 + 1)
    with pytest.raises(dc.DCError, match="both"):
        problem + dc.Problem(dc.Maximize(t))


def test_dccps_options_are_mapped_or_set_aside():
    x = cp.Variable(2, bounds=[0, 1])
    problem = cp.Problem(cp.Maximize(cp.norm(x - 0.4)))
    with pytest.warns(UserWarning, match="ep, max_slack"):
        value = problem.solve(method="dcmodel", k_ccp=3, ep=1e-1, max_slack=1e-2)
    assert value == pytest.approx(0.6 * 2**0.5) and len(problem.result.starts) == 3
    assert problem.solver_stats.solver_name == "dcmodel"


def test_verbose_names_the_method_that_was_forced(capsys):
    wells(cp.Variable()).solve("dca", verbose=True)
    assert "pdcae" not in capsys.readouterr().out


def test_a_method_that_yields_a_bare_array_is_told_what_to_yield():
    class Bare(dc.extend.Algorithm):
        name = "bare"

        def iterates(self, problem, x, settings):
            yield x

    with pytest.raises(dc.DCError, match=r"Iterate\(x, residual\)"):
        wells(cp.Variable()).solve(Bare())
