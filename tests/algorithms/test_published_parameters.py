"""A parameter outside its theorem's range warns, and a meaningless one is refused."""

import dataclasses
import warnings

import cvxpy as cp
import numpy as np
import pytest
from iterates import least_squares, sparse_fit, states_of
from transcriptions import A, C, L, N, b, d

import dcmodel as dc
from dcmodel import algorithms
from dcmodel.algorithms import DCA, GD, GIST, LCDCALM, PAGM, PDCA, SCGM
from dcmodel.algorithms import CompositeALM as ALM

SPARSE = (sparse_fit,)
WAVY = (lambda x: cp.sum(cp.nlp.sin(x)) - cp.norm2(x),)
ON_A_PLANE = (lambda x: least_squares(x) - cp.norm2(x), lambda x: [A @ x == b])
COMPOSITE = (lambda x: cp.norm1(cp.nlp.sin(C @ x) - d),)

OUTSIDE = [
    (GD(mu=1, relaxation=2), SPARSE, "0 < relaxation < 2 (1 - mu m) = 2"),
    (GD(mu=0.5, relaxation=1.1), WAVY, "0 < relaxation < 2 (1 - mu m) = 1"),
    (GD(mu=1, alpha=0.6), SPARSE, "0 < alpha <= 1 / L of the envelope = 0.5"),
    (GD(mu=1.5), WAVY, "0 < mu < 1 / m = 1"),
    (algorithms.InexactGD(beta=2), SPARSE, "0 < beta < 2"),
    (algorithms.InexactGD(mu=1.1 / L), SPARSE, f"0 < mu < 1 / L = {1 / L:.6g}"),
    (algorithms.PDCAe(L / 2), SPARSE, f"lipschitz >= {L:.6g}"),
    (algorithms.PDCAe(restart=None), SPARSE, "1 <= restart < infinity"),
    (PDCA(L / 2), SPARSE, f"lipschitz >= {L:.6g}"),
    (DCA(proximal=0.5), WAVY, "proximal >= 1"),
    (algorithms.ThreeProx(gamma=1), SPARSE, "0 < gamma < 1"),
    (algorithms.ThreeProx(delta=0.9), SPARSE, "delta > 1"),
    (algorithms.ThreeProx(lam=1), SPARSE, "0 < lam < 2 (1 - gamma) = 1"),
    (algorithms.ThreeProx(mu=1), SPARSE, "0 < mu < 2 (1 - 1 / delta) = 1"),
    (LCDCALM(beta=2), ON_A_PLANE, "0 < beta < 2"),
    (LCDCALM(mu=2 / L), ON_A_PLANE, "0 < mu < 1 / L"),
    (LCDCALM(rho=0.1), ON_A_PLANE, "rho > "),
    (ALM(beta=1.1), ON_A_PLANE, "0 < beta <= 1"),
    (ALM(mu=2 / L), ON_A_PLANE, "0 < mu < 1 / L"),
    (PAGM(mu=0.5, rho=2), COMPOSITE, "0 < mu < 1 / rho = 0.5"),
    (PAGM(mu=0.25, rho=1, t=0.21), COMPOSITE, "0 < t <= 1 / (1 / mu + rho) = 0.2"),
    (PAGM(mu=0.25, rho=1, gamma=0.1), COMPOSITE, "0 < gamma <= 0.018"),
    (SCGM(delta=1, mu=1), COMPOSITE, "0 < mu <= delta / (2 L) = 0.204"),
]
ON_THE_EDGE = [
    (GD(mu=1, alpha=0.5), SPARSE),
    (algorithms.InexactGD(mu=1 / L), SPARSE),
    (algorithms.PDCAe(L), SPARSE),
    (ALM(beta=1), ON_A_PLANE),
    (PAGM(mu=0.25, rho=1, t=0.2), COMPOSITE),
    # Each term alone has a constant of 2, and so has their sum.
    (algorithms.PDCAe(2), (lambda x: cp.sum_squares(x[:4]) + cp.quad_form(x[4:], np.eye(4)),)),
]


@pytest.mark.parametrize(("method", "model", "allowed"), OUTSIDE)
def test_a_value_outside_the_theorem_warns_with_the_range(method, model, allowed):
    with pytest.warns(UserWarning) as caught:
        states_of(method, *model, steps=1)
    assert any(f"outside the range {allowed}" in str(each.message) for each in caught)


@pytest.mark.parametrize(("method", "model"), ON_THE_EDGE)
def test_a_value_on_the_edge_of_a_closed_range_does_not_warn(method, model):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        states_of(method, *model, steps=1)
    assert not caught


FIELDS = [
    (getattr(algorithms, name), field.name)
    for name in algorithms.__all__
    for field in dataclasses.fields(getattr(algorithms, name))
]


@pytest.mark.parametrize(("method", "field"), FIELDS)
def test_a_meaningless_value_is_refused(method, field):
    for value in (-1, np.nan, np.inf, "large", 1j):
        with pytest.raises(dc.DCError, match=field):
            method(**{field: value})


@pytest.mark.parametrize(
    ("method", "fields", "message"),
    [
        (GD, {"alpha": 1, "relaxation": 1}, "not both"),
        (algorithms.InexactGD, {"beta": None}, "beta must be a positive number"),
        (algorithms.ThreeProx, {"gamma": 2, "delta": 2}, "delta must exceed gamma"),
        (algorithms.PDCAe, {"restart": 2.5}, "whole number"),
        (GIST, {"growth": 1}, "above 1"),
        (ALM, {"epsilon": 0.1}, "need rho='paper'"),
    ],
)
def test_values_that_do_not_fit_are_refused(method, fields, message):
    with pytest.raises(dc.DCError, match=message):
        method(**fields)


@pytest.mark.parametrize(
    ("mu", "message"), [([1, 2], "has 2 entries"), (np.linspace(1, 2, N), "must be equal across")]
)
def test_diagonal_steps_must_fit_the_model(mu, message):
    with pytest.raises(dc.DCError, match=message):
        states_of(GD(mu=mu), sparse_fit)
