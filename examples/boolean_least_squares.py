"""Recover a vector of signs from noisy linear measurements."""

import cvxpy as cp
import numpy as np

import dcmodel as dc


def build(seed=0, count=40, noise=2.0):
    rng = np.random.default_rng(seed)
    A, signs = rng.standard_normal((count, count)), rng.choice([-1.0, 1.0], count)
    b = A @ signs + noise * rng.standard_normal(count)
    x = cp.Variable(count, name="x")
    return dc.Minimize(cp.norm(A @ x - b)), [cp.square(x) == 1], (x, A, b, signs)


if __name__ == "__main__":
    objective, constraints, (x, A, b, signs) = build()
    problem = dc.Problem(objective, constraints)
    print(problem.analyze(), end="\n\n")
    problem.solve()
    print(problem.result, end="\n\n")
    guesses = {"rounded least squares": np.linalg.lstsq(A, b)[0], "dcmodel": x.value}
    for name, guess in guesses.items():
        wrong, misfit = np.sum(np.sign(guess) != signs), np.linalg.norm(A @ np.sign(guess) - b)
        print(f"{name:21}: {wrong:2d} of {signs.size} signs wrong, misfit {misfit:.2f}")
