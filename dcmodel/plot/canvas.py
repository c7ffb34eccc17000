"""Axes over a model's unknowns: a function is a curve over one, and level curves over two."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.interpolate import RectBivariateSpline

from dcmodel.errors import DCError
from dcmodel.linalg.arrays import Array
from dcmodel.plot.sampler import Sampler
from dcmodel.plot.style import GREY, INK, PLAIN, Look, axes_or_new, typeset
from dcmodel.plot.window import checked_window, default_window, grid, is_roughly_square

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Points along each axis, by the number of unknowns.
_FINE = {1: 801, 2: 201}
# Level curves enclose these shares of the window, so they show valleys as well as steep sides.
_SHARES = np.array([0.02, 0.09, 0.2, 0.36, 0.56, 0.8])
_SMALLEST_NUMBERED = 0.12  # the extent of a level curve, as a share of the window
_OBJECTIVE = "objective"
_MOST_AVOIDED = 50  # marked points that the numbers on level curves keep away from
_CONSTANT = 1e-12  # the relative range of values that have no level curves
_LEVEL_GAP = 1.2  # the least gap between levels, in the steps that they are rounded to


class Canvas:
    def __init__(
        self, sampler: Sampler, limits: Any, ax: Axes | None, shown: Sequence[Array] = ()
    ) -> None:
        self.sampler, self.n = sampler, sampler.n
        window = None if limits is None else checked_window(limits, self.n)
        self.ax = ax = axes_or_new(ax)
        self.blank = not ax.has_data()
        if window is None and self.blank:
            window = default_window(sampler, shown)
        elif window is None:
            window = np.sort([ax.get_xlim(), ax.get_ylim()][: self.n])
        self.window, self._marked = window, shown[:: 1 + len(shown) // _MOST_AVOIDED]
        names = [typeset(sampler.layout.name_of(index)) for index in range(self.n)]
        ax.set(xlim=window[0], xlabel=names[0], ylabel=[*names, "value"][1])
        if self.n == 2:
            ax.set_ylim(window[1])
            if self.blank and is_roughly_square(np.ptp(window, axis=1)):
                ax.set_aspect("equal")

    def sample(self, function: Callable[[Array], Array], count: int = 0) -> tuple[Array, Array]:
        """The grid's coordinates, and the function's values on it."""
        points, shape = grid(self.window, count or _FINE[self.n])
        values = function(points)
        return points.reshape(-1, *shape), values.reshape(*values.shape[:-1], *shape)

    def interpolate(self, function: Callable[[Array], Array], count: int) -> tuple[Array, Array]:
        """`sample`, for a smooth function that is too costly for the fine grid."""
        mesh, values = self.sample(function, count)
        if self.n == 1 or np.isnan(values).any():
            return mesh, values
        spline = RectBivariateSpline(mesh[0, 0], mesh[1, :, 0], values.T)
        return self.sample(lambda points: spline.ev(*points))

    def draw(
        self,
        mesh: Array,
        values: Array,
        label: str,
        levels: Array,
        numbered: bool = False,
        **style: Any,
    ) -> None:
        """`levels` are for two unknowns."""
        if self.n == 1:
            self.ax.plot(mesh[0], values, label=label, **{"linewidth": 2, **style})
            return
        width, dashes = style.get("linewidth", 1.3), style.get("linestyle", "-")
        self.ax.plot([], [], label=label, **{**style, "linewidth": width})
        if levels.size and np.isfinite(values).any():
            lines = {"colors": style["color"], "linewidths": width, "linestyles": dashes}
            curves = self.ax.contour(*mesh, values, levels, zorder=1.5, **lines)
            if numbered:
                self._number(curves)

    def _number(self, curves: Any) -> None:
        """Number each level once, as far as can be from the edges and from other marks."""
        low, size = self.window[:, 0], np.ptp(self.window, axis=1)
        taken = [*self._marked, *(text.get_position() for text in self.ax.texts)]
        places: list[Any] = []
        for curve in curves.get_paths():
            spots = (curve.vertices - low) / size
            if len(spots) and np.ptp(spots, axis=0).max() > _SMALLEST_NUMBERED:
                room = 2 * np.minimum(spots, 1 - spots).min(axis=1)
                for other in (*taken, *places):
                    room = np.minimum(room, np.linalg.norm(spots - (other - low) / size, axis=1))
                if room.max() > _SMALLEST_NUMBERED / 2:
                    places.append(curve.vertices[room.argmax()])
        if places:
            self.ax.clabel(curves, fmt="%g", fontsize="small", zorder=1.5, manual=places)

    def levels(self, values: Array, look: Look = PLAIN) -> Array:
        """The user's, or round ones, closer together near the best values. A constant has none."""
        if look.levels is not None and np.ndim(look.levels):
            return np.unique(np.asarray(look.levels, dtype=float))
        shares = _SHARES
        if look.levels is not None:
            shares = np.interp(
                np.linspace(0, 1, look.levels), np.linspace(0, 1, shares.size), shares
            )
        values = values[np.isfinite(values)]
        if not values.size or np.ptp(values) <= _CONSTANT * np.abs(values).max():
            return np.zeros(0)
        exact = np.unique(np.quantile(values, shares if self.sampler.sign > 0 else 1 - shares))
        gaps = np.gradient(exact) if exact.size > 1 else np.ptp(values)
        steps = 10.0 ** np.floor(np.log10(gaps / _LEVEL_GAP))
        return np.unique(np.round(exact / steps) * steps + 0.0)

    def objective(self, look: Look = PLAIN) -> Array:
        """Draw the objective, unless the axes have it already, and return its values."""
        mesh, values = self.sample(self.sampler.objective)
        if np.isnan(values).all():
            raise DCError("The objective has no value in this range. Give other `limits`.")
        drawn = (line.get_gid() == self._mark for line in self.ax.lines)
        if not any(drawn) or look is not PLAIN:
            style: dict[str, Any] = (
                {"color": INK} if self.n == 1 else {"color": GREY, "linewidth": 0.9}
            )
            label, style["color"] = look.named(_OBJECTIVE), look.coloured(style["color"])
            self.draw(
                mesh,
                values,
                label,
                self.levels(values, look),
                numbered=True,
                gid=self._mark,
                **style,
            )
        return values

    @property
    def _mark(self) -> str:
        return f"{_OBJECTIVE}-{id(self.sampler.model)}"

    def dots(self, points: Array, label: str, **style: Any) -> None:
        """Mark rows of unknowns. Over one unknown they sit on the objective."""
        heights = self.sampler.objective(points.T) if self.n == 1 else points[:, 1]
        self.ax.plot(points[:, 0], heights, label=label, zorder=3, **{"linestyle": "", **style})
