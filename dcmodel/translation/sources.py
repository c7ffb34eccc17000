"""Where each term and constraint of the numerical model came from."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

from dcmodel.translation.printing import describe, shortened
from dcmodel.translation.tree import Expression


class Source:
    """A term or constraint as the user would write it. Nothing is built until it is asked for.

    `rule` names the DC rules used on it, if any. `whole` builds the term before any split, and is
    None for the second part of one.
    """

    def __init__(
        self,
        build: Callable[[], Expression],
        rule: str | Callable[[], str] = "",
        text: Callable[[], str] | None = None,
    ) -> None:
        self._build, self._rule, self._text = build, rule, text
        self.whole: Callable[[], Expression] | None = build

    @cached_property
    def expression(self) -> Expression:
        return self._build()

    @cached_property
    def text(self) -> str:
        return describe(self.expression) if self._text is None else shortened(self._text())

    @property
    def rule(self) -> str:
        return self._rule if isinstance(self._rule, str) else self._rule()

    def __repr__(self) -> str:
        return f"Source({self.text})"


def itself(expression: Expression) -> Expression:
    """With `partial`, a picklable way to hand a `Source` an expression that exists already."""
    return expression


def rule_names(rules: frozenset[str]) -> str:
    return "; ".join(sorted(rules))
