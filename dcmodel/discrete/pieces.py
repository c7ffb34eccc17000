"""The intervals that each discrete variable may lie in, as one flat list."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from dcmodel.linalg.arrays import Array
from dcmodel.linalg.tolerances import DATA_ERROR


class Pieces(NamedTuple):
    """Interval i belongs to variable `owners[i]`. A variable's intervals may overlap."""

    owners: Array
    lows: Array
    highs: Array

    @staticmethod
    def of_rows(owners: Array, lows: Array, highs: Array) -> Pieces:
        """From a row of intervals for each owner."""
        return Pieces(np.repeat(owners, lows.shape[1]), lows.ravel(), highs.ravel())

    @staticmethod
    def join(parts: Sequence[Pieces]) -> Pieces:
        return Pieces(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, chosen: Array) -> Pieces:
        return Pieces(self.owners[chosen], self.lows[chosen], self.highs[chosen])

    def tidy(self) -> Pieces:
        """Sorted, without those that are empty or repeated."""
        kept = self.take(self.lows <= self.highs)
        kept = kept.take(np.lexsort(kept[::-1]))
        repeated = np.zeros(kept.owners.size, dtype=bool)
        repeated[1:] = np.all([each[1:] == each[:-1] for each in kept], axis=0)
        return kept.take(~repeated)

    def within(self, others: Pieces, bound: Array) -> Pieces:
        """The intersection, for the variables in the mask `bound`. Both lists must be tidy."""
        own = self.take(bound[self.owners])
        slack = [DATA_ERROR * np.abs(np.nan_to_num(end)) for end in (own.lows, own.highs)]
        reach = np.maximum.accumulate(_keys(others.owners, others.highs))
        first = np.searchsorted(reach, _keys(own.owners, own.lows - slack[0]))
        last = np.searchsorted(
            _keys(others.owners, others.lows), _keys(own.owners, own.highs + slack[1]), "right"
        )
        counts = np.maximum(last - first, 0)
        mine = own.take(np.repeat(np.arange(counts.size), counts))
        theirs = others.take(np.arange(counts.sum()) + np.repeat(last - counts.cumsum(), counts))
        low, high = np.maximum(mine.lows, theirs.lows), np.minimum(mine.highs, theirs.highs)
        touching = (low > high) & (low - high <= DATA_ERROR * np.abs(low))
        met = Pieces(mine.owners, low, np.where(touching, low, high))
        return Pieces.join([self.take(~bound[self.owners]), met]).tidy()

    def greatest(self, values: Array, size: int) -> Array:
        """The largest of each variable's values; minus infinity for one with no interval."""
        found = np.full(size, -np.inf)
        np.maximum.at(found, self.owners, values)
        return found

    def points_at(self, values: Array) -> Array:
        """A mask of the intervals that are just their variable's value."""
        return (self.lows == values[self.owners]) & (self.highs == self.lows)


def _keys(owners: Array, values: Array) -> Array:
    """Complex numbers sort by their real part first, so these sort by owner and then by value."""
    keys = owners.astype(complex)
    keys.imag = values
    return keys


def disjoint_batches(groups: Sequence[Array], size: int) -> list[list[int]]:
    """The places of the groups, in few batches within which no two groups share a member."""
    batches: list[list[int]] = []
    taken = [0] * size  # for each member, a bit for each batch that has it
    for place, group in enumerate(groups):
        members = group.tolist()
        barred = reduce(operator.or_, (taken[member] for member in members), 0)
        bit = ~barred & (barred + 1)
        if bit.bit_length() > len(batches):
            batches.append([])
        batches[bit.bit_length() - 1].append(place)
        for member in members:
            taken[member] |= bit
    return batches
