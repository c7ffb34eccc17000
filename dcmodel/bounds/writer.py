"""A model under construction in SCIP, with a known point's value for each of its variables.

Each variable and each row is given a unit that brings its numbers near one.
"""

from __future__ import annotations

import io
import math
import pickle
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

from dcmodel.bounds.coefficients import largest_of, row_unit
from dcmodel.linalg.scaling import origin_of, unit_near

_HUGE, _MARGIN = 1e12, 1e-9  # a larger bound is left out, and others give way by this share
_MODEST = 2.0**13  # a stand-in up to this size keeps its unit, and so SCIP's full accuracy
MOST_BIG_M = 1e6  # beyond it, SCIP's tolerance on a switch would let too much through


class Number(NamedTuple):
    """An expression, its value at the known point, and its range. `size` counts its terms."""

    expr: Any
    at: float
    low: float = -math.inf
    high: float = math.inf
    size: int = 1

    @property
    def unit(self) -> float:
        """The size of its terms when SCIP's variables are near one, as a power of two."""
        return _unit(0.0, self.low, self.high, largest_of(self.expr))

    @property
    def pole_unit(self) -> float:
        """The same, but no larger than keeps the values near zero apart."""
        return min(self.unit, float(unit_near(max(self.low, -self.high, 1.0))))

    def times(self, factor: float, shift: float = 0.0) -> Number:
        if (factor, shift) == (1.0, 0.0):
            return self
        ends = sorted(factor * end + shift if factor else shift for end in (self.low, self.high))
        return Number(
            factor * self.expr + shift, factor * self.at + shift, ends[0], ends[1], self.size
        )


def _unit(at: float, low: float, high: float, like: float) -> float:
    return float(unit_near(min(abs(at) if abs(at) > like else like, max(-low, high))))


class Need(NamedTuple):
    """Whether a stand-in for a function must not lie below it, and must not lie above it."""

    above: bool
    below: bool


EXACT = Need(True, True)


class _Packer(pickle.Pickler):
    """Variables go by name. SCIP's own file format does not read back all that it writes."""

    def __init__(self, stream: io.BytesIO, scip: Any) -> None:
        super().__init__(stream)
        self._variable, self._term = scip.Variable, scip.scip.Term

    def persistent_id(self, obj: Any) -> str | None:
        return str(obj.name) if isinstance(obj, self._variable) else None

    def reducer_override(self, obj: Any) -> Any:
        return (self._term, tuple(obj.vartuple)) if isinstance(obj, self._term) else NotImplemented


class Writer:
    def __init__(self, scip: Any) -> None:
        self.scip, self._names = scip, scip.Model()  # expressions need a model's variables
        self._variables: list[tuple[str, str, float | None, float | None, float]] = []
        self._reaches: dict[str, float] = {}
        self._constraints: list[Any] = []
        self._indicators: list[tuple[Any, Any, float]] = []
        self._absolute: dict[Hashable, tuple[Number, Number]] = {}
        self._made_exact: set[Hashable] = set()

    def plain_variable(self, at: float, low: float, high: float, kind: str = "C") -> Number:
        lower, upper = (float(end) if abs(end) < _HUGE else None for end in (low, high))
        variable = self._names.addVar(vtype=kind)
        self._variables.append((variable.name, kind, lower, upper, float(at)))
        self._reaches[variable.name] = max(-low, high)
        return Number(variable, at, low, high)

    def variable(
        self, at: float, low: float = -math.inf, high: float = math.inf, like: float = 1.0
    ) -> Number:
        """A continuous one, in a unit near `like`, its value or its range."""
        origin = float(origin_of(low, high))
        at, low, high = at - origin, low - origin, high - origin
        unit = _unit(at, low, high, like)
        unit = 1.0 if 1 < unit <= _MODEST else unit
        return self.plain_variable(at / unit, low / unit, high / unit).times(unit, origin)

    def switch(self, on: object) -> Any:
        return self.plain_variable(float(bool(on)), 0.0, 1.0, "B").expr

    def sum(self, terms: Iterable[Any]) -> Any:
        return self.scip.quicksum(terms)

    def require(self, constraint: Any) -> None:
        if (unit := self.unit_of(constraint.expr)) != 1:
            ends = (end and end / unit for end in (constraint._lhs, constraint._rhs))
            constraint = self.scip.scip.ExprCons(constraint.expr * (1 / unit), *ends)
        self._constraints.append(constraint)

    def unit_of(self, row: Any, most: float = math.inf) -> float:
        return row_unit(row, self._reaches, most)

    def packed(self, cost: Any) -> tuple[Any, ...]:
        """The model that minimises a linear cost, as `worker.unpacked` takes it."""
        stream = io.BytesIO()
        _Packer(stream, self.scip).dump((cost, self._constraints, self._indicators))
        return self._variables, stream.getvalue()

    def tie(self, stand_in: Any, function: Any, need: Need) -> None:
        difference = stand_in - function
        self.require(
            difference == 0 if all(need) else difference <= 0 if need.below else difference >= 0
        )

    def named(self, number: Number, need: Need = EXACT) -> Number:
        """A variable in the place of an expression."""
        variable = self.variable(number.at, *widened(number.low, number.high), number.unit)
        self.tie(variable.expr, number.expr, need)
        return variable

    def linear(self, number: Number, need: Need = EXACT) -> Number:
        return number if is_linear(number.expr) else self.named(number, need)

    def if_on(self, switch: Any, excess: Number) -> None:
        """With the switch on, a linear expression is at most zero."""
        if excess.high <= 0:
            return
        if excess.high < MOST_BIG_M * (unit := self.unit_of(excess.expr)):
            self.require(excess.expr <= excess.high * (1 - switch))
        else:
            excess = excess.times(1 / unit)
            self._indicators.append((excess.expr <= 0, switch, float(max(excess.at, 0.0))))

    def largest(self, pieces: Sequence[Number], need: Need) -> Number:
        low, high = widened(max(p.low for p in pieces), max(p.high for p in pieces))
        like = max((piece.unit for piece in pieces if piece.low < piece.high), default=1.0)
        top = self.variable(max(piece.at for piece in pieces), low, high, like)
        for piece in pieces if need.above else ():
            self.require(top.expr >= piece.expr)
        if need.below:
            self._keep_on_one(top, [piece for piece in pieces if piece.high >= low])
        return top

    def _keep_on_one(self, top: Number, pieces: Sequence[Number]) -> None:
        best = max(range(len(pieces)), key=lambda place: pieces[place].at)
        switches = [self.switch(place == best) for place in range(len(pieces))]
        self.require(self.sum(switches) == 1)
        for place, piece in enumerate(map(self.linear, pieces)):
            others = max(
                (p.high for p in (*pieces[:place], *pieces[place + 1 :])), default=piece.low
            )
            most = max(others - piece.low, top.unit)
            self.if_on(switches[place], Number(top.expr - piece.expr, top.at - piece.at, high=most))

    def absolute(self, u: Number, need: Need) -> Number:
        """One variable serves all uses, so that a penalty's two halves cancel."""
        if u.low >= 0 or u.high <= 0:
            return u if u.low >= 0 else u.times(-1.0)
        terms = u.expr.terms.items() if is_linear(u.expr) else ()
        key = frozenset((term, factor) for term, factor in terms if factor) or object()
        if key not in self._absolute:
            flat = self.linear(u)
            size = self.variable(abs(u.at), 0.0, widened(0.0, max(-u.low, u.high))[1], u.unit)
            self.require(size.expr >= flat.expr)
            self.require(size.expr >= -flat.expr)
            self._absolute[key] = size, flat
        size, flat = self._absolute[key]
        if need.below and key not in self._made_exact:
            self._made_exact.add(key)
            self._keep_on_a_side(size, flat)
        return size

    def _keep_on_a_side(self, size: Number, u: Number) -> None:
        switches = [self.switch(u.at >= 0), self.switch(not u.at >= 0)]
        self.require(self.sum(switches) == 1)
        for switch, side in zip(switches, (u, u.times(-1.0)), strict=True):
            self.if_on(switch, Number(size.expr - side.expr, size.at - side.at, high=-2 * side.low))


def widened(low: Any, high: Any) -> tuple[Any, Any]:
    return low - _MARGIN * abs(low), high + _MARGIN * abs(high)


def is_linear(expr: Any) -> bool:
    return hasattr(expr, "terms") and expr.degree() <= 1
