"""The difference of Moreau envelopes of the two sides of a model."""

from __future__ import annotations

from typing import NamedTuple

from dcmodel.algorithms.oracles import concave_side, convex_side
from dcmodel.decomposition.parts import Decomposition
from dcmodel.linalg.arrays import Array, Step
from dcmodel.model.model import Multipliers
from dcmodel.settings import Settings


class EnvelopeAt(NamedTuple):
    value: float
    gradient: Array
    convex_point: Array
    concave_point: Array
    multipliers: Multipliers | None


class Envelope:
    """F_mu = M(f + h) - M(g), where M is the Moreau envelope with step mu."""

    def __init__(self, problem: Decomposition, settings: Settings, inside: Array) -> None:
        self.convex = convex_side(problem, settings, inside)
        self.concave = concave_side(problem, settings, inside)
        self._constant = problem.model.constant

    def uniform(self, mu: Step) -> Step:
        return self.convex.uniform(self.concave.uniform(self.convex.uniform(mu)))

    def at(self, z: Array, mu: Step) -> EnvelopeAt:
        upper, lower = self.convex.prox(z, mu), self.concave.prox(z, mu)
        gradient = (lower - upper) / mu
        # The two squared distances nearly cancel, so their difference is taken directly.
        distances = gradient @ ((z - upper) + (z - lower)) / 2
        value = self.convex.value(upper) - self.concave.value(lower) + distances + self._constant
        return EnvelopeAt(value, gradient, upper, lower, self.convex.multipliers)
