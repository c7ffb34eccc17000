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
from dcmodel.settings import Settings
from dcmodel.solving.loop import UNFINISHED, Ending, Run
from dcmodel.solving.monitor import Monitor


class Event(Enum):
    """Something that happened on the way, as a message says it."""

    TOOK_OVER = "{} took over from {}."
    RESTARTED = "Another default start led lower than the first."
    ESCAPED = "It escaped from a poorer critical point."
    ESCAPE_TIMED_OUT = "Time ran out during the search for a lower point."
    SEARCH_TIMED_OUT = "Time ran out after {} of {} starts."
    SEARCH_ENDED = "The search ended after {} of {} starts."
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
    # While the model is a transformed one, this takes a run of it back to the user's.
    way_back: Callable[[Run], Run] | None = None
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
    def unfinished(self) -> bool:
        """Whether the run gave up, without having gone far downhill."""
        return self.run.ending in UNFINISHED and not self.run.drifted

    @property
    def may_improvise(self) -> bool:
        """Whether the user left both the acceleration and the method's parameters to us."""
        return self.settings.accelerate and self.method.automatic

    def note(self, event: Event, *names: str) -> None:
        if (note := Note(event, names)) not in self.notes:
            self.notes.append(note)

    def claim(self, kind: Kind) -> None:
        self.reached = replace(self.run, certificate=replace(self.run.certificate, kind=kind))

    def through(self, steps: Iterable[Step]) -> Attempt:
        for step in steps:
            if step.applies(self):
                step.perform(self)
        return self
