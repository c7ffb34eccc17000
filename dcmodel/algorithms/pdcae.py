"""Wen, Chen and Pong, "A proximal difference-of-convex algorithm with extrapolation"."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dcmodel.algorithms.base import Algorithm
from dcmodel.algorithms.checks import LEEWAY, require_positive, warn
from dcmodel.algorithms.oracles import kinked_side
from dcmodel.algorithms.steps import Backtracking, relative
from dcmodel.decomposition.parts import Decomposition
from dcmodel.errors import DCError
from dcmodel.linalg.arrays import Array
from dcmodel.settings import Iterate, Settings


@dataclass(frozen=True)
class PDCAe(Algorithm):
    """The proximal DC algorithm with extrapolation.

    Attributes:
        lipschitz: L, a Lipschitz constant of the smooth term's gradient. The step is 1 / L.
        restart: reset the extrapolation after this many steps; None for never.
        adaptive_restart: also reset it when a step turns against the extrapolation.
    """

    lipschitz: float | None = None
    restart: int | None = 200
    adaptive_restart: bool = True

    name = "pdcae"
    drawback = "a more specialised method fits this structure"
    guarantee = (
        "Every accumulation point is critical, if the objective is level-bounded and f is convex "
        "with an L-Lipschitz gradient (Wen, Chen and Pong, Theorem 4.1)."
    )

    def __post_init__(self) -> None:
        require_positive(self, "lipschitz", *(() if self.restart is None else ("restart",)))
        if not isinstance(self.adaptive_restart, bool | np.bool_):
            raise DCError(
                f"PDCAe: adaptive_restart must be True or False, not {self.adaptive_restart!r}."
            )
        if self.restart is not None and self.restart != int(self.restart):
            raise DCError(f"PDCAe: restart must be a whole number or None, not {self.restart!r}.")

    def iterates(self, problem: Decomposition, x: Array, settings: Settings) -> Iterator[Iterate]:
        return self._published(problem, x, settings, self)

    def _published(
        self, problem: Decomposition, x: Array, settings: Settings, caller: Algorithm
    ) -> Iterator[Iterate]:
        h = kinked_side(problem, settings, x)
        bound = Backtracking(problem, x, self.lipschitz and 1 / self.lipschitz)
        if bound.mu * bound.lipschitz > 1 + LEEWAY:
            warn(
                caller,
                f"lipschitz = {self.lipschitz:.6g} is outside the range "
                f"lipschitz >= {bound.lipschitz:.6g}",
            )
        if self.restart is None:
            warn(caller, "restart = None is outside the range 1 <= restart < infinity")
        previous, old_theta, theta = x, 1.0, 1.0
        for count in itertools.count(1):
            y = x + (old_theta - 1) / theta * (x - previous)
            value, gradient = problem.f.value_and_gradient(y)
            if not math.isfinite(value + gradient.sum()):  # the extrapolation left f's domain
                y, old_theta, theta = x, 1.0, 1.0
                value, gradient = problem.f.value_and_gradient(y)
            slope, previous = gradient - problem.g.gradient(x), x
            while True:
                step = bound.mu
                x = h.prox(y - step * slope, step)
                if bound.accepts(y, value, gradient, x):
                    break
            old_theta, theta = theta, (1 + math.sqrt(1 + 4 * theta**2)) / 2
            turned = self.adaptive_restart and (y - x) @ (x - previous) > 0
            if turned or (self.restart and count % self.restart == 0):
                old_theta = theta = 1.0
            auxiliary = {"y": y, "lipschitz": 1 / step}
            yield Iterate(x, relative(problem, x - y, x), None, h.multipliers, None, auxiliary)


@dataclass(frozen=True)
class PDCA(Algorithm):
    """The proximal DC algorithm: pDCAe with no extrapolation.

    Attributes:
        lipschitz: L, a Lipschitz constant of the smooth term's gradient. The step is 1 / L.
    """

    lipschitz: float | None = None

    name = "pdca"
    drawback = "it is pdcae without extrapolation, and slower"
    guarantee = (
        "The objective never rises and every accumulation point is critical, if the objective is "
        "level-bounded and f has an L-Lipschitz gradient (Wen, Chen and Pong, Theorem 4.1, with "
        "no extrapolation)."
    )

    def __post_init__(self) -> None:
        require_positive(self, "lipschitz")

    def iterates(self, problem: Decomposition, x: Array, settings: Settings) -> Iterator[Iterate]:
        return PDCAe(self.lipschitz, restart=1)._published(problem, x, settings, self)
