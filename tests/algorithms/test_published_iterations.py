"""With accelerate=False, each method takes the steps of its paper."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import transcriptions as paper
from iterates import least_squares, sparse_fit, states_of
from transcriptions import LAM, START, A, C, L, N, b, d, near, shrink, soft

import dcmodel as dc
from dcmodel import algorithms

pytestmark = pytest.mark.filterwarnings("error:.*convergence theorem")


def assert_follows(states, expected, atol=1e-10):
    expected = list(itertools.islice(expected, len(states)))
    np.testing.assert_allclose([state.x for state in states], expected, rtol=0, atol=atol)


def on_the_plane(x):
    return [A @ x == b]


def test_gd_with_sun_and_suns_step():
    def convex_prox(z):
        return paper.argmin(lambda x: least_squares(x) + LAM * cp.norm1(x) + near(x, z, 0.8))

    states = states_of(algorithms.GD(mu=0.8, alpha=0.4), sparse_fit, steps=8)
    assert_follows(states, paper.gd(convex_prox, lambda z: shrink(z, 0.8 * LAM), 0.5), 1e-7)


def test_gd_with_diagonal_steps_and_relaxations():
    mu, relaxation = np.linspace(0.2, 2, N), np.linspace(1.9, 0.3, N)
    method = algorithms.GD(mu=mu, relaxation=relaxation)
    states = states_of(method, lambda x: least_squares(x) - LAM * cp.norm1(x))
    expected = paper.gd(
        lambda z: np.linalg.solve(C.T @ C + np.diag(1 / mu), C.T @ d + z / mu),
        lambda z: soft(z, mu * LAM),
        relaxation,
    )
    assert_follows(states, expected)


def test_gd_with_a_weakly_convex_first_term():
    def convex_prox(z):
        x = z
        for _ in range(100):  # a contraction, since mu < 1
            x = z - 0.6 * np.cos(x)
        return x

    method = algorithms.GD(mu=0.6, relaxation=0.7, weak_convexity=1.0)
    states = states_of(method, lambda x: cp.sum(cp.nlp.sin(x)) - LAM * cp.norm2(x))
    assert_follows(states, paper.gd(convex_prox, lambda z: shrink(z, 0.6 * LAM), 0.7), 1e-9)


@pytest.mark.parametrize("beta", [0.4, 1.0, 1.8])
def test_inexact_gd(beta):
    states = states_of(algorithms.InexactGD(mu=0.9 / L, beta=beta), sparse_fit)
    assert_follows(states, paper.inexact_gd(0.9 / L, beta))


def test_three_prox():
    method = algorithms.ThreeProx(gamma=0.4, delta=3.0, lam=1.1, mu=0.9)
    states = states_of(method, lambda x: least_squares(x) - LAM * cp.norm1(x) - LAM * cp.norm2(x))
    assert_follows(states, paper.three_prox(0.4, 3.0, 1.1, 0.9))


@pytest.mark.parametrize(("restart", "adaptive"), [(7, False), (200, False), (25, True)])
def test_pdcae(restart, adaptive):
    method = algorithms.PDCAe(1.2 * L, restart=restart, adaptive_restart=adaptive)
    assert_follows(states_of(method, sparse_fit, steps=60), paper.pdcae(1.2 * L, restart, adaptive))


def test_pdcae_defaults_to_wens_choices():
    assert_follows(states_of("pdcae", sparse_fit, steps=60), paper.pdcae(L, 200, True))


def test_pdca():
    assert_follows(states_of("pdca", sparse_fit), paper.pdca(L))


def test_dca():
    assert_follows(states_of("dca", sparse_fit, steps=4), paper.dca(), 1e-5)


def scad(t):
    middle = (2 * 3.7 * LAM * t - t**2 - LAM**2) / (2 * 2.7)
    return np.select([t <= LAM, t <= 3.7 * LAM], [LAM * t, middle], 4.7 * LAM**2 / 2)


def mcp(t):
    return np.where(t <= 2 * LAM, LAM * t - t**2 / 4, LAM**2)


def separable(expression, function):
    return expression, lambda x: function(np.abs(x)).sum(), paper.prox_by_search(function)


# name: the expression, its value and its prox
PENALTIES = {
    "mcp": separable(lambda x: dc.mcp(x, LAM, 2.0), mcp),
    "scad": separable(lambda x: dc.scad(x, LAM, 3.7), scad),
    "log": separable(lambda x: dc.log_penalty(x, LAM, 0.5), lambda t: LAM * np.log1p(2 * t)),
    "transformed": separable(
        lambda x: LAM * dc.transformed_l1(x, 2.0), lambda t: LAM * 3 * t / (2 + t)
    ),
    "capped": separable(lambda x: LAM * dc.capped_l1(x, 0.7), lambda t: LAM * np.minimum(t, 0.7)),
    "l1_minus_l2": (
        lambda x: LAM * dc.l1_minus_l2(x),
        lambda x: LAM * (np.abs(x).sum() - np.linalg.norm(x)),
        lambda v, step: paper.prox_l1_minus_l2(v, LAM * step),
    ),
    "trimmed": (
        lambda x: LAM * dc.trimmed_l1(x, 2),
        lambda x: LAM * np.sort(np.abs(x))[:-2].sum(),
        lambda v, step: paper.prox_trimmed_l1(v, LAM * step, 2),
    ),
}


@pytest.mark.parametrize("name", PENALTIES)
def test_gist(name):
    expression, value, prox = PENALTIES[name]
    states = states_of("gist", lambda x: least_squares(x) + expression(x), steps=8)
    assert_follows(states, paper.gist(value, prox), 1e-5)


@pytest.mark.parametrize("name", PENALTIES)
def test_scgm(name):
    expression, _, prox = PENALTIES[name]
    method = algorithms.SCGM(mu=0.5, gamma=20.0)
    states = states_of(method, lambda x: expression(cp.square(C @ x) - d), steps=8)
    assert_follows(states, paper.scgm(prox, 0.5, 20.0), 1e-6)


def wavy_fit(x):
    return least_squares(x) + cp.sum(cp.nlp.sin(x)) - LAM * cp.norm2(x)


def wavy_gradient(x):
    return paper.gradient(x) + np.cos(x)


@pytest.mark.parametrize("beta", [0.3, 1.7])
def test_lcdc_alm_with_the_papers_rule_and_a_nonconvex_term(beta):
    lipschitz, smallest = L + 1, np.linalg.eigvalsh(A @ A.T)[0]
    mu = 0.4 / lipschitz
    c1, c2 = (1 / mu - lipschitz) / 2, (1 / beta - 1 / 2) / mu
    c3, c4, nu = 3 / mu**2 / smallest, 3 * lipschitz**2 / smallest, min(c1, c2)
    rho = 10 * max(c3 / (c1 - nu / 2), 2 * c3 / nu, 2 * c4 / nu)
    states = states_of(algorithms.LCDCALM(mu, beta, "paper"), wavy_fit, on_the_plane)
    assert states[0].auxiliary["rho"] == pytest.approx(rho)
    assert_follows(states, paper.lcdc_alm(wavy_gradient, mu, beta, rho))


@pytest.mark.parametrize("h", [cp.norm1, lambda x: cp.norm1(C @ x)], ids=["prox", "cvxpy"])
def test_composite_alm_with_a_nonconvex_term(h):
    method = algorithms.CompositeALM(mu=0.1, beta=0.6, rho=2.0)
    states = states_of(method, lambda x: wavy_fit(x) + h(x), on_the_plane, steps=8)
    assert_follows(states, paper.composite_alm(wavy_gradient, h, 0.1, 0.6, 2.0), 1e-6)


def test_composite_alm_with_the_theorems_penalty():
    method = algorithms.CompositeALM(0.5 / L, 0.5, "paper", epsilon=0.1, multiplier_bound=3.0)
    gamma, eta = L + 4 * L + 1, L / 2
    rho = states_of(method, sparse_fit, on_the_plane, steps=1)[0].auxiliary["rho"]
    assert rho == pytest.approx(16 * 3.0**2 * gamma**2 / (eta * 0.1**2))


def phase_misfit(x):
    return cp.norm1(cp.square(C @ x) - d)


def test_prox_linear_with_the_composite_term_added():
    method = algorithms.ProxLinear(step=0.1, form="1.4")
    states = states_of(method, lambda x: phase_misfit(x) - LAM * cp.norm2(x), steps=8)
    assert_follows(states, paper.prox_linear_14(0.1), 1e-5)


def test_prox_linear_with_the_composite_term_subtracted():
    method = algorithms.ProxLinear(step=0.02, form="1.5")
    states = states_of(method, lambda x: 5 * cp.norm1(x) - LAM * phase_misfit(x), steps=8)
    assert_follows(states, paper.prox_linear_15(0.02), 1e-5)


def test_pagm_with_the_theorems_step():
    mu, rho = 0.05, 2 * L
    t, c = 1 / (1 / mu + rho), 1 / mu - rho
    gamma = min((mu - mu**2 * rho) / 8, np.sqrt(t**3 * c**4 * mu**3 / (48 * (1 - (t * c) ** 2))))
    method = algorithms.PAGM(mu=mu, gamma="paper", rho=rho)
    states = states_of(method, lambda x: phase_misfit(x) - LAM * cp.norm1(x**2 - 1), steps=8)
    assert_follows(states, paper.pagm(mu, t, gamma), 1e-5)


def test_ccp():
    method = algorithms.CCP(penalty=0.1, growth=2.0, step=0.5)
    states = states_of(
        method, lambda x: cp.sum_squares(x - START / 9), lambda x: [cp.sum_squares(x) >= 20], 9
    )
    assert_follows(states, paper.ccp(0.5, 0.1, 2.0), 1e-5)
