"""From the relaxation towards a discrete point, by a concave penalty that rises gradually."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dcmodel.decomposition.parts import Decomposition
from dcmodel.discrete.space import Space
from dcmodel.discrete.trials import bounded, solved
from dcmodel.kernels.elementwise import Abs, Square
from dcmodel.kernels.kernel import Kernel
from dcmodel.kernels.norms import Norm2, SumLargest
from dcmodel.kernels.spectral import KyFan, SingularValues
from dcmodel.linalg.arrays import TINY, Array, generic_vector, largest
from dcmodel.linalg.maps import Pick
from dcmodel.model.choices import LowRank
from dcmodel.model.edits import with_terms
from dcmodel.model.forms import Form
from dcmodel.model.model import Model
from dcmodel.settings import Settings

Terms = list[tuple[Kernel, Form, int, Array]]

# Weights are multiples of the one at which the penalty is as steep as the objective.
_FIRST_WEIGHT, _GROWTH, _STAGES = 0.02, 3.0, 7
_RANK_GROWTH, _RANK_STAGES = 3.0, 20
_ROUGH = 1e-3  # the tolerance of a stage, and the share of its gap that a variable may be inside
_NUDGE = 0.3  # the share of its size by which x moves when the objective's slope is measured


def squared_if_a_norm(model: Model) -> Model:
    """The square of a lone norm has the same minimisers, and needs only gradients."""
    used = np.flatnonzero(model.weights)
    for node in model.graph.nodes if used.size == 1 and model.weights[used[0]] > 0 else ():
        if (
            isinstance(node.kernel, Norm2)
            and not node.arg.level
            and used[0] in range(node.start, node.outputs.stop)
        ):
            arg = node.take(used - node.start).arg
            nothing = model.reweighted(0 * model.weights, 0.0)
            return with_terms(nothing, [(Square(), arg, 1, np.ones(arg.size))])[0]
    return model


def towards_a_pattern(space: Space, model: Model, x: Array, settings: Settings) -> Array:
    """Each variable is held in the gap that it is in, and driven to one end of it."""
    low, high = _gaps(space, x[space.columns])
    columns, widths = space.columns[low < high], (high - low)[low < high]
    terms: Terms = []
    if columns.size:
        centred = Form([Pick(columns, 2 / widths)], -(low + high)[low < high] / widths)
        terms.append((Square(), centred, 1, -widths / 4))
        model = bounded(model, columns, low[low < high], high[low < high])
    for members, zeros, most in space.limits:
        form = Form([Pick(space.columns[members.ravel()], np.ones(members.size))], -zeros.ravel())
        terms.append((Abs(), form, 1, np.ones(members.size)))
        terms += [(SumLargest(most, True), form, members.shape[1], -np.ones(len(members)))] * bool(
            most
        )

    def arrived(x: Array) -> bool:
        values = x[space.columns]
        moves = np.abs(np.clip(values, *space.nearest(x)) - values)
        return bool((moves <= _ROUGH * np.where(low < high, high - low, largest(values))).all())

    if not terms or arrived(x):
        return x
    weights = _FIRST_WEIGHT * _GROWTH ** np.arange(_STAGES)
    return _followed(model, terms, weights, x, arrived, replace(settings, tol=_ROUGH))[0]


def _gaps(space: Space, values: Array) -> tuple[Array, Array]:
    """The allowed values on either side; the same for a variable that is in no gap."""
    owners, lows, highs = pieces = space.pieces
    at, whole = values[owners], space.whole[owners]
    below = np.where(whole, np.floor(at), at).clip(max=highs)
    above = np.where(whole, np.ceil(at), at).clip(min=lows)
    low = pieces.greatest(np.where(below >= lows, below, -np.inf), space.size)
    high = -pieces.greatest(np.where(above <= highs, -above, -np.inf), space.size)
    # A variable at an end of a gap may yet be wanted at the other.
    two = (space.counts == 2) & (np.bincount(owners, lows == highs, space.size) == 2)
    two |= space.whole & (space.most - space.least == 1)
    low, high = np.where(two, space.least, low), np.where(two, space.most, high)
    finite = np.isfinite(high - low)
    return np.where(finite, low, 0.0), np.where(finite, high, 0.0)


def of_low_rank(
    model: Model, ranks: list[LowRank], x: Array, settings: Settings
) -> tuple[Array, Model]:
    """A point of low rank, and the model with a penalty that is strong enough to keep it so."""
    terms: Terms = []
    for form, shape, rank in ranks:
        terms.append((SingularValues(*shape, True), form, form.size, np.ones(1)))
        terms += [(KyFan(*shape, False, rank), form, form.size, -np.ones(1))] * bool(rank)
    weights = _FIRST_WEIGHT * _RANK_GROWTH ** np.arange(_RANK_STAGES)
    return _followed(
        model, terms, weights, x, lambda x: rank_error(ranks, x) <= settings.tol**1.5, settings
    )


def rank_error(ranks: list[LowRank], x: Array) -> float:
    """The largest singular value that should vanish, relative to the first or to the terms."""
    errors = [0.0]
    for form, shape, rank in ranks:
        values = np.linalg.svdvals(np.nan_to_num(form(x)).reshape(shape))
        errors.append(values[rank] / max(values[0] if rank else 1.0, largest(form.offset), TINY))
    return float(max(errors))


def _followed(
    model: Model,
    terms: Terms,
    weights: Array,
    x: Array,
    arrived: Callable[[Array], bool],
    settings: Settings,
) -> tuple[Array, Model]:
    model, penalty = with_terms(model, terms)
    own, problem = model.weights - penalty, Decomposition(model)
    move = _NUDGE * problem.extent(x) * problem.units * generic_vector(x.size)
    beside = model.graph.at(np.clip(x + move, (x + problem.h.lower) / 2, (x + problem.h.upper) / 2))
    hold = beside.gradient_sizes(penalty)
    gradient = np.nan_to_num(np.abs(beside.gradient(own)), posinf=0.0)
    balance = (
        float(gradient[hold > 0].mean() / hold[hold > 0].mean())
        if gradient[hold > 0].any()
        else 0.0
    )
    balance = balance or float(gradient.max() / max(hold.max(), TINY)) or 1.0
    for weight in balance * weights:
        model = model.reweighted(own + weight * penalty, model.constant)
        run = solved(Decomposition(model), x, settings)
        if run is not None and math.isfinite(run.objective) and not run.drifted:
            x = run.x
        if arrived(x):
            break
    return x, model
