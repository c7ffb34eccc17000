"""Escapes from poor critical points, and the kinds that a certificate may claim."""

import cvxpy as cp
import numpy as np
import pytest
from search_models import box_quadratic, portfolio

import dcmodel as dc


def at(*start):
    return cp.Variable(len(start), value=np.array(start, dtype=float))


def solved(cost, constraints=(), **options):
    problem = dc.Problem(dc.Minimize(cost), constraints)
    problem.solve(**options)
    assert problem.status == "optimal"
    return problem.result


@pytest.mark.parametrize("n", [1, 3, 40])
def test_leaves_a_kink_of_the_concave_part(n):
    x = at(*np.zeros(n))
    result = solved(cp.sum_squares(x) - cp.norm1(x))
    assert result.value == pytest.approx(-n / 4)
    assert result.certificate.kind == "d-stationary"


def test_leaves_a_tie_in_a_maximum():
    x = at(0)
    assert solved(cp.sum_squares(x) - cp.max(cp.hstack([0, -2 * x]))).value == pytest.approx(-1)


def test_leaves_a_saddle():
    a, b = at(0, 0)
    assert solved(a**2 + b**4 - 2 * b**2).value == pytest.approx(-1)


def test_published_iteration_stays_and_is_only_critical():
    x = at(0, 0)
    result = solved(cp.sum_squares(x) - cp.norm1(x), algorithm="pdca", accelerate=False)
    assert (result.value, result.certificate.kind) == (0, "critical")


@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize("kinked", [cp.abs, lambda u: cp.maximum(u, -u)])
def test_jumps_to_a_nearly_active_piece(kinked, constrained):
    # The local minimum at -0.25 has the value -1/16, and the global one is at 0.75.
    x = at(-0.3, 0)
    constraints = [np.array([[1, 2], [3, -1], [2, 1]]) @ x <= 9] * constrained
    result = solved(cp.sum_squares(x) - x[0] / 2 - kinked(x[0]), constraints)
    assert result.value == pytest.approx(-9 / 16)
    assert "escaped" in result.message


def test_published_iteration_does_not_jump():
    x = at(-0.3)
    result = solved(cp.sum_squares(x) - x[0] / 2 - cp.norm1(x), accelerate=False)
    assert result.value == pytest.approx(-1 / 16)
    assert result.certificate.kind == "d-stationary"


def test_swaps_entries_of_a_support():
    target, x = np.array([1.0, -2, 3, -4, 0.5]), at(1, -2, 0, 0, 0)
    result = solved(cp.sum_squares(x - target) + 100 * dc.trimmed_l1(x, 2))
    assert result.value == pytest.approx(1 + 4 + 0.25)


def test_swaps_keep_the_equalities():
    problem, best = portfolio(n=4, k=1)
    assert problem.solve() == pytest.approx(best)
    assert problem.variables()[0].value.sum() == pytest.approx(1)


@pytest.mark.parametrize(("n", "l1"), [(2, 0), (12, 0), (8, 1.5)])
@pytest.mark.parametrize("seed", range(4))
def test_coordinate_search_solves_a_small_box_quadratic(seed, n, l1):
    problem, best = box_quadratic(seed, n, l1)
    assert problem.solve() == pytest.approx(best, abs=1e-9)
    assert problem.result.certificate.kind == "d-stationary"


def test_coordinate_search_with_infinite_bounds():
    a, b = x = at(-1, 0)
    result = solved(cp.quad_form(x, np.array([[-1, 0.5], [0.5, 1]])), [a >= -1, a <= 2, b <= 5])
    assert result.value == pytest.approx(-5)


def test_convex_problem_is_global():
    x = at(3, 4)
    assert solved(cp.sum_squares(x - 1) + cp.norm1(x)).certificate.kind == "global"


@pytest.mark.parametrize(("slope", "kind"), [(0.5, "global"), (2.0, "d-stationary")])
def test_quadratic_is_global_only_if_convex_on_the_subspace(slope, kind):
    a, b = at(0.5, 0.5)
    result = solved(a**2 - b**2, [b == slope * a, a >= -1, a <= 1])
    assert result.value == pytest.approx(min(0, 1 - slope**2), abs=1e-9)
    assert result.certificate.kind == kind


def test_tiny_negative_curvature_is_not_global():
    a, b = x = at(1, 0.5)
    assert solved(a**2 - 1e-12 * b**2, [cp.abs(x) <= 1]).certificate.kind != "global"


@pytest.mark.parametrize(("n", "kind"), [(3, "d-stationary"), (30, "critical")])
def test_d_stationary_needs_every_active_piece_checked(n, kind):
    x = at(*np.zeros(n))
    assert (
        solved(
            cp.sum_squares(x) + 2 * cp.norm1(x) - cp.norm_inf(x) - cp.sum(cp.pos(x)) / 2
        ).certificate.kind
        == kind
    )


def test_nonconvex_constraints_are_only_critical():
    x = at(2, 1)
    assert solved(cp.sum_squares(x - 0.1), [cp.norm2(x) >= 1]).certificate.kind == "critical"


def _packing(start):
    radii = np.linspace(0.5, 1.5, 7)
    centres = cp.Variable((7, 2), value=start)
    pairs = [(i, j) for i in range(7) for j in range(i)]
    apart = [cp.norm(centres[i] - centres[j]) >= radii[i] + radii[j] for i, j in pairs]
    return dc.Problem(dc.Minimize(cp.max(cp.max(cp.abs(centres), axis=1) + radii)), apart)


def test_a_packing_is_tried_from_other_starts(monkeypatch):
    monkeypatch.setattr("dcmodel.solving.restarts._WORK_FOR_A_LOWER_POINT", 1000)
    problem = _packing(None)
    value = problem.solve()
    assert problem.status == cp.OPTIMAL
    assert problem.result.history.objective[-1] == pytest.approx(value)
    monkeypatch.setattr("dcmodel.solving.restarts._MOST_PROBES", 0)
    assert value < _packing(None).solve() - 1e-3


def test_a_start_that_the_user_chose_is_not_replaced(monkeypatch):
    start = np.random.default_rng(0).standard_normal((7, 2))
    value = _packing(start).solve()
    monkeypatch.setattr("dcmodel.solving.restarts._MOST_PROBES", 0)
    assert value == _packing(start).solve()
