"""How the objective and the residuals of a run converge."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from dcmodel.errors import DCError, unknown_name
from dcmodel.linalg.arrays import Array
from dcmodel.plot.style import GREY, PLAIN, Look, axes_or_new, line_style, plain, with_legend
from dcmodel.reporting.result import Result
from dcmodel.solving.status import OPTIMAL

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_QUANTITIES = {
    "objective": "objective",
    "gap": "|objective - final|",
    "stationarity": "stationarity",
    "infeasibility": "infeasibility",
}
_CLOCKS = ("iteration", "seconds")
# A logarithmic axis has no zero, so smaller figures are drawn at this share of their scale.
_FLOOR = 1e-16
_MARKERS = "os^DvPX<>"
_MOST_MARKERS = 25
# When one run is this many times longer than another, the horizontal axis is logarithmic too.
_UNEVEN = 10


def result_of(source: Any) -> Result:
    """The result itself, or a problem's latest one."""
    result = source if isinstance(source, Result) else getattr(source, "result", None)
    if not isinstance(result, Result):
        raise DCError("There is no run to draw. Call solve(), then pass the problem or its result.")
    return result


def iterations_to_answer(result: Result) -> int:
    """A search for a better point that finds none leaves iterates after the one returned."""
    history = result.history
    if result.status != OPTIMAL or not len(history):
        return len(history)
    distances = np.nan_to_num(np.abs(history.objective - result.value), nan=np.inf)
    nearest = np.flatnonzero(distances == distances.min())
    return int(nearest[-1]) + 1


def convergence(
    source: Any,
    quantity: str | None = None,
    *,
    against: str = "iteration",
    ax: Axes | None = None,
    color: Any = None,
    label: str | None = None,
) -> Axes:
    """The objective's distance from its final value, the stationarity and the infeasibility.

    Args:
        source: a solved problem, or a result. After `solve(gap=...)`, the bound is drawn too.
        quantity: one of "objective", "gap", "stationarity" and "infeasibility", to draw it alone.
            The last three are drawn on a logarithmic axis, with zero at the rounding level.
        against: "iteration" or "seconds".
        ax: the axes to draw on.
        color: the colour of the curves.
        label: the run's name in the legend.
    """
    result, look = result_of(source), Look(color, label)
    bounds = result.history.bound
    if quantity is not None:
        ax = runs({result.algorithm: result}, quantity, against, ax, look)
        if quantity == "objective" and bounds is not None:
            clock = _curve(result, quantity, against)[0]
            ax.step(clock, bounds, where="post", label="proved bound", **line_style(len(ax.lines)))
        return with_legend(ax)
    names = ["gap", "stationarity", *["infeasibility"] * bool(result.history.infeasibility.any())]
    curves = {_QUANTITIES[name]: _curve(result, name, against) for name in names}
    if bounds is not None:
        distances = np.maximum(np.abs(bounds - result.value), _FLOOR * max(abs(result.value), 1))
        curves["|proved bound - final|"] = curves["stationarity"][0], distances
    clock, prefix = curves["stationarity"][0], "" if label is None else f"{look.named('')}: "
    ax = _draw({prefix + name: curve for name, curve in curves.items()}, against, "error", ax, look)
    if (count := iterations_to_answer(result)) < clock.size:
        shade: dict[str, Any] = {"color": GREY, "alpha": 0.15, "linewidth": 0}
        ax.axvspan(clock[count - 1], clock[-1], label="search for a better point", **shade)
    return with_legend(ax)


def runs(
    results: Mapping[str, Result], quantity: str, against: str, ax: Axes | None, look: Look = PLAIN
) -> Axes:
    """One quantity for several runs."""
    if quantity not in tuple(_QUANTITIES):
        raise unknown_name("quantity", quantity, _QUANTITIES)
    curves = {
        look.named(plain(name)): _curve(result, quantity, against)
        for name, result in results.items()
    }
    return _draw(curves, against, _QUANTITIES[quantity], ax, look)


def _curve(result: Result, quantity: str, against: str) -> tuple[Array, Array]:
    if against not in _CLOCKS:
        raise unknown_name("value for `against`", against, _CLOCKS)
    history, floor = result.history, _FLOOR
    clock = history.seconds if against == "seconds" else np.arange(1, len(history) + 1)
    figures = getattr(history, "objective" if quantity == "gap" else quantity)
    figures = np.where(np.isfinite(figures), figures, np.nan)
    if quantity == "objective" or np.isnan(figures).all():
        return clock, figures
    if quantity == "gap":
        final = result.value if np.isfinite(result.value) else figures[~np.isnan(figures)][-1]
        figures, floor = np.abs(figures - final), _FLOOR * (np.nanmax(np.abs(figures)) or 1.0)
        figures[figures == 0] = np.nan if figures.any() else 0.0  # zero by definition, not by merit
    return clock, np.maximum(figures, floor)


def _draw(
    curves: Mapping[str, tuple[Array, Array]], against: str, label: str, ax: Axes | None, look: Look
) -> Axes:
    ends = [clock[-1] for clock, _ in curves.values() if clock.size]
    if not ends:
        raise DCError("There is nothing to draw: no iteration was run. The result says why.")
    ax = axes_or_new(ax)
    for index, (name, (clock, figures)) in enumerate(curves.items(), len(ax.lines)):
        every = 1 if clock.size <= _MOST_MARKERS else (0.013 * index, 0.12)
        marks: dict[str, Any] = {
            "marker": _MARKERS[index % len(_MARKERS)],
            "markersize": 4.5,
            "markevery": every,
        }
        style = line_style(index)
        style["color"] = look.coloured(style["color"])
        ax.plot(clock, figures, label=name, **marks, **style)
    ax.set(xlabel=against, ylabel=label, yscale="linear" if label == "objective" else "log")
    if max(ends) > _UNEVEN * min(ends):
        ax.set_xscale("log")
    elif against == "iteration" and ax.get_xscale() == "linear":
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.grid(alpha=0.25)
    return with_legend(ax)
