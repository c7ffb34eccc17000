"""Smooth kernels for SCIP, in forms whose every intermediate value is inside its number range.

SCIP keeps the argument of a logarithm 1e-9 from zero, and takes 1e20 for infinity. So the textbook
form of a kernel is used only where its arguments' ranges are mild.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.special import logsumexp

from dcmodel.bounds.writer import EXACT, Need, Number, Writer, is_linear, widened
from dcmodel.kernels import elementwise, norms
from dcmodel.kernels.kernel import Kernel

Run = Sequence[Number]

_MILD = 10.0  # the largest exponent in a textbook form
_MILD_POWER, _APART = 4.0, 1e-2  # a norm's exponent, and its entries' distance from a pole
_CLEARANCE = 1e-8  # added to an argument of entropy, which has a value at zero but no logarithm


def whole(w: Writer, u: Number) -> Any:
    """The expression in a form that is not multiplied out."""
    return w.scip.scip.buildGenExprObj(u.expr)


def _power_of(w: Writer, u: Number, p: float) -> Any:
    """SCIP drops a branch whose point lies outside a root's domain, if only by rounding."""
    base = whole(w, u)
    return (abs(base) if p > 0 and p % 1 and u.low < _CLEARANCE else base) ** p


def _raised(w: Writer, u: Number, p: float) -> Any:
    unit = u.pole_unit if p < 0 else u.unit
    return _times(unit**p, _power_of(w, u.times(1 / unit), p))


def _times(factor: float, expr: Any) -> Any:
    return expr if factor == 1 else factor * expr


def power(w: Writer, kernel: elementwise.Power, u: Run, need: Need) -> Any:
    return kernel.sign * _raised(w, u[0], kernel.p)


def quotient(w: Writer, kernel: Kernel, u: Run, need: Need) -> Any:
    return whole(w, u[0]) * _raised(w, u[1], -1.0)


def product(w: Writer, kernel: Kernel, u: Run, need: Need) -> Any:
    factors = (whole(w, each.times(1 / each.unit)) for each in u)
    return _times(math.prod(each.unit for each in u), math.prod(factors))


def mean(w: Writer, u: Run, weights: Sequence[float]) -> Any:
    return math.prod(_raised(w, each, weight) for each, weight in zip(u, weights, strict=True))


def logarithm(w: Writer, u: Number) -> Any:
    log = w.scip.log(u.times(1 / u.pole_unit).expr)
    return log if u.pole_unit == 1 else log + math.log(u.pole_unit)


def _cleared(u: Number, unit: float) -> Number:
    return u.times(1 / unit, _CLEARANCE * (u.low < _CLEARANCE * unit))


def _x_log_x(w: Writer, u: Number) -> Any:
    """SCIP knows x log x only with a bare variable for x."""
    is_bare = is_linear(u.expr) and [factor for factor in u.expr.terms.values() if factor] == [1.0]
    if not is_bare:
        bare = w.plain_variable(u.at, *widened(max(u.low, _CLEARANCE), u.high))
        w.tie(bare.expr, u.expr, EXACT)
        u = bare
    return u.expr * w.scip.log(u.expr)


def entropy(w: Writer, kernel: Kernel, u: Run, need: Need) -> Any:
    unit = u[0].pole_unit
    own = _times(unit, _x_log_x(w, _cleared(u[0], unit)))
    return own if unit == 1 else own + math.log(unit) * u[0].expr


def relative_entropy(w: Writer, kernel: Kernel, u: Run, need: Need) -> Any:
    """By the log-sum inequality, adding one number to both arguments does not raise it."""
    unit = max(each.pole_unit for each in u)
    near = min(each.low for each in u) < _CLEARANCE * unit
    above, below = (each.times(1 / unit, _CLEARANCE * near) for each in u)
    return _times(unit, _x_log_x(w, above) - above.expr * w.scip.log(below.expr))


def _softmax(w: Writer, u: Run, need: Need) -> tuple[Number, list[Any]]:
    """The log of the sum of exponentials, and each one's share, with no exponent above zero."""
    low, high = (float(logsumexp([each[end] for each in u])) for end in (2, 3))
    top = w.variable(float(logsumexp([each.at for each in u])), *widened(low, high))
    shares = []
    for each in u:
        exponent = w.plain_variable(each.at - top.at, widened(each.low - top.high, 0.0)[0], 0.0)
        w.tie(exponent.expr, each.expr - top.expr, EXACT)
        shares.append(w.scip.exp(exponent.expr))
    w.tie(1.0, w.sum(shares), need)
    return top, shares


def log_sum_exp(w: Writer, kernel: Kernel, u: Run, need: Need) -> Any:
    if max(each.low for each in u) > -_MILD and max(each.high for each in u) < _MILD:
        return w.scip.log(w.sum(w.scip.exp(each.expr) for each in u))
    return _softmax(w, u, need)[0].expr


def logistic(w: Writer, kernel: Kernel, u: Run, need: Need) -> Any:
    if u[0].high < _MILD:
        return w.scip.log(1 + w.scip.exp(u[0].expr))
    return _softmax(w, [u[0], Number(w.sum(()), 0.0, 0.0, 0.0)], need)[0].expr


def _tanh(w: Writer, u: Number) -> Any:
    if 2 * u.high < _MILD:
        return 1 - 2 / (w.scip.exp(2 * whole(w, u)) + 1)
    u = w.linear(u)
    rising, falling = _softmax(w, [u, u.times(-1.0)], EXACT)[1]
    return rising - falling


def _sinh(w: Writer, u: Number) -> Any:
    return (w.scip.exp(whole(w, u)) - w.scip.exp(-whole(w, u))) / 2


def _asinh(w: Writer, u: Number) -> Any:
    inverse = w.plain_variable(math.asinh(u.at), *widened(math.asinh(u.low), math.asinh(u.high)))
    w.tie(_sinh(w, inverse), u.expr, EXACT)
    return inverse.expr


CURVES: dict[str, Callable[[Writer, Number], Any]] = {
    "sin": lambda w, u: w.scip.sin(whole(w, u)),
    "cos": lambda w, u: w.scip.cos(whole(w, u)),
    "tan": lambda w, u: w.scip.sin(whole(w, u)) / w.scip.cos(whole(w, u)),
    "sinh": _sinh,
    "tanh": _tanh,
    "asinh": _asinh,
    "atanh": lambda w, u: (w.scip.log(1 + whole(w, u)) - w.scip.log(1 - whole(w, u))) / 2,
}


def p_norm(w: Writer, kernel: norms.PNorm, u: Run, need: Need) -> Any:
    p, sizes = kernel.p, [w.absolute(each, need) for each in u] if kernel.p > 1 else u
    unit = max(each.unit for each in sizes)
    if abs(p) <= _MILD_POWER and (p > 0 or min(each.low for each in u) > _APART * unit):
        total = w.sum(_power_of(w, each.times(1 / unit), p) for each in sizes)
        return kernel.sign * unit * total ** (1 / p)
    return kernel.sign * _norm_by_ratios(w, kernel, [w.linear(each) for each in sizes], unit)


def _norm_by_ratios(w: Writer, kernel: norms.PNorm, sizes: Run, unit: float) -> Any:
    """The ratios of the entries to the norm, or for p < 0 their inverses, lie between 0 and 1."""
    ends = np.array([[max(each[end], 0.0) for each in sizes] for end in (1, 2, 3)])
    at, low, high = np.abs(kernel.value(ends)).tolist()
    low, high = widened(low if low < math.inf else 0.0, high if high >= low else math.inf)
    norm, ratios = w.variable(at, low, high, like=unit), []
    for each in sizes:
        less, more = (each, norm) if kernel.p > 0 else (norm, each)
        ratios.append(w.plain_variable(less.at / more.at if more.at else math.nan, 0.0, 1.0))
        w.tie(less.expr, ratios[-1].expr * more.expr, EXACT)
    w.tie(w.sum(_power_of(w, ratio, abs(kernel.p)) for ratio in ratios), 1.0, EXACT)
    return norm.expr
