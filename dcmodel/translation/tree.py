"""Walking CVXPY's expression trees without recursion."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import cvxpy as cp
from cvxpy.atoms.elementwise.power import Power
from cvxpy.constraints import Equality, Inequality
from cvxpy.transforms.partial_optimize import PartialProblem

from dcmodel.limits import NO_DEADLINE, Deadline

Expression: TypeAlias = Any  # a CVXPY expression or constraint
Row = TypeVar("Row")


class ByType(dict[type, Row]):
    """A table with a row per class. A subclass takes the row of its nearest listed ancestor."""

    def __init__(self, rows: Mapping[type, Row], default: Row) -> None:
        super().__init__()
        self.rows, self._default = dict(rows), default

    def __missing__(self, kind: type) -> Row:
        listed = (self.rows[base] for base in kind.__mro__ if base in self.rows)
        self[kind] = next(listed, self._default)
        return self[kind]


def _bounds(variable: Expression) -> list[Expression]:
    return [bound for bound in variable.bounds or () if isinstance(bound, cp.Expression)]


_INPUTS: ByType[Callable[[Expression], Sequence[Expression]]] = ByType(
    {
        cp.Variable: _bounds,
        Power: lambda e: [e.args[0], e.p],
        cp.huber: lambda e: [e.args[0], e.M],
        cp.perspective: lambda e: [*e.args, *e.f.parameters()],
        PartialProblem: lambda e: [*e.dont_opt_vars, *e.parameters()],
        Inequality: lambda c: [c.expr],
        Equality: lambda c: [c.expr],
        cp.PowCone3D: lambda c: [*c.args, c.alpha],
        cp.PowConeND: lambda c: [*c.args, c.alpha],
    },
    default=lambda e: e.args,
)


def inputs(expression: Expression) -> Sequence[Expression]:
    """The arguments, then any data that may hold parameters."""
    return _INPUTS[type(expression)](expression)


def post_order(
    roots: Iterable[Expression],
    children: Callable[[Expression], Iterable[Expression]] = inputs,
    skip: Container[int] = (),
    deadline: Deadline = NO_DEADLINE,
) -> list[Expression]:
    """Each distinct expression after its children, leaving out those whose id is in `skip`."""
    order: list[Expression] = []
    seen = set()
    stack = [(None, iter(roots))]
    while stack:
        deadline.check()
        for child in stack[-1][1]:
            key = id(child)
            if key not in seen and key not in skip:
                seen.add(key)
                stack.append((child, iter(children(child))))
                break
        else:
            order.append(stack.pop()[0])
    return order[:-1]
