"""Races between dcmodel and a peer on one instance, from arrays to answer."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp

import dcmodel as dc


class Race(NamedTuple):
    ours: Callable[[], Any]
    peer: Callable[[], Any]
    cost: Callable[[Any], float]


def solved(cost, constraints=()):
    problem = dc.Problem(dc.Minimize(cost), constraints)
    problem.solve()
    if problem.status != cp.OPTIMAL:
        raise RuntimeError(problem.result.message)
    return problem


def best_time(solve):
    """The least time over a warm-up and repeats that fill about two seconds, and the answer."""
    times = []
    while len(times) < 2 or (sum(times) < 2 and len(times) < 50):
        began = time.perf_counter()
        answer = solve()
        times.append(time.perf_counter() - began)
    return min(times), answer


def report(name, race, target=None):
    """Print one row, and say whether it met its target at a cost no higher than the peer's."""
    peer_time, peer_answer = best_time(race.peer)
    our_time, answer = best_time(race.ours)
    ours, theirs = race.cost(answer), race.cost(peer_answer)
    ratio, worse = peer_time / our_time, ours > theirs + 1e-4 * abs(theirs)
    met = target is None or (ratio >= target and not worse)
    print(
        f"{name:44} {our_time:8.4f} s {peer_time:8.4f} s {ratio:6.1f}x "
        f"{f'{target}x' if target else '':>5} {ours:13.7g} {theirs:13.7g}",
        "" if met else "MISSED",
        flush=True,
    )
    return met


HEADER = (
    f"{'':44} {'dcmodel':>10} {'peer':>10} {'ratio':>7} {'aim':>5} {'cost':>13} {'peer cost':>13}"
)
