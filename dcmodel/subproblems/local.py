"""The convex model of a problem at a point, as a well scaled conic program."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from dcmodel.errors import Failure, ProvedInfeasible, StepFailed
from dcmodel.kernels.elementwise import Kink
from dcmodel.kernels.kernel import Kernel
from dcmodel.kernels.multivariate import QuadraticForm
from dcmodel.linalg.arrays import TINY, Array, Sparse, largest
from dcmodel.linalg.triples import Triples
from dcmodel.model.graph import Point
from dcmodel.model.model import Multipliers
from dcmodel.model.sizes import Sizes
from dcmodel.settings import Settings
from dcmodel.subproblems.expansion import Expander, Kept
from dcmodel.subproblems.program import Answer, Cone, Program, Verdict
from dcmodel.subproblems.solvers import solve_program
from dcmodel.subproblems.templates import template

# The smallest `trust_radius`. Below it, rounding in the cones outweighs the gain in accuracy.
CLOSEST = 1e-3
_RANGE = 1e6  # of the costs in one program
# (per entry of a quadratic's map, in any case): the entries allowed in its Gram matrix, and in a
# dense copy of the map.
_GRAM_ENTRIES, _DENSE_ENTRIES = (3, 10_000), (4, 20_000)
_LEAST_GRADIENT = 1e-6  # of an active row, relative to the objective


@dataclass(frozen=True)
class Terms:
    """What is added to the model, as functions of the move d."""

    proximal: Array  # sum(proximal * d**2) / 2
    linear: Array | float = 0.0
    penalties: Array | None = None  # by row of the model; rows where it is finite may be violated
    hessian: Array | None = None  # replaces the curvature that the objective has in x
    values: Array | None = None  # replace those of the expander's rows at the point
    rough: bool = False  # fewer digits will do


@dataclass(frozen=True)
class Step:
    move: Array
    decrease: float  # of the model with its penalties, but without the proximal term
    uncertainty: float  # the solver's duality gap
    changes: Array  # of the expander's rows, in the model
    slacks: Array  # the violation left in each row of the model
    multipliers: Multipliers
    neglected: Array  # the weight in the Lagrangian of each entry of z that was linearised


def _lost_constant(
    kernel: Kernel, width: int, scaling: tuple[Array, Array, Array]
) -> Array | float:
    """What `normalise` drops from the value, read at a point inside every kernel's domain."""
    shift, inner, outer = scaling
    if kernel.degree is not None or type(kernel).normalise is Kernel.normalise:
        return 0.0
    side = math.isqrt(width)
    probe = np.eye(side).reshape(1, -1) if side * side == width else np.ones((1, width))
    return kernel.value(shift[:, None] + inner[:, None] * probe) - outer * kernel.value(probe)


class LocalModel:
    """Its variables are changes from the point, in units of `trust_radius` times each size."""

    def __init__(
        self, expander: Expander, point: Point, sizes: Sizes, trust_radius: float = 1.0
    ) -> None:
        self.expander, self.point, self.sizes, self.trust_radius = (
            expander,
            point,
            sizes,
            trust_radius,
        )
        self.expansion = expander.at(point, sizes)
        self.values, self.radius = expander.values(point), trust_radius * sizes.x
        n, top = point.x.size, self.values.size
        self._columns, self._rows = n, top
        self._place, self._unit = np.arange(point.z.size), np.ones(point.z.size)
        self._unit[:n] = self.radius
        self._cones = [Cone("zero", 1, expander.level), Cone("nonneg", 1, top - expander.level)]
        # The conic rows are `_reads` times the expansion's rows, plus `_own` auxiliary entries.
        self._reads: list[Triples] = []
        self._own: list[Triples] = []
        self._b: list[Array] = []
        self._unchecked: list[int] = []  # columns on which the validity of a subgradient rests
        for kept in self.expansion.epigraphs:
            self._add_epigraphs(kept)
        rows, cols, values = self.expansion.entries
        scaled = Triples(rows, self._place[cols], values * self._unit[cols])
        self._G = scaled.csr((self.expansion.size, self._columns))
        self._gradient = np.zeros(self.expansion.size)
        self._gradient[0] = 1.0
        self._hessians: list[tuple[slice, Sparse]] = []
        self._P = Triples.join([self._add_quadratic(kept) for kept in self.expansion.quadratics])
        self._q = np.bincount(scaled.cols, self._gradient[scaled.rows] * scaled.values)
        self._read = Triples.join(self._reads)
        self._A = Triples.join([self._read.times(self._G), *self._own])
        self._top = Triples(np.arange(top), np.arange(1, top + 1), np.ones(top)).times(self._G)
        self.lengths = np.sqrt(np.bincount(self._top.rows, self._top.values**2, top))

    def _add_epigraphs(self, kept: Kept) -> None:
        node = self.point.graph.nodes[kept.node]
        shape, copies = template(node.kernel, node.width), kept.rows.size
        assert shape is not None
        u, outputs = self.point.args[kept.node][kept.rows], node.start + kept.rows
        reach = self.trust_radius * self.sizes.spans[kept.node][kept.rows].max(axis=1)
        shift, inner, outer = scaling = node.kernel.normalise(u, reach)
        height = (self.point.z[outputs] - _lost_constant(node.kernel, node.width, scaling)) / outer
        places, each = self._rows + shape.places(copies), np.arange(copies)[:, None]
        own, reads = shape.on_own, shape.on_argument
        firsts = self._columns + own.shape[1] * each
        self._place[outputs], self._unit[outputs] = firsts[:, 0], outer
        own_entries = places[:, own.row], firsts + own.col, np.tile(own.data, copies)
        self._own.append(Triples(*map(np.ravel, own_entries)))
        arguments = kept.first + node.width * each + reads.col
        read_entries = places[:, reads.row], arguments, reads.data / inner[:, None]
        self._reads.append(Triples(*map(np.ravel, read_entries)))
        b = np.empty(places.size)
        at_point = (reads @ ((u.T - shift) / inner)).T + height[:, None] * shape.on_height
        b[places - self._rows] = shape.b - at_point
        self._b.append(b)
        self._cones += [cone._replace(copies=cone.copies * copies) for cone in shape.cones]
        self._rows += places.size
        if not (isinstance(node.kernel, Kink) or node.kernel.quadratic):
            self._unchecked += range(self._columns, self._columns + own.shape[1] * copies)
        self._columns += own.shape[1] * copies

    def _add_quadratic(self, kept: Kept) -> Triples:
        """The entries of P for a quadratic in the objective."""
        assert kept.weights is not None
        node = self.point.graph.nodes[kept.node]
        size = kept.rows.size * node.width
        rows = slice(kept.first, kept.first + size)
        slopes = self.point.kernel_gradient(kept.node)[kept.rows]
        self._gradient[rows] = (kept.weights[:, None] * slopes).ravel()
        hessian = Triples(np.arange(size), np.arange(size), 2 * kept.weights)
        if isinstance(node.kernel, QuadraticForm):
            hessian = Triples.of(
                sp.kron(np.diag(2 * kept.weights), node.kernel.matrix.array, "coo")
            )
        hessian = hessian.csr((size, size))
        self._hessians.append((rows, hessian))
        G = Triples(np.arange(size), np.arange(rows.start, rows.stop), np.ones(size)).times(self._G)
        lengths, used = np.bincount(G.rows).astype(float), np.flatnonzero(np.bincount(G.cols))
        if min(lengths @ lengths, used.size**2) > np.polyval(_GRAM_ENTRIES, G.rows.size):
            return self._lift(rows, G, hessian)
        if size * used.size > np.polyval(_DENSE_ENTRIES, G.rows.size):
            matrix = G.csr((size, self._columns))
            return Triples.of(matrix.T @ (hessian @ matrix))
        block = np.zeros((size, used.size))
        block[G.rows, np.searchsorted(used, G.cols)] = G.values
        gram = block.T @ ((hessian.toarray() if 4 * hessian.nnz > size**2 else hessian) @ block)
        i, j = np.nonzero(gram)
        return Triples(used[i], used[j], gram[i, j])

    def _lift(self, rows: slice, G: Triples, hessian: Sparse) -> Triples:
        """Give a few long rows variables of their own, since their Gram matrix would be dense."""
        each = np.arange(hessian.shape[0])
        unit = np.maximum(np.sqrt(np.bincount(G.rows, G.values**2, each.size)), TINY)
        self._reads.append(Triples(self._rows + each, rows.start + each, 1 / unit))
        self._own.append(Triples(self._rows + each, self._columns + each, -np.ones(each.size)))
        self._b.append(np.zeros(each.size))
        self._cones.append(Cone("zero", 1, each.size))
        i, j, values = Triples.of(hessian)
        entries = Triples(self._columns + i, self._columns + j, values * unit[i] * unit[j])
        self._rows += each.size
        self._columns += each.size
        return entries

    def hessian(self) -> Array | None:
        """The objective's own curvature in x, or None if it involves other variables too."""
        n = self.radius.size
        if (self._P.rows >= n).any():
            return None
        flat = np.bincount(self._P.rows * n + self._P.cols, self._P.values, n * n)
        return flat.reshape(n, n) / np.outer(self.radius, self.radius)

    def active_normals(self, last: Step) -> Array:
        """Unit normals, in the scaled x, of the equalities and the rows that held `last` back."""
        n, origin = self.radius.size, self.expander.origin
        duals = np.r_[last.multipliers.inequality, np.full(last.multipliers.equality.size, np.inf)]
        gradients = duals[origin] * self.lengths
        active = (gradients > _LEAST_GRADIENT * self.trust_radius * self.sizes.objective) & (
            self.expander.sign > 0
        )
        active[self._top.rows[self._top.cols >= n]] = False
        rows, cols, values = self._top.where(active[self._top.rows])
        flat = (np.cumsum(active) - 1)[rows] * n + cols
        return np.bincount(flat, values / self.lengths[rows], active.sum() * n).reshape(-1, n)

    def _curvature(self, terms: Terms) -> Triples:
        if terms.hessian is None:
            return self._P
        i, j = np.nonzero(terms.hessian)
        given = Triples(i, j, terms.hessian[i, j] * self.radius[i] * self.radius[j])
        return Triples.join([given, self._P]) if (self._P.rows >= self.radius.size).any() else given

    def program(self, terms: Terms) -> tuple[Program, float, Array]:
        """The program, its unit of cost, and the unit of each of the expander's rows."""
        n, origin = self.radius.size, self.expander.origin
        values = self.values if terms.values is None else terms.values
        units = np.maximum(self.lengths, np.abs(values))
        units[units < TINY] = 1.0
        soft, slack, owners = self._slacks(terms)
        slack_units, floors = np.zeros(owners.size), self._rows + np.arange(owners.size)
        np.maximum.at(slack_units, slack, units[soft])
        A = Triples.join(
            [
                self._top._replace(values=self._top.values / units[self._top.rows]),
                self._A,
                Triples(soft, self._columns + slack, -slack_units[slack] / units[soft]),
                Triples(floors, self._columns + np.arange(owners.size), -np.ones(owners.size)),
            ]
        )
        columns = self._columns + owners.size
        q = np.zeros(columns)
        q[: self._q.size] = self._q
        q[:n] += terms.linear * self.radius
        proximal = Triples(np.arange(n), np.arange(n), terms.proximal * self.radius**2)
        P = Triples.join([self._curvature(terms), proximal])
        steepest = max(largest(q), largest(P.values)) or 1.0
        cost = min(steepest, max(self.sizes.objective, steepest / _RANGE, largest(proximal.values)))
        if terms.penalties is not None:
            cost = max(cost, largest(terms.penalties[origin[soft]] * np.maximum(values[soft], 0)))
            q[self._columns :] = np.minimum(terms.penalties[owners] * slack_units, _RANGE * cost)
        b = np.concatenate([-values / units, *self._b, np.zeros(owners.size)])
        cones = tuple(cone for cone in (*self._cones, Cone("nonneg", 1, owners.size)) if cone.rows)
        P = P._replace(values=P.values / cost)
        matrices = P.csc((columns, columns)), A.csc((b.size, columns))
        matrices[0].eliminate_zeros()
        only_pulls = P.values.size == n and bool(proximal.values.any())
        program = Program(matrices[0], q / cost, matrices[1], b, cones, n, terms.rough, only_pulls)
        return program, cost, units

    def _slacks(self, terms: Terms) -> tuple[Array, Array, Array]:
        """The rows that may be violated, the slack of each, and each slack's row in the model."""
        origin = self.expander.origin
        soft = np.flatnonzero(
            False if terms.penalties is None else terms.penalties[origin] < np.inf
        )
        owners, slack = np.unique(origin[soft], return_inverse=True)
        return soft, slack, owners

    def solve(self, terms: Terms, settings: Settings) -> Step:
        """Raises ProvedInfeasible if the rows without a penalty, as modelled, cannot all hold."""
        program, cost, units = self.program(terms)
        answer = solve_program(program, settings)
        if answer.status is Verdict.INFEASIBLE:
            raise ProvedInfeasible
        if answer.status is Verdict.UNBOUNDED:
            raise StepFailed(Failure.BADLY_SCALED)
        v, top, origin = answer.v, self.values.size, self.expander.origin
        move, changes = self.radius * v[: self.radius.size], self._G @ v[: self._G.shape[1]]
        reached = float(program.q @ v + v @ (program.P @ v) / 2)
        decrease = float(terms.proximal @ move**2) / 2 - cost * reached
        before, after = np.zeros((2, self.expander.exact.size))
        if terms.penalties is not None:
            soft, _, owners = self._slacks(terms)
            values = self.values if terms.values is None else terms.values
            np.maximum.at(before, origin[soft], values[soft])
            np.maximum.at(after, origin[soft], (values + changes[1 : top + 1])[soft])
            decrease += float(terms.penalties[owners] @ before[owners])
        duals = self._row_duals(replace(answer, y=cost * answer.y), units, changes)
        neglected = np.zeros(self.point.z.size)
        for rows, cols, weights in self.expansion.linearised:
            np.add.at(neglected, cols, duals[rows] * weights)
        gap = cost * abs(float(answer.s @ answer.y))
        unbalanced = np.abs(program.q + program.A.T @ answer.y) * np.fmax(np.abs(v), 1.0)
        excess = gap + cost * float(unbalanced[self._unchecked].sum()) if self._unchecked else 0.0
        multipliers = replace(self._multipliers(duals, neglected), excess=excess)
        return Step(move, decrease, gap, changes[1 : top + 1], after, multipliers, neglected)

    def _row_duals(self, answer: Answer, units: Array, changes: Array) -> Array:
        read = self._read
        duals = self._gradient + np.bincount(
            read.cols, read.values * answer.y[read.rows], changes.size
        )
        duals[1 : units.size + 1] = answer.y[: units.size] / units
        for rows, hessian in self._hessians:
            duals[rows] = self._gradient[rows] + hessian @ changes[rows]
        return duals

    def _multipliers(self, duals: Array, neglected: Array) -> Multipliers:
        expander, subgradients = self.expander, {}
        signed = expander.sign * duals[1 : self.values.size + 1]
        by_row = np.bincount(expander.origin, signed, expander.exact.size).astype(float)
        rows, cols, values = self.expansion.entries
        heights = np.bincount(cols, duals[rows] * values, neglected.size)
        for kept in self.expansion.epigraphs:
            node = self.point.graph.nodes[kept.node]
            if not node.kernel.quadratic:
                outputs = node.start + kept.rows
                slopes = self.point.kernel_gradient(kept.node).copy()
                pulled = duals[kept.first : kept.first + outputs.size * node.width]
                pulled = (
                    pulled.reshape(-1, node.width) + neglected[outputs, None] * slopes[kept.rows]
                )
                weights = heights[outputs] + neglected[outputs]
                bearing = weights > 0
                slopes[kept.rows[bearing]] = pulled[bearing] / weights[bearing, None]
                subgradients[kept.node] = slopes
        split = expander.model.inequalities.size
        return Multipliers(by_row[:split], by_row[split:], subgradients)
