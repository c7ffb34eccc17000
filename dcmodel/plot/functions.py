"""The objective, and the functions that the methods put in its place."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from dcmodel.envelope import Point, envelope_modulus, envelope_of
from dcmodel.errors import DCError, ProvedInfeasible
from dcmodel.linalg.arrays import Array
from dcmodel.linalg.tolerances import SOLVE_ERROR
from dcmodel.plot.canvas import Canvas
from dcmodel.plot.sampler import Sampler
from dcmodel.plot.style import BLUE, PLAIN, RED, Look, line_style, with_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The default values of mu, as shares of the step that would carry a point across the window.
_SMOOTHINGS = np.array([0.02, 0.08, 0.3])
# Proxes along each axis, by the number of unknowns and whether they are cheap.
_PROXES = {(1, True): 201, (1, False): 61, (2, True): 35, (2, False): 13}
_STEP_SHARE = 0.5  # the largest default mu, as a share of the largest that has an envelope
_SHOWN = 0.25  # the share of an envelope that the frame must hold
_MARGIN = 0.12  # above and below the objective, as a share of its range


def objective(
    problem: Any,
    *,
    limits: Any = None,
    ax: Axes | None = None,
    color: Any = None,
    label: str | None = None,
    levels: Any = None,
) -> Axes:
    """The objective: a curve over one unknown, and level curves over two."""
    look = Look(color, label, levels)
    canvas = Canvas(Sampler(problem), limits, ax)
    canvas.objective(PLAIN if color is label is levels is None else look)
    return with_legend(canvas.ax)


def parts(
    problem: Any,
    *,
    limits: Any = None,
    ax: Axes | None = None,
    color: Any = None,
    label: str | None = None,
    levels: Any = None,
) -> Axes:
    """The convex part and the concave part, which add up to the objective.

    A term that is neither goes with the part that the methods keep whole, and its label says so.
    Both parts take the `color`, and the `label` goes before their names.
    """
    sampler, look = Sampler(problem), Look(color, label, levels)
    canvas, model = Canvas(sampler, limits, ax), sampler.model
    first, second = ("convex", "concave")[:: int(sampler.sign)]
    if ((model.weights != 0) & ~model.curvature.convex).any():
        first += " and other terms"
    else:
        first += " part"
    if canvas.n == 1:
        canvas.objective()
    sides = (
        (sampler.first_part, first, BLUE, "--"),
        (sampler.second_part, f"{second} part", RED, "-."),
    )
    for side, name, colour, dashes in sides:
        mesh, values = canvas.sample(side)
        style = {"color": look.coloured(colour), "linestyle": dashes}
        canvas.draw(mesh, values, _after(look, name), canvas.levels(values, look), True, **style)
    return with_legend(canvas.ax)


def envelope(
    problem: Any,
    mu: float | Sequence[float] | None = None,
    *,
    limits: Any = None,
    ax: Axes | None = None,
    color: Any = None,
    label: str | None = None,
    levels: Any = None,
) -> Axes:
    """The objective, and its smoothing `problem.envelope(mu)` for each mu.

    By default three values of mu are chosen to suit the range. Over two unknowns, each envelope
    is shown by two level curves.
    """
    sampler, look = Sampler(problem), Look(color, label, levels)
    steps = [] if mu is None else list(np.array(mu, dtype=object).flat)
    inside = _start_of(sampler)
    for step in steps:
        # This refuses a model or a mu that has no envelope, and warns once if it may have none.
        envelope_of(sampler.compiled, step, sampler.layout.values(inside))
    canvas = Canvas(sampler, limits, ax)
    values = canvas.objective()
    count, shown = _PROXES[canvas.n, sampler.has_closed_form_proxes], [values.ravel()]
    for index, step in enumerate(steps or _default_steps(canvas, inside)):
        mesh, smoothed = canvas.interpolate(partial(sampler.envelope, step, inside), count)
        if not (finite := smoothed[np.isfinite(smoothed)]).size:
            raise DCError(
                f"The envelope has no value in this range for mu = {step:g}. Choose a smaller mu."
            )
        chosen = canvas.levels(values, look)[slice(1, None, 3) if levels is None else ...]
        if levels is None and not ((chosen > finite.min()) & (chosen < finite.max())).all():
            chosen = canvas.levels(smoothed)[1::3]  # it does not cross the objective's
        style = line_style(index)
        style["color"] = look.coloured(style["color"])
        canvas.draw(mesh, smoothed, _after(look, f"μ = {step:g}"), chosen, **style)
        shown.append(np.quantile(finite, [0.0, _SHOWN] if sampler.sign > 0 else [1 - _SHOWN, 1.0]))
    if canvas.n == 1 and sampler.model.constraints:
        frame(canvas, np.concatenate(shown))
    return with_legend(canvas.ax)


def convex_model(
    problem: Any,
    at: Point | None = None,
    *,
    limits: Any = None,
    ax: Axes | None = None,
    color: Any = None,
    label: str | None = None,
    levels: Any = None,
) -> Axes:
    """The objective, and the convex model that DCA or prox-linear builds at a point.

    The model keeps the convex atoms and takes the tangent of the rest. Where that would dip below
    the objective, it gets the least proximal term that keeps it above, over the range drawn. Over
    two unknowns it is shown at the objective's own levels. For `Maximize` it is concave.

    Args:
        problem: the problem.
        at: the point, as for `Problem.envelope`, or a row of `result.history.points`. By default,
            the variables' values.
        limits: the range of the unknowns.
        ax: the axes to draw on.
        color: the model's colour.
        label: its name in the legend.
        levels: how many level curves to draw, or their values.
    """
    sampler, look = Sampler(problem), Look(color, label, levels)
    centre = _start_of(sampler) if at is None else sampler.point(at)
    if np.isnan(sampler.objective(centre[:, None])).any():
        raise DCError("The objective has no value at that point. Give an `at` inside its domain.")
    canvas = Canvas(sampler, limits, ax, [centre])
    values, name = canvas.objective(), "convex" if sampler.sign > 0 else "concave"
    mesh, modelled, is_lifted = majorant(canvas, centre, values)
    name, colour = f"{name} model" + " with a proximal term" * is_lifted, look.coloured(BLUE)
    canvas.draw(
        mesh, modelled, look.named(name), canvas.levels(values, look), color=colour, linestyle="--"
    )
    canvas.dots(centre[None], "tangent point", color=colour, marker="o", markersize=8)
    if canvas.n == 1:
        frame(canvas, values)
    return with_legend(canvas.ax)


def majorant(canvas: Canvas, centre: Array, values: Array) -> tuple[Array, Array, bool]:
    """The grid, the convex model on it, and whether that needed a proximal term."""
    sign = canvas.sampler.sign
    with np.errstate(all="ignore"):
        mesh, modelled = canvas.sample(canvas.sampler.convex_model(centre))
        squares = ((np.moveaxis(mesh, 0, -1) - centre) ** 2).sum(axis=-1)
        dips = sign * (values - modelled) - SOLVE_ERROR * np.nanmax(np.abs(values))
        weight = np.max(dips / squares, where=(dips > 0) & (squares > 0), initial=0.0)
    return mesh, modelled + sign * weight * squares, bool(weight)


def _after(look: Look, name: str) -> str:
    return name if look.label is None else f"{look.named('')}: {name}"


def _start_of(sampler: Sampler) -> Array:
    try:
        with np.errstate(all="ignore"):
            return sampler.start()
    except ProvedInfeasible:
        raise DCError("There is nothing to draw: the constraints have no common point.") from None


def _default_steps(canvas: Canvas, inside: Array) -> list[Any]:
    sampler = canvas.sampler
    sides = (canvas.sample(side)[1] for side in (sampler.first_part, sampler.second_part))
    rise = max(np.nanmax(side) - np.nanmin(side) for side in sides) or 1.0
    crossing = np.ptp(canvas.window, axis=1).max() ** 2 / (2 * rise)
    with np.errstate(all="ignore"):
        modulus = envelope_modulus(sampler.problem, inside)
    if modulus:
        crossing = min(crossing, _STEP_SHARE / (modulus * _SMOOTHINGS[-1]))
    return [float(f"{step:.1g}") for step in crossing * _SMOOTHINGS]


def frame(canvas: Canvas, values: Array) -> None:
    """Keep the objective's own range, which a steep model would dwarf."""
    low, high = np.nanmin(values), np.nanmax(values)
    if high > low:
        canvas.ax.set_ylim(low - _MARGIN * (high - low), high + _MARGIN * (high - low))
