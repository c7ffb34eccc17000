"""Pictures of a model and of a run. Drawing one needs matplotlib.

Each function draws on `ax`, or on a new figure, and returns the axes. None changes the problem.

The pictures of a model are for one or two scalar unknowns. Their `limits` is `(low, high)`, or
one such pair for each unknown. Without it, a picture keeps the range of axes that already hold
a drawing, and otherwise frames the latest path, the nearby optima and the feasible set.

`color` and `label` apply to the main thing that a function draws. Over two unknowns, `levels` is
how many level curves to draw, or their values.
"""

from dcmodel.plot.animation import animate
from dcmodel.plot.functions import convex_model, envelope, objective, parts
from dcmodel.plot.history import convergence
from dcmodel.plot.regions import feasible_set, path

__all__ = [
    "animate",
    "convergence",
    "convex_model",
    "envelope",
    "feasible_set",
    "objective",
    "parts",
    "path",
]


def __dir__() -> list[str]:
    """Keeps the internal modules out of tab completion."""
    return __all__
