"""The Python blocks of a page, and what follows each: its printed output and its picture."""

import contextlib
import io
import re
from collections.abc import Iterator
from pathlib import Path

import jupytext

DOCS = Path(__file__).resolve().parents[1]
LESSONS = sorted(DOCS.glob("lessons/*.md"))
NOTEBOOKS = LESSONS + sorted(set(DOCS.glob("gallery/*.md")) - {DOCS / "gallery/index.md"})
_KERNEL = {"display_name": "Python 3", "language": "python", "name": "python3"}
BLOCK = re.compile(
    r"^(?P<source>(?P<indent> *)```python\n(?P<code>.*?)^(?P=indent)```\n)"
    r"(?P<output>\n```text\n.*?^```\n)?"
    r"(?P<figure>\n!\[[^\]]*\]\((?P<picture>[^)]+)\)\n)?",
    re.DOTALL | re.MULTILINE,
)


def run_blocks(page: Path) -> Iterator[tuple[re.Match, str]]:
    """Run the blocks in one namespace, and give each with what it printed."""
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        code = re.sub(f"^{block['indent']}", "", block["code"], flags=re.MULTILINE)
        # The blank lines make a traceback point at the right line of the page.
        code = "\n" * text.count("\n", 0, block.start("code")) + code
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(code, str(page), "exec"), namespace)
        yield block, printed.getvalue()


def as_notebook(page: Path):
    """The page without the saved outputs and pictures, which running it makes again."""
    text = BLOCK.sub(lambda block: block["source"], page.read_text(encoding="utf-8"))
    # A notebook cannot fold a solution's cells away, so each gets a heading.
    text = re.sub(r"<details.*\n<summary>(.*)</summary>", r"*\1*", text).replace("</details>\n", "")
    notebook = jupytext.reads(text, fmt="md")
    notebook.metadata["kernelspec"] = _KERNEL
    return notebook
