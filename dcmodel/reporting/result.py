"""The result of a solve, and the state that a callback sees."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dcmodel.certificate.certificate import Certificate
from dcmodel.linalg.arrays import Array
from dcmodel.reporting.tables import Displayed, Table
from dcmodel.search.search import Start
from dcmodel.settings import Iterate
from dcmodel.solving.journal import Stage
from dcmodel.solving.monitor import Record
from dcmodel.solving.status import USER_LIMIT
from dcmodel.translation.layout import Layout


@dataclass(frozen=True, eq=False)
class History:
    """One entry per iteration.

    Attributes:
        objective: the objective's value.
        stationarity: the method's own relative residual, which is cheaper than a certificate.
        infeasibility: the worst relative violation of a constraint.
        seconds: the time since the run began.
        points: a row for each iterate, if the model has one or two unknowns; otherwise None.
        start: the point before the first of those, or None.
        bound: during a proof, the bound on the optimum, and otherwise NaN; None with no proof.
    """

    objective: Array
    stationarity: Array
    infeasibility: Array
    seconds: Array
    points: Array | None = None
    start: Array | None = None
    bound: Array | None = None

    def __len__(self) -> int:
        return self.objective.size


def history_of(records: Sequence[Record], sign: float) -> History:
    figures = [(sign * r.objective, r.stationarity, r.infeasibility, r.seconds) for r in records]
    history = History(*np.array(figures, dtype=float).reshape(-1, 4).T)
    if np.isfinite(bounds := np.array([r.bound for r in records])).any():
        history = replace(history, bound=np.where(np.isfinite(bounds), sign * bounds, np.nan))
    if not records or records[0].point is None:
        return history
    return replace(history, points=np.array([r.point for r in records]), start=records[0].start)


def _described(stage: Stage) -> str:
    count = f", {stage.iterations} iteration{'s' * (stage.iterations > 1)}" * bool(stage.iterations)
    return stage.name + count + f", on {stage.solver}" * bool(stage.solver)


@dataclass(frozen=True, repr=False, eq=False)
class Result(Displayed):
    """How a solve went.

    Attributes:
        status: one of CVXPY's status strings.
        value: the objective's value.
        algorithm: the method's name.
        iterations: how many iterates it produced.
        message: why it ended, and what to try next.
        certificate: what the returned point is worth.
        history: the objective and residuals at each iteration.
        timings: seconds spent on "analysis", on the "solve", and in "total".
        details: the method's own last figures, such as `delta` and `epsilon` for scgm.
        starts: how each start ended. The iterations, certificate and history are the best one's.
        stages: what really ran from that start, in order.
        bound: a proved bound on the optimum (lower for `Minimize`), or None.
        gap: `abs(value - bound) / max(1, abs(value))`, or None if there is no bound.
    """

    status: str
    value: float
    algorithm: str
    iterations: int
    message: str
    certificate: Certificate
    history: History
    timings: Mapping[str, float]
    details: Mapping[str, float] = field(default_factory=dict)
    starts: Sequence[Start] = ()
    stages: Sequence[Stage] = ()
    bound: float | None = None
    gap: float | None = None

    def _tables(self) -> Sequence[Table]:
        certificate = self.certificate
        errors = (
            f"stationarity {certificate.stationarity:.1e}, "
            f"infeasibility {certificate.infeasibility:.1e}"
        )
        rows = [
            ("status", self.status),
            ("value", f"{self.value:.8g}"),
            ("certificate", f"{certificate.kind or 'none'} ({errors})"),
            ("algorithm", f"{self.algorithm}, {self.iterations} iterations"),
            *((("" if i else "stages"), _described(stage)) for i, stage in enumerate(self.stages)),
            ("time", f"{self.timings['total']:.3g} s"),
            ("message", self.message),
        ]
        if len(self.starts) > 1:
            reached = sum(start.reached_best for start in self.starts)
            rows.insert(3, ("starts", f"{reached} of {len(self.starts)} reached this value"))
        if self.bound is not None:
            rows.insert(2, ("bound", f"{self.bound:.8g} (gap {self.gap:.1e})"))
        return [Table(rows)]


def unanalysed(algorithm: str, seconds: float) -> Result:
    """The result of a solve whose time ran out before its model was ready."""
    message = "The time limit was reached during the analysis, and no variable has changed."
    timings = {"analysis": seconds, "solve": 0.0, "total": seconds}
    return Result(
        USER_LIMIT, np.nan, algorithm, 0, message, Certificate(), history_of((), 1), timings
    )


class State:
    """One iterate, as a callback sees it.

    Attributes:
        start: the index of the start that it belongs to, from 0.
        iteration: its number within that start, from 1.
        objective: the objective's value there.
        stationarity: the method's own relative residual.
        infeasibility: the worst relative violation of a constraint.
        bound: during a proof, the bound on the optimum so far; otherwise None.
        x: all the variables as one flat vector.
        auxiliary: the method's other sequences and parameters, under the paper's names.
    """

    def __init__(
        self, record: Record, iterate: Iterate, layout: Layout, sign: float, start: int
    ) -> None:
        self._layout = layout
        self.start: int = start
        self.iteration: int = record.iteration
        self.objective: float = sign * record.objective
        self.stationarity: float = record.stationarity
        self.infeasibility: float = record.infeasibility
        self.bound: float | None = sign * record.bound if np.isfinite(record.bound) else None
        self.x: Array = iterate.x.copy()
        self.auxiliary: dict[str, Any] = {
            name: value.copy() if isinstance(value, np.ndarray) else value
            for name, value in iterate.auxiliary.items()
        }

    @property
    def values(self) -> dict[Any, Array]:
        """Each variable's value at this iterate."""
        return self._layout.values(self.x)
