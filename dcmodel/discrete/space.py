"""A model's choices, as intervals for single variables of its relaxation."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dcmodel.decomposition.parts import Decomposition
from dcmodel.discrete.pieces import Pieces, disjoint_batches
from dcmodel.discrete.spellings import Spelling
from dcmodel.linalg.arrays import Array
from dcmodel.linalg.maps import Pick, as_sparse
from dcmodel.linalg.tolerances import DATA_ERROR
from dcmodel.linalg.triples import Triples
from dcmodel.model.choices import Choice, Few, Levels, LowRank, Whole
from dcmodel.model.edits import widened
from dcmodel.model.forms import Form
from dcmodel.model.model import Rows

_NO_ROWS = Form.constant(np.zeros(0))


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
    """In each row of `members`, at most `most` discrete variables are away from their `zeros`.

    No variable is a member twice.
    """

    members: Array
    zeros: Array
    most: int


class Space:
    """`relaxed` has no choices, and a further variable for each discrete entry that is not one.

    The discrete variables are `columns`. Each lies in one of its `pieces`, of which it has
    `counts`, and on an integer if it is `whole`. `least` and `most` are its extreme values.
    """

    def __init__(self, problem: Decomposition, spellings: dict[int, Spelling]) -> None:
        model = problem.model
        self.original, self.spelled = problem, list(spellings)
        self._size = model.n + sum(each.extra for each in spellings.values())
        self._rows = [rows for each in spellings.values() for rows in each.rows]
        given = [*model.choices, *(each.choice for each in spellings.values())]
        self.ranks = [c for c in given if isinstance(c, LowRank) and c.rank < min(c.shape)]
        binding = [c for c in given if not isinstance(c, LowRank) and not _is_idle(c)]
        choices = self._on_variables(binding)
        self.columns = np.unique(
            np.concatenate([np.zeros(0, int), *(c.form.linear.cols for c in choices)])
        )
        kept = [
            replace(rows, form=_NO_ROWS if index in spellings else rows.form, choice=None)
            for index, rows in enumerate(model.placed_constraints)
        ]
        self._find_pieces(choices)
        self.counts = np.bincount(self.pieces.owners, minlength=self.size)
        self._firsts = self.counts.cumsum() - self.counts
        self.least = -self.pieces.greatest(-self.pieces.lows, self.size)
        self.most = self.pieces.greatest(self.pieces.highs, self.size)
        hull = Form([Pick(self.columns, np.ones(self.size))], np.zeros(self.size))
        for sign, ends in ((1.0, self.most), (-1.0, self.least)):
            bounded = np.flatnonzero(np.isfinite(ends))
            self._rows.append(Rows(hull.take(bounded).shifted(-ends[bounded]).scaled(sign)))
        self.relaxed = Decomposition(widened(model, self._size - model.n, kept, self._rows))
        self.is_empty = not self.counts.all()

    @property
    def size(self) -> int:
        return self.columns.size

    def _on_variables(self, choices: list[Whole | Levels | Few]) -> list[Whole | Levels | Few]:
        """The choices, with further variables in the place of forms that are not plain."""
        first, forms, placed = self._size, [], []
        for choice in choices:
            if not _is_plain(choice):
                forms.append(choice.form)
                choice = choice._replace(form=Form.columns(self._size, choice.form.size))
                self._size += choice.form.size
            placed.append(choice)
        self._first_copy, self._copied = first, Form.stack(forms)
        if forms:
            copies = Form.columns(first, self._size - first)
            self._rows.append(Rows(self._copied.minus(copies), equality=True))
        return placed

    def _find_pieces(self, choices: list[Whole | Levels | Few]) -> None:
        h, spare = self.original.h, (0, self._size - self.original.n)
        lows = np.pad(h.lower, spare, constant_values=-np.inf)[self.columns]
        highs = np.pad(h.upper, spare, constant_values=np.inf)[self.columns]
        self.whole, in_a_limit = np.zeros((2, self.size), dtype=bool)
        conditions: list[tuple[Array, Pieces]] = []
        alike: dict[tuple[int, int], list[Limit]] = defaultdict(list)
        for choice in choices:
            pick, offset = choice.form.linear, choice.form.offset
            assert isinstance(pick, Pick)
            which = np.searchsorted(self.columns, pick.cols)
            if isinstance(choice, Levels):
                ends = [(v - offset[:, None]) / pick.scale[:, None] for v in choice[1:]]
                levels = Pieces.of_rows(which, np.minimum(*ends), np.maximum(*ends))
                conditions.append((which, levels))
            elif isinstance(choice, Few):
                rows = (v.reshape(-1, choice.width) for v in (which, 0.0 - offset / pick.scale))
                alike[choice.width, choice.most].append(Limit(next(rows), next(rows), choice.most))
                in_a_limit[which] = True
            else:
                self.whole[which] = True
        self.limits = [limit for each in alike.values() for limit in _joined(each, self.size)]
        known_zeros = np.full(self.size, np.nan)
        for members, zeros, _ in self.limits:
            if (new := known_zeros[members] != zeros).any():
                conditions.append(self._zero_apart(members[new], zeros[new][:, None]))
                known_zeros[members] = zeros
        pieces = Pieces(np.arange(self.size), lows, highs)
        for batch in disjoint_batches([which for which, _ in conditions], self.size):
            bound = np.zeros(self.size, dtype=bool)
            bound[np.concatenate([conditions[i][0] for i in batch])] = True
            pieces = pieces.within(Pieces.join([conditions[i][1] for i in batch]).tidy(), bound)
        self.pieces = self._made_whole(pieces, in_a_limit)

    def _zero_apart(self, which: Array, zeros: Array) -> tuple[Array, Pieces]:
        """Intervals that cover everything, of which one is just zero."""
        whole, far = self.whole[which, None], np.full(zeros.shape, np.inf)
        below = np.where(whole, np.ceil(zeros) - 1, far)
        above = np.where(whole, np.floor(zeros) + 1, np.nan)
        return which, Pieces.of_rows(which, np.c_[zeros, -far, above], np.c_[zeros, below, far])

    def _made_whole(self, pieces: Pieces, in_a_limit: Array) -> Pieces:
        """With whole ends for whole variables. One that is 0 or 1 is whole, in one interval."""
        owners, lows, highs = pieces
        is_bit = (lows == highs) & ((lows == 0) | (lows == 1))
        bits, counts = (np.bincount(owners, each, self.size) for each in (is_bit, None))
        binary = (bits == 2) & (counts == 2) & ~in_a_limit
        self.whole |= binary
        lows = np.where(self.whole[owners], np.ceil(lows - DATA_ERROR), lows)
        highs = np.where(self.whole[owners], np.floor(highs + DATA_ERROR), highs)
        lows[binary[owners]], highs[binary[owners]] = 0.0, 1.0
        return Pieces(owners, lows, highs).tidy()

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
        x, form = wide.copy(), self._copied
        if form.size:
            matrix = as_sparse(form.linear, self._size)
            rows = np.flatnonzero(np.diff(matrix.indptr) == 1)
            cols, scale = matrix.indices[matrix.indptr[rows]], matrix.data[matrix.indptr[rows]]
            free = ~np.isin(cols, self.columns) & (scale != 0)
            x[cols[free]] = (wide[self._first_copy + rows] - form.offset[rows])[free] / scale[free]
        return x[: self.original.n]

    def nearest(self, x: Array) -> Pattern:
        """The pattern that asks the least move of each variable, then cut down to the limits."""
        owners, lows, highs = self.pieces
        values = x[self.columns][owners]
        targets = np.clip(np.where(self.whole[owners], values.round(), values), lows, highs)
        distances = np.nan_to_num(np.abs(targets - values), nan=np.inf)
        chosen = np.lexsort((lows < highs, distances, owners))[self._firsts]  # a point wins a tie
        for limit in self.limits:
            members, zero = limit.members, self.zero_pieces(limit)
            extra = np.where(zero < 0, np.inf, distances[zero]) - distances[chosen[members]]
            dropped = np.argsort(np.argsort(-extra, axis=1, kind="stable"), axis=1) >= limit.most
            chosen[members[dropped & (zero >= 0)]] = zero[dropped & (zero >= 0)]
        return self.pattern_in(chosen, targets[chosen])

    def zero_pieces(self, limit: Limit) -> Array:
        """For each member, the place of the piece that is just its zero, or -1."""
        zeros, places = np.full(self.size, np.nan), np.full(self.size, -1)
        zeros[limit.members] = limit.zeros
        found = np.flatnonzero(self.pieces.points_at(zeros))
        places[self.pieces.owners[found]] = found
        return places[limit.members]

    def pattern_in(self, places: Array, values: Array) -> Pattern:
        """The pattern with these pieces, or for whole variables, these values."""
        ends = self.pieces.lows[places], self.pieces.highs[places]
        return Pattern(*(np.where(self.whole, values.round() + 0.0, end) for end in ends))

    def moves(self, pattern: Pattern) -> Moves:
        """To every other interval, and for a whole variable, one step either way."""
        owners, lows, highs = self.pieces
        whole = self.whole[owners]
        down, up = (np.clip(pattern.low[owners] + step, lows, highs) for step in (-1, 1))
        twice = whole & (up != down)
        which = np.append(owners, owners[twice])
        low, high = (np.append(np.where(whole, down, end), up[twice]) for end in (lows, highs))
        new = np.flatnonzero((low != pattern.low[which]) | (high != pattern.high[which]))
        new = new[np.argsort(which[new], kind="stable")]
        return Moves(which[new], low[new], high[new])

    def excess(self, pattern: Pattern) -> Array:
        """By how much each row of each limit is exceeded."""
        rows = [_are_on(pattern, limit).sum(axis=1) - limit.most for limit in self.limits]
        return np.concatenate([np.zeros(0), *rows])

    def excess_changes(self, pattern: Pattern, moves: Moves) -> Triples:
        """What each move (a column) adds to each entry of `excess`."""
        changes, first = [], 0
        for limit in self.limits:
            members, zeros, place = limit.members, limit.zeros, np.full(self.size, -1)
            place[members.ravel()] = np.arange(members.size)
            inside = np.flatnonzero(place[moves.which] >= 0)
            at = place[moves.which[inside]]
            after = (moves.low[inside] != zeros.flat[at]) | (moves.high[inside] != zeros.flat[at])
            change = 1.0 * after - _are_on(pattern, limit).flat[at]
            changes.append((first + at // members.shape[1], inside, change))
            first += len(members)
        return Triples.join(changes)


def _are_on(pattern: Pattern, limit: Limit) -> Array:
    members, zeros, _ = limit
    return (pattern.low[members] != zeros) | (pattern.high[members] != zeros)


def _joined(limits: list[Limit], size: int) -> list[Limit]:
    """Limits of one width and one count, as few as their shared members allow."""
    return [
        Limit(
            np.vstack([limits[i].members for i in batch]),
            np.vstack([limits[i].zeros for i in batch]),
            limits[0].most,
        )
        for batch in disjoint_batches([limit.members.ravel() for limit in limits], size)
    ]


def _is_plain(choice: Choice) -> bool:
    """Whether each entry is a variable of its own, but for a factor that the choice allows."""
    pick = choice.form.linear
    if not (isinstance(pick, Pick) and pick.distinct):
        return False
    return bool((pick.scale == 1 if isinstance(choice, Whole) else pick.scale != 0).all())


def _is_idle(choice: Choice) -> bool:
    return not choice.form.size or (isinstance(choice, Few) and choice.most >= choice.width)
