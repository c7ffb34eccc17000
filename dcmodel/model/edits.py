"""Models made from others: with more variables, with more atoms, or with variables fixed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dcmodel.kernels.kernel import Kernel
from dcmodel.kernels.multivariate import Dot, QuadraticForm
from dcmodel.linalg.arrays import Array, dense
from dcmodel.linalg.maps import Block, Pick, combine, touched
from dcmodel.linalg.matrices import Matrix
from dcmodel.linalg.triples import Triples
from dcmodel.model.forms import Form
from dcmodel.model.graph import Graph, Node
from dcmodel.model.model import Model, Rows


def widened(model: Model, extra: int, constraints: Sequence[Rows], more: Sequence[Rows]) -> Model:
    """With more variables. `constraints` are over the old graph, and `more` in the variables."""
    place = np.arange(model.graph.size)
    place[model.n :] += extra
    nodes = [replace(n, arg=n.arg.moved(place), start=n.start + extra) for n in model.graph.nodes]
    moved = [replace(rows, form=rows.form.moved(place)) for rows in constraints]
    return Model(Graph(model.n + extra, nodes), [model.objective.moved(place)], [*moved, *more])


def with_terms(
    model: Model, terms: Sequence[tuple[Kernel, Form, int, Array]]
) -> tuple[Model, Array]:
    """The model plus weights @ kernel(runs of an affine form), for each (kernel, form, width,
    weights), and the weights on its z of those terms alone."""
    nodes, summands, start = list(model.graph.nodes), [model.objective], model.graph.size
    for kernel, form, width, weights in terms:
        nodes.append(Node(kernel, form, np.zeros(width, dtype=int), start))
        summands.append(Form.columns(start, weights.size, 1).weighted_sum(weights))
        start += weights.size
    larger = Model(Graph(model.n, nodes), summands, model.placed_constraints)
    return larger, larger.terms.T @ (np.arange(len(summands)) > 0)


class Restriction:
    """A model in its free variables, with whatever the fixed ones decide worked out.

    Rows that no free variable reaches are left out. `rows` lists the others, by their places in
    the order of `violations`.
    """

    def __init__(self, model: Model, x: Array, free: Array) -> None:
        self._n, self._nodes = int(free.sum()), list[Node]()
        self._fixed, self._free, self._size = x * ~free, free, self._n
        self._columns = np.maximum(np.cumsum(free) - 1, 0)
        # The old z is the sum of these entries times the new z, plus an offset.
        self._entries = [Triples(np.flatnonzero(free), np.arange(self._n), np.ones(self._n))]
        self._offset = np.pad(self._fixed, (0, model.graph.size - model.n))
        self._levels, self._rough = np.zeros(self._n, dtype=int), np.zeros(self._n, dtype=bool)
        for node in model.graph.nodes:
            self._take(node, self._substituted(node.arg))
        constraints, order = [], [np.zeros(0, dtype=int)]
        for stack, first in ((model.inequalities, 0), (model.equalities, model.inequalities.size)):
            form, equality = self._substituted(stack.form), stack is model.equalities
            varies, kinds = self._varies(form), 1 * stack.domain + stack.barrier
            for kind in np.unique(kinds[varies]):
                rows = np.flatnonzero(varies & (kinds == kind))
                own = self._flagged(form.take(rows))
                constraints.append(
                    Rows(own, equality, "domain" if kind else "constraint", kind > 1)
                )
                order.append(first + rows)
        self.rows = np.concatenate(order)
        objective = self._substituted(model.objective)
        self.model = Model(Graph(self._n, self._nodes), [objective], constraints)

    def _varies(self, form: Form) -> Array:
        return form.linear.row_squares(np.ones(self._size)) > 0

    def _substituted(self, form: Form) -> Form:
        linear, offset = form.linear, form.offset + form.linear.dot(self._offset)
        if not form.level and isinstance(linear, Pick):
            return Form(
                [Pick(self._columns[linear.cols], linear.scale * self._free[linear.cols])], offset
            )
        if not form.level and isinstance(linear, Block):
            kept = np.flatnonzero(self._free[linear.cols])
            block = Block(
                linear.matrix.columns(kept), self._columns[linear.cols[kept]], linear.factor
            )
            return Form([block] if kept.size else [], offset)
        change = Triples.join(self._entries).csr((self._offset.size, self._size))
        rows, cols, values = Triples(*linear.triples()).times(change)
        used, cols = np.unique(cols, return_inverse=True)
        block = Block(Matrix(Triples(rows, cols, values).csr((form.size, used.size))), used)
        return self._flagged(Form([combine([(0, block)], form.size)] if used.size else [], offset))

    def _flagged(self, form: Form) -> Form:
        read = touched(form.linear)
        level, rough = int(self._levels[read].max(initial=0)), bool(self._rough[read].any())
        if not level and form.parts and (form.linear.cols >= self._n).any():
            form = form.moved(np.where(np.arange(self._size) < self._n, np.arange(self._size), -1))
        return Form(form.parts, form.offset, level, rough)

    def _take(self, node: Node, arg: Form) -> None:
        varies, u = (each.reshape(-1, node.width) for each in (self._varies(arg), arg.offset))
        outputs, curved = np.arange(node.start, node.outputs.stop), varies.any(axis=1)
        if isinstance(node.kernel, Dot):  # a product with a fixed factor is linear
            curved = (varies & np.roll(varies, node.width // 2, axis=1)).any(axis=1)
        block = isinstance(node.kernel, QuadraticForm) and node.rows == 1 and not varies.all()
        flat = np.asarray(~curved | block)
        if flat.any():
            self._offset[outputs[flat]] = node.kernel.value(u[flat])
        if (flat & varies.any(axis=1)).any():
            rows, cols, values = arg.linear.triples()
            slopes = (node.kernel.gradient(u) * flat[:, None]).ravel()[rows]
            entries = Triples(outputs[rows // node.width], cols, values * slopes)
            self._entries.append(entries.where(entries.values != 0))
        if block and curved.any():
            assert isinstance(node.kernel, QuadraticForm)
            kept = np.flatnonzero(varies)
            matrix = Matrix(dense(node.kernel.matrix.array[kept][:, kept]))
            arg = arg.take(kept).shifted(-arg.offset[kept])
            self._add(
                Node(QuadraticForm(matrix, node.kernel.convex), arg, node.directions[kept], 0),
                outputs,
            )
        elif curved.any():
            self._add(replace(node, arg=arg).take(np.flatnonzero(curved)), outputs[curved])

    def _add(self, node: Node, outputs: Array) -> None:
        arg = self._flagged(node.arg)
        self._nodes.append(replace(node, arg=arg, start=self._size))
        self._entries.append(
            Triples(outputs, self._size + np.arange(outputs.size), np.ones(outputs.size))
        )
        self._levels = np.append(self._levels, np.full(outputs.size, arg.level + 1))
        self._rough = np.append(
            self._rough, np.full(outputs.size, arg.rough or not node.kernel.smooth)
        )
        self._size += outputs.size
