"""Copies of CVXPY expressions over new variables.

`copy.deepcopy` will not do: it keeps CVXPY's cached canonical forms, which name the old variables.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import cvxpy as cp
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.lin_ops.lin_utils import get_id
from cvxpy.transforms.partial_optimize import PartialProblem

from dcmodel.translation.layout import leaf_value
from dcmodel.translation.tree import ByType, Expression, post_order
from dcmodel.translation.values import Refusal


def _nested_problem(e: Expression) -> list[Expression]:
    raise Refusal("has a partial_optimize inside it. Merge the two into one partial_optimize.")


def _constraint(c: Expression, *args: Expression) -> Expression:
    copied = c.copy(list(args))
    copied.constr_id = get_id()
    return copied


# For each class: what an instance is made from, and how to make it again from copies of those.
_RECIPES: ByType[tuple[Callable[[Expression], Sequence[Expression]], Callable[..., Expression]]]
_RECIPES = ByType(
    {
        cp.Constant: (lambda e: (), lambda e: e),
        cp.Parameter: (lambda e: (), lambda e: cp.Constant(leaf_value(e))),
        cp.Variable: (lambda e: (), lambda e: cp.Variable(e.shape, **e.attributes)),
        cp.Constraint: (lambda c: c.args, _constraint),
        cp.perspective: (
            lambda e: [e.f, e.args[0], *[e.f_recession] * (e.f_recession is not None)],
            lambda e, *parts: cp.perspective(*parts),
        ),
        SuppFuncAtom: (
            lambda e: [e.args[0], e._parent.x, *e._parent.constraints],
            lambda e, y, x, *constraints: cp.suppfunc(x, list(constraints))(y),
        ),
        PartialProblem: (_nested_problem, lambda e: e),
    },
    default=(lambda e: e.args, lambda e, *args: e.copy(list(args))),
)


def fresh_copies(expressions: Sequence[Expression]) -> list[Expression]:
    """The copies share their new variables, and have parameters fixed at their current values."""
    copies: dict[int, Expression] = {}
    for e in post_order(expressions, lambda e: _RECIPES[type(e)][0](e)):
        parts, make = _RECIPES[type(e)]
        copies[id(e)] = make(e, *(copies[id(part)] for part in parts(e)))
    return [copies[id(e)] for e in expressions]
