"""A model's choices, as intervals for single variables of its relaxation."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dcmodel.decomposition.parts import Decomposition
from dcmodel.discrete.spellings import Spelling
from dcmodel.linalg.arrays import Array
from dcmodel.linalg.maps import Pick, as_sparse
from dcmodel.model.choices import Choice, Few, Levels, LowRank, Whole
from dcmodel.model.edits import widened
from dcmodel.model.forms import Form
from dcmodel.model.model import Rows

_NO_ROWS = Form.constant(np.zeros(0))
_ROUNDING = 1e-9  # of a bound, or of a level that must be whole


class Pattern(NamedTuple):
    """An interval, often of one point, for each discrete variable."""

    low: Array
    high: Array

    def key(self) -> bytes:
        return (self.low + 0.0).tobytes() + (self.high + 0.0).tobytes()


class Moves(NamedTuple):
    """Each gives one discrete variable another interval."""

    which: Array
    low: Array
    high: Array

    def applied(self, pattern: Pattern, chosen: Array | list[int]) -> Pattern:
        low, high = pattern.low.copy(), pattern.high.copy()
        low[self.which[chosen]], high[self.which[chosen]] = self.low[chosen], self.high[chosen]
        return Pattern(low, high)


class Limit(NamedTuple):
    """In each row of `members`, at most `most` discrete variables are away from their `zeros`."""

    members: Array
    zeros: Array
    most: int


class Space:
    """`relaxed` has no choices, and a further variable for each discrete entry that is not one.

    The discrete variables are `columns`. Each lies in one of the intervals in its row of `lows`
    and `highs`, which are padded with NaN, and on an integer if it is `whole`.
    """

    def __init__(self, problem: Decomposition, spellings: dict[int, Spelling]) -> None:
        model = problem.model
        self.original, self.spelled = problem, list(spellings)
        self._size = model.n + sum(each.extra for each in spellings.values())
        self._copies: list[tuple[int, Form]] = []  # a first further column, and what it equals
        self._rows = [rows for each in spellings.values() for rows in each.rows]
        given = [*model.choices, *(each.choice for each in spellings.values())]
        self.ranks = [c for c in given if isinstance(c, LowRank) and c.rank < min(c.shape)]
        binding = [c for c in given if not isinstance(c, LowRank) and not _is_idle(c)]
        choices = [choice._replace(form=self._on_variables(choice)) for choice in binding]
        self.columns = np.unique(
            np.concatenate([np.zeros(0, int), *(c.form.linear.cols for c in choices)])
        )
        kept = [
            replace(rows, form=_NO_ROWS if index in spellings else rows.form, choice=None)
            for index, rows in enumerate(model.placed_constraints)
        ]
        self._find_intervals(choices)
        hull = Form([Pick(self.columns, np.ones(self.size))], np.zeros(self.size))
        for sign, ends in (
            (1.0, np.fmax.reduce(self.highs, 1)),
            (-1.0, np.fmin.reduce(self.lows, 1)),
        ):
            bounded = np.flatnonzero(np.isfinite(ends))
            self._rows.append(Rows(hull.take(bounded).shifted(-ends[bounded]).scaled(sign)))
        self.relaxed = Decomposition(widened(model, self._size - model.n, kept, self._rows))
        self.is_empty = bool(np.isnan(self.lows).all(axis=1).any())

    @property
    def size(self) -> int:
        return self.columns.size

    def _on_variables(self, choice: Choice) -> Form:
        form, pick = choice.form, choice.form.linear
        if isinstance(pick, Pick) and pick.distinct:
            plain = pick.scale == 1 if isinstance(choice, Whole) else pick.scale != 0
            if plain.all():
                return form
        own = Form.columns(self._size, form.size)
        self._copies.append((self._size, form))
        self._size += form.size
        self._rows.append(Rows(form.minus(own), equality=True))
        return own

    def _find_intervals(self, choices: list[Whole | Levels | Few]) -> None:
        h, spare = self.original.h, (0, self._size - self.original.n)
        self.lows = np.pad(h.lower, spare, constant_values=-np.inf)[self.columns, None]
        self.highs = np.pad(h.upper, spare, constant_values=np.inf)[self.columns, None]
        self.whole, self.limits = np.zeros(self.size, dtype=bool), list[Limit]()
        for choice in choices:
            pick, offset = choice.form.linear, choice.form.offset
            assert isinstance(pick, Pick)
            which = np.searchsorted(self.columns, pick.cols)
            if isinstance(choice, Levels):
                ends = (np.array([choice.lows, choice.highs]) - offset[:, None]) / pick.scale[
                    :, None
                ]
                self._intersect(which, ends.min(axis=0), ends.max(axis=0))
            elif isinstance(choice, Few):
                members, zeros = (
                    v.reshape(-1, choice.width) for v in (which, 0.0 - offset / pick.scale)
                )
                self.limits.append(Limit(members, zeros, choice.most))
            else:
                self.whole[which] = True
        for limit in self.limits:  # zero gets an interval of its own
            which, zeros = limit.members.ravel(), limit.zeros.reshape(-1, 1)
            whole, far = self.whole[which, None], np.full(zeros.shape, np.inf)
            below = np.where(whole, np.ceil(zeros) - 1, far)
            above = np.where(whole, np.floor(zeros) + 1, np.nan)
            self._intersect(which, np.c_[zeros, -far, above], np.c_[zeros, below, far])
        zero_or_one = (
            (self.lows[:, :2] == [0, 1]) & (self.highs[:, :2] == [0, 1])
            if self.lows.shape[1] > 1
            else False
        )
        binary = np.all(zero_or_one, axis=-1) & np.isnan(self.lows[:, 2:]).all(axis=1)
        for limit in self.limits:
            binary[limit.members] = False
        self.whole |= binary
        self.highs[binary, 0], self.lows[binary, 1:] = 1.0, np.nan
        self.lows[self.whole] = np.ceil(self.lows[self.whole] - _ROUNDING)
        self.highs[self.whole] = np.floor(self.highs[self.whole] + _ROUNDING)
        self._tidy()

    def _intersect(self, which: Array, lows: Array, highs: Array) -> None:
        others = np.full((2, self.size, lows.shape[1]), np.nan)
        others[:, :, 0] = [[-np.inf], [np.inf]]
        others[:, which] = lows, highs
        low = np.maximum(self.lows[:, :, None], others[0][:, None]).reshape(self.size, -1)
        high = np.minimum(self.highs[:, :, None], others[1][:, None]).reshape(self.size, -1)
        rounding = (low > high) & (low - high <= _ROUNDING * np.abs(low))
        self.lows, self.highs = low, np.where(rounding, low, high)
        self._tidy()

    def _tidy(self) -> None:
        """Sort each variable's intervals, and drop those that are empty or repeated."""
        for _ in range(2):
            empty = ~(self.lows <= self.highs)
            empty[:, 1:] |= (self.lows[:, 1:] == self.lows[:, :-1]) & (
                self.highs[:, 1:] == self.highs[:, :-1]
            )
            self.lows[empty] = self.highs[empty] = np.nan
            order = np.lexsort((self.highs, self.lows))[:, : (~empty).sum(axis=1).max(initial=1)]
            self.lows, self.highs = (
                np.take_along_axis(v, order, 1) for v in (self.lows, self.highs)
            )

    def lifted(self, x: Array) -> Array:
        """A point of the relaxation, from one in the user's variables."""
        wide = np.pad(x, (0, self._size - x.size))
        for rows in self._rows:
            entries = as_sparse(rows.form.linear, self._size)[:, x.size :]
            if rows.equality and entries.nnz and (entries.data == -1).sum() == rows.form.size:
                missing = -entries.T @ rows.form(wide)
                wide[x.size :] += (
                    np.maximum(missing, 0.0) if entries.nnz > rows.form.size else missing
                )
        return wide

    def lowered(self, wide: Array) -> Array:
        """The user's variables. One that a discrete variable copies takes its exact value."""
        x = wide.copy()
        for first, form in self._copies:
            matrix = as_sparse(form.linear, self._size)
            rows = np.flatnonzero(np.diff(matrix.indptr) == 1)
            cols, scale = matrix.indices[matrix.indptr[rows]], matrix.data[matrix.indptr[rows]]
            free = ~np.isin(cols, self.columns) & (scale != 0)
            x[cols[free]] = (wide[first + rows] - form.offset[rows])[free] / scale[free]
        return x[: self.original.n]

    def nearest(self, x: Array) -> Pattern:
        """The pattern that asks the least move of each variable, then cut down to the limits."""
        values = x[self.columns, None]
        targets = np.clip(
            np.where(self.whole[:, None], values.round(), values), self.lows, self.highs
        )
        distances = np.nan_to_num(np.abs(targets - values), nan=np.inf)
        chosen = np.lexsort((self.lows < self.highs, distances))[:, 0]  # a point wins a tie
        for members, zeros, most in self.limits:
            at_zero = (self.lows[members] == zeros[..., None]) & (
                self.highs[members] == zeros[..., None]
            )
            extra = (
                np.where(at_zero, distances[members], np.inf).min(axis=2)
                - distances[members, chosen[members]]
            )
            dropped = np.argsort(np.argsort(-extra, axis=1, kind="stable"), axis=1) >= most
            dropped &= at_zero.any(axis=2)
            chosen[members[dropped]] = at_zero.argmax(axis=2)[dropped]
        return self.pattern_in(chosen, targets[np.arange(self.size), chosen])

    def pattern_in(self, intervals: Array, values: Array) -> Pattern:
        """The pattern with these intervals, or for whole variables, these values."""
        ends = (v[np.arange(self.size), intervals] for v in (self.lows, self.highs))
        return Pattern(*(np.where(self.whole, values.round() + 0.0, end) for end in ends))

    def moves(self, pattern: Pattern) -> Moves:
        """To every other interval, and for a whole variable, one step either way."""
        low, high = (v[:, None] for v in pattern)
        stepped = [np.clip(low + step, self.lows, self.highs) for step in (-1, 1)]
        stepped[1][stepped[1] == stepped[0]] = np.nan
        lows, highs = (
            np.where(self.whole[:, None], np.hstack(stepped), np.hstack([v, np.nan * v]))
            for v in (self.lows, self.highs)
        )
        which, place = np.nonzero(~np.isnan(lows) & ((lows != low) | (highs != high)))
        return Moves(which, lows[which, place], highs[which, place])

    def counts(self, pattern: Pattern, moves: Moves) -> tuple[Array, Array]:
        """By how much each limit is exceeded, and what each move (a column) adds to that."""
        excess, changes = [np.zeros(0)], [np.zeros((0, moves.which.size))]
        for members, zeros, most in self.limits:
            on = (pattern.low[members] != zeros) | (pattern.high[members] != zeros)
            excess.append(on.sum(axis=1) - most)
            place = np.full(self.size, -1)
            place[members.ravel()] = np.arange(members.size)
            inside = np.flatnonzero(place[moves.which] >= 0)
            at = place[moves.which[inside]]
            after = (moves.low[inside] != zeros.flat[at]) | (moves.high[inside] != zeros.flat[at])
            changes.append(np.zeros((len(members), moves.which.size)))
            changes[-1][at // members.shape[1], inside] = 1.0 * after - on.flat[at]
        return np.concatenate(excess), np.vstack(changes)

    def within_limits(self, pattern: Pattern) -> bool:
        nothing = Moves(np.zeros(0, dtype=int), np.zeros(0), np.zeros(0))
        return bool((self.counts(pattern, nothing)[0] <= 0).all())


def _is_idle(choice: Choice) -> bool:
    return not choice.form.size or (isinstance(choice, Few) and choice.most >= choice.width)
