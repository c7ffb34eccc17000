"""The count, the history and the watchers of a run."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

from dcmodel.functions.settings import Iterate


class Record(NamedTuple):
    iteration: int
    objective: float  # as minimised
    stationarity: float  # the method's own measure
    infeasibility: float
    seconds: float


# A watcher sees each iterate, and stops the run by returning True.
Watcher = Callable[[Record, Iterate], object]


class Monitor:
    def __init__(self, max_iter: int | None = None, watchers: Sequence[Watcher] = ()) -> None:
        self.max_iter, self._watchers = max_iter, tuple(watchers)
        self.records: list[Record] = []
        self._began = time.perf_counter()

    @property
    def exhausted(self) -> bool:
        return self.max_iter is not None and len(self.records) >= self.max_iter

    def record(self, iterate: Iterate, objective: float, infeasibility: float) -> bool:
        """Note an iterate, and say whether a watcher asks to stop."""
        seconds = time.perf_counter() - self._began
        record = Record(len(self.records) + 1, objective, iterate.residual, infeasibility, seconds)
        self.records.append(record)
        answers = [watcher(record, iterate) for watcher in self._watchers]
        return any(answers)
