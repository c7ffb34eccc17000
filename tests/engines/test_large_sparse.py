"""The devices that save memory on large sparse models change no number."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import dcmodel as dc
from dcmodel.linalg.maps import Block, triples_by_slab
from dcmodel.linalg.matrices import Matrix
from dcmodel.linalg.slabs import slabs, squares_times


@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_slabs_cover_the_matrix_once(layout):
    matrix = sp.random_array((300, 900), density=0.3, format=layout, rng=0)
    weights = np.cos(np.arange(900))
    assert len(list(slabs(matrix))) > 2
    assert squares_times(matrix, weights) == pytest.approx(matrix.toarray() ** 2 @ weights)
    rebuilt = np.zeros((300, 905))
    for rows, cols, values in triples_by_slab(Block(Matrix(matrix), np.arange(5, 905), 2.0)):
        rebuilt[rows, cols] += values
    assert (rebuilt[:, 5:] == 2 * matrix.toarray()).all()


@pytest.mark.parametrize("starts", [1, 3])
@pytest.mark.parametrize("budget", [False, True])
def test_a_model_whose_constant_vectors_are_compacted(budget, starts):
    target = 3 * np.sin(np.arange(12_000))
    x = cp.Variable(target.size, bounds=[-2, 2])
    best = np.clip(np.sign(target) * np.maximum(np.abs(target) - 0.5, 0) / 0.75, -2, 2)
    cost = cp.sum_squares(x - target) + cp.norm1(x) - 0.25 * cp.sum_squares(x)
    problem = dc.Problem(dc.Minimize(cost), [cp.sum(x) == best.sum()] if budget else [])
    problem = pickle.loads(pickle.dumps(problem))
    problem.solve(starts=starts)
    assert problem.status == cp.OPTIMAL
    assert problem.variables()[0].value == pytest.approx(best, abs=1e-5)
