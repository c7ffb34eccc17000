"""A run, one step at a time."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from dcmodel.errors import DCError, is_number
from dcmodel.plot.canvas import Canvas
from dcmodel.plot.functions import frame, majorant
from dcmodel.plot.history import convergence, result_of
from dcmodel.plot.regions import draw_constraints, points_of
from dcmodel.plot.sampler import Sampler
from dcmodel.plot.style import BLUE, PLAIN, RED, Look, plain, with_legend
from dcmodel.reporting.result import Result

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes

_MOST_FRAMES = 50


def animate(
    problem: Any,
    *,
    interval: float = 500,
    limits: Any = None,
    ax: Axes | None = None,
    color: Any = None,
    label: str | None = None,
    levels: Any = None,
) -> FuncAnimation:
    """The latest run, as a matplotlib animation of at most 50 frames.

    Over one unknown, it shows each iterate with its convex model. Over two, the path grows, and
    over more, the convergence curves do. Show it with `to_jshtml()`, or `save("run.gif")`.

    Args:
        problem: a solved problem.
        interval: the milliseconds between frames.
        limits: the range of the unknowns.
        ax: the axes to draw on.
        color: the colour of the iterates.
        label: their name in the legend.
        levels: how many level curves of the objective to draw, or their values.
    """
    result, look = result_of(problem), Look(color, label, levels)
    if not (is_number(interval) and interval > 0):
        raise DCError(f"interval must be milliseconds above 0, not {interval!r}.")
    if result.history.points is None:
        ax = convergence(result, ax=ax, color=color, label=label)
        count, show = len(result.history), _revealing(ax)
    else:
        ax, count, show = _stepping(Sampler(problem), result, limits, ax, look)
    from matplotlib.animation import FuncAnimation

    # The early steps, which move furthest, all get a frame.
    frames = np.unique(np.geomspace(1, count, _MOST_FRAMES).round().astype(int) - 1).tolist()
    figure: Any = ax.figure
    return FuncAnimation(
        figure, show, range(count) if count <= _MOST_FRAMES else frames, interval=interval
    )


def _revealing(ax: Axes) -> Callable[[int], Any]:
    curves = [(line, np.array(line.get_xydata())) for line in ax.lines]

    def show(step: int) -> None:
        for line, points in curves:
            line.set_data(*points[: step + 1].T)

    return show


def _stepping(
    sampler: Sampler, result: Result, limits: Any, ax: Axes | None, look: Look
) -> tuple[Axes, int, Callable[[int], Any]]:
    points = points_of(result, sampler.n)
    canvas = Canvas(sampler, limits, ax, list(points))
    values = canvas.objective(PLAIN if look.levels is None else Look(levels=look.levels))
    ax = canvas.ax
    draw_constraints(canvas, False, PLAIN)
    style = {"color": look.coloured(RED), "marker": "o", "markersize": 5, "linestyle": "-"}
    canvas.dots(points, look.named(plain(result.algorithm)), linewidth=1.2, **style)
    path, model = ax.lines[-1], None
    spots = np.array(path.get_xydata())
    if canvas.n == 1:
        name = "convex model" if sampler.sign > 0 else "concave model"
        (model,) = ax.plot([], [], "--", color=BLUE, label=name)
        frame(canvas, values)
    counter = with_legend(ax).text(0.02, 0.03, "", transform=ax.transAxes)

    def show(step: int) -> None:
        path.set_data(*spots[: step + 1].T)
        counter.set_text(f"step {step}")
        if model is not None:
            mesh, modelled, _ = majorant(canvas, points[step], values)
            model.set_data(mesh[0], modelled)

    return ax, len(points), show
