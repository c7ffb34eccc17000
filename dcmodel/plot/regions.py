"""Where the unknowns may be, and where a run took them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from dcmodel.errors import DCError
from dcmodel.linalg.arrays import Array
from dcmodel.plot.canvas import Canvas
from dcmodel.plot.history import iterations_to_answer, result_of
from dcmodel.plot.sampler import Sampler
from dcmodel.plot.style import (
    BLUE,
    GREEN,
    INK,
    ORANGE,
    PLAIN,
    PURPLE,
    RED,
    SKY,
    Look,
    plain,
    with_legend,
)
from dcmodel.reporting.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHADE: dict[str, Any] = {"alpha": 0.25, "zorder": 0.5}
_PATH_STYLES = ((RED, "o"), (BLUE, "^"), (PURPLE, "D"), (ORANGE, "v"), (INK, "P"))
_PATH = "path"


def feasible_set(
    problem: Any,
    *,
    limits: Any = None,
    ax: Axes | None = None,
    color: Any = None,
    label: str | None = None,
) -> Axes:
    """Shade where the inequalities hold, and draw each equality. They need not be convex.

    Variables' attributes and atoms' domains count as constraints. The set is found on a grid, so
    a piece thinner than 1/200 of the range can be missed.
    """
    look = Look(color, label)
    canvas = Canvas(Sampler(problem), limits, ax)
    if canvas.n == 1 and canvas.blank:
        canvas.objective()
    draw_constraints(canvas, True, look)
    return with_legend(canvas.ax)


def path(
    problem: Any,
    result: Result | None = None,
    *,
    label: str | None = None,
    limits: Any = None,
    ax: Axes | None = None,
    color: Any = None,
    levels: Any = None,
) -> Axes:
    """The iterates, from the start to the point returned.

    On empty axes the objective and the feasible set are drawn behind them.

    Args:
        problem: the problem.
        result: one of its results. By default, the latest.
        label: the name in the legend. By default, the method's.
        limits: the range of the unknowns.
        ax: the axes to draw on.
        color: the path's colour.
        levels: how many level curves of the objective to draw, or their values.
    """
    sampler, result = Sampler(problem), result_of(problem if result is None else result)
    points, look = points_of(result, sampler.n), Look(color, label or None, levels)
    canvas = Canvas(sampler, limits, ax, list(points))
    if canvas.blank:
        canvas.objective(PLAIN if levels is None else Look(levels=levels))
        draw_constraints(canvas, False, PLAIN)
    earlier = sum(str(line.get_gid()).startswith(_PATH) for line in canvas.ax.lines)
    colour, marker = _PATH_STYLES[earlier % len(_PATH_STYLES)]
    style = {
        "color": look.coloured(colour),
        "marker": marker,
        "markersize": 5,
        "gid": f"{_PATH}-{earlier}",
    }
    canvas.dots(points, look.named(plain(result.algorithm)), linestyle="-", linewidth=1.2, **style)
    ends = {"markeredgecolor": INK, "markerfacecolor": "white"}
    canvas.dots(points[:1], "start", marker="s", markersize=7, **ends)
    canvas.dots(points[-1:], "end", marker="*", markersize=13, **ends)
    return with_legend(canvas.ax)


def points_of(result: Result, n: int) -> Array:
    history = result.history
    if history.start is None or history.points is None or history.points.shape[1] != n:
        raise DCError("The result has no path: it ran no iteration, or is another problem's.")
    return np.vstack([history.start, history.points[: iterations_to_answer(result)]])


def draw_constraints(canvas: Canvas, always: bool, look: Look) -> None:
    sampler, model = canvas.sampler, canvas.sampler.model
    if model.inequalities.size or (always and not model.equalities.size):
        mesh, excess = canvas.sample(sampler.excess)
        label = "inequalities hold" if model.equalities.size else "feasible set"
        label = look.named(label) if (excess <= 0).any() else "nothing feasible in view"
        _shade(canvas, mesh, excess, label, look.coloured(SKY))
    if model.equalities.size:
        mesh, residuals = canvas.sample(sampler.residuals)
        for residual in residuals:
            _zeros(canvas, mesh, residual, look)


def _shade(canvas: Canvas, mesh: Array, excess: Array, label: str, colour: str) -> None:
    ax, holds = canvas.ax, excess <= 0
    if canvas.n == 1:
        strip: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "linewidth": 0}
        ax.fill_between(mesh[0], 0, 1, holds, color=colour, label=label, **strip, **_SHADE)
        return
    ax.fill([], [], color=colour, label=label, **_SHADE)
    if holds.any():
        # Outside a domain there is no value: it counts as a violation of the usual size.
        size = float(np.nanmean(np.abs(excess))) or 1.0
        excess = np.nan_to_num(excess, nan=size)
        ax.contourf(*mesh, excess, [excess.min() - size, 0.0], colors=colour, **_SHADE)
        if not holds.all():
            ax.contour(*mesh, excess, [0.0], colors=colour, linewidths=1.5, zorder=1)


def _zeros(canvas: Canvas, mesh: Array, residual: Array, look: Look) -> None:
    style: dict[str, Any] = {"color": look.coloured(GREEN), "linewidth": 2.2}
    if canvas.n == 2:
        canvas.draw(mesh, residual, look.named("equality"), np.zeros(1), **style)
        return
    left, right = residual[:-1], residual[1:]
    for i in np.flatnonzero((left * right <= 0) & (left != right)):
        root = mesh[0, i] + (mesh[0, i + 1] - mesh[0, i]) * left[i] / (left[i] - right[i])
        canvas.ax.axvline(root, label=look.named("equality"), zorder=1, **style)
