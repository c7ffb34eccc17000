"""Refusing parameters that make no sense, and warning of those outside a theorem's range."""

from __future__ import annotations

import math
import warnings

from dcmodel.algorithms.base import Algorithm
from dcmodel.errors import DCError, is_number
from dcmodel.linalg.tolerances import SOLVE_ERROR

# A bound that may be attained is passed by this share before a warning, since L is an estimate.
LEEWAY = 1e-6


def require_positive(method: Algorithm, *fields: str) -> None:
    """Refuse anything but a positive number, or None in a field that defaults to it."""
    for field in fields:
        value = getattr(method, field)
        if value is None and getattr(type(method), field) is None:
            continue
        if not (is_number(value) and 0 < value < math.inf):
            raise DCError(
                f"{type(method).__name__}: {field} must be a positive number, not {value!r}."
            )


def require_positive_or_paper(method: Algorithm, field: str) -> None:
    value = getattr(method, field)
    if not isinstance(value, str):
        require_positive(method, field)
    elif value != "paper":
        raise DCError(
            f"{type(method).__name__}: {field} must be a positive number or 'paper', not {value!r}."
        )


def expect_below(
    method: Algorithm,
    field: str,
    value: float,
    bound: float,
    formula: str = "",
    closed: bool = False,
) -> None:
    """Warn if a parameter is outside the range that the method's theorem needs."""
    if value > bound * (1 + LEEWAY if closed else 1 - SOLVE_ERROR):
        limit = f"{formula} = {bound:.6g}" if formula else f"{bound:.6g}"
        sign = "<=" if closed else "<"
        warn(method, f"{field} = {value:.6g} is outside the range 0 < {field} {sign} {limit}")


def expect_short_step(method: Algorithm, mu: float, lipschitz: float) -> None:
    # Sun and Sun's own experiments take mu = 1 / L, so that passes.
    if mu * lipschitz > 1 + LEEWAY:
        expect_below(method, "mu", mu, 1 / lipschitz, "1 / L")


def warn(method: Algorithm, fault: str) -> None:
    warnings.warn(f"{method.name}: {fault} that its convergence theorem needs.", stacklevel=3)
