"""The epigraph of each kernel in conic form: compiled once by CVXPY, then copied with NumPy."""

from __future__ import annotations

import itertools
import math
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.elementwise.power import PowerApprox
from cvxpy.atoms.geo_mean import GeoMeanApprox
from cvxpy.atoms.pnorm import PnormApprox
from cvxpy.reductions.complex2real import complex2real
from cvxpy.reductions.dcp2cone.dcp2cone import Dcp2Cone

from dcmodel.kernels.kernel import Kernel
from dcmodel.linalg.arrays import Array, Sparse
from dcmodel.subproblems.program import Cone

# CVXPY numbers its objects with a shared counter, so only one thread may compile at a time.
CVXPY_LOCK = threading.RLock()
_MADE_OF_CONES = (GeoMeanApprox, PnormApprox, PowerApprox)


@dataclass(frozen=True)
class Template:
    """kernel(u) <= w[0] exactly when some w has b - on_argument @ u - on_own @ w in the cones."""

    on_argument: Sparse  # COO
    on_own: Sparse  # COO
    on_height: Array  # the first column of `on_own`
    b: Array
    cones: tuple[Cone, ...]

    def places(self, copies: int) -> Array:
        """The row (copies x rows) of each copy's constraints, when like cones are adjacent."""
        lengths = np.array([cone.rows for cone in self.cones])
        starts = np.repeat(np.cumsum(lengths) - lengths, lengths)
        first = starts * (copies - 1) + np.arange(self.b.size)
        return first + np.arange(copies)[:, None] * np.repeat(lengths, lengths)


def problem_data(
    problem: cp.Problem, solver: str, options: Mapping[str, Any], backend: str | None = None
) -> tuple[Any, ...]:
    """As `get_problem_data`, but it never warns of powers made from many second-order cones.

    CVXPY says that only if it knows the solver, so such atoms are rewritten before it does.
    """
    approximate = any(issubclass(atom, _MADE_OF_CONES) for atom in problem.atoms())
    if approximate and not complex2real.accepts(problem):
        problem = Dcp2Cone(problem).apply(problem)[0]
    return tuple(
        problem.get_problem_data(
            solver, ignore_dpp=True, canon_backend=backend, solver_opts=dict(options)
        )
    )


def has_template(kernel: Kernel) -> bool:
    return kernel.convex and type(kernel).in_cvxpy is not Kernel.in_cvxpy


def template(kernel: Kernel, width: int) -> Template | None:
    with CVXPY_LOCK:
        return _compiled(kernel, width)


@lru_cache(maxsize=128)
def _compiled(kernel: Kernel, width: int) -> Template | None:
    u = cp.Variable(width)
    written = kernel.in_cvxpy(cp, u)
    if written is None:
        return None
    expression, constraints = written if isinstance(written, tuple) else (written, [])
    problem = cp.Problem(cp.Minimize(cp.sum(expression)), constraints)
    data, _, inverse = problem_data(problem, "CLARABEL", {"use_quad_obj": False})
    A, b, c, cones = sp.csc_array(data["A"]), data["b"], data["c"], cones_of(data["dims"])
    argument = data["param_prob"].var_id_to_col[u.id] + np.arange(width)
    own, costed = np.setdiff1d(np.arange(c.size), argument), np.flatnonzero(c)
    offset = float(inverse[-1]["offset"])
    if costed.size == 1 and costed[0] in own and offset == 0:
        height, own = A[:, costed] / c[costed[0]], own[own != costed[0]]
    else:
        A, b = sp.vstack([A, sp.csc_array(c[None, :])], format="csc"), np.append(b, -offset)
        height = sp.csc_array(([-1.0], ([b.size - 1], [0])), shape=(b.size, 1))
        cones.append(Cone("nonneg", 1))
    on_own = sp.hstack([height, A[:, own]], format="coo")
    return Template(A[:, argument].tocoo(), on_own, height.toarray()[:, 0], b, tuple(cones))


def cones_of(dims: Any) -> list[Cone]:
    def runs(values: Any) -> list[tuple[Any, int]]:
        return [(value, len(list(run))) for value, run in itertools.groupby(values)]

    cones = [Cone("zero", 1, dims.zero), Cone("nonneg", 1, dims.nonneg)]
    cones += [Cone("soc", size, copies) for size, copies in runs(dims.soc)]
    cones += [Cone("psd", math.comb(side + 1, 2), copies, side) for side, copies in runs(dims.psd)]
    cones += [Cone("exp", 3, dims.exp)]
    cones += [Cone("power", 3, copies, float(share)) for share, copies in runs(dims.p3d)]
    cones += [Cone("powers", len(shares) + 1, 1, tuple(shares)) for shares in dims.pnd]
    return [cone for cone in cones if cone.rows]
