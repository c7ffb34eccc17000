"""Violations beside the constants that the user compared with.

A row's violation is relative to its terms. Far from zero that excuses too much, since the row has
lost its constant side: (x - 1e9) == 1 has become x == 1e9 + 1.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dcmodel.linalg.arrays import Array
from dcmodel.model.model import Model

_MOST_ROWS = 20


class Misses(NamedTuple):
    rows: Array  # in the order of `violations`
    sides: Array  # zero where there is none
    errors: Array  # relative to the side, or to one if that is larger


def misses(model: Model, amounts: Array, least: float) -> Misses:
    """The worst of the rows with these violations, of those whose errors are above `least`."""
    suspects = np.flatnonzero(amounts > least)
    rows = suspects[np.argsort(-amounts[suspects])[:_MOST_ROWS]]
    owners = np.append(model.inequalities.owner, model.equalities.owner)[rows]
    sides = np.array([model.constraints[owner].side for owner in owners])
    errors = amounts[rows] / np.maximum(sides, 1.0)
    return Misses(*(each[errors > least] for each in (rows, sides, errors)))
