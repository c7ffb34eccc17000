"""Redundant equalities whose right-hand sides disagree, as rounded data make them."""

from __future__ import annotations

import numpy as np
from scipy.sparse.linalg import lsmr

from dcmodel.decomposition.parts import Decomposition
from dcmodel.linalg.arrays import dense, largest, scale_columns, scale_rows
from dcmodel.linalg.slabs import squares_times
from dcmodel.linalg.tolerances import SOLVE_ERROR
from dcmodel.model.sizes import natural_sizes

_MOST_DENSE_ENTRIES = 1_000_000
_RANK_CUTOFF = 1e-12
_LSMR_TOLERANCE, _LSMR_STEPS = 1e-14, 500


def agreeing(problem: Decomposition, most: float) -> Decomposition | None:
    """The problem with the least change to its equalities that makes them agree.

    None if they do agree, or if one would change by more than `most` of its own size.
    """
    rows = problem.equalities
    if rows.b.size < 2:
        return None
    sizes = natural_sizes(problem.model)
    scales = np.sqrt(squares_times(rows.A, sizes**2)) + np.abs(rows.b)
    A, b = scale_rows(scale_columns(rows.A, sizes), 1 / scales), rows.b / scales
    if not np.isfinite(scales).all():
        return None
    if b.size * problem.n <= _MOST_DENSE_ENTRIES:
        fit = np.linalg.lstsq(dense(A), b, rcond=_RANK_CUTOFF)[0]
    else:
        fit = lsmr(A, b, atol=_LSMR_TOLERANCE, btol=_LSMR_TOLERANCE, maxiter=_LSMR_STEPS)[0]
    misfit = A @ fit - b
    if not SOLVE_ERROR < largest(misfit) <= most:
        return None
    return Decomposition(problem.model.less_in_equalities(rows.spread(misfit * scales)))
