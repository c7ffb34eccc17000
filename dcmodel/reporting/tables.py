"""Tables as terminal text and as notebook HTML."""

from __future__ import annotations

import html
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

WIDTH = 100
_WIDEST_CELL = 24
_NARROWEST_LAST_COLUMN = 12
# Follows each double-width character while text is laid out, so that length counts columns.
_FILLER = "\0"


def one_line(text: str) -> str:
    """The text with line breaks, terminal escapes and other unprintable characters spelt out."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def _in_columns(text: str) -> str:
    return "".join(c + _FILLER * (unicodedata.east_asian_width(c) in "WF") for c in one_line(text))


def _clipped(text: str) -> str:
    return text if len(text) <= _WIDEST_CELL else text[: _WIDEST_CELL - 4] + "..."


@dataclass(frozen=True)
class Table:
    """Rows of text. In a terminal the last column wraps, so it holds whatever is long."""

    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()
    code_in_last_column: bool = False

    def text(self) -> str:
        rows = [self.header, *self.rows] if self.header else self.rows
        leading = [[_clipped(_in_columns(cell)) for cell in row[:-1]] for row in rows]
        widths = [max(map(len, column)) + 2 for column in zip(*leading, strict=True)]
        # One column is spare, for a double-width character that a line break parts from its filler.
        room = max(WIDTH - sum(widths) - 1, _NARROWEST_LAST_COLUMN)
        lines = []
        for cells, row in zip(leading, rows, strict=True):
            lead = "".join(cell.ljust(width) for cell, width in zip(cells, widths, strict=True))
            wrapped = textwrap.wrap(_in_columns(row[-1]), room, break_on_hyphens=False)
            lines.append((lead + f"\n{' ' * len(lead)}".join(wrapped)).rstrip())
        return "\n".join(lines).replace(_FILLER, "")

    def html(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            texts = [html.escape(one_line(cell)) for cell in cells]
            if self.code_in_last_column and tag == "td":
                texts[-1] = f"<code>{texts[-1]}</code>"
            style = "text-align:left;vertical-align:top;overflow-wrap:break-word;max-width:48em"
            return "".join(f'<{tag} style="{style}">{text}</{tag}>' for text in texts)

        head = f"<thead><tr>{row(self.header, 'th')}</tr></thead>" if self.header else ""
        body = "".join(f"<tr>{row(cells, 'td')}</tr>" for cells in self.rows)
        # The classes keep MathJax from typesetting a name that holds dollar signs.
        return f'<table class="tex2jax_ignore mathjax_ignore">{head}<tbody>{body}</tbody></table>'


class Displayed:
    """Something shown as tables, in a terminal and in a notebook."""

    def _tables(self) -> Sequence[Table]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n\n".join(table.text() for table in self._tables() if table.rows)

    def _repr_html_(self) -> str:
        return "".join(table.html() for table in self._tables() if table.rows)
