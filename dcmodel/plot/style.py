"""Axes, colours and legends. matplotlib is imported only once a picture is drawn."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from dcmodel.errors import DCError
from dcmodel.reporting.tables import one_line

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette, which stays distinct under each common kind of colour blindness.
BLUE, RED, GREEN, PURPLE = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
ORANGE, SKY, INK, GREY = "#E69F00", "#56B4E9", "#222222", "#757575"
_COLOURS = (BLUE, RED, GREEN, PURPLE, ORANGE, SKY, INK)
_DASHES = ("-", "--", "-.", ":")
_LONGEST_LABEL = 36
_LABEL_TAIL = 6  # the characters kept from the end of a longer one
_HANDLE_INCHES, _LETTER_INCHES = 0.42, 0.062


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        if not hasattr(ax, "plot"):
            raise DCError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}.")
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise DCError(
            "Pictures need matplotlib, which is the optional extra `plot`: pip install matplotlib."
        ) from None
    _, ax = pyplot.subplots(figsize=(7, 4.2), layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def line_style(index: int) -> dict[str, Any]:
    """Neighbours differ in both colour and dashes."""
    return {"color": _COLOURS[index % len(_COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}


def plain(text: str) -> str:
    """A user's text as a short label that matplotlib will not typeset or leave out."""
    text = one_line(text)
    if len(text) > _LONGEST_LABEL:
        text = f"{text[: _LONGEST_LABEL - _LABEL_TAIL - len('...')]}...{text[-_LABEL_TAIL:]}"
    return " " * text.startswith("_") + text.replace("$", r"\$")


def typeset(text: str) -> str:
    """As `plain`, except that mathematics between dollar signs is typeset, if it can be."""
    from matplotlib import cbook, mathtext, rcParams

    if text == one_line(text) and cbook.is_math_text(text) and not rcParams["text.usetex"]:
        with contextlib.suppress(ValueError, RecursionError):
            mathtext.MathTextParser("path").parse(text)
            return " " * text.startswith("_") + text
    return plain(text)


@dataclass(frozen=True)
class Look:
    """What the user asked of the main thing that a picture draws."""

    color: Any = None
    label: str | None = None
    levels: Any = None

    def __post_init__(self) -> None:
        if self.color is not None:
            from matplotlib.colors import is_color_like

            if not is_color_like(self.color):
                raise DCError(f"color must be one of matplotlib's colours, not {self.color!r}.")
        levels = np.asarray(1 if self.levels is None else self.levels)
        listed = levels.ndim == 1 and levels.dtype.kind in "iuf" and np.isfinite(levels).all()
        if not (listed or (levels.ndim == 0 and levels.dtype.kind in "iu" and levels > 0)):
            raise DCError(f"levels must be a count or a list of numbers, not {self.levels!r}.")

    def coloured(self, default: Any) -> Any:
        if self.color is None:
            return default
        from matplotlib.colors import to_hex

        return to_hex(self.color, keep_alpha=True)

    def named(self, default: str) -> str:
        return default if self.label is None else typeset(str(self.label))


PLAIN = Look()


def with_legend(ax: Axes) -> Axes:
    """Put each label once in a legend above the axes, where it hides nothing."""
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    labels = list(entries)
    room = ax.get_position(original=True).width * ax.figure.bbox.width / ax.figure.dpi
    for rows in range(1, len(labels) + 1):
        count = -(-len(labels) // rows)
        columns = [labels[first::count] for first in range(count)]
        letters = sum(max(map(len, column)) for column in columns)
        if count == 1 or count * _HANDLE_INCHES + letters * _LETTER_INCHES <= room:
            ordered = [label for column in columns for label in column]  # to read along the rows
            place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1.0), "frameon": False}
            spacing = {"ncols": count, "columnspacing": 1.0, "handletextpad": 0.4}
            ax.legend([entries[label] for label in ordered], ordered, **place, **spacing)
            break
    return ax
