"""Options that people bring from other libraries, and what they are here."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

from dcmodel.errors import DCError, is_whole

_RENAMED = {"k_ccp": "starts", "ccp_times": "starts"}
_PENALTY = "penalties are chosen for you, or by algorithm=dcmodel.algorithms.CCP(penalty, growth)"
_ACCURACY = "tol, which is relative, sets the accuracy of both the value and the constraints"
_EXECUTOR = "starts run in parallel on an executor, as in executor=ProcessPoolExecutor()"
# dccp's options that have no counterpart -> what takes their place
_SET_ASIDE = {
    **dict.fromkeys(("tau", "tau_ini", "tau_max", "mu"), _PENALTY),
    **dict.fromkeys(("ep", "max_slack"), _ACCURACY),
    **dict.fromkeys(("parallel", "max_workers", "mp_context"), _EXECUTOR),
    **dict.fromkeys(("k_ini", "std"), "starts are drawn at the scale of the data"),
    "max_iter_damp": "steps stay inside the domains by themselves",
    "verify_dccp": "a model need not follow dccp's rules",
}
# CVXPY's own, which dccp hands on. They choose how CVXPY compiles, and change no answer.
_FOR_CVXPY = ("ignore_dpp", "enforce_dpp", "canon_backend", "bibtex", "qcp", "gp", "nlp")
_ONLY_OURS = ("algorithm", "accelerate", "callback")  # beside these, max_iter is ours too
_STEPS_PER_SUBPROBLEM = 50  # each of dccp's iterations solves a whole convex problem
_ADVICE = {
    **{name: f"It is dccp's. Write {ours}= here." for name, ours in _RENAMED.items()},
    **{name: f"It is dccp's. Leave it out: {why}." for name, why in _SET_ASIDE.items()},
    **dict.fromkeys(_FOR_CVXPY, "It is CVXPY's. Leave it out: models are accepted as typed."),
    "method": "It belongs to cp.Problem.solve. Leave it out, or choose a method with algorithm=.",
    "x0": "Set each variable's .value to its start, or write starts=[{x: x0}].",
}


def refuse_foreign(keywords: Mapping[str, Any]) -> None:
    for name in keywords:
        if name in _ADVICE:
            raise DCError(f"Unknown option {name!r}. {_ADVICE[name]}")


def from_dccp(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options under our names, with a warning for those that are set aside."""
    for name, ours in _RENAMED.items():
        if name in options and ours in options:
            raise DCError(f"{name} is dccp's name for {ours}. Give only one of them.")
    if unused := [name for name in options if name in _SET_ASIDE]:
        reasons = "; ".join(dict.fromkeys(_SET_ASIDE[name] for name in unused))
        warnings.warn(f"dcmodel does not use dccp's {', '.join(unused)}: {reasons}.", stacklevel=4)
    dropped = (*unused, *_FOR_CVXPY)
    kept = {_RENAMED.get(name, name): v for name, v in options.items() if name not in dropped}
    if is_whole(kept.get("max_iter"), 1) and not any(name in kept for name in _ONLY_OURS):
        kept["max_iter"] = _STEPS_PER_SUBPROBLEM * int(kept["max_iter"])
    return kept
