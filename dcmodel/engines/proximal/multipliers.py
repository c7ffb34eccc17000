"""The method of multipliers, for equalities too large and tangled to project on at every step."""

from __future__ import annotations

import itertools
from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np

from dcmodel.decomposition.equalities import Equalities
from dcmodel.engines.proximal.descent import descend
from dcmodel.engines.proximal.forward_backward import ForwardBackward, Smooth
from dcmodel.linalg.arrays import Array, scale_rows
from dcmodel.linalg.slabs import squares_times

_INNER_STEPS, _ROUNDS = 1000, 50
_FIRST_STRENGTH = 0.1  # rho, as a share of the one that matches the first step
_INNER_ACCURACY = 0.01  # the step that ends a round, as a share of the misfit
_WANTED_FALL, _GROWTH = 4, 2  # rho grows unless a round divides the misfit by the first

# A point, its objective, the relative length of the step to it, and the multipliers there.
Estimate = tuple[Array, float, float, Array]


@dataclass(frozen=True)
class _Augmented:
    """f(x) + y @ (A x - b) + sum(rho * (A x - b) ** 2) / 2."""

    f: Smooth
    rows: Equalities
    y: Array
    rho: Array

    @property
    def work(self) -> int:
        return self.f.work + self.rows.unit_A.size

    @property
    def is_quadratic(self) -> bool:
        return self.f.is_quadratic

    def added(self, x: Array) -> tuple[float, Array]:
        """The terms added to f, and the multipliers that their gradient amounts to."""
        misfit = self.rows.misfit(x)
        return float((self.y + self.rho * misfit / 2) @ misfit), self.y + self.rho * misfit

    def __call__(self, x: Array) -> float:
        return self.f(x) + self.added(x)[0]

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        (value, gradient), (added, y) = self.f.value_and_gradient(x), self.added(x)
        return value + added, gradient + self.rows.unit_A.T @ y

    def hessian_product(self, x: Array, directions: Array) -> Array:
        A = self.rows.unit_A
        return self.f.hessian_product(x, directions) + A.T @ scale_rows(A @ directions, self.rho)


def method_of_multipliers(stepper: ForwardBackward, x: Array) -> Generator[Estimate, None, Array]:
    """Descend on the augmented Lagrangian, raising rho while feasibility lags.

    After a fixed number of rounds, it returns the point reached.
    """
    rows, y = stepper.equalities, stepper.multipliers
    assert rows is not None
    reach = squares_times(rows.unit_A, stepper.metric * np.ones(x.size))
    first_rho = 1 / (stepper.first_step(x, stepper.gradient(x)) * reach)
    growth, violation, step = _FIRST_STRENGTH, np.inf, None
    for _ in range(_ROUNDS):
        f = _Augmented(stepper.f, rows, y, growth * first_rho)
        steps = descend(replace(stepper, f=f, equalities=None), x, step, newton_steps=False)
        for prox_iterate, residual in itertools.islice(steps, _INNER_STEPS):
            added, y = f.added(prox_iterate.x)
            yield prox_iterate.x, prox_iterate.objective - added, residual, y
            misfit = stepper.norm(rows.unit_A.T @ rows.misfit(prox_iterate.x))
            if residual * stepper.size_of(prox_iterate.x) <= _INNER_ACCURACY * misfit:
                growth *= _GROWTH if misfit > violation / _WANTED_FALL else 1
                break
        x, step, violation, stepper.multipliers = prox_iterate.x, prox_iterate.step, misfit, y
    return x
