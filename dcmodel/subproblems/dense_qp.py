"""An interior-point method for quadratic programs with few variables and many dense rows.

Robust fits have this shape: each dense row has a variable of its own, such as the height of an
absolute value. Eliminating those leaves one small Gram matrix per iteration, which BLAS forms far
faster than a sparse solver factorises the whole system. The steps are Mehrotra's.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dcmodel.limits import Deadline
from dcmodel.linalg.arrays import Array, generic_vector, largest
from dcmodel.subproblems.program import Answer, Program, Verdict

_LEAST_ENTRIES, _MOST_COLUMNS, _MOST_ROWS_OF_OWN = 3000, 1000, 4
_ITERATIONS, _TOLERANCE = 60, 1e-10
_Direction = tuple[Array, Array, Array, Array, Array]
_SPARSEST = 5  # places in the dense rows for each entry
_USABLE = 1e3 * _TOLERANCE
_DAMPING, _EQUALITY_DAMPING = 1e-14, 1e-13  # keep the Newton system regular
_TO_BOUNDARY, _LONGEST_STEP = 0.995, 1e9
_LEAST_START = 1e-3  # of slacks and duals


class DenseQP:
    """Inequality i reads factor[i] * basis[line[i]] @ x + slope[i] * t[own[i]] <= h[i].

    The last entry of t is a dummy, for rows with no variable of their own.
    """

    def __init__(self, program: Program, shared: Array) -> None:
        self._shared, self._equal = shared, program.rows_of("zero")
        rows, private = program.A[:, shared].toarray(order="C"), program.A[:, ~shared].tocsr()
        self.E, self.e, self.h = rows[self._equal], program.b[self._equal], program.b[~self._equal]
        self.basis, self.line, self.factor = _distinct_lines(rows[~self._equal])
        counts = np.diff(private.indptr)
        self.P, self.q = program.P[:, shared][shared].toarray(), program.q[shared]
        self.curvature = np.append(program.P.diagonal()[~shared], 1.0)
        self.cost = np.append(program.q[~shared], 0.0)
        self.own, self.slope = np.full(self.h.size, self.cost.size - 1), np.zeros(self.h.size)
        self.separable = counts.max() <= 1 and not counts[self._equal].any()
        self.separable &= (
            program.P[:, ~shared].count_nonzero() == np.count_nonzero(self.curvature) - 1
        )
        if self.separable:
            owned = counts[~self._equal] == 1
            self.own[owned], self.slope[owned] = private.indices, private.data
            linked = owned & (self.factor != 0)
            line_of = np.zeros(self.cost.size, dtype=int)
            line_of[self.own[linked]] = self.line[linked]
            self.separable = bool((line_of[self.own] == self.line)[linked].all())
            self.line_of, self.line[owned] = line_of, line_of[self.own[owned]]

    @staticmethod
    def of(program: Program) -> DenseQP | None:
        """The program in this form, if it has the shape that makes that pay."""
        if program.A.nnz < _LEAST_ENTRIES or not all(cone.flat for cone in program.cones):
            return None
        shared = np.diff(program.A.indptr) > _MOST_ROWS_OF_OWN
        shared[: program.leading] = True
        columns, above = int(shared.sum()), int(program.rows_of("nonneg").sum())
        if (
            columns > min(_MOST_COLUMNS, above)
            or _SPARSEST * program.A.nnz < program.b.size * columns
        ):
            return None
        found = DenseQP(program, shared)
        return found if found.separable else None

    def _rows(self, x: Array, t: Array) -> Array:
        return self.factor * (self.basis @ x)[self.line] + self.slope * t[self.own]

    def _by_line(self, values: Array) -> Array:
        return np.bincount(self.line, values, len(self.basis))

    def _by_own(self, values: Array) -> Array:
        return np.bincount(self.own, values, self.cost.size)

    def _newton(self, d: Array) -> Callable[[Array, Array, Array, Array], tuple[Array, ...]]:
        """A solver of the Newton system whose inequalities have weights d."""
        pivot = self.curvature + self._by_own(d * self.slope**2)
        follow = self._by_own(d * self.slope * self.factor) / pivot
        # Written as a sum of squares, the Schur complement cannot lose its sign to rounding.
        net = self.factor - self.slope * follow[self.own]
        weights = self._by_line(d * net**2)
        weights += np.bincount(self.line_of, self.curvature * follow**2, weights.size)
        weighted = self.basis * np.sqrt(weights)[:, None]
        system = self.P + weighted.T @ weighted
        system[np.diag_indices_from(system)] *= 1 + _DAMPING
        if self.e.size:
            system = np.block(
                [[system, self.E.T], [self.E, -_EQUALITY_DAMPING * np.eye(self.e.size)]]
            )

        def solve(on_x: Array, on_t: Array, on_rows: Array, on_equal: Array) -> tuple[Array, ...]:
            on_t = on_t + self._by_own(self.slope * on_rows)
            lines = self._by_line(self.factor * on_rows)
            lines -= np.bincount(self.line_of, follow * on_t, lines.size)
            both = np.linalg.solve(system, np.append(on_x + lines @ self.basis, on_equal))
            x = both[: on_x.size]
            along = self.basis @ x
            t = on_t / pivot - follow * along[self.line_of]
            rows = self.factor * along[self.line] + self.slope * t[self.own]
            return x, t, both[on_x.size :], rows

        return solve

    def solve(self, deadline: Deadline) -> Answer | None:
        """The best iterate, or None unless it is close to meeting the tolerance."""
        best, least = None, _USABLE
        try:
            x, t, w, rows = self._newton(np.ones(self.h.size))(-self.q, -self.cost, self.h, self.e)
            s, y = _positive(self.h - rows), _positive(rows - self.h)
            for _ in range(_ITERATIONS):
                deadline.check()
                residuals = (
                    self.P @ x + self.q + self._by_line(self.factor * y) @ self.basis + w @ self.E,
                    self.curvature * t + self.cost + self._by_own(self.slope * y),
                    self._rows(x, t) + s - self.h,
                    self.E @ x - self.e,
                )
                size = max(1.0, abs(self.q @ x + self.cost @ t))
                error = max(s @ y / size, *(largest(r) / max(1.0, largest(x)) for r in residuals))
                if error < least:
                    best, least = (x, t, w, s, y), error
                elif best is not None:
                    break
                if not error > _TOLERANCE:
                    break
                moves = self._direction(residuals, s, y)
                length = min(1.0, _TO_BOUNDARY * _room(s, y, *moves[3:]))
                x, t, w, s, y = (
                    a + length * d for a, d in zip((x, t, w, s, y), moves, strict=True)
                )
        except np.linalg.LinAlgError:
            pass
        return None if best is None else self._answer(*best)

    def _direction(self, residuals: tuple[Array, ...], s: Array, y: Array) -> _Direction:
        on_x, on_t, on_rows, on_equal = residuals
        solve = self._newton(y / s)

        def towards(products: Array) -> _Direction:
            pushed = y - (products + y * on_rows) / s
            dx, dt, dw, rows = solve(-on_x, -on_t, pushed, -on_equal)
            return dx, dt, dw, -on_rows - rows, y / s * rows - pushed

        *_, ds, dy = towards(np.zeros(s.size))
        length = min(1.0, _room(s, y, ds, dy))
        centring = ((s + length * ds) @ (y + length * dy) / (s @ y)) ** 3
        return towards(centring * (s @ y) / s.size - ds * dy)

    def _answer(self, x: Array, t: Array, w: Array, s: Array, y: Array) -> Answer:
        v, (slacks, duals) = np.empty(self._shared.size), np.zeros((2, self._equal.size))
        v[self._shared], v[~self._shared] = x, t[:-1]
        slacks[~self._equal], duals[~self._equal], duals[self._equal] = s, y, w
        return Answer(Verdict.SOLVED, v, slacks, duals)


def _distinct_lines(rows: Array) -> tuple[Array, Array, Array]:
    """A basis, and for each row its line in that and its factor. Opposite rows share a line."""
    projections = rows @ generic_vector(rows.shape[1])
    _, first, line = np.unique(np.abs(projections), return_index=True, return_inverse=True)
    return rows[first], line, np.sign(projections) * np.sign(projections[first])[line]


def _positive(v: Array) -> Array:
    return np.maximum(v, 0.0) + max(float(np.abs(v).mean()), _LEAST_START)


def _room(s: Array, y: Array, ds: Array, dy: Array) -> float:
    """The longest step that keeps s and y positive."""
    return 1 / max(float((-ds / s).max()), float((-dy / y).max()), 1 / _LONGEST_STEP)
