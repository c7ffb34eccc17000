"""Checks of a translated model against CVXPY's values and against finite differences."""

import cvxpy as cp
import numpy as np

from dcmodel.linalg.maps import Block
from dcmodel.linalg.matrices import Matrix
from dcmodel.model.forms import Form
from dcmodel.model.graph import Function
from dcmodel.translation.translator import Translator


def translate(cost, constraints=()):
    return Translator(cp.Minimize(cost), list(constraints)).translate()


def scalarised(expression):
    """A sum with a different positive weight on each entry, so that order matters."""
    weights = np.linspace(1, 2, expression.size).reshape(expression.shape)
    if expression.is_complex():
        expression = cp.real(expression) + 0.7 * cp.imag(expression)
    return cp.sum(cp.multiply(weights, expression))


def differences(function, x, step=1e-6):
    moves = step * np.eye(x.size)
    return np.array([function(x + move) - function(x - move) for move in moves]) / (2 * step)


def check_against_cvxpy(cost, tolerance=1e-6):
    """Value, gradient and Hessian at the variables' values. Returns the translation."""
    translation = translate(cost)
    model, x = translation.model, translation.layout.read()
    function = Function(model.graph, model.weights, model.constant)
    np.testing.assert_allclose(function(x), cost.value, rtol=tolerance / 1e3, atol=1e-12)
    terms = model.terms @ model.graph.at(x).z
    total = sum(np.sum(source.expression.value) for source in translation.summands)
    np.testing.assert_allclose(total, terms.sum() + model.constant, rtol=tolerance, atol=1e-10)
    slopes = differences(function, x, step=tolerance)
    np.testing.assert_allclose(function.gradient(x), slopes, rtol=10 * tolerance, atol=tolerance)
    if tolerance <= 1e-6:
        hessian = function.hessian_product(x, np.eye(x.size))
        expected = differences(function.gradient, x)
        np.testing.assert_allclose(hessian, expected, rtol=1e-4, atol=1e-5)
    return translation


def objective_shape(model):
    """Whether the objective is proved convex, proved concave, and has kinks."""
    row = Block(Matrix(model.weights[None]), np.arange(model.graph.size))
    return model.curvature.of(Form([row], np.zeros(1), level=1))


def violation(model, x):
    z = model.graph.at(x).z
    gaps = np.r_[model.inequalities.form(z), np.abs(model.equalities.form(z))]
    return gaps.max(initial=0.0)
