"""Tables as terminal text and as notebook HTML."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

WIDTH = 100


@dataclass(frozen=True)
class Table:
    """Rows of text. In a terminal the last column wraps, so it holds whatever is long."""

    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()
    code_in_last_column: bool = False

    def text(self) -> str:
        rows = [self.header, *self.rows] if self.header else self.rows
        widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)][:-1]
        lines = []
        for *cells, last in rows:
            lead = "".join(cell.ljust(width) for cell, width in zip(cells, widths, strict=True))
            wrapped = textwrap.wrap(last, max(WIDTH - len(lead), 20), break_on_hyphens=False)
            lines.append((lead + f"\n{' ' * len(lead)}".join(wrapped)).rstrip())
        return "\n".join(lines)

    def html(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            texts = [html.escape(cell) for cell in cells]
            if self.code_in_last_column and tag == "td":
                texts[-1] = f"<code>{texts[-1]}</code>"
            return "".join(f'<{tag} style="text-align:left">{text}</{tag}>' for text in texts)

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
