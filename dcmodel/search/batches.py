"""Running one round of starts, here or in batches on an executor."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Executor, Future, wait
from dataclasses import dataclass, replace

import numpy as np

from dcmodel.algorithms import Algorithm
from dcmodel.errors import OutOfTime
from dcmodel.linalg.arrays import Array
from dcmodel.search.one_start import solve_one
from dcmodel.search.proposals import Proposals
from dcmodel.settings import Settings
from dcmodel.solving.loop import Ending
from dcmodel.solving.monitor import Monitor, Record, Watcher
from dcmodel.solving.solve import Outcome
from dcmodel.solving.task import Task

# Seconds that workers get, after the time limit, to send back what they have.
_GRACE = 0.5
_POLL = 0.2


class WatcherFailed(Exception):
    """Carries a callback's exception past the guard that turns errors into failed starts."""

    def __init__(self, error: Exception) -> None:
        self.error = error


@dataclass(frozen=True)
class Report:
    """What one start led to: an outcome, or else an error."""

    index: int
    outcome: Outcome | None = None
    records: Sequence[Record] = ()
    error: str = ""

    @staticmethod
    def failed(index: int, error: BaseException) -> Report:
        return Report(index, error=f"{type(error).__name__}: {error}")


class Round:
    """All that a worker needs. Starts only read it, so none depends on another in its round.

    `best` is the best point of the earlier rounds, and `bar` the value that would improve on it.
    """

    def __init__(
        self,
        proposals: Proposals,
        method: Algorithm,
        settings: Settings,
        max_iter: int | None,
        best: Array,
        bar: float,
    ) -> None:
        self._proposals, self._method = proposals, method
        self.settings = replace(settings, memory={})
        self._max_iter, self._best, self._bar = max_iter, best, bar

    def run(
        self, indices: range, watchers: Callable[[int], Sequence[Watcher]] = lambda index: ()
    ) -> Generator[Report, None, None]:
        """Each start's report. Those that time does not allow have none."""
        for index in indices:
            try:
                report = self._start(index, watchers(index))
            except OutOfTime:
                return
            except WatcherFailed:
                raise
            except Exception as error:
                report = Report.failed(index, error)
            yield report
            if report.outcome and report.outcome.run.ending is Ending.INTERRUPTED:
                return

    def _start(self, index: int, watchers: Sequence[Watcher]) -> Report:
        # A factorisation left by one start would change the rounding of the next.
        landscape, settings = self._proposals.landscape, replace(self.settings, memory={})
        settings.deadline.check()
        with np.errstate(all="ignore"):
            x = self._proposals.start(index, self._best, settings)
            drawn = not self._proposals.own
            monitor = Monitor(self._max_iter, watchers, settings.tol)
            bar = self._bar if drawn else math.inf
            task = Task(landscape, self._method, settings, monitor, x, drawn, bar)
            outcome = solve_one(task, is_first=False)
        return Report(index, outcome, monitor.records)


def run_batch(work: Round, indices: range, attempt: int) -> list[Report]:
    """What a worker runs. `attempt` keeps Dask from answering a retry with the first failure."""
    return list(work.run(indices))


def distributed(work: Round, indices: range, executor: Executor) -> Generator[Report, None, None]:
    """The same reports as `work.run(indices)`, in the same order, computed by the executor."""
    size = math.ceil(math.sqrt(len(indices)))
    batches = [indices[first : first + size] for first in range(0, len(indices), size)]
    futures = [_submit(executor, work, batch, 0) for batch in batches]
    try:
        for place, batch in enumerate(batches):
            if _ended(futures[place], work) and _loss(futures[place]):
                futures[place] = _submit(executor, work, batch, 1)
            if _ended(futures[place], work):
                yield from _reports(futures[place], batch)
    finally:
        for future in futures:
            future.cancel()


def _submit(executor: Executor, work: Round, batch: range, attempt: int) -> Future[list[Report]]:
    try:
        return executor.submit(run_batch, work, batch, attempt)
    except Exception as error:  # a pool that is broken or shut down
        refused: Future[list[Report]] = Future()
        refused.set_exception(error)
        return refused


def _ended(future: Future[list[Report]], work: Round) -> bool:
    """Wait for a batch, but not long past the time limit. Short waits let Ctrl-C through."""
    while not future.done() and (left := work.settings.deadline.remaining + _GRACE) > 0:
        wait([future], min(left, _POLL))
    return future.done()


def _loss(future: Future[list[Report]]) -> BaseException | None:
    error = RuntimeError("the batch was cancelled") if future.cancelled() else future.exception()
    if isinstance(error, KeyboardInterrupt):
        raise error
    return error


def _reports(future: Future[list[Report]], batch: range) -> Iterator[Report]:
    error = _loss(future)
    return (Report.failed(index, error) for index in batch) if error else iter(future.result())
