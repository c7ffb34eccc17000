"""The error users see, and the signals that end a run early."""

from __future__ import annotations

import difflib
import numbers
from collections.abc import Iterable


class DCError(Exception):
    """dcmodel refuses a model or an option. Variable values are left as they were."""


class StepFailed(Exception):
    """A method cannot take its next step. The point it has reached still stands."""


class ProvedInfeasible(Exception):
    """The convex constraints have no common point."""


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
