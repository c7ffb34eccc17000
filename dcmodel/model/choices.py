"""Discrete conditions on affine forms. The rest of a model is their continuous relaxation."""

from __future__ import annotations

from typing import NamedTuple

from dcmodel.linalg.arrays import Array
from dcmodel.model.forms import Form


class Whole(NamedTuple):
    form: Form


class Levels(NamedTuple):
    """Each entry lies in one of the intervals that a row of `lows` and `highs` lists."""

    form: Form
    lows: Array
    highs: Array


class Few(NamedTuple):
    """In each run of `width` entries, at most `most` are not zero."""

    form: Form
    width: int
    most: int


class LowRank(NamedTuple):
    form: Form
    shape: tuple[int, int]
    rank: int


Choice = Whole | Levels | Few | LowRank
