"""The random instances of the papers' experiments, and the options that the scripts share."""

import argparse

import cvxpy as cp
import numpy as np

# A run ends by the paper's own rule, so the certificate is made too strict to end it first.
AS_PUBLISHED = {"accelerate": False, "tol": 1e-15}


def parser(description, sizes):
    """The options --size, which picks one of the paper's `sizes`, and --instances."""
    options = argparse.ArgumentParser(description=description)
    options.add_argument(
        "--size", type=int, choices=sizes, help="one of the paper's sizes (default: a smaller one)"
    )
    options.add_argument("--instances", type=int, default=1, help="how many to average over")
    return options


def origin(n):
    """A variable that starts at zero."""
    return cp.Variable(n, value=np.zeros(n))


def stop_when_still(state_to_anchor=None):
    """A callback for |x - anchor| / max(1, |x|) < 1e-5. The default anchor is the previous x."""
    previous = 0.0

    def callback(state):
        nonlocal previous
        anchor = state_to_anchor(state) if state_to_anchor else previous
        previous = state.x
        return np.linalg.norm(state.x - anchor) < 1e-5 * max(1, np.linalg.norm(state.x))

    return callback


def sparse_regression(rng, m, n, s):
    """A Gaussian matrix with unit columns, noisy measurements of s spikes, and |C|^2."""
    C = rng.standard_normal((m, n))
    C /= np.linalg.norm(C, axis=0)
    signal = np.zeros(n)
    signal[rng.choice(n, s, replace=False)] = rng.standard_normal(s)
    return C, C @ signal + 0.01 * rng.standard_normal(m), np.linalg.eigvalsh(C @ C.T)[-1]


def equalities_through_ball(rng, m, n, radius):
    """A and b, such that A x = b meets the interior of the l1 ball."""
    A = rng.standard_normal((m, n))
    return A, A @ rng.uniform(-radius / (2 * n), radius / (2 * n), n)


def indefinite_program(rng, m, n):
    """Q, q, G, A and b, such that Q - G is indefinite but positive on the null space of A."""
    A = rng.standard_normal((m, n))
    b, q = A @ rng.standard_normal(n), rng.standard_normal(n)
    basis = np.linalg.svd(A)[2]  # its first m rows span those of A
    down, up = basis[: m - m // 2], basis[m - m // 2 :]
    Q = up.T @ (rng.uniform(0, 10, (len(up), 1)) * up)
    G = down.T @ (rng.uniform(0, 50, (len(down), 1)) * down)
    return (Q + Q.T) / 2, q, (G + G.T) / 2, A, b


def sample_covariance(rng, n):
    """A'A for a 20n x n matrix with a tenth of its entries Gaussian, and the rest zero."""
    A = rng.standard_normal((20 * n, n)) * (rng.random((20 * n, n)) < 0.1)
    return A.T @ A
