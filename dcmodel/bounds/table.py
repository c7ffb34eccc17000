"""Each kernel as an expression of SCIP's.

A row takes the writer, the kernel, one run of its arguments, and what is needed of the result.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dcmodel.bounds import smooth_forms as smooth
from dcmodel.bounds.smooth_forms import Run, whole
from dcmodel.bounds.writer import Need, Number, Writer, is_linear
from dcmodel.kernels import cones, elementwise, multivariate, norms, remainders
from dcmodel.kernels.kernel import Kernel
from dcmodel.linalg.triples import Triples

Row = Callable[[Writer, Any, Run, Need], Any]

_MOST_EXPANDED = 8  # terms in a factor that is multiplied out


def _factor(w: Writer, u: Number) -> Any:
    if is_linear(u.expr):
        return u.expr if u.size <= _MOST_EXPANDED else w.named(u).expr
    return u.expr if u.size == 1 else whole(w, u)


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
    level = w.variable(min(size.at, kernel.start), 0.0, kernel.start, size.unit)
    curved = w.variable(min(size.at - level.at, span), 0.0, span, size.unit)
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
    return size - kernel.length + kernel.length * (1 / (1 + size / kernel.length))


def _norm(w: Writer, kernel: Kernel, u: Run, need: Need) -> Any:
    most = math.hypot(*(max(-each.low, each.high) for each in u))
    unit = max(each.unit for each in u)
    length = w.variable(math.hypot(*(each.at for each in u)), 0.0, most, unit).expr
    if need.above:
        squares = (whole(w, w.linear(each).times(1 / unit)) ** 2 for each in u)
        w.require(w.scip.sqrt(w.sum(squares)) <= length / unit)
    if need.below:
        w.require(length**2 <= _squares(w, u))
    return length


def _sum_largest(w: Writer, kernel: norms.SumLargest, u: Run, need: Need) -> Any:
    if kernel.k == 1:
        return w.largest([*u, *(each.times(-1.0) for each in u if kernel.absolute)], need).expr
    u = [w.linear(w.absolute(each, need) if kernel.absolute else each) for each in u]
    if kernel.k >= len(u):
        return w.sum(each.expr for each in u)
    values, weights = np.array([each.at for each in u]), norms.SumLargest(kernel.k)
    unit = max(each.unit for each in u)
    total = w.variable(float(weights.value(values[None])[0]), like=unit).expr
    if need.above:
        ends = min(each.low for each in u), max(each.high for each in u)
        level = w.variable(np.sort(values)[-math.ceil(kernel.k)], *ends, unit)
        excess = [w.variable(max(each.at - level.at, 0.0), 0.0, like=unit).expr for each in u]
        for each, above in zip(u, excess, strict=True):
            w.require(above >= each.expr - level.expr)
        w.require(total >= kernel.k * level.expr + w.sum(excess))
    if need.below:
        kind = "C" if kernel.k % 1 else "B"
        shares = [
            w.plain_variable(share, 0.0, 1.0, kind).expr
            for share in weights.gradient(values[None])[0]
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
    at = float(kernel.value(np.array([[each.at for each in u]]))[0])
    ratio = w.variable(at, 0.0, like=max(each.unit for each in u[:-1]) ** 2 / u[-1].unit).expr
    w.tie(ratio * _factor(w, u[-1]), _squares(w, u[:-1]), need)
    return ratio


def _power_cone(w: Writer, kernel: cones.PowerCone, u: Run, need: Need) -> Any:
    """A cone's kernel is only ever kept at most zero, so the cone itself stands for it."""
    for each in u[:-1]:
        w.require(each.expr >= 0)
    w.require(w.absolute(u[-1], need).expr <= smooth.mean(w, u[:-1], kernel.exponents))
    return w.sum(())


TABLE: dict[type, Row] = {
    elementwise.Abs: _kink,
    elementwise.Pos: _kink,
    elementwise.Square: lambda w, k, u, need: _squares(w, u),
    elementwise.Power: smooth.power,
    elementwise.Huber: lambda w, k, u, need: 2 * _ramp(w, remainders.Ramp(0.0, 1.0), u, need),
    elementwise.Logistic: smooth.logistic,
    elementwise.Exp: lambda w, k, u, need: w.scip.exp(u[0].expr),
    elementwise.XExp: lambda w, k, u, need: u[0].expr * w.scip.exp(u[0].expr),
    elementwise.NegLog: lambda w, k, u, need: -smooth.logarithm(w, u[0]),
    elementwise.NegEntropy: smooth.entropy,
    elementwise.Curve: lambda w, k, u, need: smooth.CURVES[k.name](w, u[0]),
    remainders.Ramp: _ramp,
    remainders.LogRemainder: _log_remainder,
    remainders.RatioRemainder: _ratio_remainder,
    multivariate.QuadraticForm: _quadratic_form,
    multivariate.SumOfSquares: lambda w, k, u, need: _squares(w, u),
    multivariate.Dot: _dot,
    multivariate.Quotient: smooth.quotient,
    multivariate.Product: smooth.product,
    multivariate.LogSumExp: smooth.log_sum_exp,
    multivariate.QuadOverLin: _quad_over_lin,
    multivariate.RelativeEntropy: smooth.relative_entropy,
    multivariate.NegGeoMean: lambda w, k, u, need: -smooth.mean(w, u, k.weights),
    norms.Norm2: _norm,
    norms.PNorm: smooth.p_norm,
    norms.SumLargest: _sum_largest,
    norms.DotSort: _dot_sort,
    cones.PowerCone: _power_cone,
}


def can_translate(kernel: Kernel) -> bool:
    if isinstance(kernel, elementwise.Curve):
        return kernel.name in smooth.CURVES
    return type(kernel) in TABLE
