"""What `verbose=True` prints while a solve runs."""

from __future__ import annotations

from dcmodel.functions.settings import Iterate
from dcmodel.solving.monitor import Record

_HEADER = (
    f"{'iteration':>9}  {'objective':>15}  {'stationarity':>12}  {'infeasibility':>13}  seconds"
)


class IterationLog:
    """Prints the first iterations, then ever fewer, and at least one a second."""

    def __init__(self, sign: float) -> None:
        self._sign, self._next, self._shown_at = sign, 1, 0.0

    def __call__(self, record: Record, iterate: Iterate) -> None:
        if record.iteration == 1:
            print(f"\n{_HEADER}")
        if record.iteration >= self._next or record.seconds > self._shown_at + 1:
            print(
                f"{record.iteration:9d}  {self._sign * record.objective:15.8g}  "
                f"{record.stationarity:12.1e}  {record.infeasibility:13.1e}  {record.seconds:7.2f}",
                flush=True,
            )
            self._next, self._shown_at = int(1.3 * record.iteration) + 1, record.seconds
