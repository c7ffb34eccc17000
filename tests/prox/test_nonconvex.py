"""Proxes of nonconvex penalties, against a search over a grid."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from prox_models import Case

from dcmodel import penalties
from dcmodel.prox.nonconvex import find_penalty, on_variables


def mcp(u):
    size = np.minimum(abs(u), 1.6)
    return 0.8 * size - size**2 / 4


def scad(u):
    size = np.minimum(abs(u), 1.5)
    return 0.5 * size - np.maximum(size - 0.5, 0) ** 2 / 4


# In CVXPY, and entry by entry in NumPy.
SEPARABLE = {
    "mcp": (lambda u: penalties.mcp(u, 0.8, 2.0), mcp),
    "scad": (lambda u: penalties.scad(u, 0.5, 3.0), scad),
    "capped": (lambda u: penalties.capped_l1(u, 0.7), lambda u: np.minimum(abs(u), 0.7)),
    "log": (lambda u: penalties.log_penalty(u, 0.6, 0.3), lambda u: 0.6 * np.log1p(abs(u) / 0.3)),
    "transformed": (
        lambda u: penalties.transformed_l1(u, 0.5),
        lambda u: 1.5 * abs(u) / (0.5 + abs(u)),
    ),
    "mcp and l1": (lambda u: penalties.mcp(u, 0.8, 2.0) + cp.norm1(u), lambda u: mcp(u) + abs(u)),
    "hinge": (lambda u: cp.sum(cp.pos(u)), lambda u: np.maximum(u, 0)),
}
# Of three numbers, along the last axis.
COUPLED = {
    f"l1 - {b} l2": (
        lambda u, b=b: cp.norm1(u) - b * cp.norm2(u),
        lambda u, b=b: abs(u).sum(-1) - b * np.linalg.norm(u, axis=-1),
    )
    for b in (0.5, 1.0, 1.3)
} | {
    "trimmed": (lambda u: penalties.trimmed_l1(u, 2), lambda u: abs(u).min(-1)),
    "half trimmed": (
        lambda u: cp.norm1(u) - cp.norm_inf(u) / 2,
        lambda u: abs(u).sum(-1) - abs(u).max(-1) / 2,
    ),
    "side by side": (
        lambda u: penalties.mcp(u[0], 0.8, 2.0) + penalties.l1_minus_l2(u[1:]),
        lambda u: mcp(u[..., 0]) + abs(u[..., 1:]).sum(-1) - np.linalg.norm(u[..., 1:], axis=-1),
    ),
}


def penalty_of(variable, expression):
    model = Case(variable, expression).model
    return find_penalty(model.graph, model.weights), model


@pytest.mark.parametrize("box", [(-np.inf, np.inf), (-0.4, 0.9), (0.3, np.inf)])
@pytest.mark.parametrize("name", SEPARABLE)
def test_separable_prox_is_the_global_minimum(name, box):
    build, each = SEPARABLE[name]
    v, grid = np.linspace(-3, 3, 61), np.clip(np.linspace(-4, 4, 8001), *box)[:, None]
    penalty, _ = penalty_of(x := cp.Variable(61), build(0.2 - 1.5 * x))
    prox = on_variables(penalty, np.full(61, box[0]), np.full(61, box[1]))
    for step in (0.1, 0.8, 5.0):
        found = prox(v, step)
        ours, theirs = (each(0.2 - 1.5 * u) + (u - v) ** 2 / (2 * step) for u in (found, grid))
        assert (found == np.clip(found, *box)).all()
        assert (ours <= theirs.min(axis=0) + 1e-12).all()


@pytest.mark.parametrize("name", COUPLED)
def test_coupled_prox_is_the_global_minimum(name):
    build, formula = COUPLED[name]
    penalty, _ = penalty_of(x := cp.Variable(3), build(x))
    prox = on_variables(penalty, np.full(3, -np.inf), np.full(3, np.inf))
    grid = np.stack(np.meshgrid(*[np.linspace(-2.5, 2.5, 51)] * 3), axis=-1).reshape(-1, 3)
    values = formula(grid)
    for v in [np.zeros(3), np.ones(3), *np.random.default_rng(0).uniform(-2, 2, (8, 3))]:
        for step in (0.3, 1.7):
            found = prox(v, step)
            best = (values + ((grid - v) ** 2).sum(axis=1) / (2 * step)).min()
            assert formula(found) + ((found - v) ** 2).sum() / (2 * step) <= best + 1e-12


@pytest.mark.parametrize("inner", [cp.diff, lambda x: cp.square(x[1:]) - x[0]])
@pytest.mark.parametrize("name", SEPARABLE | COUPLED)
def test_penalty_of_a_map(name, inner):
    build, formula = (SEPARABLE | COUPLED)[name]
    penalty, model = penalty_of(x := cp.Variable(4), build(inner(x)))
    rng = np.random.default_rng(1)
    x.value = rng.normal(size=4)
    u = penalty.arg(model.graph.at(x.value).z)
    assert penalty.value(u) == pytest.approx(np.sum(formula(inner(x).value)))
    assert on_variables(penalty, np.full(4, -np.inf), np.full(4, np.inf)) is None
    nearest = penalty.prox(u, 0.5)
    least = penalty.value(nearest) + ((nearest - u) ** 2).sum()
    for other in rng.normal(size=(50, u.size)):
        assert least <= penalty.value(other) + ((other - u) ** 2).sum()
        assert abs(
            penalty.value(other) - penalty.value(0 * u)
        ) <= penalty.lipschitz * np.linalg.norm(other)


def test_mirrored_entries_share_their_weight():
    penalty, model = penalty_of(S := cp.Variable((3, 3), symmetric=True), penalties.mcp(S, 0.8, 2))
    x = np.linspace(-2, 2, 6)
    assert_allclose(penalty.value(penalty.arg(x)), model.value(x))


@pytest.mark.parametrize(
    "build",
    [
        lambda x: cp.norm1(x) - cp.norm2(x - 1),
        lambda x: cp.norm1(x[:2]) - cp.norm2(x),
        lambda x: np.array([1, 2, 3]) @ cp.abs(x) - cp.norm2(x),
        lambda x: cp.norm1(x) - cp.max(x),
        lambda x: cp.norm1(x) + cp.sum(cp.exp(x)),
        lambda x: -cp.norm2(x),
    ],
)
def test_other_differences_are_not_recognised(build):
    assert penalty_of(x := cp.Variable(3), build(x))[0] is None


def test_a_box_has_no_prox_with_a_coupled_penalty():
    penalty, _ = penalty_of(x := cp.Variable(3), penalties.l1_minus_l2(x))
    assert on_variables(penalty, np.full(3, -1.0), np.ones(3)) is None
