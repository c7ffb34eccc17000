"""The problem that users build and solve."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from dcmodel.algorithms import Algorithm
from dcmodel.compiled import Compiled
from dcmodel.dispatch import named
from dcmodel.envelope import EnvelopeValue, Point, envelope_of
from dcmodel.errors import DCError, OutOfTime
from dcmodel.limits import NO_DEADLINE, Deadline
from dcmodel.linalg.arrays import dense
from dcmodel.reporting.analysis import Analysis
from dcmodel.reporting.result import Result, State, unanalysed
from dcmodel.solving.options import Options, with_keywords
from dcmodel.solving.stages import Outcome
from dcmodel.translation.layout import leaf_value
from dcmodel.translation.translator import Translator

_QUICK_ANALYSIS = 0.2  # seconds; one this short is finished, so that there is a point to return


class Problem:
    """A difference-of-convex problem, written in CVXPY atoms.

    Args:
        objective: `Minimize(...)` or `Maximize(...)`.
        constraints: CVXPY constraints, convex or not.
    """

    def __init__(
        self,
        objective: cp.Minimize | cp.Maximize,
        constraints: Iterable[cp.Constraint] | None = None,
    ) -> None:
        if not isinstance(objective, cp.Minimize | cp.Maximize):
            raise DCError(
                "The objective must be Minimize(expression) or Maximize(expression), "
                f"not a {type(objective).__name__}."
            )
        self._objective, self._constraints = objective, _checked(constraints)
        self._result: Result | None = None
        self._translator: Translator | None = None
        self._compiled: Compiled | None = None
        self._compiled_at: list[Any] = []
        self._previous: Outcome | None = None
        self._memory: dict[str, Any] = {}

    @property
    def objective(self) -> cp.Minimize | cp.Maximize:
        """The objective, as given."""
        return self._objective

    @property
    def constraints(self) -> list[cp.Constraint]:
        """The constraints, as given."""
        return list(self._constraints)

    @property
    def result(self) -> Result | None:
        """How the latest solve went, or None before the first."""
        return self._result

    @property
    def value(self) -> float | None:
        """The objective's value after the latest solve."""
        return None if self._result is None else self._result.value

    @property
    def status(self) -> str | None:
        """CVXPY's status string for the latest solve."""
        return None if self._result is None else self._result.status

    def variables(self) -> list[cp.Variable]:
        """The variables in the objective and the constraints."""
        return list(self._translating().variables)

    def parameters(self) -> list[cp.Parameter]:
        """The parameters in the objective and the constraints."""
        return list(self._translating().parameters)

    @property
    def var_dict(self) -> dict[str, cp.Variable]:
        """The variables by name."""
        return {variable.name(): variable for variable in self.variables()}

    @property
    def param_dict(self) -> dict[str, cp.Parameter]:
        """The parameters by name."""
        return {parameter.name(): parameter for parameter in self.parameters()}

    def analyze(self) -> Analysis:
        """Each term with its tag, and the method that `solve()` would choose, with the reason."""
        return self._compile().analysis

    def solve(
        self,
        algorithm: str | Algorithm = "auto",
        accelerate: bool = True,
        tol: float = 1e-6,
        max_iter: int | None = None,
        time_limit: float | None = None,
        starts: int = 1,
        seed: int = 0,
        executor: Executor | None = None,
        solver: str | None = None,
        solver_options: Mapping[str, Any] | None = None,
        callback: Callable[[State], object] | None = None,
        verbose: bool = False,
        gap: float | None = None,
        warm_start: bool = True,
        **unknown: Any,
    ) -> float:
        """Solve from the variables' values, and return the objective's value.

        Args:
            algorithm: "auto", a method's name, or an object from `dcmodel.algorithms`.
            accelerate: False runs the published iteration and nothing else.
            tol: the relative error that the certificate allows.
            max_iter: the most iterations from each start.
            time_limit: the most seconds, for the analysis and all starts together.
            starts: how many starting points to search from.
            seed: fixes the choice of those points.
            executor: a `concurrent.futures.Executor` to run the starts on.
            solver: the CVXPY solver for subproblems.
            solver_options: options for that solver. With a `solver`, they may be keywords too.
            callback: called with a `State` at each iterate; returning True stops the run.
            verbose: print the analysis, the progress and the result.
            gap: go on until the value is proved to be within this gap of the global optimum,
                relative to the larger of one and its size.
            warm_start: False ignores the variables' values and earlier solves.

        Raises:
            DCError: if the model or an option is refused. No variable has changed then.
        """
        began = time.perf_counter()
        solver_options = with_keywords(solver, solver_options, unknown)
        if isinstance(algorithm, str) and algorithm.upper() in cp.settings.SOLVERS:
            raise DCError(f"{algorithm} is a solver, not an algorithm. Write solver={algorithm!r}.")
        options = Options(
            accelerate, tol, max_iter, time_limit, starts, seed, executor,
            solver, solver_options, callback, verbose, gap, warm_start,
        )  # fmt: skip
        settings = replace(options.settings(), memory=self._memory)
        asked = (
            algorithm
            if isinstance(algorithm, str) and algorithm == "auto"
            else named(algorithm).name
        )
        try:
            compiled = self._compile(settings.deadline.with_grace(_QUICK_ANALYSIS))
        except OutOfTime:
            self._previous, self._result = None, unanalysed(asked, time.perf_counter() - began)
            return self._result.value
        for warning in compiled.translation.warnings:
            warnings.warn(warning, stacklevel=2)
        method, analysed = compiled.method(algorithm), time.perf_counter()
        if verbose:
            print(compiled.analysis)
        previous = self._previous.run if self._previous else None
        outcome, result = compiled.solve(method, options, settings, previous)
        try:
            compiled.write(outcome)
        except KeyboardInterrupt:  # the solve is over, and must not be left half written
            compiled.write(outcome)
        total = time.perf_counter() - began
        timings = {"analysis": analysed - began, **result.timings, "total": total}
        self._previous, self._result = outcome, replace(result, timings=timings)
        if verbose:
            print(f"\n{self._result}")
        return result.value

    def envelope(self, mu: float, at: Point | None = None) -> EnvelopeValue:
        """The difference of the two sides' Moreau envelopes, with its gradient. Nothing changes.

        Args:
            mu: the smoothing step.
            at: a dictionary from variables to values, or for a problem with one variable, its
                value. It need not be feasible. Variables left out are at their current values.
        """
        return envelope_of(self._compile(), mu, at)

    def _translating(self, deadline: Deadline = NO_DEADLINE) -> Translator:
        if self._translator is None:
            self._translator = Translator(self._objective, list(self._constraints), deadline)
        return self._translator

    def _compile(self, deadline: Deadline = NO_DEADLINE) -> Compiled:
        """The compiled model, made again if a parameter has changed."""
        translator = self._translating(deadline)
        values = [np.array(dense(leaf_value(parameter))) for parameter in translator.parameters]
        if self._compiled is None or not all(map(np.array_equal, values, self._compiled_at)):
            self._compiled, self._compiled_at = Compiled(translator.translate(deadline)), values
        return self._compiled

    def __getstate__(self) -> dict[str, Any]:
        caches: dict[str, Any] = {
            "_translator": None,
            "_compiled": None,
            "_compiled_at": [],
            "_previous": None,
        }
        return {**vars(self), **caches, "_memory": {}}

    def __str__(self) -> str:
        lines = [f"subject to {constraint}" for constraint in self._constraints]
        return "\n".join([str(self._objective), *lines])

    def __repr__(self) -> str:
        sense, count = type(self._objective).__name__, len(self._constraints)
        return f"<dcmodel.Problem: {sense} with {count} constraint(s), status {self.status}>"


def compiled_of(problem: Problem) -> Compiled:
    """For the pictures, without giving `Problem` another public name."""
    return problem._compile()


def outcome_of(problem: Problem) -> Outcome | None:
    """How the latest solve ended, for `compare`; None if it ended during the analysis."""
    return problem._previous


def _checked(constraints: Any) -> tuple[cp.Constraint, ...]:
    if constraints is None:
        return ()
    if not isinstance(constraints, Iterable):
        raise DCError("constraints must be a list of constraints: put a single one in brackets.")
    checked = []
    for index, constraint in enumerate(constraints):
        if isinstance(constraint, bool | np.bool_):
            constraint = cp.Constant(0) <= cp.Constant(0 if constraint else -1)
        if not isinstance(constraint, cp.Constraint):
            raise DCError(
                f"constraints[{index}] is a {type(constraint).__name__}, not a constraint. "
                "Compare CVXPY expressions with <=, >= or ==."
            )
        checked.append(constraint)
    return tuple(checked)


def solve_cvxpy_problem(problem: cp.Problem, *args: Any, **options: Any) -> float:
    """`cp.Problem.solve(method="dcmodel")`. It also gives the problem a `result`."""
    twin = vars(problem).get("_dcmodel")
    if twin is None or twin.objective is not problem.objective:
        twin = problem._dcmodel = Problem(problem.objective, problem.constraints)
    value = twin.solve(*args, **options)
    problem._status, problem._value, problem.result = twin.status, value, twin.result
    return value
