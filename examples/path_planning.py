"""Find the shortest path between two points that keeps clear of round obstacles."""

import cvxpy as cp
import numpy as np

import dcmodel as dc

START, END = np.array([0.0, 0.0]), np.array([10.0, 10.0])


def build(seed=0, steps=40):
    rng = np.random.default_rng(seed)
    centres = np.linspace(2, 8, 4)[:, None] + rng.uniform(-0.7, 0.7, (4, 2))
    radii = rng.uniform(0.7, 1.1, 4)
    path, length = cp.Variable((steps + 1, 2), name="path"), cp.Variable(name="length")
    constraints = [
        path[0] == START,
        path[-1] == END,
        cp.norm(path[1:] - path[:-1], axis=1) <= length / steps,
    ]
    for centre, radius in zip(centres, radii, strict=True):
        constraints.append(cp.norm(path - np.tile(centre, (steps + 1, 1)), axis=1) >= radius)
    return dc.Minimize(length), constraints, (path, centres, radii)


if __name__ == "__main__":
    objective, constraints, (path, centres, radii) = build()
    problem = dc.Problem(objective, constraints)
    print(problem.analyze(), end="\n\n")
    length = problem.solve()
    print(problem.result, end="\n\n")
    clearance = (np.linalg.norm(path.value[:, None] - centres, axis=2) - radii).min()
    print(f"The path is {length:.3f} long; the straight line, {np.linalg.norm(END - START):.3f}.")
    print(f"The waypoints' least clearance is {clearance:.1e}.")
