"""Large models with sparse solutions: solve on the variables that want to move, then look again."""

from __future__ import annotations

import contextlib
import copy
import itertools
import math
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from dcmodel.decomposition.parts import Decomposition
from dcmodel.engines.proximal.descent import descend
from dcmodel.engines.proximal.forward_backward import ForwardBackward, Smooth
from dcmodel.engines.proximal.gram import Gram, GramModel, least_squares_node
from dcmodel.engines.proximal.pivoting import pivot
from dcmodel.engines.proximal.restriction import (
    can_restrict,
    groups,
    moving,
    restricted,
    restricted_prox,
)
from dcmodel.linalg.arrays import EPSILON, TINY, Array, largest, norm
from dcmodel.linalg.maps import Block
from dcmodel.prox.joint import JointProx
from dcmodel.settings import Iterate, Settings

_LEAST_VARIABLES, _LEAST_WORK = 200, 50_000
_MOST_IF_DENSE = 3000
_FEWEST_NEWCOMERS, _SHARE_OF_ROWS = 200, 0.4
_CONTINUATION = 0.3  # each stage's weight on h, relative to the last
_STAGE_STEPS, _ROUND_STEPS, _FINAL_STEPS = 30, 70, 1000
_MOST_REPEATS = 5  # of one stage
_SETTLED, _HANDFUL = 0.05, 60  # newcomers, as a share of the set and as a number
_NEARLY = 0.9
_QUICKLY_INVERTED = 250
# A start this near the kinks, relative to the natural length, is taken to be on them.
_SNAP = 0.05
_LEAST_FACTOR, _MOST_FACTOR = 1.5, 1e6  # on h's weight, in a stage of its own
# Working sets suit a start at which one variable in so many moves, and pay while two in so many do.
_SPARSITY = 3
_PATIENCE, _STILL = 3, 4 * EPSILON  # rounds that leave x still, and their relative move
_ACCURACY = 1e-4  # as a share of `tol`
_PIVOT_LEEWAY = 30  # times that accuracy
_MOST_PIVOT_FAILURES = 2
# The shares of its first residual at which a descent ends.
_STAGE_SHARE, _ROUND_SHARE, _FINAL_SHARE, _LEAST_SHARE = 0.1, 0.01, 1e-4, 1e-6
# Relative rises in the objective that are put down to rounding.
_ROUND_NOISE, _PIVOT_NOISE = 1e3 * EPSILON, 100 * EPSILON


def suits_working_sets(problem: Decomposition) -> bool:
    if problem.f.work < _LEAST_WORK or problem.equalities:
        return False
    may_be_sparse = problem.h and problem.n >= _LEAST_VARIABLES
    pays = may_be_sparse or _is_tall_least_squares(problem)
    return bool(pays) and can_restrict(problem.h, problem.f, problem.g)


def _is_tall_least_squares(problem: Decomposition) -> bool:
    """Then the Gram matrix pays even with every variable in the set."""
    node = least_squares_node(problem.f)
    return node is not None and problem.n <= min(node.rows, _MOST_IF_DENSE)


class _Part(NamedTuple):
    stepper: ForwardBackward
    kept: Array
    start: Array


class WorkingSets:
    def __init__(self, problem: Decomposition, settings: Settings) -> None:
        self._problem, self._settings = problem, settings
        self._whole, self._slopes = ForwardBackward.of(problem), problem.h.slope_sizes()
        self._step: float | None = None
        self._accuracy, self._slow, self._pivot_failures = _ACCURACY * settings.tol, False, 0
        self._node, self._gram = least_squares_node(problem.f), None
        if self._node is not None:
            block, weights = self._node.arg.linear, problem.f.weights[self._node.outputs]
            assert isinstance(block, Block)
            kept = settings.memory.get("gram")
            reusable = kept is not None and kept.describes(block, weights)
            self._gram = settings.memory["gram"] = (
                kept if reusable else Gram(block, weights, problem.n)
            )

    def snapped(self, x: Array) -> Array:
        """x moved on to h's kinks, if that is a short way for every variable that has one."""
        problem, h = self._problem, self._problem.h
        sloped = self._slopes > 0
        reach = _SNAP * problem.length * problem.units
        near = h.prox(x, h.uniform(reach / np.where(sloped, self._slopes, math.inf) + TINY))
        return x if moving(h, near)[sloped].any() else near

    def suit(self, x: Array) -> bool:
        few = _SPARSITY * int(moving(self._problem.h, x).sum()) <= x.size
        return few or _is_tall_least_squares(self._problem)

    def _pays(self, wanted: Array) -> bool:
        count = int(np.count_nonzero(wanted))
        return _SPARSITY * count <= 2 * wanted.size or bool(
            self._gram and self._gram.pays_for(count)
        )

    def iterates(self, x: Array) -> Generator[Iterate, None, Array]:
        """One iterate for each working set. It returns the point at which they stop paying."""
        problem, whole = self._problem, self._whole
        objective, gradient, slope = self._evaluate(x)
        factor = self._first_factor(x, slope)
        probe = self._step or problem.length / max(largest(slope * whole.root), TINY)
        idle = repeats = 0
        while idle < _PATIENCE:
            h = problem.h.scaled(factor) if factor > 1 else problem.h
            wanted, settled = self._choose(h, x, slope, probe)
            if settled and factor == 1:  # those that nearly move would each cost another round
                wanted |= self._choose(h.scaled(_NEARLY), x, slope, probe)[0]
            if not self._pays(wanted):
                break
            new = x.copy()
            if wanted.any():
                part = self._restricted_to(wanted, h, x, gradient)
                new[part.kept] = self._improve(part, factor > 1 and not repeats, settled)
            reached = self._evaluate(new)
            if not reached[0] <= objective + _ROUND_NOISE * abs(objective) and factor == 1:
                if self._gram is None:
                    break
                self._gram = None  # single precision cannot resolve this model
                continue
            idle = idle + 1 if factor == 1 and whole.norm(new - x) <= _STILL * whole.norm(x) else 0
            x, (objective, gradient, slope), probe = new, reached, self._step or probe
            step = probe * whole.metric
            residual = whole.norm(x - problem.h.prox(x - step * slope, step)) / whole.size_of(x)
            yield Iterate(x, residual, objective, infeasibility=0.0)
            repeats = repeats + 1 if self._is_crowded(h, x) and repeats < _MOST_REPEATS else 0
            if not repeats:
                factor = factor * _CONTINUATION if factor * _CONTINUATION > _LEAST_FACTOR else 1.0
        return x

    def _is_crowded(self, h: JointProx, x: Array) -> bool:
        """Whether more variables move than least squares has rows, so that x is far from solved."""
        return self._node is not None and int(moving(h, x).sum()) > self._node.rows

    def _evaluate(self, x: Array) -> tuple[float, Array, Array]:
        """The objective, the gradient of f, and that of f - g."""
        value, gradient = self._problem.f.value_and_gradient(x)
        subtracted, slope = self._whole.concave_part(x)
        return value + self._problem.h.value(x) - subtracted, gradient, gradient - slope

    def _first_factor(self, x: Array, gradient: Array) -> float:
        """From a start with every kink active, h begins heavy enough to let few variables move."""
        sloped = self._slopes > 0
        if not sloped.any() or moving(self._problem.h, x)[sloped].any():
            return 1.0
        factor = _CONTINUATION * largest(gradient[sloped] / self._slopes[sloped])
        return min(factor, _MOST_FACTOR) if factor > _LEAST_FACTOR else 1.0

    def _choose(self, h: JointProx, x: Array, gradient: Array, probe: float) -> tuple[Array, bool]:
        """The moving variables with the held ones that are pushed hardest, and whether so few
        were added that the set is probably the last."""
        step = probe * self._whole.metric
        wanted, urge = (
            moving(h, x),
            np.abs(x - h.prox(x - step * gradient, step)) / self._whole.root,
        )
        count = int(wanted.sum())
        urge[wanted] = 0.0
        for block in groups(h):
            urge[block.cols] = urge[block.cols].max(axis=1, keepdims=True)
        pushed = urge[urge > 0]
        room = max(_FEWEST_NEWCOMERS, count)
        if self._node is not None:  # least squares can use no more variables than it has rows
            room = min(room, max(_FEWEST_NEWCOMERS, int(_SHARE_OF_ROWS * self._node.rows)))
        bar = np.partition(pushed, -room)[-room] if pushed.size > room else TINY
        return wanted | (urge >= bar), pushed.size <= max(_SETTLED * count, min(count, _HANDFUL))

    def _restricted_to(self, wanted: Array, h: JointProx, x: Array, gradient: Array) -> _Part:
        problem, gram = self._problem, self._gram
        f: Smooth
        if gram is not None and gram.pays_for(int(np.count_nonzero(wanted))):
            gram.cover(wanted, exactly=bool(h.blocks))
            kept = gram.variables
            start = x[kept]
            f = GramModel(gram, restricted(problem.f, kept, x, self._node), start, gradient[kept])
        else:
            kept = np.flatnonzero(wanted)
            start, f = x[kept], restricted(problem.f, kept, x)
        g, units = restricted(problem.g, kept, x) or None, problem.units[kept]
        stepper = ForwardBackward(f, restricted_prox(h, kept), g, None, units, problem.length)
        return _Part(stepper, kept, start)

    def _improve(self, part: _Part, rough: bool, settled: bool) -> Array:
        """New values for the working set: the more final it looks, the more accurate."""
        stepper, x = part.stepper, part.start
        if rough or not settled:
            share, steps = (_STAGE_SHARE, _STAGE_STEPS) if rough else (_ROUND_SHARE, _ROUND_STEPS)
            return self._descend(stepper, x, share, steps, newton_steps=False)
        if x.size <= _QUICKLY_INVERTED and (pivoted := self._pivot(stepper, x)) is not None:
            return pivoted
        if not self._slow:
            x = self._descend(stepper, x, 0.0, _ROUND_STEPS, newton_steps=False)
        if self._slow and (pivoted := self._pivot(stepper, x)) is not None:
            return pivoted
        return (
            self._descend(stepper, x, _FINAL_SHARE, _FINAL_STEPS, newton_steps=True)
            if self._slow
            else x
        )

    def _descend(
        self, stepper: ForwardBackward, x: Array, share: float, steps: int, newton_steps: bool
    ) -> Array:
        """Descend until the residual has fallen to a share of its first value."""
        goal = None
        for prox_iterate, residual in itertools.islice(
            descend(stepper, x, self._step, newton_steps), steps
        ):
            self._settings.deadline.check()
            x, self._step = prox_iterate.x, prox_iterate.step
            goal = goal or max(max(share, _LEAST_SHARE) * residual, self._accuracy)
            if residual <= goal:
                return x
        self._slow = self._slow or steps == _ROUND_STEPS
        return x

    def _pivot(self, stepper: ForwardBackward, x: Array) -> Array | None:
        f, h = stepper.f, stepper.h
        if not isinstance(f, GramModel) or h.blocks or self._pivot_failures >= _MOST_PIVOT_FAILURES:
            return None
        if self._is_crowded(h, x) and not f.has_more_curvature:
            return None

        f = copy.copy(f)  # a wild pivot must not spoil the running gradient

        def gradient(x: Array) -> Array:
            return f.value_and_gradient(x)[1] - stepper.concave_part(x)[1]

        def objective(x: Array) -> float:
            return f(x) + h.value(x) - stepper.concave_part(x)[0]

        before, goal = objective(x), _PIVOT_LEEWAY * self._accuracy * norm(x)
        with contextlib.suppress(np.linalg.LinAlgError):
            pivoted = pivot(gradient, f.inverse(), float(f.scale), h.separable, x, goal)
            if objective(pivoted) <= before + _PIVOT_NOISE * abs(before):
                return pivoted
        self._pivot_failures += 1
        return None
