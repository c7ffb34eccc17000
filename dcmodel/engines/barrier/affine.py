"""Affine rows as lists of entries, from which a program is put together."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dcmodel.linalg.arrays import Array
from dcmodel.linalg.triples import Triples
from dcmodel.model.forms import Form


class Affine(NamedTuple):
    """Rows that are affine in some numbers, which are known by their names."""

    entries: Triples
    offset: Array

    @staticmethod
    def of(form: Form) -> Affine:
        entries = Triples(*form.linear.triples())
        return Affine(entries.where(entries.values != 0), form.offset)

    @staticmethod
    def named(names: Array) -> Affine:
        return Affine(Triples(np.arange(names.size), names, np.ones(names.size)), 0.0 * names)

    @staticmethod
    def stack(parts: list[Affine]) -> Affine:
        starts = np.cumsum([0, *(part.offset.size for part in parts)])
        placed = [
            p.entries._replace(rows=p.entries.rows + at)
            for p, at in zip(parts, starts, strict=False)
        ]
        return Affine(
            Triples.join(placed), np.concatenate([np.zeros(0), *(p.offset for p in parts)])
        )

    def times(self, factor: float, shift: float = 0.0) -> Affine:
        entries = self.entries._replace(values=factor * self.entries.values)
        return Affine(entries, factor * self.offset + shift)

    def less(self, names: Array, width: int = 1) -> Affine:
        """Each run of `width` rows, less one name."""
        rows = np.arange(self.offset.size)
        own = rows, names[rows // width], -np.ones(rows.size)
        return Affine(Triples.join([self.entries, own]), self.offset)

    def only(self, rows: Array) -> Affine:
        kept = self.entries.where(rows[self.entries.rows])
        return Affine(kept._replace(rows=(np.cumsum(rows) - 1)[kept.rows]), self.offset[rows])

    def replacing(self, rows: Array, names: Array) -> Affine:
        own = np.flatnonzero(rows), names, np.ones(names.size)
        kept = self.entries.where(~rows[self.entries.rows])
        return Affine(Triples.join([kept, own]), np.where(rows, 0.0, self.offset))
