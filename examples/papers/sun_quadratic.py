"""Section 6.3 of Sun and Sun: how beta affects LCDC-ALM on a nonconvex quadratic program.

The paper plots the runs. Here each is counted until it meets the solution of the KKT system.
"""

import cvxpy as cp
import numpy as np
from instances import AS_PUBLISHED, indefinite_program, origin, parser

import dcmodel as dc
from dcmodel.algorithms import LCDCALM

BETAS = (0.2, 0.5, 1.0, 1.5, 1.9)
LIMIT = 50_000


def run(beta, Q, q, G, A, b):
    """The iterations until feasible, those until optimal as well, the objective and its least."""
    m, n = A.shape
    kkt = np.block([[Q - G, A.T], [A, np.zeros((m, m))]])
    solution = np.linalg.solve(kkt, np.r_[-q, b])[:n]
    least = solution @ (Q - G) @ solution / 2 + q @ solution
    infeasible_steps = 0

    def solved(state):
        nonlocal infeasible_steps
        if np.linalg.norm(A @ state.x - b) > 1e-5:
            infeasible_steps = state.iteration
            return False
        return abs(state.objective - least) <= 1e-6 * abs(least)

    x = origin(n)
    convex, concave = cp.quad_form(x, cp.psd_wrap(Q)), cp.quad_form(x, cp.psd_wrap(G))
    problem = dc.Problem(dc.Minimize(convex / 2 + q @ x - concave / 2), [A @ x == b])
    problem.solve(LCDCALM(beta=beta, rho="paper"), max_iter=LIMIT, callback=solved, **AS_PUBLISHED)
    return infeasible_steps + 1, problem.result.iterations, problem.value, least


args = parser(__doc__, sizes=(1,)).parse_args()
m, n = (200, 500) if args.size else (8, 20)
data = [indefinite_program(np.random.default_rng(seed), m, n) for seed in range(args.instances)]

lowest, highest = np.linalg.eigvalsh(data[0][0] - data[0][2])[[0, -1]]
print(f"Ours: {m} x {n}, {args.instances} instance(s), spectrum [{lowest:.2f}, {highest:.2f}].")
print("Paper: 200 x 500, spectrum [-49.74, 9.97]; the objective falls faster as beta grows.")
print(f" beta  to feasible  to optimal     objective  KKT solution  (at most {LIMIT} iterations)")
for beta in BETAS:
    feasible, count, value, least = np.mean([run(beta, *instance) for instance in data], axis=0)
    print(f"{beta:5.2f}  {feasible:11.0f}  {count:10.0f}  {value:12.4f}  {least:12.4f}")
