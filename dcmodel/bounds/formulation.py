"""A model and its choices, written out for SCIP in the user's own variables, each in a unit."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from dcmodel.bounds.coefficients import MOST_VALUE, OutOfRange, largest_of
from dcmodel.bounds.number_range import values_that_matter
from dcmodel.bounds.table import TABLE
from dcmodel.bounds.writer import MOST_BIG_M, Need, Number, Writer, is_linear, widened
from dcmodel.discrete.space import Space
from dcmodel.kernels.elementwise import Exp
from dcmodel.kernels.multivariate import QuadraticForm
from dcmodel.limits import Deadline
from dcmodel.linalg.arrays import Array
from dcmodel.linalg.maps import as_sparse
from dcmodel.linalg.scaling import column_units, origin_of, unit_near
from dcmodel.model.box_rows import box_rows
from dcmodel.model.forms import Form
from dcmodel.model.graph import Node
from dcmodel.model.intervals import Interval, form_range
from dcmodel.model.model import Model
from dcmodel.model.monotonicity import monotonicities, on_arguments
from dcmodel.model.sizes import variable_sizes

_MOST_INLINED = 100  # terms in an argument; a longer one gets a variable
_CANCELLED = 1e-12  # what is left of a coefficient where two quadratic forms cancel
_NEARLY_WHOLE = 1e-6
_MISPLACED = 2.0**10


class Formulation:
    """`x` is the known point, `ranges` bound z, and `value_size` is what the gap is relative to.

    Raises OutOfRange if SCIP could not be believed on it.
    """

    def __init__(
        self,
        scip: Any,
        space: Space,
        x: Array,
        ranges: Interval,
        value_size: float,
        deadline: Deadline,
    ) -> None:
        self.writer = w = Writer(scip)
        self._model = model = space.relaxed.model
        self._point, self._ranges, self._deadline = model.graph.at(x), ranges, deadline
        self._is_form = np.zeros(model.graph.size, dtype=bool)
        self._exponents: dict[int, Number] = {}  # by the entry of z that is their exponential
        self._greatest = values_that_matter(model, ranges)
        self._numbers = self._variables(space)
        costs, gains = monotonicities(model)
        for node in model.graph.nodes:
            self._write_node(node, costs[node.outputs], gains[node.outputs])
        self._write_rows()
        self._write_choices(space)
        (cost,) = self._rows(model.objective)
        self.cost_unit = w.unit_of(cost.expr, value_size)
        cost = cost._replace(low=-np.inf, high=np.inf).times(1 / self.cost_unit)
        if not is_linear(cost.expr):
            bound = w.plain_variable(cost.at, cost.low, cost.high)
            w.tie(bound.expr, cost.expr, Need(True, False))
            cost = bound
        self.packed = w.packed(cost.expr)

    def point_of(self, values: list[float]) -> Array:
        """From the values of SCIP's variables that `names` lists."""
        return self._origin + self._units * np.array(values)

    def _variables(self, space: Space) -> list[Number]:
        h, n, x = space.relaxed.h, self._model.n, self._point.x
        low, high = widened(*(end[:n] for end in self._ranges))
        low, high, whole = np.fmax(low, h.lower), np.fmin(high, h.upper), np.zeros(n, dtype=bool)
        whole[space.columns[space.whole]] = True
        low = np.where(whole, np.ceil(low - _NEARLY_WHOLE), low)
        high = np.where(whole, np.floor(high + _NEARLY_WHOLE), high)
        kinds = np.where(whole, np.where((low == 0) & (high == 1), "B", "I"), "C")
        self._origin = origin = origin_of(low, high)
        reach = np.fmax(origin - low, high - origin)
        self._units = units = _units(self._model, x, reach, whole)
        scaled = (*((each - origin) / units for each in (x, low, high)), kinds)
        own = [
            self.writer.plain_variable(*each)
            for each in zip(*map(np.ndarray.tolist, scaled), strict=True)
        ]
        self.names = [number.expr.name for number in own]
        return [u.times(*to) for u, *to in zip(own, units.tolist(), origin.tolist(), strict=True)]

    def _write_node(self, node: Node, up: Array, down: Array) -> None:
        w, kernel = self.writer, node.kernel
        self._is_form[node.outputs] = isinstance(kernel, QuadraticForm)
        needs = zip(*on_arguments(node, up, down), strict=True)
        args = [
            u if u.size <= _MOST_INLINED else w.named(u, Need(*need))
            for u, need in zip(self._rows(node.arg), needs, strict=True)
        ]
        for u in args if (kernel.degree or 0) <= 0 else ():  # which cannot take any unit
            if (reach := max(-u.low, u.high)) < math.inf:
                _check_size(reach, u.pole_unit if kernel.barrier or kernel.degree == 0 else 1.0)
        for row, entry in enumerate(range(node.start, node.outputs.stop)):
            self._deadline.check()
            run = args[row * node.width : (row + 1) * node.width]
            expr = TABLE[type(kernel)](w, kernel, run, Need(up[row], down[row]))
            size = len(expr.terms) if hasattr(expr, "terms") else sum(u.size for u in run)
            at, low, high = (float(each[entry]) for each in (self._point.z, *self._ranges))
            self._numbers.append(Number(expr, at, low, high, max(size, 1)))
            if isinstance(kernel, Exp):
                self._exponents[entry] = run[0]
            else:
                _check_size(self._greatest[entry], largest_of(expr))

    def _rows(self, form: Form) -> list[Number]:
        matrix, found = as_sparse(form.linear, self._model.graph.size), []
        figures = form(self._point.z), *form_range(form, self._ranges), form.offset
        for row, (at, low, high, offset) in enumerate(
            zip(*(f.tolist() for f in figures), strict=True)
        ):
            self._deadline.check()
            entries = slice(*matrix.indptr[row : row + 2])
            cols, values = matrix.indices[entries].tolist(), matrix.data[entries].tolist()
            terms = self._terms(list(zip(cols, values, strict=True)))
            size = sum(self._numbers[col].size for col in cols)
            found.append(
                Number(self._total(terms, self._is_form[cols], offset), at, low, high, size)
            )
        return found

    def _terms(self, entries: list[tuple[int, float]]) -> list[Any]:
        """An exponential takes its factor into its exponent, to be like the terms beside it."""
        numbers, exponents = self._numbers, self._exponents
        terms = [value * numbers[col].expr for col, value in entries]
        if not (own := [i for i, (col, value) in enumerate(entries) if col in exponents and value]):
            return terms
        beside = (abs(v) * numbers[col].unit for col, v in entries if col not in exponents)
        others = max(beside, default=0.0)
        for place in own:
            (col, value), exponential = entries[place], numbers[entries[place][0]]
            size = min(max(others / abs(value), exponential.low, 1.0), exponential.high)
            _check_size(self._greatest[col], unit := float(unit_near(size)))
            if unit != 1:
                exponent = exponents[col].expr - math.log(unit)
                terms[place] = value * unit * self.writer.scip.exp(exponent)
        return terms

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
        w, pattern = self.writer, space.nearest(self._point.x)
        ends = list(zip(space.pieces.lows.tolist(), space.pieces.highs.tolist(), strict=True))
        chosen: list[Any] = []  # for each piece, what is one if its variable lies in it
        for which, count in enumerate(space.counts.tolist()):
            self._deadline.check()
            if count == 1:
                chosen.append(1.0)
                continue
            pieces = ends[len(chosen) : len(chosen) + count]
            low, high = pattern.low[which], pattern.high[which]
            on = next((p for p in pieces if p[0] <= low and high <= p[1]), None)
            on = (low, high) if (low, high) in pieces else on
            chosen += (switches := [w.switch(piece == on) for piece in pieces])
            w.require(w.sum(switches) == 1)
            _keep_in_one(w, self._numbers[space.columns[which]], pieces, switches)
        for limit in space.limits:
            for places in space.zero_pieces(limit).tolist():
                w.require(w.sum(chosen[i] for i in places if i >= 0) >= len(places) - limit.most)


def _units(model: Model, x: Array, reach: Array, whole: Array) -> Array:
    """Each variable's own size, unless the rows and its range put it in quite another place."""
    sizes, width = np.fmin(variable_sizes(model, x, floor=1.0), reach), model.graph.size
    rows = as_sparse(Form.stack([model.all_rows, model.objective]).linear, width)
    anchors = np.append(np.abs(x), reach)
    anchors[~np.isfinite(anchors)] = 0.0
    own = sp.vstack([sp.eye_array(model.n, width)] * 2)
    pattern = sp.block_array([[rows, None], [own, sp.csr_array(anchors[:, None])]])
    free = np.r_[~whole, np.ones(width - model.n, dtype=bool), False]
    fitted = np.fmin(column_units(pattern, free)[: model.n], reach)
    misplaced = np.isfinite(reach) & (fitted > _MISPLACED * sizes)
    return np.where(whole, 1.0, unit_near(np.where(misplaced, fitted, sizes)))


def _check_size(greatest: float, unit: float) -> None:
    if greatest > MOST_VALUE * unit:
        size = f"{greatest:.0e}" if greatest < math.inf else "any size"
        raise OutOfRange(f"a term may reach {size}")


def _keep_in_one(
    w: Writer, x: Number, pieces: list[tuple[float, float]], switches: list[Any]
) -> None:
    if max(-x.low, x.high) < MOST_BIG_M * largest_of(x.expr):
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
