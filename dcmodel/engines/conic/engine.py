"""The order of attack on nonconvex rows: gently, which finds better minima, and then by force."""

from __future__ import annotations

import contextlib
from collections.abc import Generator, Iterator
from copy import copy
from dataclasses import replace
from itertools import islice

import numpy as np

from dcmodel.decomposition.parts import Decomposition
from dcmodel.engines.conic.sequential import Descent, Schedule
from dcmodel.errors import ProvedInfeasible, StepFailed
from dcmodel.linalg.arrays import Array, generic_vector, largest
from dcmodel.linalg.maps import Pick
from dcmodel.model.forms import Form
from dcmodel.model.model import Model, Rows
from dcmodel.model.sizes import natural_sizes
from dcmodel.model.violation import infeasibility
from dcmodel.settings import Iterate, Settings
from dcmodel.subproblems.merit import Merit, MeritIterate

_FIRM, _HOLD, _FORCE = 3.0, 1e3, 1e6  # penalties, as multiples of the balanced one
# Moves of the start for each forced run, off any point at which a row is flat or trapped.
_NUDGES = (0.1, 1.0, 1.0)
# Within this relative violation, tangents model an equality well.
_NEAR = 0.05
_RUNAWAY = 1e16  # times the start's size; further than the loop needs to call a run divergent
_REPAIRS = 50
_WARM_HEADROOM = 3  # a warm start's penalties, as multiples of its multipliers


def staged_descent(
    problem: Decomposition, x: Array, settings: Settings, schedule: Schedule
) -> Iterator[Iterate]:
    model, merit = problem.model, Merit(problem.model, problem.units, settings)
    start, gentle, horizon = x, schedule, _RUNAWAY * problem.extent(x)
    curved = not problem.affine_equalities.all()
    if settings.warm is not None and merit.soft.any():
        # A low penalty would let go of a start that is known to be good.
        known = settings.warm.stacked[merit.soft]
        needed = _WARM_HEADROOM * largest(known / merit.balanced_penalties(merit.at(x)))
        gentle = replace(schedule, strength=np.fmax(needed, schedule.strength))
    elif curved and infeasibility(model, model.graph.at(x)) > _NEAR:
        start, gentle = yield from _approach(problem, x, settings, schedule, horizon)
    elif curved:
        gentle = replace(schedule, strength=_FIRM)
    end = yield from _watched(problem, Descent(merit, gentle), start, horizon)
    forced = replace(schedule, strength=_FORCE, penalty=None)
    for attempt, nudge in enumerate(_NUDGES):
        if largest(end.relative[merit.soft]) <= settings.tol:
            return
        start = x + nudge * natural_sizes(model) * generic_vector(x.size, 2 * attempt)
        end = yield from _watched(problem, Descent(merit, forced), start, horizon)


def _watched(
    problem: Decomposition, descent: Descent, x: Array, horizon: float
) -> Generator[Iterate, None, MeritIterate]:
    """A descent that ends beyond the horizon, at a feasible point if one is near.

    An objective that has run away drowns the penalties, so the rows are then met without it.
    """
    iterates, model = descent.iterates(x), problem.model
    while problem.size_of(x) <= horizon:
        try:
            iterate = next(iterates)
        except StopIteration as stop:
            end: MeritIterate = stop.value
            return end
        yield iterate
        x = iterate.x
    rows_only = copy(model)
    rows_only.weights = np.zeros(model.graph.size)
    merit = Merit(rows_only, problem.units, descent.settings)
    with contextlib.suppress(ProvedInfeasible, StepFailed):
        for iterate in islice(Descent(merit, Schedule(strength=_HOLD)).iterates(x), _REPAIRS):
            x = iterate.x
            yield Iterate(x, 1.0)
    return descent.merit.at(x)


def _approach(
    problem: Decomposition, x: Array, settings: Settings, schedule: Schedule, horizon: float
) -> Generator[Iterate, None, tuple[Array, Schedule]]:
    """Come near the curved equalities by treating each as two inequalities.

    A convex half then holds from the first step: x**2 == 1 starts from the box, for example.
    """
    model = problem.model
    descent = Descent(Merit(_halved(model), problem.units, settings), schedule)
    try:
        for iterate in descent.iterates(x):
            x = iterate.x
            violation = infeasibility(model, model.graph.at(x))
            yield Iterate(x, max(iterate.residual, 1.0), iterate.objective, infeasibility=violation)
            near = violation <= _NEAR and iterate.infeasibility is not None
            if near or problem.size_of(x) > horizon:
                break
    except (ProvedInfeasible, StepFailed):
        return x, schedule
    return x, replace(schedule, strength=descent.strength, penalty=None)


def _halved(model: Model) -> Model:
    constraints = []
    for rows in model.constraints:
        form = rows.form.moved(model.place)
        if rows.equality and not model.curvature.of(form).affine.all():
            halves = (form, form.scaled(-1.0))
            constraints += [Rows(_as_bounds(model, half) or half) for half in halves]
        else:
            constraints.append(replace(rows, form=form))
    return model.subject_to(constraints)


def _as_bounds(model: Model, form: Form) -> Form | None:
    """The rows form <= 0 as bounds on an atom's arguments, which need no cones, if they are."""
    linear = form.linear
    for node in model.graph.nodes if isinstance(linear, Pick) else ():
        assert isinstance(linear, Pick)
        rows = linear.cols - node.start
        if ((rows >= 0) & (rows < node.rows) & (linear.scale > 0)).all():
            ends = node.kernel.sublevel_interval(np.repeat(-form.offset / linear.scale, node.width))
            if ends is not None and np.isfinite(ends).all():
                arg = node.arg.take(node.entries(rows))
                return Form.stack([arg.scaled(-1.0).shifted(ends[0]), arg.shifted(-ends[1])])
    return None
