"""The coefficients of SCIP's expressions, and the unit that puts a row's inside SCIP's range."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any

from dcmodel.linalg.scaling import unit_near

MOST_VALUE = 1e12  # in its own unit; beyond it, rounding errors outgrow the terms beside it
_LEAST, _MOST = 2.0**-20, 2.0**27  # SCIP takes a coefficient under 1e-9 for zero
_NEGLIGIBLE = 1e-9  # the most that a term may add to its row, and be lost
_NOISE = 1e-14  # on a term with no bound, this share of the largest is put down to rounding


class OutOfRange(Exception):
    """The model has numbers that SCIP cannot be trusted with. The message says which."""


def terms_of(expr: Any, reaches: Mapping[str, float]) -> Iterator[tuple[float, float]]:
    """For each term but the constant: its coefficient's size, and the most that multiplies it."""
    if hasattr(expr, "terms"):
        for term, value in expr.terms.items():
            if value and len(term):
                yield abs(value), math.prod(reaches.get(v.name, math.inf) for v in term.vartuple)
    elif (kind := type(expr).__name__) == "SumExpr":
        for child in expr.children:
            yield from terms_of(child, reaches)
    elif kind == "ProdExpr" and len(expr.children) == 1:
        for size, reach in terms_of(expr.children[0], reaches):
            yield abs(expr.constant) * size, reach
    elif kind == "ProdExpr":
        yield abs(expr.constant) * math.prod(map(largest_of, expr.children)), MOST_VALUE
    elif kind == "VarExpr":
        yield 1.0, reaches.get(expr.children[0].name, math.inf)
    elif kind == "PowExpr":
        yield largest_of(expr.children[0]) ** expr.expo, MOST_VALUE
    elif kind != "Constant":
        yield 1.0, MOST_VALUE


def largest_of(expr: Any) -> float:
    return max((size for size, _ in terms_of(expr, {})), default=0.0) or 1.0


def row_unit(expr: Any, reaches: Mapping[str, float], most: float = math.inf) -> float:
    """What to divide a row by: as near to one as its coefficients allow, and at most `most`."""
    if not (terms := [term for term in terms_of(expr, reaches) if term[0]]):
        return 1.0
    largest = max(size for size, _ in terms)
    lost = _NEGLIGIBLE * min(largest, 1.0)
    counted = (
        s for s, far in terms if (s * far > lost if far < math.inf else s > _NOISE * largest)
    )
    least = min(counted, default=largest)
    unit = float(unit_near(min(max(least, 1.0), largest, least / _LEAST, most)))
    if largest > _MOST * unit:
        raise OutOfRange(f"one row has terms of sizes {least:.0e} and {largest:.0e}")
    return unit
