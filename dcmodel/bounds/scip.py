"""One run of SCIP, watched."""

from __future__ import annotations

import importlib
import math
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dcmodel.bounds.formulation import Formulation
from dcmodel.errors import DCError
from dcmodel.linalg.arrays import Array
from dcmodel.solving.loop import Ending

_GAP_SHARE = 0.9  # that SCIP is asked for, since its point is a little lower than a feasible one
_BLIND_NODES = 20_000  # after which a search with no finite bound is given up
_REPORTED_SHARE, _LONGEST_SILENCE = 0.9, 0.25  # of the last gap reported, and in seconds
_INFINITE = 1e19
_ENDINGS = {
    "optimal": Ending.CERTIFIED,
    "gaplimit": Ending.CERTIFIED,
    "infeasible": Ending.INFEASIBLE,
    "timelimit": Ending.TIME,
    "userinterrupt": Ending.INTERRUPTED,
}

# It gets the best point (or None), its value and the bound, and stops the run by returning True.
Watch = Callable[[Array | None, float, float], bool]


class Verdict(NamedTuple):
    ending: Ending
    bound: float
    x: Array | None


def load() -> Any:
    try:
        return importlib.import_module("pyscipopt")
    except ImportError:
        raise DCError(
            "A proof for a model that is neither convex nor mixed-integer linear needs SCIP. "
            'Install it with: pip install "dcmodel[global]"'
        ) from None


class Branching:
    def __init__(self, written: Formulation, watch: Watch) -> None:
        self._written, self._scip, self._watch = written, written.writer.model, watch
        self._stop: Ending | None = None
        self._error: BaseException | None = None
        self._gap, self._when = math.inf, -math.inf

    def run(self, gap: float, seconds: float, has_a_point: bool, feasibility: float) -> Verdict:
        scip, events = self._scip, self._written.writer.scip.SCIP_EVENTTYPE
        scip.setParams(
            {
                "limits/gap": _GAP_SHARE * gap,
                "limits/absgap": _GAP_SHARE * gap,
                "limits/time": min(max(seconds, 0.0), _INFINITE),
                "numerics/feastol": feasibility,
                "constraints/nonlinear/tightenlpfeastol": False,  # or the LP solver prints
                "misc/catchctrlc": threading.current_thread() is threading.main_thread(),
            }
        )
        if has_a_point:
            solution = scip.createSol()
            for variable, value in self._written.writer.known:
                scip.setSolVal(solution, variable, float(value))
            scip.addSol(solution)
        wanted = [events.BESTSOLFOUND, events.NODESOLVED, events.DUALBOUNDIMPROVED]
        scip.attachEventHandlerCallback(self._on_event, wanted)
        try:
            scip.optimize()
        except Exception:  # PySCIPOpt has no class of its own for numerical trouble
            self._stop = self._stop or Ending.FAILED
        if self._error is not None:
            raise self._error
        ending = self._stop or _ENDINGS.get(scip.getStatus(), Ending.STALLED)
        bound = self._bound() if ending not in (Ending.FAILED, Ending.STALLED) else -math.inf
        return Verdict(ending, bound, self._best())

    def _bound(self) -> float:
        bound = float(self._scip.getDualbound())
        return bound if abs(bound) < _INFINITE else math.copysign(math.inf, bound)

    def _best(self) -> Array | None:
        if not self._scip.getNSols():
            return None
        best = self._scip.getBestSol()
        return np.array([self._scip.getSolVal(best, v) for v in self._written.variables])

    def _on_event(self, scip: Any, event: Any) -> None:
        try:
            self._look()
        except BaseException as error:  # it cannot pass through SCIP
            self._stop = Ending.INTERRUPTED
            self._error = None if isinstance(error, KeyboardInterrupt) else error
        if self._stop is not None:
            scip.interruptSolve()

    def _look(self) -> None:
        bound, value, now = self._bound(), self._scip.getPrimalbound(), time.perf_counter()
        if self._stop is not None or bound == math.inf:
            return
        if bound == -math.inf and self._scip.getNNodes() > _BLIND_NODES:
            self._stop = Ending.STALLED
        elif value - bound < _REPORTED_SHARE * self._gap or now > self._when + _LONGEST_SILENCE:
            self._gap, self._when = value - bound, now
            if self._watch(self._best(), value, bound):
                self._stop = Ending.CALLBACK
