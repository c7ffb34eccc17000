"""The record of what ran during one start."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from dcmodel.solving.events import Event, Note
from dcmodel.subproblems.solvers import OWN_SOLVER


@dataclass(frozen=True)
class Stage:
    """One thing that ran during a solve. Its repeats are added together.

    Attributes:
        name: an engine, a published method, or a step such as "certificate" or "escape".
        iterations: how many of the result's iterations it produced.
        seconds: the time that it took.
        solver: CVXPY's name for the solver that answered most of its subproblems, or None.
    """

    name: str
    iterations: int
    seconds: float
    solver: str | None = None


@dataclass
class _Entry:
    iterations: int = 0
    seconds: float = 0.0
    answers: Counter[str] = field(default_factory=Counter)

    def as_stage(self, name: str) -> Stage:
        solver = self.answers.most_common(1)[0][0] if self.answers else None
        if solver == OWN_SOLVER:  # which CVXPY has no name for
            return Stage(f"{name} on {solver}", self.iterations, self.seconds)
        return Stage(name, self.iterations, self.seconds, solver)


class Journal:
    """Charges time, iterations and subproblems to the innermost stage that is running."""

    def __init__(self) -> None:
        self.answers: Counter[str] = Counter()  # by solver, since the last change of stage
        self.notes: list[Note] = []
        self._entries: dict[str, _Entry] = {}
        self._current, self._since = _Entry(), time.perf_counter()

    @contextmanager
    def running(self, name: str) -> Iterator[None]:
        outer = self._current
        self._switch_to(self._entries.setdefault(name, _Entry()))
        try:
            yield
        finally:
            self._switch_to(outer)

    def note(self, event: Event, *names: str) -> None:
        if (note := Note(event, names)) not in self.notes:
            self.notes.append(note)

    def count_iteration(self) -> None:
        self._current.iterations += 1

    def _switch_to(self, entry: _Entry) -> None:
        now = time.perf_counter()
        self._current.seconds += now - self._since
        if self.answers:
            self._current.answers.update(self.answers)
            self.answers.clear()
        self._current, self._since = entry, now

    def solvers_besides(self, named: str | None) -> list[str]:
        """Those that answered in place of a solver that the user named."""
        used = {solver for entry in self._entries.values() for solver in entry.answers}
        return sorted(used - {named}) if named else []

    def stages(self, published: bool) -> tuple[Stage, ...]:
        """In the order in which they began. A published method's checks count as its own time."""
        stages = tuple(entry.as_stage(name) for name, entry in self._entries.items())
        if published and stages:
            seconds = sum(stage.seconds for stage in stages)
            return (replace(stages[0], name=next(iter(self._entries)), seconds=seconds),)
        return stages
