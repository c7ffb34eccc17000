"""The program that runs SCIP, in a process of its own. It imports nothing of dcmodel's, so that it
starts quickly.

Jobs come on the standard input and reports leave on the standard output, as pickles. A report is
(status, point, value, bound), with SCIP's status in the last one of a job and None before that.
"""

from __future__ import annotations

import contextlib
import importlib
import io
import math
import os
import pickle
import signal
import sys
import time
from typing import IO, Any

_BLIND_NODES = 20_000  # after which a search with no finite bound is given up
_REPORTED_SHARE, _LONGEST_SILENCE = 0.9, 0.25  # of the last gap reported, and in seconds
_INFINITE = 1e19


class _Unpacker(pickle.Unpickler):
    def __init__(self, data: bytes, variables: dict[str, Any]) -> None:
        super().__init__(io.BytesIO(data))
        self._variables = variables

    def persistent_load(self, name: str) -> Any:
        return self._variables[name]


def unpacked(scip: Any, columns: list[Any], rows: bytes) -> tuple[Any, dict[str, Any], Any]:
    """SCIP's model, its variables by name, and the known point as a solution, if it is finite."""
    model, variables, known = scip.Model(), {}, []
    model.hideOutput()
    for name, kind, lower, upper, at in columns:
        variables[name] = model.addVar(name, kind, lower, upper)
        known.append((variables[name], at))
    cost, constraints, indicators = _Unpacker(rows, variables).load()
    for constraint in constraints:
        model.addCons(constraint)
    for constraint, switch, slack in indicators:
        indicator = model.addConsIndicator(constraint, switch)
        known.append((model.getSlackVarIndicator(indicator), slack))
    model.setObjective(cost)
    if not all(math.isfinite(at) for _, at in known):
        return model, variables, None
    solution = model.createSol()
    for variable, at in known:
        model.setSolVal(solution, variable, at)
    return model, variables, solution


class _Job:
    def __init__(self, scip: Any, packed: Any, names: list[str], reports: IO[bytes]) -> None:
        self._model, variables, known = unpacked(scip, *packed)
        if known is not None:  # SCIP drops it if it is infeasible
            self._model.addSol(known)
        self._wanted = [variables[name] for name in names]
        self._events, self._reports = scip.SCIP_EVENTTYPE, reports
        self._value, self._gap, self._when = math.inf, math.inf, -math.inf

    def run(self, parameters: dict[str, Any], end: float) -> None:
        model, events = self._model, self._events
        wanted = [events.BESTSOLFOUND, events.NODESOLVED, events.DUALBOUNDIMPROVED]
        model.attachEventHandlerCallback(self._look, wanted)
        model.setParams({**parameters, "limits/time": min(max(end - time.time(), 0.0), _INFINITE)})
        try:
            model.optimize()
        except Exception:  # PySCIPOpt has no class of its own for numerical trouble
            self._report("failed")
        else:
            self._report(model.getStatus())

    def _bound(self) -> float:
        bound = float(self._model.getDualbound())
        return bound if abs(bound) < _INFINITE else math.copysign(math.inf, bound)

    def _look(self, model: Any, event: Any) -> None:
        bound, value, now = self._bound(), model.getPrimalbound(), time.perf_counter()
        closer = value < self._value or value - bound < _REPORTED_SHARE * self._gap
        if bound == -math.inf and model.getNNodes() > _BLIND_NODES:
            model.interruptSolve()
        elif bound < math.inf and (closer or now > self._when + _LONGEST_SILENCE):
            self._value, self._gap, self._when = value, value - bound, now
            self._report(None)

    def _report(self, status: str | None) -> None:
        model, point, value = self._model, None, math.inf
        if model.getNSols():
            best = model.getBestSol()
            point = [model.getSolVal(best, v) for v in self._wanted]
            value = model.getSolObjVal(best)
        try:
            pickle.dump((status, point, value, self._bound()), self._reports)
            self._reports.flush()
        except OSError:  # the solve's own process is gone, and no exception passes through SCIP
            os._exit(1)


def serve() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    reports = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # SCIP's LP solver prints, whatever it is told
    scip = importlib.import_module("pyscipopt")
    with contextlib.suppress(EOFError):
        while True:
            packed, names, *rest = pickle.load(sys.stdin.buffer)
            _Job(scip, packed, names, reports).run(*rest)


if __name__ == "__main__":
    serve()
