"""Displays fit a terminal, and are well-formed HTML that no name can break out of."""

import unicodedata
from xml.etree import ElementTree

import cvxpy as cp
import numpy as np
import pytest

import dcmodel as dc
from dcmodel.dispatch import METHODS

NAMES = ["<script>alert(1)</script>", "\"'&</td>", "w" * 500, "変数" * 80, "a\n\x1b[2J\tb", "$x$"]
TABLE_TAGS = {"page", "table", "thead", "tbody", "tr", "th", "td", "code"}


def columns(line):
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in line)


def check(display):
    """The text in the HTML, after checking both forms."""
    lines = str(display).split("\n")
    assert max(map(columns, lines)) <= 100
    assert len(lines) < 120 and all(line.isprintable() for line in lines)
    page = ElementTree.fromstring(f"<page>{display._repr_html_()}</page>")
    assert {element.tag for element in page.iter()} <= TABLE_TAGS
    for table in page:
        assert "mathjax_ignore" in table.get("class")
        assert len({len(row) for row in table.iter("tr")}) == 1
    return " ".join(page.itertext())


@pytest.mark.parametrize("name", NAMES, ids=range(len(NAMES)))
def test_hostile_names(name):
    x = cp.Variable(3, name=name)
    problem = dc.Problem(dc.Minimize(cp.norm1(x - 1) - cp.norm2(x) / 2), [cp.sum(x) == 1])
    problem.solve()
    comparison = dc.compare(
        problem, {name: "dca", f"{name}!": "lcdc_alm", "ccp": "ccp"}, max_iter=1
    )
    check(problem.result)
    for display in (problem.analyze(), problem.analyze().explain(), comparison):
        assert name.split("\n")[0][:40] in check(display)


def test_thousands_of_terms_are_summarised():
    x = cp.Variable(1500, name="x")
    cost = sum(cp.abs(x[i] - i - 1) - cp.abs(x[i]) / 2 for i in range(x.size))
    analysis = dc.Problem(dc.Minimize(cost)).analyze()
    assert len(analysis.terms) == 3000
    assert check(analysis).count("and 1,497 more") == 2
    assert len(analysis.explain()._repr_html_()) < 20_000


def test_large_constants_are_shown_by_shape():
    x = cp.Variable(50, name="x")
    problem = dc.Problem(dc.Minimize(cp.sum_squares(np.ones((80, 50)) @ x - np.arange(80))))
    assert "<80x50> @ x - <80>" in check(problem.analyze())


def test_the_explanation_covers_every_method():
    x = cp.Variable(2, name="x")
    analysis = dc.Problem(dc.Maximize(cp.norm2(x) - cp.sum_squares(x))).analyze()
    text = check(analysis.explain())
    assert set(METHODS) <= set(text.split())
    assert analysis.guarantee in text and "negated" in text


@pytest.mark.parametrize("bound", [-1, 1])
def test_a_result_shows_its_status_and_message(bound):
    x = cp.Variable(2)
    problem = dc.Problem(dc.Maximize(cp.norm2(x)), [x >= 0, x <= bound])
    problem.solve()
    text = check(problem.result)
    assert ("infeasible" if bound < 0 else "1.41421") in text
    assert problem.result.message in text


def test_a_subtracted_term_keeps_its_sign_when_its_weights_are_shown_by_shape():
    x = cp.Variable(20, name="x")
    problem = dc.Problem(dc.Minimize(cp.sum_squares(x) - np.arange(1.0, 21) @ cp.abs(x)))
    assert "-<20> @ abs(x)" in str(problem.analyze())
