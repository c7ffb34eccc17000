"""The gallery's pages, each made from a script in examples/ whose comments are its text."""

import re
from pathlib import Path

import jupytext
from pages import BLOCK, DOCS

SCRIPTS = sorted(
    path for path in DOCS.parent.glob("examples/*.py") if path.read_text("utf-8").startswith("# %%")
)


def page_of(script: Path) -> Path:
    return DOCS / "gallery" / f"{script.stem}.md"


def blank_page(script: Path) -> str:
    """With empty places for what each block prints, and a link to the picture that it draws."""
    cells = jupytext.read(script, fmt="py:percent").cells
    title = cells[0].source.splitlines()[0].removeprefix("# ")
    parts = []
    for cell in cells:
        if cell.cell_type == "markdown":
            parts.append(cell.source)
            continue
        parts.append(f"```python\n{cell.source}\n```")
        parts += ["```text\n```"] * ("print(" in cell.source)
        parts += [f"![{title}](../images/gallery-{script.stem}.png)"] * ("plt.show" in cell.source)
    parts.append(f"<!-- Generated from examples/{script.name} by docs/tools/refresh.py. -->")
    return "\n\n".join(parts) + "\n"


def without_outputs(text: str) -> str:
    return BLOCK.sub(
        lambda block: re.sub(r"```text\n.*?```", "```text\n```", block[0], flags=re.S), text
    )
