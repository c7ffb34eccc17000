"""Starts on threads, processes and a Dask cluster: the same answer, and losses reported."""

import functools
import multiprocessing
import os
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import search_models as models

from dcmodel.limits import Deadline

STARTS = 14


def wide_regression():
    return models.best_subset(n=400, k=1, rows=120)


BUILDERS = (
    *(models.best_subset, models.portfolio, models.box_quadratic, models.farthest_vertex),
    *(models.two_intervals, models.brittle, wide_regression),
)


def solved(build, executor):
    problem, _ = build()
    problem.solve(starts=STARTS, seed=3, executor=executor)
    return problem


def answer(build, executor):
    problem = solved(build, executor)
    x, result = problem.variables()[0].value, problem.result
    return np.asarray(x).tobytes(), result.history.objective.tobytes(), repr(result.starts)


@functools.cache
def serial_answer(build):
    return answer(build, None)


def spawned(workers):
    return ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))


def exit_once(marker, function, *args):
    """Ends the first worker that runs it, as a crash would."""
    try:
        marker.touch(exist_ok=False)
    except FileExistsError:
        return function(*args)
    os._exit(1)


class Crashing(Executor):
    def __init__(self, inner, marker):
        self.inner, self.marker = inner, marker

    def submit(self, function, *args):
        return self.inner.submit(exit_once, self.marker, function, *args)


class Inline(Executor):
    """Runs each batch at once, unless `fault(number of the submission, future)` deals with it."""

    def __init__(self, fault=lambda number, future: False):
        self.fault, self.futures = fault, []

    def submit(self, function, *args):
        self.futures.append(future := Future())
        if not self.fault(len(self.futures), future):
            future.set_result(function(*args))
        return future


def failing(numbers, error):
    return Inline(lambda number, future: number in numbers and not future.set_exception(error))


@pytest.fixture(scope="module")
def processes():
    with spawned(2) as pool:
        yield pool


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            protocol="tcp://",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as local,
        distributed.Client(local) as client,
    ):
        yield client.get_executor()


@pytest.mark.parametrize("build", BUILDERS)
def test_threads_give_the_serial_answer(build):
    with ThreadPoolExecutor(3) as pool:
        assert answer(build, pool) == serial_answer(build)


@pytest.mark.parametrize("build", BUILDERS)
def test_processes_give_the_serial_answer(build, processes):
    assert answer(build, processes) == serial_answer(build)


@pytest.mark.parametrize("build", [models.portfolio, models.two_intervals])
def test_dask_gives_the_serial_answer(build, cluster):
    assert answer(build, cluster) == serial_answer(build)


def test_dask_survives_the_loss_of_a_worker(cluster, tmp_path):
    crashing = Crashing(cluster, tmp_path / "crashed")
    assert answer(models.portfolio, crashing) == serial_answer(models.portfolio)
    assert crashing.marker.exists()


def test_a_broken_pool_leaves_the_first_start(tmp_path):
    with spawned(1) as pool:
        problem = solved(models.box_quadratic, Crashing(pool, tmp_path / "crashed"))
    first, *others = problem.result.starts
    assert (problem.status, problem.value) == ("optimal", first.value)
    assert ["BrokenProcessPool" in start.error for start in others] == [True] * (STARTS - 1)


def test_data_travels_once_per_batch():
    executor = Inline()
    solved(models.box_quadratic, executor)
    assert sum(len(future.result()) for future in executor.futures) == STARTS - 1
    assert len(executor.futures) <= STARTS // 2


@pytest.mark.parametrize(
    "executor",
    [failing({2}, OSError("gone")), Inline(lambda n, future: n == 2 and future.cancel())],
)
def test_a_lost_batch_is_sent_again(executor):
    assert answer(models.best_subset, executor) == serial_answer(models.best_subset)


def test_a_batch_lost_twice_is_reported():
    # The first round is three batches, so the fourth submission is the retry.
    problem = solved(models.best_subset, failing({1, 4}, OSError("gone")))
    errors = [start.error for start in problem.result.starts]
    assert errors == ["", *["OSError: gone"] * 3, *[""] * (STARTS - 4)]
    assert problem.status == "optimal"


def test_interrupt_keeps_the_batches_already_back():
    problem = solved(models.best_subset, failing({2}, KeyboardInterrupt()))
    assert (problem.status, len(problem.result.starts)) == ("user_limit", 4)
    assert problem.value == pytest.approx(min(start.value for start in problem.result.starts))


def test_time_limit_abandons_a_batch_that_never_returns(monkeypatch):
    def hang(number, future):
        if number == 3:
            monkeypatch.setattr(Deadline, "remaining", -10.0)
        return number == 3

    executor = Inline(hang)
    problem = solved(models.best_subset, executor)
    assert (problem.status, len(problem.result.starts)) == ("optimal", 7)
    assert executor.futures[2].cancelled()
