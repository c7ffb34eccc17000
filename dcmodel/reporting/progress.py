"""What `verbose=True` prints while a solve runs."""

from __future__ import annotations

import math
import sys

from dcmodel.settings import Iterate
from dcmodel.solving.monitor import Record

_HEADER = (
    f"{'iteration':>9}  {'objective':>15}  {'stationarity':>12}  {'infeasibility':>13}  seconds"
)
_PROOF_HEADER = f"{'value':>15}  {'bound':>15}  {'gap':>8}  seconds"
_BAR_WIDTH = 30
# A line is printed once the iterations have grown by this factor, or after this many seconds.
_LINE_SPACING, _LONGEST_SILENCE = 1.3, 1
_REDRAWS, _PRINTED_BARS = 100, 10  # over a whole search, in place or on new lines


class IterationLog:
    """Prints the first iterations, then ever fewer, and at least one a second."""

    def __init__(self, sign: float) -> None:
        self._sign, self._next, self._shown_at = sign, 1, 0.0
        self._gap = math.nan  # the last one printed

    def __call__(self, record: Record, iterate: Iterate) -> None:
        if math.isfinite(record.bound):
            return self._show_proof(record)
        if record.iteration == 1:
            print(f"\n{_HEADER}")
        if record.iteration >= self._next or record.seconds > self._shown_at + _LONGEST_SILENCE:
            print(
                f"{record.iteration:9d}  {self._sign * record.objective:15.8g}  "
                f"{record.stationarity:12.1e}  {record.infeasibility:13.1e}  {record.seconds:7.2f}",
                flush=True,
            )
            self._next, self._shown_at = int(_LINE_SPACING * record.iteration) + 1, record.seconds

    def _show_proof(self, record: Record) -> None:
        gap = (record.objective - record.bound) / max(1.0, abs(record.objective))
        if math.isnan(self._gap):
            print(f"\n{_PROOF_HEADER}")
        if (
            not gap >= self._gap / _LINE_SPACING
            or record.seconds > self._shown_at + _LONGEST_SILENCE
        ):
            value, bound = self._sign * record.objective, self._sign * record.bound
            print(f"{value:15.8g}  {bound:15.8g}  {gap:8.1e}  {record.seconds:7.2f}", flush=True)
            self._gap, self._shown_at = gap, record.seconds


class ProgressBar:
    """The starts done so far. A terminal's line is redrawn, and a log gets ten lines at most."""

    def __init__(self, total: int, sign: float, verbose: bool) -> None:
        self._total, self._sign, self._verbose = total, sign, verbose
        self._redraws = verbose and (sys.stdout.isatty() or "ipykernel" in sys.modules)
        self._drawn = -1

    def show(self, done: int, best: float) -> None:
        mark = (_REDRAWS if self._redraws else _PRINTED_BARS) * done // self._total
        if not self._verbose or mark == self._drawn:
            return
        bar = ("#" * (_BAR_WIDTH * done // self._total)).ljust(_BAR_WIDTH, ".")
        line = f"starts [{bar}] {done}/{self._total}  best {self._sign * best:<15.8g}"
        lead = "\n" if self._drawn < 0 else "\r" * self._redraws
        print(lead + line, end="" if self._redraws else "\n", flush=True)
        self._drawn = mark

    def close(self) -> None:
        if self._redraws and self._drawn >= 0:
            print()
