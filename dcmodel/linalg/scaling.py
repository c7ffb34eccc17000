"""Units for the rows and columns of a sparse matrix, as powers of two, so that nothing rounds."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from dcmodel.linalg.arrays import Array, Sparse

_ORDINARY = 6  # binary digits either side of one, within which a number keeps its unit
_WIDEST_ROW = 2.0**34  # entries further than this below a row's largest do not set its unit
_OUTLYING, _FITS = 8.0, 3  # binary digits of misfit past which an entry counts less, and refits
_FIT_TOLERANCE, _FIT_STEPS = 1e-4, 300
_FAR = 2.0**10  # widths from zero, past which an interval gets an origin of its own


def unit_near(sizes: Array | float) -> Array:
    """The nearest power of two, or one for a size that is ordinary, zero or infinite."""
    usable = (np.asarray(sizes) > 0) & np.isfinite(sizes)
    powers = np.round(np.log2(np.where(usable, sizes, 1.0)))
    return 2.0 ** np.where(np.abs(powers) > _ORDINARY, powers, 0.0)


def origin_of(lower: Array | float, upper: Array | float, widths: float = _FAR) -> Array:
    """The end nearest zero of each interval that is narrow and far away, and zero otherwise."""
    nearest = np.clip(0.0, lower, upper)
    return np.where(np.abs(nearest) > widths * (upper - lower), nearest, 0.0)


def column_units(matrix: Sparse, free: Array) -> Array:
    """Curtis and Reid's scaling: the entries' logarithms are fitted by least squares.

    Only the `free` columns get a unit. The fit is repeated with less weight on outliers, so that
    an entry which is only rounding noise does not move a unit.
    """
    entries = sp.coo_array(matrix)
    rows, cols, values = (v[entries.data != 0] for v in (entries.row, entries.col, entries.data))
    if not free[cols].any():
        return np.ones(free.size)
    height, each = matrix.shape[0], np.arange(values.size)
    sums = sp.csr_array(
        (np.r_[np.ones(each.size), free[cols]], (np.r_[each, each], np.r_[rows, height + cols])),
        (each.size, height + free.size),
    )
    logs, weights = np.log2(np.abs(values)), np.ones(each.size)
    for _ in range(_FITS):
        norms = np.sqrt(sums.T @ weights**2)
        norms[norms == 0] = 1.0
        system = sp.diags_array(weights) @ sums @ sp.diags_array(1 / norms)
        found = lsqr(system, -weights * logs, 0.0, _FIT_TOLERANCE, _FIT_TOLERANCE, 1e12, _FIT_STEPS)
        powers = found[0] / norms
        misfits = np.abs(sums @ powers + logs)
        if misfits.max() <= _OUTLYING:
            break
        weights = _OUTLYING / np.maximum(misfits, _OUTLYING)
    return unit_near(2.0 ** powers[height:])


def row_units(matrix: Sparse) -> Array:
    """The geometric mean of each row's largest and least entries."""
    entries = sp.coo_array(matrix)
    rows, sizes = entries.row[entries.data != 0], np.abs(entries.data[entries.data != 0])
    most = np.zeros(matrix.shape[0])
    np.maximum.at(most, rows, sizes)
    least = most.copy()
    np.minimum.at(least, rows, sizes)
    return unit_near(np.sqrt(most) * np.sqrt(np.maximum(least, most / _WIDEST_ROW)))
