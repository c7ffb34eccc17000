"""The count, the history and the watchers of a run."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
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


def _unchanged(iterate: Iterate) -> Iterate:
    return iterate


class Monitor:
    def __init__(self, max_iter: int | None, watchers: Sequence[Watcher], tol: float) -> None:
        self.max_iter, self._watchers = max_iter, tuple(watchers)
        self.records: list[Record] = []
        self._began = time.perf_counter()
        self._start: Array | None = None
        # Takes an iterate of the model being solved, which may be a transformed one, to the user's.
        self.restore: Callable[[Iterate], Iterate] = _unchanged
        self.journal, self.passes = Journal(), 0.0
        self.latest: Iterate | None = None
        self.best: Iterate | None = None  # the lowest of those that are feasible within `tol`
        self._least, self._tol = math.inf, tol

    @property
    def exhausted(self) -> bool:
        return self.max_iter is not None and len(self.records) >= self.max_iter

    def going_on_from(self, records: Sequence[Record], seconds: float) -> Monitor:
        self.records, self._began = list(records), time.perf_counter() - seconds
        return self

    def begin(self, x: Array) -> None:
        """Note that a run begins at x."""
        self._start = self.restore(Iterate(x, math.inf)).x

    def record(
        self, iterate: Iterate, objective: float, infeasibility: float, bound: float = -math.inf
    ) -> bool:
        """Note an iterate, and say whether a watcher asks to stop."""
        self.latest = iterate = self.restore(iterate)
        self.journal.count_iteration()
        self.passes += iterate.passes
        if infeasibility <= self._tol and objective <= self._least:
            self.best, self._least = iterate, objective
        seconds = time.perf_counter() - self._began
        figures = objective, iterate.residual, infeasibility, seconds
        record = Record(len(self.records) + 1, *figures, bound=bound)
        if iterate.x.size <= DRAWABLE:
            record, self._start = record._replace(point=iterate.x.copy(), start=self._start), None
        self.records.append(record)
        answers = [watcher(record, iterate) for watcher in self._watchers]
        return any(answers)
