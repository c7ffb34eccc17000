"""The prox of several terms and sets together."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dcmodel.linalg.arrays import Array, Step
from dcmodel.model.graph import Graph
from dcmodel.model.model import Multipliers
from dcmodel.prox.blocks import Block
from dcmodel.prox.bounds import Bounds
from dcmodel.prox.jacobian import Jacobian
from dcmodel.prox.multipliers import MultiplierSplit
from dcmodel.prox.separable import Separable


@dataclass(frozen=True, eq=False)
class JointProx:
    """A separable function plus blocks on disjoint variables. `find_prox` builds it.

    A step is a number, or one per coordinate after `uniform`.
    """

    graph: Graph
    separable: Separable
    blocks: list[Block]
    constant: float
    taken_terms: Array  # a mask over z
    taken_rows: Array  # a mask over the inequalities
    empty: bool  # the sets are proved disjoint
    kinks: Array  # a mask over z, of the kinks on single variables in terms and sets
    bounds: list[Bounds]

    @cached_property
    def _took_any(self) -> bool:
        return bool(self.taken_terms.any() or self.taken_rows.any())

    def __bool__(self) -> bool:
        return self._took_any

    @property
    def lower(self) -> Array:
        return self.separable.lower

    @property
    def upper(self) -> Array:
        return self.separable.upper

    @cached_property
    def coupled(self) -> Array:
        """A mask of the coordinates that `separable` alone does not describe."""
        mask = np.zeros(self.graph.n, dtype=bool)
        for block in self.blocks:
            mask[block.cols] = True
        return mask

    @property
    def is_costly(self) -> bool:
        """Whether a block does more than pass over its entries, as a matrix factorisation does."""
        kernels = (getattr(block, "kernel", None) for block in self.blocks)
        return any(kernel is not None and kernel.work(2) > 0 for kernel in kernels)

    @property
    def is_curved(self) -> bool:
        """Whether the prox is not piecewise linear."""
        kernels = (getattr(block, "kernel", None) for block in self.blocks)
        return any(kernel is not None and not kernel.polyhedral for kernel in kernels)

    def value(self, x: Array) -> float:
        """The taken terms, whether or not x is in the sets."""
        total = self.separable.value(x) + self.constant
        for block in self.blocks:
            total += block.value(x)
        return total

    def prox(self, v: Array, step: Step) -> Array:
        x = self.separable.prox(v, step)
        for block in self.blocks:
            block.apply(x, v, step)
        return x

    def uniform(self, step: Step) -> Step:
        """The steps, lowered to the least of each group that needs a common one."""
        if not self.blocks or np.ndim(step) == 0:
            return step
        step = step.copy()
        for block in self.blocks:
            block.equalise(step)
        return step

    def linearised(self, v: Array, step: Step) -> tuple[Array, Jacobian | None]:
        """The prox, and its generalised Jacobian in v if every block has one."""
        x = self.separable.prox(v, step)
        jacobian = Jacobian(self.separable.free(x).astype(float), step)
        known = [block.linearise(x, v, step, jacobian) for block in self.blocks]
        return x, jacobian if all(known) else None

    def multipliers(self, v: Array, step: Step) -> Multipliers:
        """Those with which the taken terms and rows have gradient (v - x) / step at the prox."""
        x = self.prox(v, step)
        gradients = MultiplierSplit(self.graph, self.separable, self.taken_rows.size, v, step, x)
        for block in self.blocks:
            block.account(gradients)
        load = gradients.settle_kinks(self.kinks)
        for bounds in self.bounds:
            bounds.account(gradients, load, self.lower, self.upper)
        return gradients.multipliers

    def slope_sizes(self) -> Array:
        """Per coordinate, the typical size of a subgradient of the terms."""
        sizes = np.maximum(np.abs(self.separable.left), np.abs(self.separable.right))
        for block in self.blocks:
            block.add_slope_sizes(sizes)
        return sizes

    def scaled(self, factor: float) -> JointProx:
        """The terms times a factor, with the same sets."""
        return replace(
            self,
            separable=self.separable.scaled(factor),
            blocks=[block.scaled(factor) for block in self.blocks],
            constant=self.constant * factor,
        )
