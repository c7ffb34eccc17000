"""Pack circles of given radii into the smallest square."""

import cvxpy as cp
import numpy as np

import dcmodel as dc


def build(seed=0, count=12):
    radii = np.random.default_rng(seed).uniform(0.5, 1.5, count)
    centres = cp.Variable((count, 2), name="centres")
    apart = [
        cp.norm(centres[i] - centres[j]) >= radii[i] + radii[j]
        for i in range(count)
        for j in range(i)
    ]
    half_side = cp.max(cp.max(cp.abs(centres), axis=1) + radii)
    return dc.Minimize(half_side), apart, radii


if __name__ == "__main__":
    objective, constraints, radii = build()
    problem = dc.Problem(objective, constraints)
    print(problem.analyze(), end="\n\n")
    side = 2 * problem.solve()
    print(problem.result, end="\n\n")
    covered = np.pi * (radii @ radii) / side**2
    overlap = max(float(constraint.violation()) for constraint in constraints)
    print(f"{radii.size} circles cover {covered:.1%} of a square of side {side:.3f}.")
    print(f"The largest overlap is {overlap:.1e}.")
