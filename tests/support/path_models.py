"""One small model for each solving path, built afresh on every call."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

import dcmodel as dc


class Path(NamedTuple):
    """`build` takes an expression of shape (size,), so a test can change its units."""

    algorithm: str
    size: int
    build: object


_RNG = np.random.default_rng(0)
A, B = _RNG.integers(-4, 5, (25, 8)).astype(float), _RNG.standard_normal(25)
CENTRE = _RNG.standard_normal(8)
WIDE = _RNG.standard_normal((150, 600)) / 150**0.5
SPARSE = np.r_[3 + _RNG.random(6), np.zeros(594)]


def gap(x):
    return cp.norm1(x) - cp.norm2(x)


def fit(x):
    return cp.sum_squares(A @ x - B)


PATHS = {
    "pdcae": Path("pdcae", 8, lambda x: (fit(x) + 0.5 * gap(x), [])),
    "gd": Path("gd", 8, lambda x: (3 * cp.norm1(x - CENTRE) - cp.norm2(x), [])),
    "lcdc_alm": Path(
        "lcdc_alm", 8, lambda x: (fit(x) - cp.sum_squares(x), [A[:2] @ x == 1, cp.sum(x) == 2])
    ),
    "composite_alm": Path(
        "composite_alm", 8, lambda x: (fit(x) + gap(x), [A[:2] @ x == 1, cp.sum(x) == 2])
    ),
    "working_sets": Path(
        "pdcae", 600, lambda x: (cp.sum_squares(WIDE @ x - WIDE @ SPARSE) + 0.2 * gap(x), [])
    ),
    "prox_linear": Path(
        "prox_linear",
        8,
        lambda x: (fit(x) + cp.norm_inf(A @ x) - 0.1 * cp.norm2(x), [A[:3] @ x <= -0.5]),
    ),
    "ccp": Path(
        "ccp",
        8,
        lambda x: (
            cp.sum_squares(x - CENTRE) + cp.normNuc(x.reshape((2, 4), "C")) / 9,
            [cp.norm(x) >= 6],
        ),
    ),
    "barrier": Path("ccp", 8, lambda x: (cp.sum_squares(x - CENTRE), [cp.norm(x) >= 6])),
}


def build(name):
    """The path's problem, and its variable."""
    x = cp.Variable(PATHS[name].size, name="x")
    cost, constraints = PATHS[name].build(x)
    return dc.Problem(dc.Minimize(cost), constraints), x
