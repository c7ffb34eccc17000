"""What can happen during a solve that its message should tell of."""

from __future__ import annotations

from enum import Enum
from typing import NamedTuple


class Event(Enum):
    """Something that happened on the way, as a message says it."""

    TOOK_OVER = "{} took over from {}."
    SOLVER_REPLACED = "{} failed on a subproblem, which {} solved instead."
    SECOND_OPINION = "The point came from CVXPY's own solve of the problem."
    BEGAN_AFRESH = "The last solve's answer led nowhere, so this one began afresh."
    BEST_SEEN = "The point is the best feasible one that it saw."
    UNPROVED = "The model is convex, but no bound on the error in the value was found."
    RESTARTED = "Another default start led lower than the first."
    ESCAPED = "It escaped from a poorer critical point."
    ESCAPE_TIMED_OUT = "Time ran out during the search for a lower point."
    SEARCH_TIMED_OUT = "Time ran out after {} of {} starts."
    SEARCH_ENDED = "The search ended after {} of {} starts."
    NEEDS_A_BOUND = "No finite bound on the optimum was found. Give {} bounds of its own."
    POLE_IN_REACH = (
        "No proof was tried: the model may gain as the argument of a logarithm, or a divisor, "
        "nears zero, or that of tan or atanh nears a pole. SCIP cannot follow it there. Bound it "
        "at least 1e-8 away."
    )
    OUT_OF_RANGE = (
        "No proof was tried: {}, which is beyond the numbers that SCIP can be trusted with. "
        "Tighter bounds on the variables, or other units, may help."
    )
    NUMBERS_APART = (
        "Nothing was proved: the model's coefficients are too far apart for the integer solver. "
        "Bounds on the variables may help."
    )
    NO_CHOICE_YET = "The point reached does not meet all the constraints."
    BOUND_BEATEN = "A feasible point beat SCIP's bound, so that was at fault and was dropped."
    SCIP_FAILED = "SCIP gave up on numerical trouble. Tighter bounds or other units may help."
    GAP_LEFT = "The gap could not be closed, within the tolerances of SCIP and of the certificate."
    STARTS_FAILED = "{} of the starts failed, the first with {}"


class Note(NamedTuple):
    event: Event
    names: tuple[str, ...] = ()

    def __str__(self) -> str:
        return self.event.value.format(*self.names)
