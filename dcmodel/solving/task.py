"""What one start is asked to do, and what its runs amount to."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from dcmodel.algorithms import Algorithm
from dcmodel.decomposition.parts import Decomposition
from dcmodel.escapes.landscape import Landscape
from dcmodel.linalg.arrays import Array
from dcmodel.settings import Settings
from dcmodel.solving.loop import PROOFS, STOPS, UNFINISHED, Run
from dcmodel.solving.monitor import Monitor


@dataclass(frozen=True)
class Task:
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
    inherited: bool = False  # the start is the answer of an earlier solve
    # CVXPY's own answer to the user's problem, if it has one.
    second_opinion: Callable[[Settings], Array | None] | None = None

    @property
    def problem(self) -> Decomposition:
        return self.landscape.problem

    @property
    def may_improvise(self) -> bool:
        """Whether the user left both the acceleration and the method's parameters to us."""
        return self.settings.accelerate and self.method.automatic

    def is_unfinished(self, run: Run) -> bool:
        """Whether the run gave up, with iterations to spare and without going far downhill."""
        return run.ending in UNFINISHED and not run.drifted and not self.monitor.exhausted

    def is_unsettled(self, run: Run) -> bool:
        """Whether the run gave up, or left a convex model with no proof of any kind."""
        if not self.problem.is_convex or self.monitor.exhausted:
            return self.is_unfinished(run)
        return not run.proved and run.ending not in (*PROOFS, *STOPS)

    def better(self, run: Run, later: Run) -> Run:
        """Of two runs on a convex model, the one that should stand."""
        tol = self.settings.tol
        if later.ending in (*PROOFS, *STOPS) or self.monitor.exhausted or later.proved:
            return later
        violations = later.certificate.infeasibility, run.certificate.infeasibility
        if max(violations) > tol:
            return later if violations[0] <= violations[1] else run
        gain, margin = run.objective - later.objective, tol * abs(run.objective)
        return run if gain <= (run.certified - later.certified) * margin else later
