"""Small models whose least value comes from a closed form or a convex solver.

Each takes a function that makes a variable of a given shape, so that it can be put in other units.
It returns the cost, the constraints and the least value.
"""

import cvxpy as cp
import numpy as np

import dcmodel as dc

rng = np.random.default_rng(0)
C, d = rng.standard_normal((12, 5)), rng.standard_normal(12)
A = rng.standard_normal((2, 5))
b = A @ rng.uniform(0.5, 1.5, 5)
target = np.array([3.0, -2.0, 0.2, 1.5, -0.1])
weights = np.array([1.0, 2.0, 0.5, 3.0, 1.5])
M = rng.standard_normal((3, 4))

MODELS = {}


def model(build):
    MODELS[build.__name__] = build
    return build


def convex_minimum(cost, constraints=()):
    problem = cp.Problem(cp.Minimize(cost), list(constraints))
    value = problem.solve(solver=cp.CLARABEL)
    for variable in problem.variables():
        variable.value = None
    return value


def less_a_square(x, convex, constraints=()):
    """|C x - d|^2 + convex - |x|^2 / 2, which is convex because C'C exceeds I / 2."""
    hessian = C.T @ C - np.eye(5) / 2
    least = convex_minimum(cp.quad_form(x, hessian) - 2 * d @ C @ x + d @ d + convex, constraints)
    return cp.sum_squares(C @ x - d) + convex - cp.sum_squares(x) / 2, list(constraints), least


def l1_minus_l2_distance(values):
    """The least of |x - values|^2 / 2 + |x|_1 - |x|_2, when an entry of `values` exceeds one."""
    kept = np.maximum(np.abs(values) - 1, 0)
    x = kept * (1 + 1 / np.linalg.norm(kept))
    return np.sum((x - np.abs(values)) ** 2) / 2 + x.sum() - np.linalg.norm(x)


@model
def l1_minus_l2(variable):
    x = variable(5)
    return cp.sum_squares(x - target) / 2 + dc.l1_minus_l2(x), [], l1_minus_l2_distance(target)


@model
def mcp(variable):
    x, size = variable(5), np.abs(target)
    firm = np.minimum(size, 1.5 * np.maximum(size - 1, 0))
    least = np.sum((firm - size) ** 2 / 2 + firm - firm**2 / 6)
    return cp.sum_squares(x - target) / 2 + dc.mcp(x, 1.0, 3.0), [], least


@model
def box(variable):
    x = variable(5)
    return less_a_square(x, cp.norm1(x), [x >= -0.1, x <= 0.2])


@model
def composed_norm(variable):
    x = variable(5)
    return less_a_square(x, cp.norm1(A @ x - b) + cp.norm_inf(x))


@model
def polyhedron(variable):
    x = variable(5)
    return less_a_square(x, 0, [A @ x <= b - 3, cp.norm2(x) <= 9])


@model
def equalities(variable):
    x = variable(5)
    return less_a_square(x, 0, [A @ x == b])


@model
def equalities_and_l1(variable):
    x = variable(5)
    return less_a_square(x, cp.norm1(x), [A @ x == b])


@model
def equalities_and_composed_norm(variable):
    x = variable(5)
    return less_a_square(x, cp.norm1(cp.diff(x)), [A @ x == b])


@model
def logarithm(variable):
    x = variable(5)
    return less_a_square(x, -weights @ cp.log(x))


@model
def square_root(variable):
    x = variable(5)
    return less_a_square(x, -10 * weights @ cp.sqrt(x))


@model
def entropy_on_the_simplex(variable):
    x = variable(5)
    return target @ x - cp.sum(cp.entr(x)), [cp.sum(x) == 1], -np.log(np.exp(-target).sum())


@model
def concave_logarithm(variable):
    """Each x^2 - 6 x + 4 log x has its minimum over x >= 1.2 at 2."""
    x = variable(3)
    return cp.sum(x**2 - 6 * x + 4 * cp.log(x)), [x >= 1.2], 3 * (4 * np.log(2) - 8)


@model
def concave_square_root(variable):
    """Each x^2 - 3 x + 2 sqrt(x) has its one critical point in x >= 0.5 at 1."""
    x = variable(3)
    return cp.sum(x**2 - 3 * x + 2 * cp.sqrt(x)) + 1, [x >= 0.5], 1.0


@model
def subtracted_composed_norm(variable):
    """With u = Q x, each (u - a)^2 / 2 - |u| / 20 has one critical point, as |a| > 1 / 20."""
    x, Q = variable(5), np.linalg.qr(C[:5])[0]
    cost = cp.sum_squares(Q @ x - target) / 2 - cp.norm1(Q @ x) / 20
    return cost, [], -np.abs(target).sum() / 20 - 5 / 800


@model
def nuclear_minus_frobenius(variable):
    X = variable((3, 4))
    cost = cp.sum_squares(X - M) / 2 + cp.normNuc(X) - cp.norm(X, "fro")
    return cost, [], l1_minus_l2_distance(np.linalg.svd(M, compute_uv=False))


@model
def nonconvex_smooth_term(variable):
    """The product is not convex, but the whole cost is."""
    x = variable(5)
    hessian = C.T @ C
    hessian[[0, 1], [1, 0]] += 0.5
    constraints = [A @ x == b]
    least = convex_minimum(cp.quad_form(x, hessian) - 2 * d @ C @ x + d @ d, constraints)
    return cp.sum_squares(C @ x - d) + x[0] * x[1], constraints, least


@model
def nonconvex_smooth_term_and_composed_norm(variable):
    x = variable(5)
    hessian = C.T @ C
    hessian[[0, 1], [1, 0]] += 0.5
    kinks = cp.norm1(cp.diff(x))
    least = convex_minimum(cp.quad_form(x, hessian) - 2 * d @ C @ x + d @ d + kinks)
    return cp.sum_squares(C @ x - d) + x[0] * x[1] + kinks, [], least


@model
def sine(variable):
    """The cost is strongly convex and symmetric, so all entries are equal at its minimum."""
    x = variable(4)
    return cp.sum_squares(x - 1) + cp.sum(cp.nlp.sin(x)), [cp.sum(x) == 4], 4 * np.sin(1)


@model
def no_smooth_term(variable):
    """|x|_1 - |x|_2 / 2 rises with every entry, so it is least at the lower bound."""
    x = variable(5)
    least = weights.sum() - np.linalg.norm(weights) / 2
    return cp.norm1(x) - cp.norm2(x) / 2, [x >= weights], least


@model
def robust_fit(variable):
    x = variable(5)
    cost = cp.norm1(C @ x - d)
    return cost, [], convex_minimum(cost)


@model
def composite(variable):
    """Each |exp(x) - w| - |x| / 10 has its one critical point in the box at log w."""
    x = variable(5)
    cost = cp.norm1(cp.exp(x) - weights) - cp.norm1(x) / 10
    return cost, [x >= -1, x <= 2], -np.abs(np.log(weights)).sum() / 10


def in_units(name, cost_unit=1.0, variable_unit=1.0):
    """The problem, with its cost and variables multiplied by the units, and its least cost."""

    def variable(shape):
        return cp.Variable(shape) if variable_unit == 1 else cp.Variable(shape) / variable_unit

    least = MODELS[name](cp.Variable)[2]
    cost, constraints, _ = MODELS[name](variable)
    return dc.Problem(dc.Minimize(cost_unit * cost), constraints), cost_unit * least
