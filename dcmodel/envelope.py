"""A problem's difference of Moreau envelopes, in terms of its own variables."""

from __future__ import annotations

import math
import numbers
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dcmodel.algorithms import PAGM
from dcmodel.algorithms.envelope import Envelope
from dcmodel.algorithms.oracles import curvature_of_sides
from dcmodel.algorithms.steps import weak_convexity
from dcmodel.compiled import Compiled
from dcmodel.decomposition.parts import Decomposition
from dcmodel.errors import DCError, ProvedInfeasible, StepFailed
from dcmodel.linalg.arrays import Array
from dcmodel.reporting.analysis import obstacle_text
from dcmodel.settings import Settings
from dcmodel.translation.layout import Layout

Point: TypeAlias = Mapping[Any, ArrayLike] | ArrayLike


@dataclass(frozen=True, eq=False)
class EnvelopeValue:
    """The envelope at a point. Each dictionary maps the problem's variables to arrays.

    Attributes:
        value: the envelope of the convex side, with the constraints, less that of the concave
            side. For `Maximize`, this and the gradient are negated, to match the objective.
        gradient: (concave_prox - convex_prox) / mu.
        convex_prox: the proximal point of the convex side.
        concave_prox: the proximal point of the function that is subtracted.
    """

    value: float
    gradient: dict[Any, Array]
    convex_prox: dict[Any, Array]
    concave_prox: dict[Any, Array]


def check_step(mu: object) -> None:
    if not (isinstance(mu, numbers.Real) and 0 < float(mu) < math.inf):
        raise DCError(f"mu must be a positive number, not {mu!r}.")


def envelope_of(compiled: Compiled, mu: float, at: Point | None) -> EnvelopeValue:
    check_step(mu)
    problem, layout, sign = compiled.problem, compiled.translation.layout, compiled.translation.sign
    if fault := obstacle_text(compiled.translation, problem, PAGM()):
        raise DCError(
            f"This model has no envelope: {fault}. An envelope smooths an objective over a convex "
            "set, so leave that part out, or move it into the objective as a penalty. For the "
            "convex model that the methods use here, see subproblem()."
        )
    z, settings = flattened(layout, at), Settings()
    try:
        with np.errstate(all="ignore"):
            inside = compiled.start(z, settings, forgiving=True)
            if mu * (modulus := envelope_modulus(problem, inside)) >= 1:
                message = f"The envelope may not exist outside the range mu < {1 / modulus:.6g}."
                warnings.warn(message, stacklevel=3)
            if problem.h.empty:
                raise ProvedInfeasible
            found = Envelope(problem, settings, inside).at(z, float(mu))
    except ProvedInfeasible:
        raise DCError("The envelope is infinite: the constraints have no common point.") from None
    except (StepFailed, np.linalg.LinAlgError) as error:
        raise DCError(f"A prox could not be computed for mu = {mu:g}: {error}.") from None
    points = (sign * found.gradient, found.convex_point, found.concave_point)
    return EnvelopeValue(sign * float(found.value), *map(layout.values, points))


def envelope_modulus(problem: Decomposition, x: Array) -> float:
    """How much curvature makes both sides convex."""
    if problem.composite.any():
        return curvature_of_sides(problem, x)
    return weak_convexity(problem, x)


def flattened(layout: Layout, at: Point | None) -> Array:
    if at is not None and not isinstance(at, Mapping):
        if len(layout.slots) != 1:
            raise DCError("The problem has several variables, so give `at` as {variable: value}.")
        at = {layout.slots[0].variable: at}
    z = layout.read(at or {})
    if not np.isfinite(z).all():
        name = layout.name_of(int(np.isfinite(z).argmin()))
        raise DCError(f"The point needs a finite value for {name}. Give one in `at`.")
    return z
