"""HiGHS on a mixed-integer program. It runs in a thread, so that Ctrl-C can stop it."""

from __future__ import annotations

import math
import threading
from collections.abc import Mapping
from typing import Any

import highspy
import numpy as np

from dcmodel.errors import DCError
from dcmodel.subproblems.mixed_program import MixedAnswer, MixedProgram
from dcmodel.subproblems.program import Verdict

_POLL = 0.05  # seconds; on some systems only a short wait lets Ctrl-C through
_Status = highspy.HighsModelStatus
_VERDICTS = {
    _Status.kOptimal: Verdict.SOLVED,
    _Status.kInfeasible: Verdict.INFEASIBLE,
    _Status.kUnbounded: Verdict.UNBOUNDED,
    _Status.kUnboundedOrInfeasible: Verdict.UNBOUNDED,
}
_LIMITS = (_Status.kTimeLimit, _Status.kInterrupt, _Status.kSolutionLimit)


def solve_by_highs(program: MixedProgram, options: Mapping[str, Any]) -> MixedAnswer:
    """Options may be nested under "highs_options", as for CVXPY."""
    highs = highspy.Highs()
    every = {"output_flag": False, **options, **options.get("highs_options", {})}
    every.pop("highs_options", None)
    for name, value in every.items():
        if highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
            raise DCError(f"HIGHS does not take the option {name}={value!r}.")
    if highs.passModel(_written(program)) == highspy.HighsStatus.kError:
        return MixedAnswer(None, None)
    interrupted = _run(highs)
    ending, figures = highs.getModelStatus(), highs.getInfo()
    verdict, v, bound = _VERDICTS.get(ending), None, -math.inf
    if verdict in (None, Verdict.SOLVED) and highs.getSolution().value_valid:
        v = np.array(highs.getSolution().col_value)
    if not program.whole.any():
        bound = figures.objective_function_value if verdict is Verdict.SOLVED else bound
    elif verdict is Verdict.SOLVED or ending in _LIMITS:
        bound = figures.mip_dual_bound
    return MixedAnswer(verdict, v, bound - program.constant, interrupted)


def _written(program: MixedProgram) -> Any:
    lp, matrix = highspy.HighsLp(), program.matrix.tocsc()
    lp.num_row_, lp.num_col_ = matrix.shape
    lp.col_cost_, lp.col_lower_, lp.col_upper_ = program.cost, program.lower, program.upper
    lp.offset_ = program.constant  # which the relative gap depends on
    lp.row_lower_, lp.row_upper_ = program.floor, program.ceiling
    lp.a_matrix_.start_, lp.a_matrix_.index_ = matrix.indptr, matrix.indices
    lp.a_matrix_.value_ = matrix.data
    if program.whole.any():
        kinds = highspy.HighsVarType.kContinuous, highspy.HighsVarType.kInteger
        lp.integrality_ = [kinds[whole] for whole in program.whole.tolist()]
    return lp


def _run(highs: Any) -> bool:
    """Whether Ctrl-C stopped it. Either way, the thread has ended."""
    stop, done = threading.Event(), threading.Event()

    def look(event: Any) -> None:
        if stop.is_set():
            event.interrupt()

    def work() -> None:
        try:
            highs.run()
            highs.resetGlobalScheduler(True)  # this thread's workers
        finally:
            done.set()

    highs.cbMipInterrupt.subscribe(look)
    thread = threading.Thread(target=work, daemon=True)
    while not done.is_set():
        try:
            if thread.ident is None:
                thread.start()
            done.wait(_POLL)
        except KeyboardInterrupt:
            stop.set()
    thread.join()
    return stop.is_set()
