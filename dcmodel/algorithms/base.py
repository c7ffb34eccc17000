"""What every method provides."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from dcmodel.decomposition.parts import Decomposition, Obstacle
from dcmodel.linalg.arrays import Array
from dcmodel.settings import Iterate, Settings


@dataclass(frozen=True)
class Algorithm:
    """A method. Its fields are the paper's parameters; one left as None is chosen automatically."""

    name: ClassVar[str]
    guarantee: ClassVar[str] = ""  # what the method's theorem promises, and under what assumptions
    drawback: ClassVar[str] = "the dispatch table has a closer match"  # completes "applies, but"
    iterations: ClassVar[int] = 20_000  # the default `max_iter`
    # Whether iterates come from closed-form proxes, and so sit exactly on kinks and bounds.
    exact_prox: ClassVar[bool] = True

    def obstacle(self, problem: Decomposition) -> Obstacle | None:
        """What keeps the method from applying, if anything does."""
        return problem.not_plain_dc()

    def iterates(self, problem: Decomposition, x: Array, settings: Settings) -> Iterator[Iterate]:
        """The iterates from x. The caller decides when to stop; returning means no progress."""
        raise NotImplementedError

    @property
    def automatic(self) -> bool:
        """Whether every field has its default."""
        return self == type(self)()
