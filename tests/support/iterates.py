"""Running a method as published, and keeping what a callback sees."""

import cvxpy as cp
from transcriptions import LAM, START, C, N, d

import dcmodel as dc


def least_squares(x):
    return cp.sum_squares(C @ x - d) / 2


def sparse_fit(x):
    return least_squares(x) + LAM * dc.l1_minus_l2(x)


def states_of(method, cost, constraints=lambda x: [], steps=25):
    """The first states of a published run from START. The model is a function of its variable."""
    x, states = cp.Variable(N, value=START), []
    problem = dc.Problem(dc.Minimize(cost(x)), constraints(x))
    problem.solve(method, accelerate=False, tol=1e-15, max_iter=steps, callback=states.append)
    assert len(states) == steps
    return states
