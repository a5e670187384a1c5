"""The problem as methods call it: by row, counted, guarded, and with usable derivatives."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from problems.arrays import Array, max_abs_per_run
from problems.calls import DOMAIN_ERRORS, SPARSE_FROM, Errors, LowRank
from problems.derivatives.audit import wrong_entry
from problems.derivatives.evaluator import Evaluator
from problems.origins import describe
from problems.sampling import scatter
from solvers.draws import Draws
from solvers.linalg.dense import Dense
from solvers.linalg.matrix import Matrix
from solvers.linalg.memory import Memory
from solvers.timing import timed

BLOCK_BYTES = 2**19  # of Jacobians at a time: they stay in the cache from assembly to LU
TRACE_ERROR = 1e-7  # more than rounding explains


class BatchProblem:
    """F, its Jacobian, the bounds and the random numbers of each run of one batch.

    Everything takes `rows`, the runs' positions in the batch, since any of it may differ by run.
    """

    def __init__(
        self, evaluator: Evaluator, run_numbers: Array, draws: Draws, linear_solver: str = "auto"
    ) -> None:
        """`run_numbers` are the numbers by which the evaluator knows the rows of this batch."""
        self.evaluator, self.problem, self.run_numbers = evaluator, evaluator.problem, run_numbers
        self.draws, self.shape = draws, (len(run_numbers), self.problem.n)
        self.linear_solver = linear_solver
        self._values, self._own_values = (
            timed("F")(evaluator.values),
            timed("F")(evaluator.own_values),
        )
        self._jacobians = timed("jacobian")(evaluator.jacobians)
        self.bounds = evaluator.box.take(run_numbers)  # of the whole batch
        self.box = self.bounds.take  # of some rows
        self.rounding = 64 * evaluator.precision  # of a row's terms: its error, with room to spare
        self.f_evals, self.jac_evals = np.zeros((2, len(run_numbers)), dtype=np.int64)
        self._memory = Memory(*self.shape)
        self.domain_errors: dict[int, str] = {}  # the first of each run
        self.start_errors: dict[int, str] = {}  # those that were met at the start itself
        self.stale = np.zeros(len(run_numbers), dtype=bool)  # the trace proved to differ from F
        # Told of each exception that is a bug in the user's code, and of stale rows.
        self.on_bug: Callable[[int, BaseException], None] = lambda row, error: None
        self.on_stale: Callable[[Array], None] = lambda runs: None

    def values(self, runs: Array, x: Array) -> Array:
        """F, with NaN outside its domain. No run may occur twice in `rows`."""
        if not len(runs):
            return np.empty_like(x)
        errors: Errors = {}
        f = self._values(self.run_numbers[runs], x, errors)
        self.f_evals[runs] += 1
        self._sort_errors(runs, errors)
        return f

    def speculate(self, runs: Array, x: Array) -> Array | None:
        """F at points that may not be needed: uncounted, and None rather than any exception."""
        errors: Errors = {}
        f = self._values(self.run_numbers[runs], x, errors)
        return None if errors else f

    def probe(self, runs: Array, x: Array) -> Array:
        """F at points that no method asked for: uncounted, and NaN in place of any exception."""
        return self._values(self.run_numbers[runs], x, {}) if len(runs) else np.empty_like(x)

    def looks_linear(self, runs: Array, x: Array, f: Array) -> Array:
        """Whether F runs straight from each x, where it is f, to a far point. It is no proof."""
        box = self.box(runs)
        reach = box.unit(x) * (1 + 9 * scatter(x.shape[1]))
        far = box.clip(np.where(box.upper - x >= x - box.lower, x + reach, x - reach))
        end, between = self.probe(runs, far), self.probe(runs, box.clip(x + 0.375 * (far - x)))
        size = np.abs(f) + np.abs(end)
        size += 1e-3 * max_abs_per_run(size)[:, None]
        return (
            max_abs_per_run((between - 0.625 * f - 0.375 * end) / (size + 1e-300))
            < 1e3 * self.rounding
        )

    def out_of_range(self, runs: Array, x: Array) -> Array:
        """Where NumPy overflows or underflows inside the user's F."""
        errors: Errors = {}
        with np.errstate(over="raise", under="raise"):
            self._own_values(self.run_numbers[runs], x, errors)
        flagged = [i for i, error in errors.items() if isinstance(error, FloatingPointError)]
        return np.isin(np.arange(len(runs)), flagged)

    def wrong_derivative(self, x: Array) -> str | None:
        """In words, an entry of the user's own Jacobian or sparsity that F contradicts at x."""
        return wrong_entry(self.problem, x)

    def count(self, runs: Array, evaluations: Array) -> None:
        """Count those speculative evaluations that turned out to be needed."""
        self.f_evals[runs] += evaluations

    def own_values(self, runs: Array, x: Array) -> Array:
        """As `values`, but from the user's F even where we otherwise use its trace."""
        if not self.evaluator.traced:
            return self.values(runs, x)
        errors: Errors = {}
        f = self._own_values(self.run_numbers[runs], x, errors)
        self._sort_errors(runs, errors)
        differs = np.abs(f - self.values(runs, x)) > TRACE_ERROR * (1 + np.abs(f))
        if len(stale := runs[differs.any(axis=1)]):
            self.stale[stale] = True
            self.on_stale(stale)
        return f

    def jacobians(
        self, runs: Array, x: Array, f: Array, borrow: bool = True
    ) -> Iterator[tuple[slice, Matrix]]:
        """Finite Jacobians at x, where F is f, in consecutive blocks of the batch.

        A slope that is not finite, as that of sqrt(x) at 0, is borrowed from close by, or else 0.
        """
        kept = self._memory.matrices(runs, x)
        self.jac_evals[runs] += self._memory.is_new(runs, x)
        size = max(1, BLOCK_BYTES // (8 * self.problem.n**2))  # 1 from SPARSE_FROM on
        for k, first in enumerate(range(0, len(runs), size)):
            part = slice(first, first + size)
            if kept is not None and k < len(kept):
                matrix, bad = kept[k]
            else:
                matrix = self._matrix(runs[part], x[part], f[part])
                bad = matrix.not_finite()
                if kept is not None:
                    kept.append((matrix, bad))
            if len(bad) and not borrow:
                matrix = matrix.mended(bad, None)
            elif len(bad):
                again, near = runs[part][bad], x[part][bad]
                box = self.box(again)
                near = box.reflect(near + 1e-8 * np.maximum(np.abs(near), box.scale))
                matrix = matrix.mended(bad, self._matrix(again, near, self.values(again, near)))
            yield part, matrix

    def _matrix(self, runs: Array, x: Array, f: Array) -> Any:
        errors: Errors = {}
        matrices, n = self._jacobians(self.run_numbers[runs], x, f, errors), self.problem.n
        self._sort_errors(runs, errors)
        if isinstance(matrices, np.ndarray):
            return Dense(np.ascontiguousarray(matrices))
        if n >= SPARSE_FROM and not isinstance(matrices[0], np.ndarray):
            from solvers.linalg.bordered import Bordered  # SciPy is slow to import
            from solvers.linalg.sparse import Sparse

            if isinstance(matrices[0], LowRank):
                return Bordered.of(matrices, self.linear_solver)
            return Sparse.of(matrices, n, self.linear_solver)
        return Dense.of(matrices, n)

    def _sort_errors(self, runs: Array, errors: Errors) -> None:
        for position, error in errors.items():
            if isinstance(error, DOMAIN_ERRORS):
                if (row := int(runs[position])) not in self.domain_errors:
                    self.domain_errors[row] = describe(error)
            else:
                self.on_bug(int(runs[position]), error)
