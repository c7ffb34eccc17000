"""Random models, plain and disguised, judged by CVXPY. `--models 10000` is the long mode."""

from collections import Counter

import pytest
from generated_judge import verdict
from generated_models import generated
from hard_models import disguised

MODELS_PER_SEED = 1_000_000


def _outcome(family, number):
    """The model's fate, its status, and what went wrong. One fault must not end the count."""
    model = family(number)
    try:
        return model.fate, verdict(model), ""
    except AssertionError as error:
        return model.fate, "FALSE", str(error).splitlines()[0]
    except Exception as error:
        return model.fate, "CRASH", repr(error)


@pytest.fixture(scope="module", params=[generated, disguised], ids=["plain", "disguised"])
def outcomes(request, pytestconfig):
    first, family = MODELS_PER_SEED * pytestconfig.getoption("--model-seed"), request.param
    numbers = range(first, first + pytestconfig.getoption("--models"))
    return {f"{family.__name__}({number})": _outcome(family, number) for number in numbers}


def test_no_crash_and_no_false_answer(outcomes):
    assert not {name: fault for name, (*_, fault) in outcomes.items() if fault}


def test_nearly_all_solvable_models_are_solved(outcomes, capsys):
    counts = Counter(outcome[:2] for outcome in outcomes.values())
    solvable = {n: status for n, (fate, status, _) in outcomes.items() if fate == "solvable"}
    missed = {n: status for n, status in solvable.items() if status != "optimal"}
    with capsys.disabled():
        print(f"\n{len(outcomes)} generated models")
        for (fate, status), count in sorted(counts.items()):
            print(f"  {fate:12}{status:24}{count:5}")
        for name, status in missed.items():
            print(f"  not solved: {name}, {status}")
    assert len(missed) <= 1 + 0.01 * len(solvable)
