"""Options that people bring from other libraries, and what they are here."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

from dcmodel.errors import DCError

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
_ADVICE = {
    **{name: f"It is dccp's. Write {ours}= here." for name, ours in _RENAMED.items()},
    **{name: f"It is dccp's. Leave it out: {why}." for name, why in _SET_ASIDE.items()},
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
    return {
        _RENAMED.get(name, name): value for name, value in options.items() if name not in unused
    }
