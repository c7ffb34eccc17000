"""Gong, Zhang, Lu, Huang and Ye's GIST, with the constants of Wen, Chen and Pong."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from dcmodel.algorithms.base import Algorithm
from dcmodel.algorithms.checks import require_positive
from dcmodel.algorithms.oracles import kinked_side
from dcmodel.algorithms.steps import relative, smoothness
from dcmodel.decomposition.parts import Decomposition, Obstacle
from dcmodel.errors import DCError, Failure, StepFailed
from dcmodel.linalg.arrays import EPSILON, Array
from dcmodel.linalg.tolerances import SOLVE_ERROR
from dcmodel.model.graph import Function
from dcmodel.model.violation import infeasibility
from dcmodel.prox.nonconvex import find_penalty, on_variables
from dcmodel.settings import Iterate, Settings

_DECREASE, _LOWEST, _HIGHEST = 1e-4, 1e-8, 1e8
_MODERATE = 1e-3, 1e6  # the curvatures that the paper's constants suit
_NOISE = 10 * EPSILON  # the relative rounding error of the objective
_STEEPEST = 100.0  # the curvature along a step, as a multiple of the one assumed
_HOPELESS_LIPSCHITZ = 1e100
Prox = Callable[[Array, float], Array]


@dataclass(frozen=True)
class GIST(Algorithm):
    """Proximal gradient steps with the penalty's exact nonconvex prox and a nonmonotone search.

    The paper's constants c = 1e-4, a first L of 1, and 1e-8 <= L <= 1e8 suit a smooth term whose
    curvature is moderate. Where it is not, those that are left out are multiplied by it.

    Attributes:
        decrease: c, the sufficient decrease.
        growth: tau, the factor by which the search raises L.
        memory: M, how many earlier objective values a step may compare with.
        lipschitz: the first L to try. Later ones are Barzilai-Borwein estimates.
    """

    decrease: float | None = None
    growth: float = 2.0
    memory: int = 4
    lipschitz: float | None = None

    name = "gist"
    drawback = "it has no extrapolation, Newton steps or working set"
    guarantee = (
        "Every accumulation point is critical, if f has a Lipschitz gradient and the objective "
        "is level-bounded (Gong, Zhang, Lu, Huang and Ye, Theorem 1)."
    )

    def __post_init__(self) -> None:
        require_positive(self, "decrease", "growth", "lipschitz")
        if self.growth <= 1:
            raise DCError(f"GIST: growth must be above 1, not {self.growth!r}.")
        if not isinstance(self.memory, int | np.integer) or self.memory < 0:
            raise DCError(f"GIST: memory must be a whole number, 0 or more, not {self.memory!r}.")

    def obstacle(self, problem: Decomposition) -> Obstacle | None:
        if (obstacle := problem.not_plain_dc()) or _penalty_prox(problem):
            return obstacle
        return problem.entry_obstacle(
            "it needs the exact prox of the whole nonsmooth penalty, and none is known",
            problem.concave & problem.model.curvature.rough,
        )

    def iterates(self, problem: Decomposition, x: Array, settings: Settings) -> Iterator[Iterate]:
        model, h = problem.model, kinked_side(problem, settings, x)
        prox, inside = _penalty_prox(problem) or (h.prox, problem.kinked)
        smooth = Function(model.graph, model.weights * ~inside, model.constant)
        penalty = Function(model.graph, model.weights * inside)
        value, gradient = smooth.value_and_gradient(x)
        # A start outside the constraints has no finite objective to compare with.
        outside = model.constraints and infeasibility(model, model.graph.at(x)) > SOLVE_ERROR
        first = math.inf if outside else value + penalty(x)
        recent, unit = deque([first], maxlen=int(self.memory) + 1), smoothness(problem, x)
        unit = 1.0 if _MODERATE[0] <= unit <= _MODERATE[1] else unit
        lipschitz, decrease = self.lipschitz or unit, self.decrease or _DECREASE * unit
        # With no global L, a step to the edge of a domain can descend and find an infinite slope.
        steepest = math.inf if math.isfinite(smooth.lipschitz) else _STEEPEST
        while True:
            while True:
                trial = prox(x - gradient / lipschitz, 1 / lipschitz)
                move, (value, new_gradient) = trial - x, smooth.value_and_gradient(trial)
                objective, ceiling = value + penalty(trial), max(recent)
                slack = _NOISE * abs(objective) - decrease / 2 * (move @ move)
                curvature = (new_gradient - gradient) @ move / (move @ move or 1.0)
                descends = math.isfinite(objective) and objective <= ceiling + slack
                if descends and curvature <= steepest * lipschitz:
                    break
                if (lipschitz := lipschitz * self.growth) > _HOPELESS_LIPSCHITZ:
                    raise StepFailed(Failure.NO_DESCENT)
            if math.isinf(ceiling):
                recent.clear()
            recent.append(objective)
            auxiliary = {"lipschitz": float(lipschitz)}
            yield Iterate(
                trial, relative(problem, move, x), objective, h.multipliers, None, auxiliary
            )
            if move.any():
                lipschitz = min(max(curvature, _LOWEST * unit), _HIGHEST * unit)
            x, gradient = trial, new_gradient


def _penalty_prox(problem: Decomposition) -> tuple[Prox, Array] | None:
    """The exact prox of a nonconvex penalty, and the mask of the entries it covers."""
    h, model = problem.h, problem.model
    if not problem.is_prox_simple or problem.equalities or not problem.concave.any():
        return None
    if h.coupled.any() and h.taken_rows.any():
        return None
    kinked = problem.concave & model.curvature.rough
    for subtracted in (problem.concave, kinked):
        inside = problem.simple | subtracted
        penalty = find_penalty(model.graph, model.weights * inside) if subtracted.any() else None
        if penalty is not None and (prox := on_variables(penalty, h.lower, h.upper)):
            return prox, inside
    return None
