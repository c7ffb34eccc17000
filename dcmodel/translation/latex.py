"""A problem as mathematics. Large constants become letters, and names stay text."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine import binary_operators as operators
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.constraints import PSD, Equality, Inequality, NonNeg, NonPos, Zero
from cvxpy.expressions.leaf import Leaf

from dcmodel.linalg.arrays import dense, digest
from dcmodel.translation.layout import marked_entries
from dcmodel.translation.printing import ATOM, PRODUCT, SUM, Notation, Printed, describe, key_text
from dcmodel.translation.tree import ByType, Expression

_MOST_NODES, _MOST_LINES, _MOST_ENTRIES = 120, 12, 3  # in a line, of constraints, in a vector
_GREEK = "alpha beta gamma delta epsilon eta theta kappa lambda mu nu xi rho sigma tau phi omega"
_ESCAPES = {
    **{mark: f"\\{mark}" for mark in "_$%&#{} "},
    **{"\\": r"{\backslash}", "^": r"{\wedge}", "~": r"{\sim}", "<": r"{\lt}", ">": r"{\gt}"},
    **{"`": "'", "\n": r"\ ", "\r": r"\ "},
}
_LETTERS = {1: "bcdefghpqrs", 2: "ABCDEFGHKLMNPQRS"}  # by the number of dimensions


def _escaped(text: str) -> str:
    return "".join(
        _ESCAPES.get(mark, mark) for mark in text if mark.isprintable() or mark in "\n\r"
    )


def _name(name: str) -> str:
    if re.fullmatch("[A-Za-z]", name):
        return name
    return f"\\{name} " if name in _GREEK.split() else rf"\mathrm{{{_escaped(name)}}}"


def _number(value: complex) -> str:
    text = f"{value:.4g}".replace("j", "i").replace("inf", r"\infty")
    return re.sub(r"e\+?(-?)0*(\d+)", r" \\cdot 10^{\1\2}", text).replace(
        r"1 \cdot ", "", text.lstrip("-").startswith("1e")
    )


class _Typesetter(Notation):
    ellipsis, opening, closing = r"\cdots", r"\left(", r"\right)"

    def __init__(self, taken: Iterable[str]) -> None:
        self._taken, self._nodes_left = set(taken), 0
        self._letters: dict[tuple[tuple[int, ...], bytes], str] = {}

    def line(self, e: Expression) -> str:
        self._nodes_left = _MOST_NODES
        return self(e)

    def written(self, e: Expression) -> Printed:
        return _FORMATS[type(e)](self, e)

    def letter(self, constant: Expression) -> str:
        """The same for the same data."""
        value = constant.value
        key = constant.shape, digest(value if isinstance(value, np.ndarray) else value.data)
        if key not in self._letters:
            letters = _LETTERS[min(constant.ndim, 2)]
            spare = f"{letters[0]}_{{{len(self._letters)}}}"
            self._letters[key] = next((each for each in letters if each not in self._taken), spare)
            self._taken.add(self._letters[key])
        return self._letters[key]


Format = Callable[[_Typesetter, Expression], Printed]


def _constant(show: _Typesetter, e: Expression) -> Printed:
    if e._name:
        return _name(e._name), ATOM
    if e.size == 1:
        text = _number(np.ravel(dense(e.value))[0].item())
        return text, ATOM if re.fullmatch(r"[\d.]+", text) else SUM if e.is_complex() else PRODUCT
    if e.ndim == 1 and e.size <= _MOST_ENTRIES:
        return "(" + ", ".join(_number(entry) for entry in dense(e.value).tolist()) + ")", ATOM
    return show.letter(e), ATOM


def _product(show: _Typesetter, e: Expression) -> Printed:
    u, v = e.args
    scalar = any(arg.size == 1 or isinstance(arg, Promote) for arg in e.args)
    if isinstance(e, cp.multiply):
        left, right = show(u, PRODUCT), show(v, PRODUCT)
        right = rf"\left({right}\right)" if right[0] == "-" else right
        sign = r" \circ " if not scalar else r" \cdot " if right[0].isdigit() else r" \, "
        return left + sign + right, PRODUCT
    left = f"{{{show(u, ATOM)}}}^\\top" if u.ndim == 1 else show(u, PRODUCT)
    return f"{left} {show(v, ATOM)}", PRODUCT


def _call(show: _Typesetter, e: Expression) -> Printed:
    """By the name, and with the further arguments, that it has in plain text."""
    name = re.match(r"\w*", describe(e))
    parts = show.each(e.args)
    parts += [_number(e.k)] if hasattr(e, "k") and not isinstance(e, AffAtom) else []
    parts += [rf"\mathrm{{axis}} = {e.axis}"] if getattr(e, "axis", None) is not None else []
    title = _escaped(getattr(e, "title", None) or (name and name[0]) or type(e).__name__)
    return rf"\operatorname{{{title}}}\left({', '.join(parts)}\right)", ATOM


def _norm(suffix: Callable[[Expression], str]) -> Format:
    def typeset(show: _Typesetter, e: Expression) -> Printed:
        along = getattr(e, "axis", None)
        note = "" if along is None else rf",\,\mathrm{{axis}}\,{along}"
        return rf"\left\|{show(e.args[0])}\right\|_{{{suffix(e)}{note}}}", ATOM

    return typeset


def _quad_over_lin(show: _Typesetter, e: Expression) -> Printed:
    squares = (
        _norm(lambda e: "F" if e.args[0].ndim == 2 and e.axis is None else "2")(show, e)[0] + "^2"
    )
    if isinstance(e.args[1], cp.Constant) and e.args[1].value == 1:
        return squares, PRODUCT
    return rf"\frac{{{squares}}}{{{show(e.args[1])}}}", PRODUCT


def _power(show: _Typesetter, e: Expression) -> Printed:
    if (exponent := show(e.p)) == "0.5":
        return rf"\sqrt{{{show(e.args[0])}}}", ATOM
    return f"{{{show(e.args[0], ATOM)}}}^{{{exponent}}}", PRODUCT


def _relation(symbol: str, turned: str) -> Format:
    def typeset(show: _Typesetter, c: Expression) -> Printed:
        left, right = [*show.each(c.args), "0"][:2]
        if c.args[0].is_constant() and len(c.args) == 2:
            return f"{right} {turned} {left}", SUM
        return f"{left.removesuffix(' - 0')} {symbol} {right}", SUM

    return typeset


def _invisible(show: _Typesetter, e: Expression) -> Printed:
    return _FORMATS[type(e.args[0])](show, e.args[0])


_FORMATS: ByType[Format] = ByType(
    {
        cp.Constant: _constant,
        Leaf: lambda show, e: (_name(e.name()), ATOM),
        AddExpression: Notation.sum,
        NegExpression: lambda show, e: (f"-{show(e.args[0], PRODUCT)}".removeprefix("--"), PRODUCT),
        operators.MulExpression: _product,
        operators.DivExpression: lambda show, e: (
            r"\frac{{{}}}{{{}}}".format(*map(show, e.args)),
            PRODUCT,
        ),
        index: lambda show, e: (
            f"{{{show(e.args[0], ATOM)}}}_{{{_escaped(key_text(e._orig_key))}}}",
            ATOM,
        ),
        special_index: lambda show, e: (
            f"{{{show(e.args[0], ATOM)}}}_{{{_escaped(key_text(e.key))}}}",
            ATOM,
        ),
        cp.transpose: lambda show, e: (rf"{{{show(e.args[0], ATOM)}}}^\top", PRODUCT),
        Promote: _invisible,
        cp.broadcast_to: _invisible,
        Wrap: _invisible,
        Power: _power,
        Pnorm: _norm(lambda e: _number(float(e.p))),
        cp.norm1: _norm(lambda e: "1"),
        cp.norm_inf: _norm(lambda e: r"\infty"),
        cp.normNuc: _norm(lambda e: "*"),
        cp.quad_over_lin: _quad_over_lin,
        cp.abs: lambda show, e: (rf"\left|{show(e.args[0])}\right|", ATOM),
        QuadForm: lambda show, e: (
            r"{{{0}}}^\top {1} {0}".format(*(show(arg, ATOM) for arg in e.args)),
            PRODUCT,
        ),
        Inequality: _relation(r"\leq", r"\geq"),
        NonPos: _relation(r"\leq", r"\geq"),
        NonNeg: _relation(r"\geq", r"\leq"),
        Equality: _relation("=", "="),
        Zero: _relation("=", "="),
        PSD: _relation(r"\succeq", r"\preceq"),
    },
    default=_call,
)


def _attributes(show: _Typesetter, variable: Expression) -> list[str]:
    name, marks = _name(variable.name()), variable.attributes
    relations = {"nonneg": r"\geq 0", "nonpos": r"\leq 0", "PSD": r"\succeq 0", "NSD": r"\preceq 0"}
    lines = [f"{name} {relation}" for mark, relation in relations.items() if marks[mark]]
    for kind, domain in (("integer", r"\mathbb{Z}"), ("boolean", r"\{0, 1\}")):
        if count := marked_entries(variable, kind).size:
            lines.append(rf"{name} \in {domain}" + r"\ \text{in part}" * (count < variable.size))
    for bound, symbol in zip(variable.bounds or (), (r"\geq", r"\leq"), strict=False):
        if not isinstance(bound, cp.Expression):
            values = np.asarray(dense(bound), dtype=float)
            if not np.isfinite(values).any():
                continue
            bound = cp.Constant(values.flat[0] if np.ptp(values) == 0 else values)
        lines.append(f"{name} {symbol} {show.line(bound)}")
    return lines


def latex(
    objective: Expression, constraints: Sequence[Expression], leaves: Sequence[Expression]
) -> str:
    show = _Typesetter(leaf.name() for leaf in leaves)
    sense = "maximise" if isinstance(objective, cp.Maximize) else "minimise"
    rows = [rf"\text{{{sense}}} & {show.line(objective.args[0])}"]
    lines = [show.line(constraint) for constraint in constraints[:_MOST_LINES]]
    if len(constraints) > _MOST_LINES:
        lines.append(rf"\text{{and {len(constraints) - _MOST_LINES} more}}")
    variables = [leaf for leaf in leaves if isinstance(leaf, cp.Variable)][:_MOST_LINES]
    lines += [r", \quad ".join(own) for v in variables if (own := _attributes(show, v))]
    rows += [r"\text{subject to} " * (not place) + f"& {line}" for place, line in enumerate(lines)]
    return "$$\\begin{array}{ll}\n" + " \\\\\n".join(rows) + "\n\\end{array}$$"
