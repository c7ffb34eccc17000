"""Each row of the table, pressed from both sides by SCIP, against its kernel's own values."""

import numpy as np
import pyscipopt
import pytest

from dcmodel.bounds.table import TABLE, can_translate
from dcmodel.bounds.worker import unpacked
from dcmodel.bounds.writer import Need, Number, Writer
from dcmodel.kernels import cones, elementwise, multivariate, norms, remainders
from dcmodel.linalg.matrices import Matrix
from dcmodel.model.forms import Form
from dcmodel.model.graph import Node
from dcmodel.model.intervals import argument_range, output_range

SIGNED, POSITIVE = [[0.7], [-1.3], [0.2], [2.5]], [[0.7], [2.5]]
ROWS = [[0.7, -1.3, 0.4, 1.9], [-0.5, -0.6, 2.0, 0.1]]
RAMPS = [remainders.Ramp(*ends) for ends in ((0.0, 1.5), (0.5, 1.85), (1.0, 1.0))]
CURVES = [elementwise.Curve(name) for name in elementwise.CURVE_NAMES]
GROUPS = [
    (SIGNED, [elementwise.Abs(), elementwise.Pos(), elementwise.Square(), elementwise.Huber()]),
    (SIGNED, [elementwise.Power(4.0), elementwise.Logistic(), elementwise.Exp(), *RAMPS]),
    (SIGNED, [remainders.LogRemainder(0.4), remainders.RatioRemainder(0.6)]),
    (np.divide(SIGNED, 3), list(filter(can_translate, CURVES))),
    (POSITIVE, [elementwise.Power(p) for p in (3.0, 0.37, -1.0)]),
    (POSITIVE, [elementwise.XExp(), elementwise.NegLog(), elementwise.NegEntropy()]),
    (ROWS, [norms.Norm2(), norms.PNorm(3.0), norms.DotSort((-1.0, 0.0, 0.5, 2.0))]),
    (ROWS, [norms.SumLargest(k, absolute) for k in (1, 2, 2.5, 4) for absolute in (False, True)]),
    (ROWS, [multivariate.Dot(), multivariate.Product(), multivariate.LogSumExp()]),
    (
        ROWS,
        [multivariate.QuadraticForm(Matrix(np.eye(4) - 0.6), False), multivariate.SumOfSquares(4)],
    ),
    (
        np.abs(ROWS),
        [
            norms.PNorm(0.5),
            multivariate.QuadOverLin(),
            multivariate.NegGeoMean((0.1, 0.2, 0.3, 0.4)),
        ],
    ),
    (np.abs(ROWS)[:, :2], [multivariate.Quotient(), multivariate.RelativeEntropy()]),
]
CASES = [(kernel, np.array(rows)) for rows, kernels in GROUPS for kernel in kernels]
each_kernel = pytest.mark.parametrize(("kernel", "rows"), CASES, ids=lambda v: type(v).__name__)


def written(kernel, row, need, reach):
    w = Writer(pyscipopt)
    run = [w.variable(at, at - reach, at + reach) for at in row.tolist()]
    for number in run:
        w.require(number.expr == number.at)
    return w, TABLE[type(kernel)](w, kernel, run, need)


def test_every_row_is_tried():
    assert {type(kernel) for kernel, _ in CASES} == set(TABLE) - {cones.PowerCone}


@each_kernel
@pytest.mark.parametrize("reach", [3, np.inf])
@pytest.mark.parametrize("sense", ["minimize", "maximize"])
def test_a_row_has_its_kernels_value(kernel, rows, reach, sense):
    need = Need(sense == "minimize", sense == "maximize")
    for row, value in zip(rows, kernel.value(rows), strict=True):
        w, expr = written(kernel, row, need, reach)
        sign = 1 if sense == "minimize" else -1
        cost = sign * w.named(Number(expr, value)).expr
        model, _, known = unpacked(pyscipopt, *w.packed(cost))
        assert model.checkSol(known, printreason=False, original=True)
        model.optimize()
        assert sign * model.getObjVal() == pytest.approx(value, abs=1e-4)


@pytest.mark.parametrize(("last", "status"), [(1.9, "optimal"), (-2.1, "infeasible")])
def test_a_power_cone(last, status):
    w, _ = written(cones.PowerCone((0.5, 0.5)), np.array([1, 4, last]), Need(True, False), 3)
    model = unpacked(pyscipopt, *w.packed(w.sum(())))[0]
    model.optimize()
    assert model.getStatus() == status


@each_kernel
def test_intervals_hold_their_kernels_values(kernel, rows):
    node = Node(kernel, Form.columns(0, rows.size), np.zeros(rows.shape[1]), rows.size)
    points = rows + np.random.default_rng(0).uniform(-0.09, 0.09, (50, *rows.shape))
    values = np.array([kernel.value(point) for point in points])
    low, high = output_range(node, (rows.ravel() - 0.09, rows.ravel() + 0.09))
    assert (low <= values).all() and (values <= high).all()
    with np.errstate(divide="ignore"):
        least, most = argument_range(node, (values.min(axis=0) - 1e-9, values.max(axis=0) + 1e-9))
    assert (least <= points.reshape(50, -1)).all() and (points.reshape(50, -1) <= most).all()
