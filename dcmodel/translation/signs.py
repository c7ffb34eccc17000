"""The signs of expressions, by CVXPY's rules where those are right, and by ours elsewhere.

`is_nonneg` itself is never asked of an atom: one wrong rule below it would spoil the answer, and
for a matrix it may run ARPACK.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
from cvxpy.atoms.affine.diag import diag_mat
from cvxpy.atoms.affine.trace import Trace
from cvxpy.atoms.affine.wraps import nonneg_wrap, nonpos_wrap, psd_wrap
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.expressions.leaf import Leaf

from dcmodel.translation.tree import ByType, Expression, post_order


class Sign(NamedTuple):
    """It stands in for an argument while an atom applies its own rule."""

    nonneg: bool = False
    nonpos: bool = False

    def is_nonneg(self) -> bool:
        return self.nonneg

    def is_nonpos(self) -> bool:
        return self.nonpos

    def is_zero(self) -> bool:
        return self.nonneg and self.nonpos


def _by_its_own_rule(e: Expression, *args: Sign) -> Sign:
    if not isinstance(e, Atom):
        return Sign()
    shadow = copy.copy(e)
    shadow.args = list(args)
    try:
        return Sign(*map(bool, shadow.sign_from_args()))
    except AttributeError:  # the rule needs more than its arguments' signs
        return Sign()


def _of_a_diagonal(e: Expression, matrix: Sign) -> Sign:
    inner, on_it = e.args[0], not getattr(e, "k", 0)
    if on_it and isinstance(inner, cp.Variable | psd_wrap):
        return Sign(matrix.nonneg or inner.is_psd(), matrix.nonpos or inner.is_nsd())
    return matrix


_RULES: ByType[Callable[..., Sign]] = ByType(
    {
        Leaf: lambda e: Sign(e.is_nonneg(), e.is_nonpos()),
        nonneg_wrap: lambda e, u: Sign(nonneg=True),
        nonpos_wrap: lambda e, u: Sign(nonpos=True),
        cp.cumprod: lambda e, u: Sign(u.nonneg, u.is_zero()),
        cp.one_minus_pos: lambda e, u: Sign(nonneg=u.nonpos),
        cp.perspective: lambda e, *args: Sign(),
        QuadForm: lambda e, *args: Sign(),  # it is declared when its matrix has been examined
        Trace: _of_a_diagonal,
        diag_mat: _of_a_diagonal,
    },
    default=_by_its_own_rule,
)


def _arguments(e: Expression) -> list[Expression]:
    return e.args if isinstance(e, Atom) and not isinstance(e, QuadForm) else []


class Signs:
    """By the expressions' ids, so it must not outlive them."""

    def __init__(self) -> None:
        self._known: dict[int, Sign] = {}

    def declare(self, expression: Expression, sign: int) -> None:
        self._known[id(expression)] = Sign(sign > 0, sign < 0)

    def of(self, expression: Expression) -> int:
        """+1 if no entry can be negative, -1 if none can be positive, and otherwise 0."""
        known = self._known
        for e in post_order([expression], _arguments, known):
            known[id(e)] = _RULES[type(e)](e, *(known[id(arg)] for arg in _arguments(e)))
        nonneg, nonpos = known[id(expression)]
        return 1 if nonneg else -1 if nonpos else 0
