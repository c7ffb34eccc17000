"""Bounds on random nonconvex models, against the values that many starts reach."""

import warnings
from collections import Counter

import numpy as np
from generated_judge import GAP, VIOLATION, Judge
from generated_models import generated

import dcmodel as dc

MODELS_PER_PROOF, SECONDS, STARTS = 4, 1, 4


def outcome(number):
    """What the proof came to, or None for a model that is convex or beyond SCIP."""
    model = generated(number)
    judge, problem = Judge(model), model.problem
    if judge.convex or model.fate == "unbounded":
        return None
    try:
        problem.solve(gap=1e-4, time_limit=SECONDS)
    except dc.DCError as error:
        assert "SCIP has no form" in str(error)
        return None
    result = problem.result
    assert result.status != "infeasible" or model.fate == "infeasible", "a false infeasibility"
    if result.bound is None or model.fate == "infeasible":
        assert result.certificate.kind != "global"
        return result.status
    bound = model.sign * result.bound / model.cost_unit
    problem.solve(starts=STARTS, warm_start=False)
    rivals = [model.anchor] + ([model.answer()] if problem.status == "optimal" else [])
    for rival in rivals:
        judge.stand_at(rival)
        if judge.violation() <= VIOLATION / 10:
            assert bound <= judge.value + GAP * (judge.scale + 1 / model.cost_unit), "a false bound"
    return "proved" if result.certificate.kind == "global" else "bounded"


def test_no_bound_is_beaten(pytestconfig, capsys):
    wanted, counts = pytestconfig.getoption("--models") // MODELS_PER_PROOF, Counter()
    rng = np.random.default_rng([pytestconfig.getoption("--model-seed"), 2])
    while counts.total() < wanted:
        number = int(rng.integers(2**40))
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            try:
                counts.update(filter(None, [outcome(number)]))
            except AssertionError as error:
                raise AssertionError(f"generated({number}): {error}") from error
    with capsys.disabled():
        print(f"\n{wanted} proofs: {dict(counts)}")
