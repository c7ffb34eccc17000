"""A model as a smooth program in more variables, and the way back to the model's multipliers.

Numbers are first known by names: the entries of the model's z, and then new ones.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dcmodel.decomposition.parts import Decomposition
from dcmodel.engines.barrier.affine import Affine, Recurrence
from dcmodel.engines.barrier.program import Atom, Program
from dcmodel.engines.barrier.treatments import Plan, Treatment
from dcmodel.kernels.elementwise import Kink
from dcmodel.kernels.kernel import Kernel
from dcmodel.kernels.multivariate import Dot, QuadOverLin
from dcmodel.kernels.norms import Norm2, SumLargest
from dcmodel.kernels.remainders import Ramp
from dcmodel.linalg.arrays import TINY, Array, Sparse, generic_vector, squared
from dcmodel.linalg.tolerances import DATA_ERROR
from dcmodel.linalg.triples import Triples
from dcmodel.model.graph import Node, Point
from dcmodel.model.model import Multipliers
from dcmodel.model.sizes import Sizes, natural_sizes
from dcmodel.subproblems.expansion import break_ties

_TOUCHING = 1e-3  # the distance from a bound that has a multiplier, as a share of the size
_WIDE = 12  # entries in an argument, beyond which it would fill the Hessian
_INSIDE = 1e-2  # how far into its domain an argument is moved, as a share of its span


class Tangent(Kernel):
    """A plane for each row. The engine moves them between solves."""

    polyhedral = True
    slopes: Array
    heights: Array

    def value(self, u: Array) -> Array:
        return np.einsum("ij,ij->i", self.slopes, u) + self.heights

    def gradient(self, u: Array) -> Array:
        return self.slopes


# From the inequalities' multipliers and the atoms' arguments: a node's weighted slopes, and the
# weights.
Subgradients = Callable[[Array, list[Array]], tuple[Array, Array]]
# From a node's arguments and their spans: the values and the sizes of some new variables.
Guess = Callable[[Array, Array], tuple[Array, Array]]


class Lifting:
    def __init__(self, problem: Decomposition, plan: Plan) -> None:
        self._model = model = problem.model
        size = model.graph.size
        self._is_variable = np.arange(size) < model.n
        self._lower, self._upper = np.full(size, -np.inf), np.full(size, np.inf)
        self._atoms: list[tuple[Atom, Affine, Array]] = []
        self._equalities, self._inequalities = list[Affine](), list[Affine]()
        self._guesses: list[tuple[Array, int, Array, Guess]] = []
        self._epigraphs: list[tuple[int, Array, Subgradients]] = []
        self._tangents: list[tuple[int, Array, Tangent]] = []
        self._known: dict[complex, int] = {}  # the variables of arguments, by a fingerprint
        self._sums: list[tuple[Array, Sparse]] = []
        self._take_rows()
        for index, treatment, rows in plan:
            node = model.graph.nodes[index]
            part, outputs = node.take(rows), node.start + rows
            if treatment is Treatment.EPIGRAPH:
                self._is_variable[outputs] = True
                lift = self._cone if isinstance(node.kernel, Norm2) else self._polyhedron
                self._epigraphs.append((index, rows, lift(index, rows, part)))
                continue
            kernel = node.kernel
            if treatment is Treatment.TANGENT:
                self._tangents.append((index, rows, kernel := Tangent()))
            argument = self._flat(index, rows, part)
            self._atoms.append((Atom(kernel, rows.size, node.width), argument, outputs))
        self.program = self._program()

    def _take_rows(self) -> None:
        """Rows on one variable become bounds. A domain is kept by the bounds on arguments."""
        model, stack = self._model, self._model.inequalities
        rows = Affine.of(stack.form)
        single, cols, scale = self._singles(rows)
        self._bounds = np.flatnonzero(single), cols, scale, -rows.offset[single] / scale
        self._tighten(cols, scale, -rows.offset[single])
        counts = np.bincount(rows.entries.rows, minlength=stack.size)
        self._rows = ~single & ~stack.barrier & ((counts > 0) | (rows.offset > 0))
        above, level = rows.only(self._rows), Affine.of(model.equalities.form)
        self._banded = self._are_products(level)
        plain = self._short(level.only(~self._banded))
        self._equalities.insert(0, plain)  # before the running sums that it may have defined
        band = Affine.of(model.equalities.form).only(self._banded)
        self._inequalities += [self._short(above), band, band.times(-1.0)]
        self._relaxed = np.append(self._are_products(above), np.ones(2 * band.offset.size, bool))

    def _are_products(self, rows: Affine) -> Array:
        """A mask of the rows that say products vanish, as complementarity does. They leave no
        interior, so each holds only within a band, which narrows with the barrier."""
        graph, (places, cols, values) = self._model.graph, rows.entries
        products = np.zeros(graph.size, dtype=bool)
        for node in graph.nodes:
            products[node.outputs] = isinstance(node.kernel, Dot)
        signs = np.bincount(places, np.sign(values) * products[cols], rows.offset.size)
        counts = np.bincount(places, minlength=rows.offset.size)
        return (np.abs(signs) == counts) & (counts > 0) & (rows.offset == 0)

    def _short(self, rows: Affine) -> Affine:
        """The same rows, with a variable for each running sum."""
        if (found := Recurrence.of(rows, self._model.graph.size)) is None:
            return rows
        names = self._new(found.follows.size)
        self._equalities.append(found.definitions(names))
        self._sums.append((names, found.sums))
        return found.shortened(rows, names)

    def _singles(self, rows: Affine) -> tuple[Array, Array, Array]:
        """A mask of the rows that read just one variable, with its name and its factor."""
        entries = rows.entries
        alone = np.bincount(entries.rows, minlength=rows.offset.size)[entries.rows] == 1
        entries = entries.where(alone & self._is_variable[entries.cols])
        order, single = np.argsort(entries.rows), np.zeros(rows.offset.size, dtype=bool)
        single[entries.rows] = True
        return single, entries.cols[order], entries.values[order]

    def _tighten(self, names: Array, scale: Array, most: Array) -> None:
        """Require scale * name <= most."""
        np.minimum.at(self._upper, names[scale > 0], (most / scale)[scale > 0])
        np.maximum.at(self._lower, names[scale < 0], (most / scale)[scale < 0])

    def _new(self, count: int, is_variable: bool = True, lower: float = -np.inf) -> Array:
        names = self._lower.size + np.arange(count)
        self._is_variable = np.append(self._is_variable, np.full(count, is_variable))
        self._lower = np.append(self._lower, np.full(count, lower))
        self._upper = np.append(self._upper, np.full(count, np.inf))
        return names

    def _flat(self, index: int, rows: Array, node: Node) -> Affine:
        """A node's argument, with a variable for each entry that is curved, wide or in a domain."""
        argument, (low, high) = Affine.of(node.arg), np.tile(_domain_of(node), node.rows)
        entries, size = argument.entries, argument.offset.size
        counts = np.bincount(entries.rows, minlength=size)
        bounded = np.isfinite([low, high]).any(axis=0)
        own = (counts > _WIDE) | (bounded & (counts > 1))
        own[entries.rows[~self._is_variable[entries.cols]]] = True
        if own.any():
            argument = argument.replacing(own, self._variables_for(argument, own, index, rows))
        if bounded.any():
            single, names, scale = self._singles(argument)
            self._tighten(names, scale, (high - argument.offset)[single])
            self._tighten(names, -scale, (argument.offset - low)[single])
        return argument

    def _variables_for(self, argument: Affine, own: Array, index: int, rows: Array) -> Array:
        """Equal entries share one."""
        wanted, first = argument.only(own), self._lower.size
        rows_of, cols, values = wanted.entries
        marks = np.bincount(rows_of, values * generic_vector(self._model.graph.size)[cols])
        names, fresh = np.zeros(marks.size, dtype=int), np.zeros(marks.size, dtype=bool)
        following = first
        for place, mark in enumerate((marks + wanted.offset * 1j).tolist()):
            names[place] = self._known.setdefault(mark, following)
            if names[place] == following:
                fresh[place], following = True, following + 1
        self._equalities.append(wanted.only(fresh).less(self._new(following - first)))
        read = np.flatnonzero(own)[fresh]
        self._guesses.append(
            (names[fresh], index, rows, lambda u, spans: (u.ravel()[read], spans.ravel()[read]))
        )
        return names

    def _require(self, rows: Affine) -> slice:
        first = sum(each.offset.size for each in self._inequalities)
        self._inequalities.append(rows)
        return slice(first, first + rows.offset.size)

    def _polyhedron(self, index: int, rows: Array, node: Node) -> Subgradients:
        """The output lies above each piece. For a sum of largest entries, it is k times a level
        plus what each entry exceeds that by."""
        kernel, width, outputs = node.kernel, node.width, node.start + rows
        argument, pieces, total = Affine.of(node.arg), _pieces(kernel), None
        if isinstance(kernel, SumLargest) and kernel.k != 1:
            levels, excess = self._new(rows.size), self._new(node.arg.size, lower=0.0)
            self._guesses += [
                (levels, index, rows, lambda u, spans: (u.mean(axis=1), spans.max(axis=1))),
                (excess, index, rows, lambda u, spans: (np.abs(u).ravel(), spans.ravel())),
            ]
            summed = np.repeat(np.arange(rows.size), width), excess, np.ones(excess.size)
            value = Affine.named(levels).times(min(kernel.k, width))
            total = self._require(
                Affine(Triples.join([value.entries, summed]), value.offset).less(outputs)
            )
            above = [argument.times(*p).less(levels, width).less(excess) for p in pieces]
        else:
            above = [argument.times(*piece).less(outputs, width) for piece in pieces]
        where, slopes = self._require(Affine.stack(above)), np.array(pieces)[:, 0]

        def subgradients_of(multipliers: Array, args: list[Array]) -> tuple[Array, Array]:
            own = multipliers[where].reshape(slopes.size, -1, width)
            weights = own.sum(axis=(0, 2)) if total is None else multipliers[total]
            return np.tensordot(slopes, own, 1), weights

        return subgradients_of

    def _cone(self, index: int, rows: Array, node: Node) -> Subgradients:
        """|u|^2 / t <= t, which is smooth and convex for t > 0."""
        outputs, width, flat = node.start + rows, node.width, self._flat(index, rows, node)
        self._lower[outputs] = 0.0
        moved = flat.entries._replace(rows=flat.entries.rows + flat.entries.rows // width)
        last = np.arange(rows.size) * (width + 1) + width, outputs, np.ones(rows.size)
        offset = np.pad(flat.offset.reshape(-1, width), ((0, 0), (0, 1))).ravel()
        ratios, place = self._new(rows.size, is_variable=False), len(self._atoms)
        atom = Atom(QuadOverLin(), rows.size, width + 1)
        self._atoms.append((atom, Affine(Triples.join([moved, last]), offset), ratios))
        self._require(Affine.named(ratios).less(outputs))

        def subgradients_of(multipliers: Array, args: list[Array]) -> tuple[Array, Array]:
            slopes = atom.kernel.gradient(args[place])
            return slopes[:, :-1], 1 - slopes[:, -1]

        return subgradients_of

    def _program(self) -> Program:
        model, self._variables = self._model, np.flatnonzero(self._is_variable)
        order = np.concatenate([self._variables, *(outputs for *_, outputs in self._atoms)])
        place = np.zeros(self._lower.size, dtype=int)
        place[order] = np.arange(order.size)
        used = np.flatnonzero(model.weights)
        cost = Affine(Triples(0 * used, used, model.weights[used]), np.zeros(1))
        arguments, rows = (
            (each.entries._replace(cols=place[each.entries.cols]), each.offset)
            for each in (
                Affine.stack([argument for _, argument, _ in self._atoms]),
                Affine.stack([*self._equalities, *self._inequalities, cost]),
            )
        )
        box = self._lower[self._variables], self._upper[self._variables]
        equalities = sum(each.offset.size for each in self._equalities)
        return Program(
            box,
            [atom for atom, *_ in self._atoms],
            arguments,
            rows,
            equalities,
            equalities + np.flatnonzero(self._relaxed),
        )

    def start(self, x: Array) -> tuple[Array, Array]:
        """The program's variables at x, which may be outside the domains, and their sizes."""
        graph = self._model.graph
        point = graph.at(x)
        if not np.isfinite(point.z).all():
            point = self._forced_inside(point)
        sizes = Sizes(self._model, point, np.maximum(np.abs(x), natural_sizes(self._model)))
        self._sizes = sizes.x
        values, scales = (np.resize(each, self._lower.size) for each in (point.z, sizes.z))
        for names, index, rows, guess in self._guesses:
            values[names], scales[names] = guess(point.args[index][rows], sizes.spans[index][rows])
        for names, sums in self._sums:
            values[names], scales[names] = sums @ point.z, np.sqrt(squared(sums) @ sizes.z**2)
        self._touch(break_ties(point))
        scales = np.fmax(scales, np.abs(values))[self._variables]
        return values[self._variables], np.where((scales > 0) & (scales < np.inf), scales, 1.0)

    def _forced_inside(self, point: Point) -> Point:
        """The point, but with each argument moved into its domain."""
        z, args = point.z.copy(), []
        for node in point.graph.nodes:
            (low, high), u = _domain_of(node), node.arg(z).reshape(-1, node.width)
            margins = _INSIDE * np.where(u == 0, 1.0, np.fmin(np.abs(u), high - low))
            args.append(np.clip(u, low + margins, high - margins))
            z[node.outputs] = np.nan_to_num(node.kernel.value(args[-1]), posinf=0.0, neginf=0.0)
        return Point(point.graph, z, args)

    def plane_error(self, x: Array, multipliers: Array) -> float:
        """What x would gain from new planes, having crossed subtracted kinks since `start`."""
        if not self._tangents:
            return 0.0
        point, total = self._model.graph.at(x), 0.0
        pairs = zip(self.program.atoms, self.program.weights(multipliers), strict=True)
        weights = {id(atom.kernel): own for atom, own in pairs}
        for index, rows, tangent in self._tangents:
            u, values = point.args[index][rows], point.z[point.graph.nodes[index].start + rows]
            gaps = values - tangent.value(u) - DATA_ERROR * np.abs(u).sum(axis=1)
            total += np.abs(weights[id(tangent)]) @ np.fmax(gaps, 0.0)
        return float(total)

    def _touch(self, point: Point) -> None:
        """Take each subtracted kink's plane at this point."""
        for index, rows, tangent in self._tangents:
            tangent.slopes, u = point.kernel_gradient(index)[rows], point.args[index][rows]
            values = point.z[point.graph.nodes[index].start + rows]
            tangent.heights = values - np.einsum("ij,ij->i", tangent.slopes, u)

    def multipliers(self, x: Array, args: list[Array], rows: Array) -> Multipliers:
        """From those of the program's rows. A bound bears what gradient is left on its variable."""
        model, program, above = self._model, self.program, rows[self.program.equalities :]
        weighted = program.slopes(args) * np.append(rows, 1.0)[program.jacobian.rows]
        bounds = -np.bincount(program.jacobian.cols, weighted, program.n)
        inequality = np.zeros(model.inequalities.size)
        inequality[self._rows] = above[: (count := np.count_nonzero(self._rows))]
        equality = np.zeros(model.equalities.size)
        equality[~self._banded] = rows[: np.count_nonzero(~self._banded)]
        equality[self._banded] = np.subtract(*above[count : self._relaxed.size].reshape(2, -1))
        single, cols, scale, ends = self._bounds
        holding = (ends == np.where(scale > 0, self._upper[cols], self._lower[cols])) & (
            bounds[cols] * scale > 0
        )
        holding &= np.abs(x[cols] - ends) <= _TOUCHING * self._sizes[cols]
        shares = np.bincount(cols[holding], minlength=model.n)[cols]
        inequality[single] = holding * bounds[cols] / scale / np.maximum(shares, 1)
        subgradients: dict[int, Array] = {}
        for index, chosen, gradients in self._epigraphs:
            if not subgradients:
                point = model.graph.at(x)
            weighted, weights = gradients(above, args)
            slopes = subgradients.setdefault(index, point.kernel_gradient(index).copy())
            slopes[chosen] = weighted / np.fmax(weights, TINY)[:, None]
        return Multipliers(inequality, equality, subgradients)


def _pieces(kernel: Kernel) -> list[tuple[float, float]]:
    """Slopes and heights of the lines that each entry is read through."""
    if isinstance(kernel, Kink):
        return [(slope, 0.0) for slope in kernel.slopes]
    if isinstance(kernel, Ramp):
        return [(0.0, 0.0), (1.0, -kernel.start), (-1.0, -kernel.start)]
    assert isinstance(kernel, SumLargest)
    return [(1.0, 0.0), (-1.0, 0.0)][: 1 + kernel.absolute]


def _domain_of(node: Node) -> Array:
    """The least and the greatest value of each entry of a row."""
    domains = node.kernel.domains
    return np.array([*[domains[0]] * (node.width - 1), domains[-1]]).T
