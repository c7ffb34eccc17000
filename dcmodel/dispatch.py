"""Which method a model gets: the first row of an ordered table whose condition holds."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from dcmodel import algorithms
from dcmodel.algorithms import Algorithm
from dcmodel.errors import DCError, unknown_name
from dcmodel.structure.decomposition import Decomposition

METHODS: dict[str, type[Algorithm]] = {
    method.name: method
    for method in (
        algorithms.PDCAe,
        algorithms.PDCA,
        algorithms.DCA,
        algorithms.GIST,
        algorithms.GD,
        algorithms.InexactGD,
        algorithms.ThreeProx,
        algorithms.LCDCALM,
        algorithms.CompositeALM,
        algorithms.ProxLinear,
        algorithms.PAGM,
        algorithms.SCGM,
        algorithms.CCP,
    )
}


class Rule(NamedTuple):
    holds: Callable[[Decomposition], object]
    algorithm: str
    reason: str


def _two_proxes(problem: Decomposition) -> bool:
    n, rough = problem.n, problem.model.curvature.rough
    if problem.smooth[n:].any() or (problem.concave & ~rough).any():
        return False
    unmatched = problem.concave & ~problem.concave_prox.taken_terms
    return bool((problem.h or problem.concave.any()) and not unmatched.any())


RULES = (
    Rule(lambda p: not p.has_convex_constraints, "ccp", "a constraint is not convex"),
    Rule(lambda p: p.composite.any(), "prox_linear", "a term has kinks over a nonlinear map"),
    Rule(
        lambda p: not p.is_prox_simple,
        "prox_linear",
        "a convex term or constraint has no closed-form prox, so each step is a CVXPY subproblem",
    ),
    Rule(
        lambda p: p.equalities and not p.h,
        "lcdc_alm",
        "there are affine equalities, and the convex side is smooth",
    ),
    Rule(
        lambda p: p.equalities,
        "composite_alm",
        "there are affine equalities, and the convex side has a prox-simple term or set",
    ),
    Rule(_two_proxes, "gd", "both sides are prox-simple, and there is no smooth term"),
    Rule(lambda p: True, "pdcae", "the objective is smooth plus prox-simple, minus convex"),
)


def choose(problem: Decomposition) -> Rule:
    return next(rule for rule in RULES if rule.holds(problem))


def default_method(problem: Decomposition) -> Algorithm:
    return METHODS[choose(problem).algorithm]()


def named(algorithm: object) -> Algorithm:
    """The method for a name, a class or a configured object."""
    if isinstance(algorithm, Algorithm):
        return algorithm
    if isinstance(algorithm, type) and issubclass(algorithm, Algorithm):
        return algorithm()
    if not isinstance(algorithm, str):
        raise DCError(
            f"algorithm must be a name or an object from dcmodel.algorithms, not {algorithm!r}."
        )
    if algorithm not in METHODS:
        raise unknown_name("algorithm", algorithm, [*METHODS, "auto"])
    return METHODS[algorithm]()
