"""Each paper's descent lemma or potential function, along the iterates."""

from itertools import pairwise

import cvxpy as cp
import numpy as np
import pytest
from iterates import least_squares, sparse_fit, states_of
from transcriptions import LAM, START, A, C, L, N, b, d, gradient, shrink, soft

import dcmodel as dc
from dcmodel import algorithms

pytestmark = pytest.mark.filterwarnings("error:.*convergence theorem")


def square(v):
    return np.sum(v**2)


def f(x):
    return square(C @ x - d) / 2


def h(x):
    return LAM * np.abs(x).sum()


def g(x):
    return LAM * np.linalg.norm(x)


def cost(x):
    return f(x) + h(x) - g(x)


def moreau(function, prox, z, mu):
    return function(prox) + square(prox - z) / (2 * mu)


def moreau_g(z, mu):
    return moreau(g, shrink(z, mu * LAM), z, mu)


def sequence(states, name, first=START):
    return [first] + [state.x if name == "x" else state.auxiliary[name] for state in states]


def steps_squared(points):
    return np.array([square(after - before) for before, after in pairwise(points)])


def assert_falls(potential, by, slack=1e-10):
    falls = -np.diff(potential)
    assert len(falls) == len(by) and falls.sum() > 1e-3
    assert (falls >= by - slack).all()


def composite(x):
    return cp.norm1(cp.nlp.sin(C @ x) - d)


def value_of(expression, x):
    return expression(cp.Constant(x)).value


@pytest.mark.parametrize("relaxation", [0.5, 1.0, 1.9])
def test_gd_lowers_the_envelope(relaxation):
    """Themelis, Hermans and Patrinos, (13); Sun and Sun, Theorem 1, is relaxation = 1/2."""
    mu = 0.7
    states = states_of(algorithms.GD(mu=mu, relaxation=relaxation), sparse_fit)
    centres, gaps = [s.auxiliary["z"] for s in states], []
    envelope = []
    for state, z in zip(states, centres, strict=True):
        envelope.append(moreau(lambda x: f(x) + h(x), state.x, z, mu) - moreau_g(z, mu))
        gaps.append(square(state.x - shrink(z, mu * LAM)))
    assert_falls(envelope, relaxation * (2 - relaxation) / (2 * mu) * np.array(gaps[:-1]))
    assert [s.auxiliary["envelope"] for s in states] == pytest.approx(envelope)


def test_gd_with_diagonal_steps_lowers_the_envelope():
    """Themelis, Hermans and Patrinos, Remark 9."""
    mu, relaxation = np.linspace(0.2, 2, N), np.linspace(1.9, 0.3, N)
    method = algorithms.GD(mu=mu, relaxation=relaxation)
    states = states_of(method, lambda x: least_squares(x) - LAM * cp.norm1(x))
    envelope, promised = [], []
    for state in states:
        z, v = state.auxiliary["z"], state.x
        u = soft(z, mu * LAM)
        envelope.append(f(v) - h(u) + np.sum(((v - z) ** 2 - (u - z) ** 2) / (2 * mu)))
        promised.append(np.sum((2 - relaxation) * relaxation / (2 * mu) * (u - v) ** 2))
    assert_falls(envelope, np.array(promised[:-1]))


def test_gd_lowers_the_envelope_of_a_weakly_convex_term():
    """Sun and Sun, the proof of Theorem 1, with m = 1."""
    mu = 0.6
    alpha = (mu - mu**2) / (2 - mu)
    method = algorithms.GD(mu=mu, alpha=alpha)
    states = states_of(method, lambda x: cp.sum(cp.nlp.sin(x)) - LAM * cp.norm2(x))
    centres = [state.auxiliary["z"] for state in states]
    envelope = [
        moreau(lambda x: np.sin(x).sum(), state.x, z, mu) - moreau_g(z, mu)
        for state, z in zip(states, centres, strict=True)
    ]
    assert_falls(envelope, steps_squared(centres) / (2 * alpha))


def test_three_prox_lowers_its_potential():
    """Themelis, Hermans and Patrinos, (18), for f - h - g."""
    gamma, delta = 0.4, 3.0
    method = algorithms.ThreeProx(gamma, delta, lam=1.1, mu=1.2)
    states = states_of(method, lambda x: least_squares(x) - LAM * cp.norm1(x) - LAM * cp.norm2(x))
    potential = []
    for state in states:
        s, t = state.auxiliary["s"], state.auxiliary["t"]
        step, mixed = gamma * delta / (delta - gamma), (delta * s - gamma * t) / (delta - gamma)
        subtracted = moreau_g(t, delta) + moreau(h, soft(mixed, step * LAM), mixed, step)
        coupling = square(s - t) / (2 * (delta - gamma))
        potential.append(moreau(f, state.x, s, gamma) - subtracted + coupling)
    assert_falls(potential, np.zeros(len(states) - 1))


@pytest.mark.parametrize("beta", [0.3, 1.0, 1.9])
def test_inexact_gd_lowers_its_potential(beta):
    """Sun and Sun, Lemma 2."""
    mu = 0.8 / L
    states = states_of(algorithms.InexactGD(mu, beta), sparse_fit, steps=60)
    xs, zs = sequence(states, "x"), sequence(states, "z")
    potential = [
        f(x) + h(x) + square(x - z) / (2 * mu) - moreau_g(z, mu)
        for x, z in zip(xs, zs, strict=True)
    ]
    c1, c2 = (1 / mu - L) / 2, (1 / beta - 1 / 2) / mu
    assert_falls(potential, c1 * steps_squared(xs) + c2 * steps_squared(zs))


def lagrangian_terms(x, y, rho):
    return y @ (A @ x - b) + rho / 2 * square(A @ x - b)


@pytest.mark.parametrize("beta", [0.3, 1.0, 1.9])
def test_lcdc_alm_lowers_its_potential(beta):
    """Sun and Sun, Lemma 5."""
    mu, smallest = 0.5 / L, np.linalg.eigvalsh(A @ A.T)[0]
    method = algorithms.LCDCALM(mu, beta, rho="paper")
    states = states_of(
        method, lambda x: least_squares(x) - LAM * cp.norm2(x), lambda x: [A @ x == b]
    )
    rho, ys = states[0].auxiliary["rho"], sequence(states, "multipliers", np.zeros(len(b)))
    xs, zs = sequence(states, "x"), sequence(states, "z")
    dx = steps_squared([START, *xs])
    dz = steps_squared([START + mu * gradient(START), *zs])
    c1, c2 = (1 / mu - L) / 2, (1 / beta - 1 / 2) / mu
    c3, c4, nu = 3 / (mu**2 * smallest), 3 * L**2 / smallest, min(c1, c2)
    kappas = [c1 - c3 / rho - nu / 2, c2 - nu / 2, nu / 2 - c4 / rho, nu / 2 - c3 / rho]
    assert min(kappas) > 0
    psi = [
        f(x) + lagrangian_terms(x, y, rho) + square(x - z) / (2 * mu) - moreau_g(z, mu)
        for x, z, y in zip(xs, zs, ys, strict=True)
    ]
    assert_falls(psi + nu / 2 * (dx + dz), np.dot(kappas, [dx[1:], dz[1:], dx[:-1], dz[:-1]]))


@pytest.mark.parametrize("beta", [0.1, 1.0])
def test_composite_alm_lowers_its_potential(beta):
    """Sun and Sun, Lemma 6."""
    mu, rho = 0.7 / L, 5.0
    method = algorithms.CompositeALM(mu, beta, rho)
    states = states_of(method, sparse_fit, lambda x: [A @ x == b, cp.abs(x) <= 3])
    xs, zs = sequence(states, "x"), sequence(states, "z")
    ys = sequence(states, "multipliers", np.zeros(len(b)))
    potential = [
        cost(x) + lagrangian_terms(x, y, rho) + square(x - z) / (2 * mu)
        for x, z, y in zip(xs, zs, ys, strict=True)
    ]
    primal = (1 / mu - L) / 2 * steps_squared(xs) + steps_squared(zs) / (2 * beta * mu)
    assert_falls(potential, primal - steps_squared(ys) / rho)


@pytest.mark.parametrize("method", ["pdcae", "pdca", algorithms.PDCAe(adaptive_restart=False)])
def test_pdcae_lowers_its_auxiliary_function(method):
    """Wen, Chen and Pong, the proof of Theorem 4.1."""
    states = states_of(method, sparse_fit, steps=60)
    xs = sequence(states, "x")
    moves = steps_squared([START, *xs])
    extrapolations = [square(s.auxiliary["y"] - x) for s, x in zip(states, xs, strict=False)]
    promised = L / 2 * (moves[:-1] - extrapolations)
    assert (promised >= 0).all()
    assert_falls([cost(x) for x in xs] + L / 2 * moves, promised)


def test_dca_lowers_the_objective():
    xs = sequence(states_of(algorithms.DCA(proximal=0.5), sparse_fit, steps=10), "x")
    assert_falls([cost(x) for x in xs], 0.5 * steps_squared(xs))


def test_gist_falls_below_its_recent_worst():
    xs = sequence(states_of("gist", sparse_fit), "x")
    values = np.array([cost(x) for x in xs])
    worst = np.array([values[max(k - 4, 0) : k + 1].max() for k in range(len(xs) - 1)])
    assert (values[1:] <= worst - 1e-4 / 2 * steps_squared(xs)).all()
    assert (np.diff(values) > 0).any()


@pytest.mark.parametrize(
    ("form", "expression"),
    [
        ("1.4", lambda x: composite(x) - LAM * cp.norm2(x)),
        ("1.5", lambda x: LAM * cp.norm1(x) - composite(x)),
    ],
)
def test_prox_linear_lowers_the_objective(form, expression):
    """Moudafi, (2.5) and Theorem 3.1. The model of `composite` errs by L/2 |x - y|^2 at most."""
    step = 0.8 / L
    xs = sequence(states_of(algorithms.ProxLinear(step, form), expression, steps=10), "x")
    values = [value_of(expression, x) for x in xs]
    assert_falls(values, (1 / step - L) / 2 * steps_squared(xs), slack=1e-7)


def test_pagm_contracts_towards_both_proxes():
    """Yao, Lin and Yang, Proposition 5.7."""
    rho = L
    mu = 0.5 / rho

    def expression(x):
        return composite(x) - LAM * cp.norm1(cp.nlp.sin(x))

    states = states_of(algorithms.PAGM(mu=mu, gamma="paper", rho=rho), expression, steps=4)
    factor = 1 - states[0].auxiliary["t"] * (1 / mu - rho)
    x = cp.Variable(N)
    problem = dc.Problem(dc.Minimize(expression(x)))
    for k, z in enumerate(sequence(states, "z")[:-1]):
        exact = problem.envelope(mu, at=z)
        for name, prox in (("x", exact.convex_prox), ("concave_prox", exact.concave_prox)):
            before, after = sequence(states, name)[k : k + 2]
            assert square(after - prox[x]) <= factor * square(before - prox[x]) + 1e-12


def test_scgm_lowers_the_envelope_and_reports_its_stationarity():
    """Yao, Lin and Yang, the proof of Theorem 4.7, for an outer function min(|u|, 1)."""
    x, states, delta = cp.Variable(N, value=START), [], 0.5
    problem = dc.Problem(dc.Minimize(dc.capped_l1(cp.nlp.sin(C @ x) - d, 1.0)))
    problem.solve(algorithms.SCGM(delta), accelerate=False, max_iter=40, callback=states.append)
    mu = delta / (2 * np.sqrt(len(d)))

    def smoothed(point):
        u = np.sin(C @ point) - d
        shrunk = soft(u, mu)
        costs = np.abs(shrunk) + (shrunk - u) ** 2 / (2 * mu)
        return np.minimum(costs, 1).sum(), np.where(costs < 1, u - shrunk, 0)

    xs, gammas = sequence(states, "x"), np.array([s.auxiliary["gamma"] for s in states])
    assert_falls([smoothed(point)[0] for point in xs], gammas / 2 * steps_squared(xs))
    gap, details = smoothed(x.value)[1], problem.result.details
    assert details["delta"] == pytest.approx(np.linalg.norm(gap)) and details["delta"] <= delta
    slope = C.T @ (np.cos(C @ x.value) * gap) / mu
    assert details["epsilon"] == pytest.approx(np.linalg.norm(slope))
