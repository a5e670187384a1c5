"""The problem as the algorithms call it: counted, guarded, and with usable derivatives."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.calls import DOMAIN_ERRORS, SPARSE_FROM, Errors
from problems.derivatives.evaluator import Evaluator
from problems.origins import describe
from problems.problem import Problem
from solvers.equations.reformulation import Box
from solvers.linalg.dense import Dense, Matrix

BLOCK_BYTES = 2**19  # of Jacobians at a time: they stay in the cache from assembly to LU
TRACE_ERROR = 1e-7  # more than rounding explains


class StaleTrace(Exception):
    """The trace of F passed its checks, but differs from F at a point where a run ended."""


class Model:
    """F and its Jacobian for the `count` runs of one batch, which `rows` index."""

    def __init__(
        self,
        problem: Problem,
        evaluator: Evaluator,
        count: int,
        on_bug: Callable[[int, BaseException], None],
    ) -> None:
        self.problem, self.evaluator, self.on_bug = problem, evaluator, on_bug
        self.box = Box(problem.lower, problem.upper, problem.equations)
        self.f_evals = np.zeros(count, dtype=np.int64)
        self.jac_evals = np.zeros(count, dtype=np.int64)
        self.domain_errors: dict[int, str] = {}  # the first of each run

    def values(self, rows: Array, x: Array) -> Array:
        """F, with NaN outside its domain. No run may occur twice in `rows`."""
        if not len(rows):
            return np.empty_like(x)
        errors: Errors = {}
        f = self.evaluator.values(x, errors)
        self.f_evals[rows] += 1
        self._judge(rows, errors)
        return f

    def speculate(self, x: Array) -> Array | None:
        """F at points that may not be needed: uncounted, and None rather than any exception."""
        errors: Errors = {}
        f = self.evaluator.values(x, errors)
        return None if errors else f

    def own_values(self, rows: Array, x: Array) -> Array:
        """As `values`, but from the user's F even where we otherwise use its trace."""
        if not self.evaluator.traced:
            return self.values(rows, x)
        errors: Errors = {}
        f = self.problem.values(x, errors)
        self._judge(rows, errors)
        traced = self.values(rows, x)
        if (np.abs(f - traced) > TRACE_ERROR * (1 + np.abs(f))).any():
            raise StaleTrace
        return f

    def jacobians(self, rows: Array, x: Array, f: Array) -> Iterator[tuple[slice, Matrix]]:
        """Finite Jacobians at x, where F is f, in consecutive blocks of the batch."""
        self.jac_evals[rows] += 1
        size = max(1, BLOCK_BYTES // (8 * self.problem.n**2))  # 1 from SPARSE_FROM on
        for first in range(0, len(rows), size):
            part = slice(first, first + size)
            matrix = self._matrix(rows[part], x[part], f[part])
            if len(bad := matrix.not_finite()):
                # Where a slope is infinite, as that of sqrt(x) at 0, use the slope close by.
                again, near = rows[part][bad], x[part][bad]
                near = self.box.reflect(near + 1e-8 * np.maximum(np.abs(near), self.problem.size))
                matrix = matrix.mended(bad, self._matrix(again, near, self.values(again, near)))
            yield part, matrix

    def _matrix(self, rows: Array, x: Array, f: Array) -> Any:
        errors: Errors = {}
        matrices, n = self.evaluator.jacobians(x, f, errors), self.problem.n
        self._judge(rows, errors)
        if isinstance(matrices, np.ndarray):
            return Dense(np.ascontiguousarray(matrices))
        if n >= SPARSE_FROM and not isinstance(matrices[0], np.ndarray):
            from solvers.linalg.sparse import Sparse  # SciPy is slow to import

            return Sparse.of(matrices, n)
        return Dense.of(matrices, n)

    def _judge(self, rows: Array, errors: Errors) -> None:
        for position, error in errors.items():
            if isinstance(error, DOMAIN_ERRORS):
                if (row := int(rows[position])) not in self.domain_errors:
                    self.domain_errors[row] = describe(error)
            else:
                self.on_bug(int(rows[position]), error)
