"""The count, the history and the watchers of a run."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from typing import NamedTuple

from dcmodel.linalg.arrays import Array
from dcmodel.settings import Iterate
from dcmodel.solving.journal import Journal

# A model with no more unknowns than this can be drawn, so its points are kept.
DRAWABLE = 2


class Record(NamedTuple):
    iteration: int
    objective: float  # as minimised
    stationarity: float  # the method's own measure
    infeasibility: float
    seconds: float
    point: Array | None = None
    start: Array | None = None  # on the first record of a run
    bound: float = -math.inf  # on the optimum, during a proof


# A watcher sees each iterate, and stops the run by returning True.
Watcher = Callable[[Record, Iterate], object]


@dataclass
class _Tally:
    """What every view of one monitor shares."""

    passes: float = 0.0
    latest: Iterate | None = None
    best: Iterate | None = None  # the lowest of those that are feasible within `tol`
    least: float = math.inf
    start: Array | None = None


class Monitor:
    def __init__(self, max_iter: int | None, watchers: Sequence[Watcher], tol: float) -> None:
        self.max_iter, self._watchers = max_iter, tuple(watchers)
        self.records: list[Record] = []
        self._began = time.perf_counter()
        self.journal, self._tally, self._tol = Journal(), _Tally(), tol
        self._unscaled: Callable[[Iterate], Iterate] = lambda iterate: iterate

    def seeing(self, unscaled: Callable[[Iterate], Iterate]) -> Monitor:
        """A view for runs on a scaled model, given the map of an iterate to the user's."""
        view = copy(self)
        view._unscaled = unscaled
        return view

    @property
    def passes(self) -> float:
        return self._tally.passes

    @property
    def latest(self) -> Iterate | None:
        return self._tally.latest

    @property
    def best(self) -> Iterate | None:
        return self._tally.best

    @property
    def exhausted(self) -> bool:
        return self.max_iter is not None and len(self.records) >= self.max_iter

    def going_on_from(self, records: Sequence[Record], seconds: float) -> Monitor:
        self.records, self._began = list(records), time.perf_counter() - seconds
        return self

    def begin(self, x: Array) -> None:
        """Note that a run begins at x."""
        self._tally.start = self._unscaled(Iterate(x, math.inf)).x

    def record(
        self, iterate: Iterate, objective: float, infeasibility: float, bound: float = -math.inf
    ) -> bool:
        """Note an iterate, and say whether a watcher asks to stop."""
        tally = self._tally
        tally.latest = iterate = self._unscaled(iterate)
        self.journal.count_iteration()
        tally.passes += iterate.passes
        if infeasibility <= self._tol and objective <= tally.least:
            tally.best, tally.least = iterate, objective
        seconds = time.perf_counter() - self._began
        figures = objective, iterate.residual, infeasibility, seconds
        record = Record(len(self.records) + 1, *figures, bound=bound)
        if iterate.x.size <= DRAWABLE:
            record, tally.start = record._replace(point=iterate.x.copy(), start=tally.start), None
        self.records.append(record)
        answers = [watcher(record, iterate) for watcher in self._watchers]
        return any(answers)
