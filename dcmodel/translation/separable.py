"""Separable penalties, each lowered to weight * (|u| - remainder(u))."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom

from dcmodel.errors import DCError
from dcmodel.kernels.elementwise import Abs
from dcmodel.kernels.remainders import LogRemainder, Ramp, RatioRemainder, Remainder
from dcmodel.linalg.arrays import Array, dense
from dcmodel.translation.builder import Builder, Inner
from dcmodel.translation.tree import Expression
from dcmodel.translation.values import Known, Shape, Value, in_two_parts


class Floor(NamedTuple):
    """The least value that a penalty's setting may take."""

    name: str
    bound: float
    attained: bool

    def check(self, penalty: str, value: float) -> None:
        if not (self.bound < value < math.inf or (self.attained and value == self.bound)):
            relation = "at least" if self.attained else "greater than"
            raise DCError(
                f"In {penalty}, {self.name} must be finite and {relation} {self.bound:g}, but it "
                f"is {value:g}."
            )


class Family(NamedTuple):
    floors: tuple[Floor, ...]
    split: Callable[..., tuple[float, Remainder]]  # from the settings, the weight and remainder


_LAM = Floor("lam", 0, attained=True)
FAMILIES = {
    "mcp": Family((_LAM, Floor("theta", 0, False)), lambda lam, t: (lam, Ramp(0.0, t * lam))),
    "scad": Family((_LAM, Floor("theta", 1, False)), lambda lam, t: (lam, Ramp(lam, t * lam))),
    "log_penalty": Family(
        (_LAM, Floor("eps", 0, False)), lambda lam, eps: (lam / eps, LogRemainder(eps))
    ),
    "transformed_l1": Family((Floor("a", 0, False),), lambda a: (1 + 1 / a, RatioRemainder(a))),
    "capped_l1": Family((Floor("cap", 0, True),), lambda cap: (1.0, Ramp(cap, cap))),
}


class Penalty(Atom):
    """The sum of a penalty over the entries of its first argument. The others are its settings."""

    def __init__(self, *args_and_family: Any) -> None:
        *args, self.family = args_and_family
        super().__init__(*args)

    def validate_arguments(self) -> None:
        for floor, setting in zip(FAMILIES[self.family].floors, self.args[1:], strict=True):
            if setting.size != 1 or setting.variables() or setting.is_complex():
                raise DCError(
                    f"In {self.family}, {floor.name} must be one real number or a scalar "
                    "cp.Parameter."
                )
            if not setting.parameters():
                floor.check(self.family, np.asarray(setting.value).item())

    def split(self, settings: list[Array]) -> tuple[float, Remainder]:
        numbers = [float(np.asarray(setting).item()) for setting in settings]
        for floor, number in zip(FAMILIES[self.family].floors, numbers, strict=True):
            floor.check(self.family, number)
        return FAMILIES[self.family].split(*numbers)

    def numeric(self, values: list[Array]) -> float:
        weight, remainder = self.split(values[1:])
        size = np.abs(dense(values[0])).ravel()
        return weight * (size - remainder.f(size)).sum()

    def _grad(self, values: list[Array]) -> list[Any]:
        weight, remainder = self.split(values[1:])
        u = np.reshape(dense(values[0]), (-1, 1), order="F")
        slopes = sp.csc_array(weight * (np.sign(u) - remainder.slope(u)))
        return [slopes, *(sp.csc_array((1, 1)) for _ in values[1:])]

    def get_data(self) -> list[str]:
        return [self.family]

    def name(self) -> str:
        return f"{self.family}({', '.join(arg.name() for arg in self.args)})"

    def shape_from_args(self) -> Shape:
        return ()

    def sign_from_args(self) -> tuple[bool, bool]:
        return True, False

    def is_atom_convex(self) -> bool:
        return False

    is_atom_concave = is_atom_convex

    def is_incr(self, idx: int) -> bool:
        return idx == 0 and self.args[0].is_nonneg()

    def is_decr(self, idx: int) -> bool:
        return idx == 0 and self.args[0].is_nonpos()


def _weighted_l1(weight: float, argument: Expression) -> Expression:
    return cp.norm1(argument) if weight == 1 else weight * cp.norm1(argument)


def penalty(b: Builder, e: Expression, u: Value, *settings: Known) -> Value:
    weight, remainder = e.split([setting.array for setting in settings])
    u = b.absolute(u.unordered) if u.is_complex else u.unordered
    b.notes.add(f"{e.family} as l1 minus a convex remainder")
    convex = b.absolute(u).row_sums(()).scaled(weight)
    rest = b.entrywise(remainder, u).row_sums(()).scaled(-weight)
    return in_two_parts(convex, rest, partial(_weighted_l1, weight, e.args[0]), "remainder")


def _rescaled(argument: Expression, offset: Array, factor: Array) -> Expression:
    """factor * (argument - offset), as plainly as it can be written."""
    offset, factor = (
        v[0] if np.ptp(v) == 0 else v.reshape(argument.shape) for v in (offset, factor)
    )
    shifted = argument - offset if offset.any() else argument
    return shifted if (factor == 1).all() else cp.multiply(factor, shifted)


def _flattening(
    b: Builder,
    argument: Expression,
    inner: Inner,
    slope: Array,
    length: Array,
    remainder: Callable[[float], Remainder],
) -> tuple[Value, Value, Callable[[], Expression]]:
    """The two parts of slope * (|u| - remainder(u)), where u flattens out at `length`."""
    u, weight = inner.argument.reshaped(argument.shape), slope
    if np.ptp(length) > 0:
        u, weight, length = u.scaled(1 / length), slope * length, np.ones(1)
    convex = b.entrywise(Abs(), u).scaled(weight)
    rest = b.entrywise(remainder(float(length[0])), u).scaled(-weight)
    return convex, rest, partial(_rescaled, argument, inner.offset, slope / inner.scale)


def as_log_penalty(b: Builder, e: Expression, u: Value, shift: float) -> Value | None:
    """log(u + shift), if u + shift is c + a * |v| with c and a positive."""
    inner = b.inside(u, Abs())
    if not inner or (inner.scale <= 0).any() or (inner.offset + shift <= 0).any():
        return None
    b.notes.add("log_penalty as l1 minus a convex remainder")
    c, a = inner.offset + shift, inner.scale
    convex, rest, expression = _flattening(b, e.args[0], inner, a / c, c / a, LogRemainder)
    return in_two_parts(convex, rest.shifted(np.log(c)), expression, "remainder")


def as_capped_l1(b: Builder, argument: Expression, u: Value, cap: Known) -> Value | None:
    """minimum(u, cap), if u is c + a * |v| with a positive and c below the cap."""
    inner = b.inside(u, Abs())
    if not inner or u.shape != cap.shape:
        return None
    room = cap.array.ravel() - inner.offset
    if (inner.scale <= 0).any() or not ((room > 0) & (room < np.inf)).all():
        return None
    b.notes.add("capped_l1 as l1 minus a convex remainder")
    a = inner.scale
    convex, rest, expression = _flattening(b, argument, inner, a, room / a, lambda c: Ramp(c, c))
    return in_two_parts(convex, rest.shifted(inner.offset), expression, "remainder")
