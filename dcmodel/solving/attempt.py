"""The state of one start as it passes through the stages, and what a stage is."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import NamedTuple

from dcmodel.algorithms import Algorithm
from dcmodel.certificate.certificate import Kind
from dcmodel.decomposition.parts import Decomposition
from dcmodel.escapes.landscape import Landscape
from dcmodel.linalg.arrays import Array
from dcmodel.settings import Iterate, Settings
from dcmodel.solving.loop import PROOFS, STOPS, UNFINISHED, Ending, Run
from dcmodel.solving.monitor import Monitor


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


class Step(NamedTuple):
    """A row of a table of stages."""

    applies: Callable[[Attempt], object]
    perform: Callable[[Attempt], None]


class WayBack(NamedTuple):
    """The attempt as it was before a transformation, and the map of a run back to that."""

    landscape: Landscape
    method: Algorithm
    settings: Settings
    start: Array
    restore: Callable[[Iterate], Iterate]
    back: Callable[[Run], Run]


@dataclass
class Attempt:
    """`generic` says that the start has no symmetry that could lead to a saddle.

    A point whose value is not below `bar` is of no use, so less is done to improve it.
    """

    landscape: Landscape
    method: Algorithm
    settings: Settings
    monitor: Monitor
    start: Array
    generic: bool
    bar: float = math.inf
    stage: str | None = None  # the name that its runs are recorded under, if not their engine's
    notes: list[Note] = field(default_factory=list)
    # While the model is a transformed one: what to go back to, and how, the last of them first.
    ways_back: tuple[WayBack, ...] = ()
    was_transformed: bool = False
    inherited: bool = False  # the start is the answer of an earlier solve
    # CVXPY's own answer to the user's problem, if it has one.
    second_opinion: Callable[[Settings], Array | None] | None = None
    reached: Run | None = None

    @property
    def problem(self) -> Decomposition:
        return self.landscape.problem

    @property
    def run(self) -> Run:
        """The run that stands so far. Every stage but the first has one."""
        assert self.reached is not None
        return self.reached

    @property
    def certified(self) -> bool:
        return self.run.ending is Ending.CERTIFIED

    @property
    def proved(self) -> bool:
        return self.certified and self.run.certificate.kind == "global"

    @property
    def unfinished(self) -> bool:
        """Whether the run gave up, with iterations to spare and without going far downhill."""
        gave_up = self.run.ending in UNFINISHED and not self.run.drifted
        return gave_up and not self.monitor.exhausted

    @property
    def unsettled(self) -> bool:
        """Whether the run gave up, or left a convex model with no proof of any kind."""
        if not self.problem.is_convex or self.monitor.exhausted:
            return self.unfinished
        return not self.proved and self.run.ending not in (*PROOFS, *STOPS)

    def prefers(self, other: Run) -> bool:
        """Whether another run of a convex model should take the place of the one that stands."""
        run, tol = self.run, self.settings.tol
        if other.ending in (*PROOFS, *STOPS) or self.monitor.exhausted:
            return True
        if other.ending is Ending.CERTIFIED and other.certificate.kind == "global":
            return True
        violations = other.certificate.infeasibility, run.certificate.infeasibility
        if max(violations) > tol:
            return violations[0] <= violations[1]
        gain, margin = run.objective - other.objective, tol * abs(run.objective)
        certifies = (other.ending is Ending.CERTIFIED) - self.certified
        return not gain <= -certifies * margin

    @property
    def may_improvise(self) -> bool:
        """Whether the user left both the acceleration and the method's parameters to us."""
        return self.settings.accelerate and self.method.automatic

    def note(self, event: Event, *names: str) -> None:
        if (note := Note(event, names)) not in self.notes:
            self.notes.append(note)

    def claim(self, kind: Kind | None) -> None:
        self.reached = replace(self.run, certificate=replace(self.run.certificate, kind=kind))

    def untransform(self) -> None:
        """Return to the user's own model."""
        for way in reversed(self.ways_back):
            self.landscape, self.method, self.settings, self.start, self.monitor.restore, _ = way
            self.reached = self.reached and way.back(self.reached)
        self.ways_back = ()

    def through(self, steps: Iterable[Step]) -> Attempt:
        for step in steps:
            if step.applies(self):
                step.perform(self)
        return self
