"""Atoms whose domains cut off values at which their formulas make sense, as t**3 needs t >= 0."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import cvxpy as cp
import numpy as np
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.pnorm import Pnorm

from dcmodel.linalg.arrays import Array, generic_vector
from dcmodel.linalg.tolerances import SOLVE_ERROR
from dcmodel.model.forms import Form
from dcmodel.model.intervals import form_range, graph_range
from dcmodel.model.model import Model
from dcmodel.prox.rules import find_prox
from dcmodel.translation.tree import ByType, Expression


def _is_whole_power(e: Expression) -> bool:
    """The power -1 is also `inv_pos`, whose name gives its domain."""
    p = float(e.p.value)
    return p.is_integer() and p != -1


IS_SURPRISING: ByType[Callable[[Expression], bool]] = ByType(
    {
        Power: _is_whole_power,
        Pnorm: lambda e: bool(e.p > 0),
        cp.xexp: lambda e: True,
        cp.nlp.tan: lambda e: True,
    },
    default=lambda e: False,
)


def cutting(model: Model, suspects: list[int]) -> Iterator[int]:
    """Those of these constraints that rule out values which the user's own bounds allow."""
    rows = model.inequalities
    own = ~rows.domain & model.curvature.of(rows.form).convex
    box = find_prox(model.graph, np.zeros(model.graph.size), rows.form, own)
    highest = form_range(rows.form, graph_range(model.graph, box.lower, box.upper))[1]
    slack = SOLVE_ERROR * np.abs(rows.form.offset)
    open_rows = (highest > slack) & ~_repeated(rows.form, ~rows.domain, model.graph.size)
    yield from (index for index in suspects if open_rows[rows.owner == index].any())


def _repeated(form: Form, own: Array, width: int) -> Array:
    """Which rows follow from one of the user's `own` that has the same direction."""
    lengths = np.sqrt(form.linear.row_squares(np.ones(width)))
    marks, limits = form.linear.dot(generic_vector(width)) / lengths, form.offset / lengths
    order = np.flatnonzero(own)[np.argsort(marks[own])]
    first, last = (np.searchsorted(marks[order], marks + side * SOLVE_ERROR) for side in (-1, 1))
    follows = np.zeros(form.size, dtype=bool)
    for row in np.flatnonzero(~own & (last > first)):
        follows[row] = limits[order[first[row] : last[row]]].max() >= limits[row]
    return follows
