"""Each kernel as an expression of SCIP's.

A row takes the writer, the kernel, one run of its arguments, and what is needed of the result.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dcmodel.bounds.writer import EXACT, Need, Number, Writer, is_linear
from dcmodel.kernels import cones, elementwise, multivariate, norms, remainders
from dcmodel.kernels.kernel import Kernel
from dcmodel.linalg.triples import Triples

Run = Sequence[Number]
Row = Callable[[Writer, Any, Run, Need], Any]

_MOST_EXPANDED = 8  # terms in a factor that is multiplied out
_CURVES: dict[str, Callable[[Any, Any], Any]] = {
    "sin": lambda s, u: s.sin(u),
    "cos": lambda s, u: s.cos(u),
    "tan": lambda s, u: s.sin(u) / s.cos(u),
    "sinh": lambda s, u: (s.exp(u) - s.exp(-u)) / 2,
    "tanh": lambda s, u: 1 - 2 / (s.exp(2 * u) + 1),
    "asinh": lambda s, u: s.log(u + s.sqrt(u * u + 1)),
    "atanh": lambda s, u: (s.log(1 + u) - s.log(1 - u)) / 2,
}


def _whole(w: Writer, u: Number) -> Any:
    """The expression in a form that is not multiplied out."""
    return w.scip.scip.buildGenExprObj(u.expr)


def _factor(w: Writer, u: Number) -> Any:
    if is_linear(u.expr):
        return u.expr if u.size <= _MOST_EXPANDED else w.named(u).expr
    return u.expr if u.size == 1 else _whole(w, u)


def _squares(w: Writer, u: Run) -> Any:
    return w.sum(_factor(w, each) ** 2 for each in u)


def _dot(w: Writer, kernel: Kernel, u: Run, need: Need) -> Any:
    half = len(u) // 2
    return w.sum(_factor(w, a) * _factor(w, b) for a, b in zip(u[:half], u[half:], strict=True))


def _quadratic_form(w: Writer, kernel: multivariate.QuadraticForm, u: Run, need: Need) -> Any:
    factors, entries = [_factor(w, each) for each in u], Triples.of(kernel.matrix.array)
    upper = zip(
        *(each.tolist() for each in entries.where(entries.rows <= entries.cols)), strict=True
    )
    return w.sum((1 + (i < j)) * value * factors[i] * factors[j] for i, j, value in upper)


def _kink(w: Writer, kernel: elementwise.Kink, u: Run, need: Need) -> Any:
    if isinstance(kernel, elementwise.Abs):
        return w.absolute(u[0], need).expr
    return w.largest([u[0].times(slope) for slope in kernel.slopes], need).expr


def _ramp(w: Writer, kernel: remainders.Ramp, u: Run, need: Need) -> Any:
    """|u| is cut into a level part, a curved part and a straight part, which fill in that order."""
    size, span = w.linear(w.absolute(u[0], need)), kernel.end - kernel.start
    level = w.variable(min(size.at, kernel.start), 0.0, kernel.start)
    curved = w.variable(min(size.at - level.at, span), 0.0, span)
    rest = size.expr - level.expr - curved.expr
    w.require(rest >= 0)
    if need.below:
        rising, straight = w.switch(size.at > kernel.start), w.switch(size.at > kernel.end)
        w.require(straight <= rising)
        w.require(level.expr >= kernel.start * rising)
        w.require(curved.expr <= span * rising)
        w.require(curved.expr >= span * straight)
        bent = w.switch(not size.at > kernel.end)
        w.require(bent + straight == 1)
        w.if_on(bent, Number(rest, size.at - level.at - curved.at, high=size.high - kernel.end))
        if size.high <= kernel.end:
            w.require(rest <= 0)
    return rest + (curved.expr**2 / (2 * span) if span else 0.0)


def _log_remainder(w: Writer, kernel: remainders.LogRemainder, u: Run, need: Need) -> Any:
    size = w.absolute(u[0], need).expr
    return size - kernel.length * w.scip.log(1 + size / kernel.length)


def _ratio_remainder(w: Writer, kernel: remainders.RatioRemainder, u: Run, need: Need) -> Any:
    size = w.absolute(u[0], need).expr
    return size - kernel.length + kernel.length**2 / (kernel.length + size)


def _norm(w: Writer, kernel: Kernel, u: Run, need: Need) -> Any:
    most = math.hypot(*(max(-each.low, each.high) for each in u))
    length = w.variable(math.hypot(*(each.at for each in u)), 0.0, most).expr
    if need.above:
        w.require(w.scip.sqrt(w.sum(_whole(w, w.linear(each)) ** 2 for each in u)) <= length)
    if need.below:
        w.require(length**2 <= _squares(w, u))
    return length


def _p_norm(w: Writer, kernel: norms.PNorm, u: Run, need: Need) -> Any:
    sizes = [w.absolute(each, need) for each in u] if kernel.p > 1 else u
    return kernel.sign * w.sum(_whole(w, each) ** kernel.p for each in sizes) ** (1 / kernel.p)


def _sum_largest(w: Writer, kernel: norms.SumLargest, u: Run, need: Need) -> Any:
    if kernel.k == 1:
        return w.largest([*u, *(each.times(-1.0) for each in u if kernel.absolute)], need).expr
    u = [w.linear(w.absolute(each, need) if kernel.absolute else each) for each in u]
    if kernel.k >= len(u):
        return w.sum(each.expr for each in u)
    values, weights = np.array([each.at for each in u]), norms.SumLargest(kernel.k)
    total = w.variable(float(weights.value(values[None])[0])).expr
    if need.above:
        level = w.variable(
            np.sort(values)[-math.ceil(kernel.k)], min(e.low for e in u), max(e.high for e in u)
        )
        excess = [w.variable(max(each.at - level.at, 0.0), 0.0).expr for each in u]
        for each, above in zip(u, excess, strict=True):
            w.require(above >= each.expr - level.expr)
        w.require(total >= kernel.k * level.expr + w.sum(excess))
    if need.below:
        kind = "C" if kernel.k % 1 else "B"
        shares = [
            w.variable(share, 0.0, 1.0, kind).expr for share in weights.gradient(values[None])[0]
        ]
        w.require(w.sum(shares) == kernel.k)
        w.require(
            total <= w.sum(share * _factor(w, each) for share, each in zip(shares, u, strict=True))
        )
    return total


def _dot_sort(w: Writer, kernel: norms.DotSort, u: Run, need: Need) -> Any:
    rises = enumerate(np.diff(kernel.weights, prepend=0.0).tolist())
    return w.sum(
        rise * _sum_largest(w, norms.SumLargest(len(u) - i), u, need) for i, rise in rises if rise
    )


def _quad_over_lin(w: Writer, kernel: Kernel, u: Run, need: Need) -> Any:
    ratio = w.variable(float(kernel.value(np.array([[each.at for each in u]]))[0]), 0.0).expr
    w.tie(ratio * _factor(w, u[-1]), _squares(w, u[:-1]), need)
    return ratio


def _mean(w: Writer, u: Run, weights: Sequence[float]) -> Any:
    return math.prod(_whole(w, each) ** weight for each, weight in zip(u, weights, strict=True))


def _power_cone(w: Writer, kernel: cones.PowerCone, u: Run, need: Need) -> Any:
    """A cone's kernel is only ever kept at most zero, so the cone itself stands for it."""
    for each in u[:-1]:
        w.require(each.expr >= 0)
    w.require(w.absolute(u[-1], need).expr <= _mean(w, u[:-1], kernel.exponents))
    return w.sum(())


def _entropy(w: Writer, u: Number) -> Any:
    """SCIP knows x log x only with a bare variable for x."""
    is_bare = is_linear(u.expr) and [factor for factor in u.expr.terms.values() if factor] == [1.0]
    own = u.expr if is_bare else w.named(u, EXACT).expr
    return own * w.scip.log(own)


TABLE: dict[type, Row] = {
    elementwise.Abs: _kink,
    elementwise.Pos: _kink,
    elementwise.Square: lambda w, k, u, need: _squares(w, u),
    elementwise.Power: lambda w, k, u, need: k.sign * _whole(w, u[0]) ** k.p,
    elementwise.Huber: lambda w, k, u, need: 2 * _ramp(w, remainders.Ramp(0.0, 1.0), u, need),
    elementwise.Logistic: lambda w, k, u, need: w.scip.log(1 + w.scip.exp(u[0].expr)),
    elementwise.Exp: lambda w, k, u, need: w.scip.exp(u[0].expr),
    elementwise.XExp: lambda w, k, u, need: u[0].expr * w.scip.exp(u[0].expr),
    elementwise.NegLog: lambda w, k, u, need: -w.scip.log(u[0].expr),
    elementwise.NegEntropy: lambda w, k, u, need: _entropy(w, u[0]),
    elementwise.Curve: lambda w, k, u, need: _CURVES[k.name](w.scip, _whole(w, u[0])),
    remainders.Ramp: _ramp,
    remainders.LogRemainder: _log_remainder,
    remainders.RatioRemainder: _ratio_remainder,
    multivariate.QuadraticForm: _quadratic_form,
    multivariate.SumOfSquares: lambda w, k, u, need: _squares(w, u),
    multivariate.Dot: _dot,
    multivariate.Quotient: lambda w, k, u, need: _whole(w, u[0]) / _whole(w, u[1]),
    multivariate.Product: lambda w, k, u, need: math.prod(_whole(w, each) for each in u),
    multivariate.LogSumExp: lambda w, k, u, need: w.scip.log(w.sum(w.scip.exp(e.expr) for e in u)),
    multivariate.QuadOverLin: _quad_over_lin,
    multivariate.RelativeEntropy: lambda w, k, u, need: (
        _entropy(w, u[0]) - u[0].expr * w.scip.log(u[1].expr)
    ),
    multivariate.NegGeoMean: lambda w, k, u, need: -_mean(w, u, k.weights),
    norms.Norm2: _norm,
    norms.PNorm: _p_norm,
    norms.SumLargest: _sum_largest,
    norms.DotSort: _dot_sort,
    cones.PowerCone: _power_cone,
}


def can_translate(kernel: Kernel) -> bool:
    if isinstance(kernel, elementwise.Curve):
        return kernel.name in _CURVES
    return type(kernel) in TABLE
