"""What the site adds to the plain files: typeset mathematics, and pages as notebooks."""

import html
import logging
import re
from pathlib import Path

import nbformat
from latex2mathml.converter import convert
from mkdocs.structure.files import File
from pages import DOCS, NOTEBOOKS, as_notebook

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
_LINK = re.compile(r"(?<!!)\[([^\]]+)\]\((\.\./[^)#]*)[^)]*\)")
_log = logging.getLogger("mkdocs.hooks")


def on_files(files, config):
    for page in NOTEBOOKS:
        name, content = f"{page.parent.name}/{page.stem}.ipynb", nbformat.writes(as_notebook(page))
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown, page, **_):
    source = Path(page.file.abs_src_path).resolve()

    def inside_the_site(link):
        """A link to a file elsewhere in the repository keeps only its text."""
        target = (source.parent / link[2]).resolve()
        return link[1] if target.exists() and not target.is_relative_to(DOCS) else link[0]

    if source in NOTEBOOKS:
        markdown += f"\n\n[Download this page as a notebook]({source.stem}.ipynb)\n"
    return _LINK.sub(inside_the_site, markdown)


def on_page_content(content, page, **_):
    """MathML needs no script and no network, and a formula that fails stops a strict build."""

    def typeset(formula):
        tag, latex = formula[1], html.unescape(formula[2])
        latex = latex.replace(r"\begin{aligned}", r"\begin{array}{rlrl}")
        latex = latex.replace(r"\end{aligned}", r"\end{array}")
        mathml = convert(latex, display="block" if tag == "div" else "inline")
        # Browsers would space a bar as they do a binary operator.
        mathml = mathml.replace('<mo stretchy="false">&#x0007C;</mo>', "<mtext>|</mtext>")
        for command in re.findall(r">(\\[A-Za-z]+)<", mathml):
            _log.warning("%s: cannot typeset %s", page.file.src_uri, command)
        return f'<{tag} class="arithmatex">{mathml}</{tag}>'

    return _FORMULA.sub(typeset, content)
