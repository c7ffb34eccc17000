"""A model and its choices, written out for SCIP in the user's own variables, each in a unit."""

from __future__ import annotations

from typing import Any

import numpy as np

from dcmodel.bounds.table import TABLE
from dcmodel.bounds.writer import MOST_BIG_M, Need, Number, Writer, widened
from dcmodel.discrete.space import Space
from dcmodel.kernels.multivariate import QuadraticForm
from dcmodel.limits import Deadline
from dcmodel.linalg.arrays import Array
from dcmodel.linalg.maps import as_sparse
from dcmodel.model.box_rows import box_rows
from dcmodel.model.forms import Form
from dcmodel.model.intervals import Interval, form_range
from dcmodel.model.model import Model
from dcmodel.model.pressure import on_arguments, pressures
from dcmodel.model.sizes import variable_sizes

_MOST_INLINED = 100  # terms in an argument; a longer one gets a variable
_CANCELLED = 1e-12  # what is left of a coefficient where two quadratic forms cancel
_NEARLY_WHOLE = 1e-6
_ORDINARY = 6  # binary digits either side of one, within which a variable keeps its unit


class Formulation:
    """`x` is the known point, and `ranges` bound z."""

    def __init__(
        self, scip: Any, space: Space, x: Array, ranges: Interval, deadline: Deadline
    ) -> None:
        self.writer = w = Writer(scip)
        self._model = model = space.relaxed.model
        self._point, self._ranges, self._deadline = model.graph.at(x), ranges, deadline
        self._is_form = np.zeros(model.graph.size, dtype=bool)
        self._numbers = self._variables(space)
        costs, gains = pressures(model)
        for node in model.graph.nodes:
            self._is_form[node.outputs] = isinstance(node.kernel, QuadraticForm)
            up, down = costs[node.outputs], gains[node.outputs]
            needs = zip(*on_arguments(node, up, down), strict=True)
            args = [
                u if u.size <= _MOST_INLINED else w.named(u, Need(*need))
                for u, need in zip(self._rows(node.arg), needs, strict=True)
            ]
            for row in range(node.rows):
                deadline.check()
                run = args[row * node.width : (row + 1) * node.width]
                expr = TABLE[type(node.kernel)](w, node.kernel, run, Need(up[row], down[row]))
                size = len(expr.terms) if hasattr(expr, "terms") else sum(u.size for u in run)
                self._numbers.append(Number(expr, np.nan, size=max(size, 1)))
        self._write_rows()
        self._write_choices(space)
        (cost,) = self._rows(model.objective)
        cost = w.linear(cost._replace(low=-np.inf, high=np.inf), Need(True, False))
        self.packed = w.packed(cost.expr)

    def _variables(self, space: Space) -> list[Number]:
        h, n = space.relaxed.h, self._model.n
        low, high = widened(*(end[:n] for end in self._ranges))
        low, high, whole = np.fmax(low, h.lower), np.fmin(high, h.upper), np.zeros(n, dtype=bool)
        whole[space.columns[space.whole]] = True
        low = np.where(whole, np.ceil(low - _NEARLY_WHOLE), low)
        high = np.where(whole, np.floor(high + _NEARLY_WHOLE), high)
        kinds = np.where(whole, np.where((low == 0) & (high == 1), "B", "I"), "C")
        self.units = units = np.where(whole, 1.0, _units(self._model, self._point.x, low, high))
        scaled = (self._point.x / units, low / units, high / units, kinds)
        own = [
            self.writer.variable(*each)
            for each in zip(*map(np.ndarray.tolist, scaled), strict=True)
        ]
        self.names = [number.expr.name for number in own]
        return [u.times(unit) for u, unit in zip(own, units.tolist(), strict=True)]

    def _rows(self, form: Form) -> list[Number]:
        matrix, found = as_sparse(form.linear, self._model.graph.size), []
        figures = form(self._point.z), *form_range(form, self._ranges), form.offset
        for row, (at, low, high, offset) in enumerate(
            zip(*(f.tolist() for f in figures), strict=True)
        ):
            self._deadline.check()
            entries = slice(*matrix.indptr[row : row + 2])
            cols, values = matrix.indices[entries].tolist(), matrix.data[entries].tolist()
            terms = [
                value * self._numbers[col].expr for col, value in zip(cols, values, strict=True)
            ]
            size = sum(self._numbers[col].size for col in cols)
            found.append(
                Number(self._total(terms, self._is_form[cols], offset), at, low, high, size)
            )
        return found

    def _total(self, terms: list[Any], is_form: Array, offset: float) -> Any:
        """The parts of a split quadratic form are put together again, with its zeros."""
        w, forms = self.writer, [term for term, own in zip(terms, is_form, strict=True) if own]
        if len(forms) > 1 and all(hasattr(form, "terms") for form in forms):
            noise = _CANCELLED * max(abs(value) for form in forms for value in form.terms.values())
            joined = {
                term: value for term, value in w.sum(forms).terms.items() if abs(value) > noise
            }
            terms = [
                w.scip.Expr(joined),
                *(t for t, own in zip(terms, is_form, strict=True) if not own),
            ]
        return w.sum([*terms, offset] if offset else terms)

    def _write_rows(self) -> None:
        w, model = self.writer, self._model
        stack = model.inequalities
        reads = stack.form.linear.row_squares(np.ones(model.graph.size)) > 0
        wanted = ~box_rows(model)[: stack.size] & (reads | (stack.form.offset > 0))
        for row in self._rows(stack.form.take(np.flatnonzero(wanted))):
            w.require(row.expr <= 0)
        for row in self._rows(model.equalities.form):
            w.require(row.expr == 0)

    def _write_choices(self, space: Space) -> None:
        """A switch for each interval of a variable that has several."""
        w, pattern, off = self.writer, space.nearest(self._point.x), {}
        for which in range(space.size):
            x = self._numbers[space.columns[which]]
            ends = zip(space.lows[which], space.highs[which], strict=True)
            pieces = [(float(low), float(high)) for low, high in ends if low <= high]
            if len(pieces) == 1:
                off[which, *pieces[0]] = 1.0
                continue
            low, high = pattern.low[which], pattern.high[which]
            on = next((p for p in pieces if p[0] <= low and high <= p[1]), None)
            on = (low, high) if (low, high) in pieces else on
            switches = [w.switch(piece == on) for piece in pieces]
            off |= {(which, *piece): switch for piece, switch in zip(pieces, switches, strict=True)}
            w.require(w.sum(switches) == 1)
            _keep_in_one(w, x, pieces, switches)
        for members, zeros, most in space.limits:
            for group, levels in zip(members.tolist(), zeros.tolist(), strict=True):
                at_zero = (
                    off.get((which, zero, zero), 0.0)
                    for which, zero in zip(group, levels, strict=True)
                )
                w.require(w.sum(at_zero) >= len(group) - most)


def _units(model: Model, x: Array, low: Array, high: Array) -> Array:
    """Powers of two. SCIP takes any coefficient under 1e-9 for zero, however large its variable."""
    sizes = np.fmin(variable_sizes(model, x, floor=1.0), np.fmax(-low, high))
    powers = np.round(np.log2(np.where(sizes > 0, sizes, 1.0)))
    return 2.0 ** np.where(np.abs(powers) > _ORDINARY, powers, 0.0)


def _keep_in_one(
    w: Writer, x: Number, pieces: list[tuple[float, float]], switches: list[Any]
) -> None:
    if max(-x.low, x.high) < MOST_BIG_M:
        w.require(
            x.expr
            >= w.sum(max(low, x.low) * on for (low, _), on in zip(pieces, switches, strict=True))
        )
        w.require(
            x.expr
            <= w.sum(min(high, x.high) * on for (_, high), on in zip(pieces, switches, strict=True))
        )
        return
    for (low, high), switch in zip(pieces, switches, strict=True):
        for sign, end in ((-1.0, low), (1.0, high)):
            if np.isfinite(end):
                w.if_on(switch, x.times(sign, -sign * end))
