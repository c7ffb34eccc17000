"""Pickles open in later versions, whatever has moved."""

import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import dcmodel as dc
from dcmodel.extend import Trend

# By version 0.1.0: the result of `_solved()`, and PDCAe(lipschitz=9.0). CVXPY's own objects are
# left out, since their pickles depend on its version.
RELEASED = Path(__file__).with_name("result-0.1.0.pickle")


def _solved():
    x = cp.Variable(2, name="x")
    problem = dc.Problem(dc.Minimize(cp.sum_squares(x - [3, 0.1]) + dc.mcp(x, 1, 2)))
    problem.solve(starts=2)
    return problem


def test_a_released_result_opens_whole_and_prints():
    result, method = pickle.loads(RELEASED.read_bytes())
    assert (result.status, result.value) == ("optimal", pytest.approx(1.01))
    assert result.certificate.kind == "d-stationary"
    assert [start.index for start in result.starts] == [0, 1]
    assert len(result.history) == result.iterations
    assert result.stages == ()
    assert "optimal" in str(result)
    assert method == dc.algorithms.PDCAe(lipschitz=9.0)


def test_a_released_pickle_opens_before_dcmodel_is_imported():
    code = (
        "import pickle; print(pickle.loads(b'cdcmodel.analysis.separable\\nPenalty\\n.').__name__)"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert run.stdout.strip() == "Penalty"


@pytest.mark.parametrize(
    ("module", "name"), [("analysis.custom", "CustomAtom"), ("functions.kernel", "Trend")]
)
def test_released_names_are_found(module, name):
    assert pickle.loads(f"cdcmodel.{module}\n{name}\n.".encode()).__name__ == name


def test_a_new_pickle_names_no_internal_module():
    problem = _solved()
    stored = pickle.dumps(
        (problem, dc.algorithms.GD(mu=0.1), Trend.EVEN, dc.compare(problem, "gist"))
    )
    texts = {text for _, text, _ in pickletools.genops(stored) if isinstance(text, str)}
    assert {text for text in texts if text.startswith("dcmodel")} == {"dcmodel"}
    copy, method, trend, comparison = pickle.loads(stored)
    assert copy.result.stages == problem.result.stages
    assert np.array_equal(copy.result.history.objective, problem.result.history.objective)
    assert copy.solve() == pytest.approx(1.01)
    assert (method.mu, trend, comparison["gist"].status) == (0.1, Trend.EVEN, "optimal")
