"""A model in one or two unknowns, evaluated at many points at once."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from dcmodel.algorithms.envelope import Envelope
from dcmodel.errors import DCError, StepFailed
from dcmodel.linalg.arrays import Array
from dcmodel.model.forms import Form
from dcmodel.model.graph import Node
from dcmodel.model.sizes import Sizes
from dcmodel.problem import Problem, compiled_of
from dcmodel.settings import Settings
from dcmodel.solving.monitor import DRAWABLE
from dcmodel.subproblems.expansion import Expander

# How many numbers are held at once, since a model with few unknowns may still have much data.
_BATCH = 2_000_000


class Sampler:
    """Methods take a column for each point, and give values in the user's sense, Maximize or not.

    A value is NaN outside the atoms' domains.
    """

    def __init__(self, source: Any) -> None:
        if not isinstance(source, Problem | cp.Problem):
            raise DCError(f"This picture needs a problem, not a {type(source).__name__}.")
        self.result = getattr(source, "result", None)
        if isinstance(source, cp.Problem):
            source = Problem(source.objective, source.constraints)
        self.compiled = compiled_of(source)
        self.problem, self.model = self.compiled.problem, self.compiled.problem.model
        self.layout, self.sign = self.compiled.translation.layout, self.compiled.translation.sign
        self.n = self.model.n if self.layout.slots else 0
        if not 0 < self.n <= DRAWABLE:
            raise DCError(
                f"This picture is for a model in one or two scalar unknowns, and this one has "
                f"{self.n}. Make the others parameters, or draw dcmodel.plot.convergence."
            )

    @property
    def has_closed_form_proxes(self) -> bool:
        problem = self.problem
        kinks = problem.concave & self.model.curvature.rough
        return problem.is_prox_simple and not (kinks & ~problem.concave_prox.taken_terms).any()

    def objective(self, points: Array) -> Array:
        return self._weighted(points, self.model.weights, self.model.constant)

    def first_part(self, points: Array) -> Array:
        """f + h."""
        weights = self.model.weights * ~self.problem.concave
        return self._weighted(points, weights, self.model.constant)

    def second_part(self, points: Array) -> Array:
        """Minus g."""
        return self._weighted(points, self.model.weights * self.problem.concave, 0.0)

    def excess(self, points: Array) -> Array:
        """The largest left side of the inequalities: at most zero where they all hold."""
        form = self.model.inequalities.form
        if not form.size:
            return np.full(points.shape[1], -1.0)
        return self._sampled(points, lambda z: _applied(form, z).max(axis=0))

    def residuals(self, points: Array) -> Array:
        """A row for each equality."""
        return self._sampled(points, lambda z: _applied(self.model.equalities.form, z))

    def convex_model(self, centre: Array) -> Callable[[Array], Array]:
        """The objective of the subproblem at `centre`, without its proximal term."""
        model, point = self.model, self.model.graph.at(centre)
        expansion = Expander(model, model.weights, None, None).at(point, Sizes(model, point))
        rows = expansion.entries.csr((expansion.size, model.graph.size))

        def evaluate(z: Array) -> Array:
            changes, total = np.zeros_like(z), np.full(z.shape[1], model.value_at(point))
            changes[: self.n] = z[: self.n] - centre[:, None]
            for kept in sorted(expansion.epigraphs + expansion.quadratics, key=lambda k: k.node):
                node, before = model.graph.nodes[kept.node], point.args[kept.node][kept.rows]
                moves = rows[kept.first : kept.first + before.size] @ changes
                outputs = node.start + kept.rows
                rise = _outputs(node, before.reshape(-1, 1) + moves) - point.z[outputs, None]
                if kept.weights is None:
                    changes[outputs] = rise
                else:
                    total += kept.weights @ rise
            return self.sign * (total + (rows[:1] @ changes)[0])

        return lambda points: self._sampled(points, evaluate)

    def envelope(self, mu: float, inside: Array, points: Array) -> Array:
        """NaN where a prox could not be computed."""
        values = np.full(points.shape[1], np.nan)
        with np.errstate(all="ignore"):
            envelope = Envelope(self.problem, Settings(), inside)
            for index, point in enumerate(points.T):
                with contextlib.suppress(StepFailed, np.linalg.LinAlgError):
                    values[index] = envelope.at(point.copy(), float(mu)).value
        return self.sign * values

    def point(self, at: Any) -> Array:
        """The unknowns, from {variable: value} or from a number for each."""
        x = self.layout.read(at) if isinstance(at, Mapping) else np.ravel(at)
        if x.size != self.n or x.dtype.kind not in "iuf" or not np.isfinite(x).all():
            raise DCError(f"`at` must give a finite number for each unknown, and is {at!r}.")
        return x.astype(float)

    def start(self) -> Array:
        """Where a solve would start now."""
        return self.compiled.start(self.layout.read(), Settings(), forgiving=True)

    def _weighted(self, points: Array, weights: Array, constant: float) -> Array:
        return self._sampled(points, lambda z: self.sign * (weights @ z + constant))

    def _sampled(self, points: Array, read: Callable[[Array], Array]) -> Array:
        graph, rows = self.model.graph, self.model.inequalities
        height = graph.size + rows.size + sum(node.arg.size for node in graph.nodes)
        count, values = max(_BATCH // height, 1), []
        with np.errstate(all="ignore"):
            for batch in np.split(points, range(count, points.shape[1], count), axis=1):
                z = np.zeros((graph.size, batch.shape[1]))
                z[: self.n] = batch
                for node in graph.nodes:
                    z[node.outputs] = _outputs(node, _applied(node.arg, z))
                inside = (_applied(rows.form, z)[rows.domain] <= 0).all(axis=0)
                found = read(z)
                values.append(np.where(inside & np.isfinite(found), found, np.nan))
        return np.concatenate(values, axis=-1)


def _applied(form: Form, z: Array) -> Array:
    return form.linear.dot(z) + form.offset[:, None]


def _outputs(node: Node, arguments: Array) -> Array:
    """The node's kernel on each column of arguments."""
    return node.kernel.value(arguments.T.reshape(-1, node.width)).reshape(arguments.shape[1], -1).T
