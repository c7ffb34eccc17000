"""With its default parameters, each method solves the models of its class, in any units."""

import pytest
from known_optima import MODELS, in_units

from dcmodel import algorithms

GENERAL = ["pdcae", "pdca", "dca", "gd", "inexact_gd", "pagm"]
# The other methods, and the models that are in their class.
SPECIAL = {
    "gist": ["l1_minus_l2", "mcp", "box", "polyhedron", "equalities", "logarithm", "square_root"],
    "three_prox": ["l1_minus_l2", "box", "equalities_and_l1", "subtracted_composed_norm"],
    "lcdc_alm": ["equalities", "nonconvex_smooth_term", "sine"],
    "composite_alm": ["equalities_and_l1", "equalities_and_composed_norm", "sine"],
}
CASES = [(method, name) for method in GENERAL for name in MODELS if name != "composite"]
CASES += [(method, name) for method, names in SPECIAL.items() for name in names]
CASES += [("pagm", "composite"), ("composite_alm", "entropy_on_the_simplex")]
FIRST_MODEL = {"lcdc_alm": "equalities", "composite_alm": "equalities_and_l1"}

pytestmark = pytest.mark.filterwarnings("error:.*convergence theorem")


def assert_solved(problem, least):
    assert problem.status == "optimal", problem.result.message
    assert problem.value == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize(("method", "name"), CASES)
def test_published_iteration_reaches_the_optimum(method, name):
    problem, least = in_units(name)
    problem.solve(method, accelerate=False)
    assert_solved(problem, least)


@pytest.mark.parametrize("accelerate", [False, True])
@pytest.mark.parametrize("units", [(1e6, 1e-3), (1e-6, 1e3)])
@pytest.mark.parametrize("method", [*GENERAL, *SPECIAL])
def test_defaults_follow_the_units(method, units, accelerate):
    problem, least = in_units(FIRST_MODEL.get(method, "l1_minus_l2"), *units)
    problem.solve(method, accelerate=accelerate)
    assert_solved(problem, least)


@pytest.mark.parametrize("name", ["equalities_and_l1", "equalities_and_composed_norm"])
def test_the_theorems_huge_penalty_can_be_used(name):
    problem, least = in_units(name)
    problem.solve(algorithms.CompositeALM(rho="paper"), accelerate=False)
    assert_solved(problem, least)
    assert problem.result.details["rho"] > 1e12


@pytest.mark.parametrize("units", [(1, 1), (1e-6, 1e3)])
@pytest.mark.parametrize("name", ["mcp", "l1_minus_l2", "robust_fit"])
def test_scgm_reaches_the_optimum_as_its_smoothing_shrinks(name, units):
    problem, least = in_units(name, *units)
    problem.solve("scgm")
    assert_solved(problem, least)
    assert {"delta", "epsilon"} <= set(problem.result.details)


def test_scgm_as_published_stops_within_its_smoothing():
    """The envelope lies within mu L^2 / 2 of an outer function that is L-Lipschitz."""
    problem, least = in_units("robust_fit")
    problem.solve(algorithms.SCGM(mu=0.05), accelerate=False)
    assert least <= problem.value <= least + 0.05 * 12 / 2
    assert problem.result.details["epsilon"] < 1e-5
