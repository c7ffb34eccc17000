"""What every method provides."""

from __future__ import annotations

import math
import numbers
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from dcmodel.errors import DCError
from dcmodel.functions.arrays import Array
from dcmodel.functions.settings import Iterate, Settings
from dcmodel.structure.decomposition import Decomposition, Obstacle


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

    def require_positive(self, *fields: str) -> None:
        """Refuse anything but a positive number, or None in a field that defaults to it."""
        for field in fields:
            value = getattr(self, field)
            if value is None and getattr(type(self), field) is None:
                continue
            is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
            if not (is_number and 0 < value < math.inf):
                raise DCError(
                    f"{type(self).__name__}: {field} must be a positive number, not {value!r}."
                )

    def require_positive_or_paper(self, field: str) -> None:
        value = getattr(self, field)
        if not isinstance(value, str):
            self.require_positive(field)
        elif value != "paper":
            raise DCError(
                f"{type(self).__name__}: {field} must be a positive number or 'paper', "
                f"not {value!r}."
            )

    def expect_below(
        self, field: str, value: float, bound: float, formula: str = "", closed: bool = False
    ) -> None:
        """Warn if a parameter is outside the range that the method's theorem needs."""
        if value > bound * (1 + 1e-6 if closed else 1 - 1e-12):
            limit = f"{formula} = {bound:.6g}" if formula else f"{bound:.6g}"
            sign = "<=" if closed else "<"
            self.warn(f"{field} = {value:.6g} is outside the range 0 < {field} {sign} {limit}")

    def expect_short_step(self, mu: float, lipschitz: float) -> None:
        # Sun and Sun's own experiments take mu = 1 / L, so that passes.
        if mu * lipschitz > 1 + 1e-6:
            self.expect_below("mu", mu, 1 / lipschitz, "1 / L")

    def warn(self, fault: str) -> None:
        warnings.warn(f"{self.name}: {fault} that its convergence theorem needs.", stacklevel=3)
