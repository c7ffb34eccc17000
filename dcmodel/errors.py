"""The error users see, and the signals that end a run early."""

from __future__ import annotations

import difflib
import numbers
from collections.abc import Iterable
from enum import Enum
from typing import Any


class DCError(Exception):
    """dcmodel refuses a model or an option. Variable values are left as they were."""


class Failure(Enum):
    """Why a method could not take a step, as a message says it."""

    NOT_FINITE = "the objective or its gradient is not finite"
    NO_DESCENT = "no step size gives descent"
    OVERFLOW = "an iterate overflowed"
    SUBPROBLEM_OVERFLOW = "the numbers in a subproblem overflowed"
    INACCURATE_SUBPROBLEM = "no solver gave an accurate answer to a convex subproblem"
    NO_INTERIOR = "no point was found that meets the convex constraints inside every domain"
    BADLY_SCALED = "a convex subproblem is too badly scaled to solve"
    INFEASIBLE_SUBPROBLEM = "a subproblem had no feasible point"
    LEFT_DOMAIN = "the step left an atom's domain; choose a smaller `step`"
    UNSETTLED_PROX = "the prox of a nonconvex term did not settle; choose a shorter step"
    EQUALITY_OUT_OF_BOUNDS = "an equality cannot be met within the bounds on its variables"
    EQUALITIES_MISSED = "the equalities could not be met together with the other constraints"
    INDEFINITE = "the step is too long for the negative curvature of a quadratic term"
    NO_START = "no point inside the atoms' domains was found near this start"
    OUT_OF_RANGE = "its numbers left the range of floating point"
    FACTORISATION = "a matrix could not be factorised"
    NO_CONIC_FORM = "an atom has no conic form"
    NO_JOINT_PROX = "the terms and sets have no joint prox"
    RAN_AWAY = "the point ran away from the constraints"


class StepFailed(Exception):
    """A method cannot take its next step. The point it has reached still stands."""

    def __init__(self, failure: Failure) -> None:
        super().__init__(failure)
        self.failure = failure

    def __str__(self) -> str:
        return self.failure.value


class ProvedInfeasible(Exception):
    """The convex constraints have no common point."""


class ProvedUnbounded(Exception):
    """The objective of a convex model falls without limit along a feasible ray."""


class OutOfTime(Exception):
    """The time limit passed inside a step."""


def is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def unknown_name(kind: str, name: object, known: Iterable[str]) -> DCError:
    """The error for a misspelt name, with the nearest right one."""
    choices = sorted(known)
    by_lowercase = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name).lower(), by_lowercase, n=1, cutoff=0.5)
    hint = f" Did you mean {by_lowercase[nearest[0]]!r}?" if nearest else ""
    return DCError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(choices)}.")


def is_whole(value: Any, least: int) -> bool:
    return is_number(value) and least <= value < float("inf") and value == int(value)
