"""A problem as the methods see it: for many runs at once.

A run is one entry of a batch: one start, and perhaps one scenario. Runs end at different times, so
every array of points comes with `runs`, the positions in the batch of the runs that it holds. F and
the bounds may differ from run to run.

There are two ways to evaluate. `values` and `jacobians` serve a method: they count the evaluation,
and note any exception. The `probe` functions serve whoever only looks, such as the verdict, and
leave no mark. Neither ends a run: the ledger reads what was noted here, and decides.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from math import isnan
from typing import Any, Self, TypeVar

import numpy as np

from problems.arrays import Array, dot, filled, max_abs_per_run
from problems.calls import DOMAIN_ERRORS, SPARSE_FROM, Errors, LowRank
from problems.errors import InputError
from problems.evaluation.audit import wrong_entry
from problems.evaluation.evaluator import Evaluator, linear_rows
from problems.problem import Objection, Problem
from problems.sampling import nearby, scatter
from problems.tracebacks import describe
from solvers.draws import Draws
from solvers.linalg.matrix import Dense, Matrix
from solvers.timing import timed

BLOCK_BYTES = 2**19  # of Jacobians at a time, so that they stay in the cache from assembly to LU
DOUBLE_BLOCKS_FROM = 30  # variables; a block then holds so few runs that its overhead matters
CACHED_ENTRIES = 2**20  # of a batch's first Jacobians; those of a lone run are always kept
TRACE_ERROR = 1e-7  # a relative gap between F and its trace that round-off cannot explain
ROUNDING_MARGIN = 64  # a row's round-off is at most this many machine epsilons of its terms
BORROW_DISTANCE = 1e-8  # relative: how far away we look for a slope that is not finite at x
BETWEEN = 0.375  # where on a segment linearity is tested; an odd function would pass at 1/2

Value = TypeVar("Value")


@dataclass
class Batch:
    """The base of dataclasses in which every field is an array with one entry for each run."""

    runs: Array  # the position in the whole batch of each entry's run

    @property
    def rows(self) -> Array:
        """The released name of `runs`, which users' escapes read."""
        return self.runs

    def __len__(self) -> int:
        return len(self.runs)

    def take(self, which: Array | slice) -> Self:
        """Return the entries that a mask, indices or a slice picks. They may share our memory."""
        if isinstance(which, slice):
            return type(self)(*[field[which] for field in vars(self).values()])
        if which.dtype == bool:
            which = which.nonzero()[0]
            if len(which) == len(self.runs):
                return self
        return type(self)(*[field.take(which, axis=0) for field in vars(self).values()])

    def put(self, where: Array, other: Self) -> None:
        """Overwrite the entries at `where` with `other`, which holds the same runs."""
        for name, theirs in vars(other).items():
            if name != "runs":  # it would not change, and other batches often share that array
                getattr(self, name)[where] = theirs

    def copy(self) -> Self:
        return type(self)(*[field.copy() for field in vars(self).values()])

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        fields = zip(*[vars(part).values() for part in parts], strict=True)
        return cls(*map(np.concatenate, fields))


def trace_disagrees(own_f: Array, traced_f: Array) -> Array:
    """Return a mask of the runs in which the trace of F differs from the user's own F."""
    return (np.abs(own_f - traced_f) > TRACE_ERROR * (1 + np.abs(own_f))).any(axis=1)


def _block_size(n: int) -> int:
    """Return how many Jacobians to form at a time. Sparse ones come singly."""
    room = BLOCK_BYTES if n < DOUBLE_BLOCKS_FROM else 2 * BLOCK_BYTES
    return 1 if n >= SPARSE_FROM else max(1, room // (8 * n**2))


class BatchProblem:
    """F, its Jacobian, the bounds and the random numbers of each run of one batch.

    `run_numbers` are the numbers by which the evaluator knows the runs. Only `draws` needs `starts`
    and `seed`. With `raise_bugs`, an exception from the user's code that is not a domain error is
    raised at once instead of being noted.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        run_numbers: Array,
        linear_solver: str = "auto",
        *,
        starts: Array | None = None,
        seed: int = 0,
        raise_bugs: bool = False,
    ) -> None:
        self._evaluator = evaluator
        self._values = timed("F")(evaluator.values)
        self._own_values = timed("F")(evaluator.own_values)
        self._jacobians = timed("jacobian")(evaluator.jacobians)
        self._starts, self._seed, self._raise_bugs = starts, seed, raise_bugs
        self.run_numbers, self.linear_solver = run_numbers, linear_solver

        self.n = evaluator.problem.n
        self.shape = (len(run_numbers), self.n)
        self.bounds = evaluator.box.take(run_numbers)  # of the whole batch
        self.box = self.bounds.take  # `box(runs)` gives the bounds of some runs
        self.precision = evaluator.precision  # the machine epsilon of F's values
        self.rounding = ROUNDING_MARGIN * evaluator.precision
        self.traced = evaluator.traced  # `values` come from a trace, not from the user's own F
        self.batched = evaluator.batched  # several points cost little more than one
        self.is_linear = evaluator.is_linear  # a hint, not a proof
        self.may_object = evaluator.problem.objection is not None

        self._f_evals, self._jac_evals = _Tally(len(run_numbers)), _Tally(len(run_numbers))
        self._block_size = _block_size(self.n)
        self._cache = _JacobianCache(*self.shape)
        self.domain_errors: dict[int, str] = {}  # the first of each run
        self.start_errors: dict[int, str] = {}  # the domain errors at the start itself
        self.bugs: dict[int, str] = {}  # the first other exception of each run
        self.stale = np.zeros(len(run_numbers), dtype=bool)  # the trace proved to differ from F
        self.faulty: list[int] = []  # runs with a bug or a stale trace, until the ledger ends them

    @cached_property
    def draws(self) -> Draws:
        return Draws(np.zeros(self.shape) if self._starts is None else self._starts, self._seed)

    @property
    def f_evals(self) -> Array:
        return self._f_evals.totals()

    @property
    def jac_evals(self) -> Array:
        return self._jac_evals.totals()

    # Evaluations for a method. They are counted, and no run may occur twice in `runs`.

    def values(self, runs: Array, x: Array) -> Array:
        """Return F at each x, with NaN outside its domain."""
        errors: Errors = {}
        f = self._evaluate(runs, x, errors)
        self._f_evals.add(runs, 1)
        if errors:
            self.note_errors(errors)
        return f

    def jacobians(self, runs: Array, x: Array, f: Array) -> Iterator[tuple[slice, Matrix]]:
        """Yield finite Jacobians at x, where F is f: a slice of `runs` and its matrices at a time.

        A slope that is not finite, like that of sqrt(x) at 0, is borrowed from a point close by.
        """
        self._jac_evals.add(runs, self._cache.is_new(runs, x))
        return self._blocks(runs, x, f, self.note_errors, self.values)

    def own_values(self, runs: Array, x: Array) -> Array:
        """Like `values`, but from the user's own F. Notes the runs whose trace differs from it."""
        if not self.traced:
            return self.values(runs, x)
        errors: Errors = {}
        f = self.probe_own(runs, x, errors)
        self.note_errors(errors)
        self.note_stale(runs[trace_disagrees(f, self.values(runs, x))])
        return f

    def count(self, runs: Array, evaluations: Array) -> None:
        """Count those evaluations by `speculate` that the method turned out to need."""
        self._f_evals.add(runs, evaluations)

    def note_errors(self, errors: Errors) -> None:
        """Note exceptions from the user's code, given by run, as domain errors or as bugs."""
        for run, error in errors.items():
            is_bug = not isinstance(error, DOMAIN_ERRORS)
            if is_bug and self._raise_bugs:
                raise error
            noted = self.bugs if is_bug else self.domain_errors
            if run not in noted:
                noted[run] = describe(error)
                if is_bug:
                    self.faulty.append(run)

    def note_stale(self, runs: Array) -> None:
        """Note that the trace differs from F in these runs, so they must be solved without it."""
        self.stale[runs] = True
        self.faulty.extend(runs.tolist())

    # Evaluations that leave no mark. Where they take `errors`, they add to it the first exception
    # of each run.

    def probe(self, runs: Array, x: Array) -> Array:
        """Return F at each x, with NaN in place of any exception."""
        return self._evaluate(runs, x, {})

    def probe_own(self, runs: Array, x: Array, errors: Errors) -> Array:
        """Like `probe`, but from the user's own F even if there is a trace."""
        return self._evaluate(runs, x, errors, own=True)

    def speculate(self, runs: Array, x: Array) -> Array | None:
        """Return F at points that a method may not need, or None if any of them raised."""
        errors: Errors = {}
        f = self._evaluate(runs, x, errors)
        return None if errors else f

    def probe_jacobians(
        self, runs: Array, x: Array, f: Array, errors: Errors | None = None, borrow: bool = True
    ) -> Iterator[tuple[slice, Matrix]]:
        """Like `jacobians`. Without `borrow`, a slope that is not finite becomes 0."""
        collected = {} if errors is None else errors

        def collect(found: Errors) -> None:
            for run, error in found.items():
                collected.setdefault(run, error)

        return self._blocks(runs, x, f, collect, self.probe if borrow else None)

    def looks_linear(self, runs: Array, x: Array, f: Array) -> Array:
        """Return a mask of the runs whose F is linear between x and a far point. It is no proof."""
        box = self.box(runs)
        reach = box.unit(x) * (1 + 9 * scatter(self.n))  # 1 to 10 times each variable's size
        far = box.clip(np.where(box.upper - x >= x - box.lower, x + reach, x - reach))
        at_far = self.probe(runs, far)
        bend = self.probe(runs, box.clip(x + BETWEEN * (far - x)))
        bend = bend - (1 - BETWEEN) * f - BETWEEN * at_far
        size = np.abs(f) + np.abs(at_far)
        size += 1e-3 * max_abs_per_run(size)[:, None]  # a small row may hold large terms
        return max_abs_per_run(bend / (size + 1e-300)) < 1e3 * self.rounding

    def out_of_range(self, runs: Array, x: Array) -> Array:
        """Return a mask of the points at which NumPy overflows or underflows in the user's F."""
        errors: Errors = {}
        with np.errstate(over="raise", under="raise"):
            self._own_values(self.run_numbers[runs], x, errors)
        flagged = [i for i, error in errors.items() if isinstance(error, FloatingPointError)]
        return np.isin(np.arange(len(runs)), flagged)

    def wrong_derivative(self, x: Array) -> str | None:
        """Describe an entry of the user's Jacobian or sparsity that F contradicts at x, if any."""
        return wrong_entry(self._evaluator.problem, x)

    def objection(self, run: int, x: Array, f: Array, errors: Errors) -> Objection | None:
        """Return what the run's own problem has against its solution x, shape (n,), if anything."""
        try:
            (jacobian,) = self._jacobians(self.run_numbers[[run]], x[None], f[None], {})
            problem = self.problem_of(run)
            return problem.objection(problem, x, f, jacobian) if problem.objection else None
        except Exception as error:  # the user's code raises what it likes
            errors.setdefault(run, error)
            return Objection(f"checking it raised {describe(error)}")

    def linear_rows(self, run: int, x: Array) -> tuple[Array, Any] | None:
        """Return a mask of this run's provably linear rows and the exact Jacobian at x, or None."""
        try:
            problem = self.problem_of(run)
        except InputError:
            return None
        return linear_rows(problem, x)

    # Facts about the problem, which depend on no run's start.

    @property
    def same_for_all_runs(self) -> bool:
        return self.bounds.shared and self._evaluator.problem_of is None

    def scenario(self, run: int) -> int:
        """Return a number that is the same for runs that are known to share their problem."""
        number, scenarios = self.run_numbers[run], self._evaluator.scenarios
        return int(number if scenarios is None else scenarios[number])

    def problem_of(self, run: int) -> Problem:
        """Return the user's problem for this run. For a scenario, it may have to be built."""
        build = self._evaluator.problem_of
        return self._evaluator.problem if build is None else build(int(self.run_numbers[run]))

    def surroundings(self) -> AbstractContextManager[Any]:
        """Return the context in which the user's code must be called."""
        return self._evaluator.problem.surroundings()

    def near_start(self, distance: float) -> Array:
        """Return a generic point, shape (n,), at this relative distance from the model's start."""
        problem = self._evaluator.problem
        return nearby(problem, problem.starts[0], distance)[0]

    def alone(self, run: int) -> "BatchProblem":
        """Return a new batch of this one run, with its own counters."""
        return BatchProblem(self._evaluator, self.run_numbers[[run]])

    def reference(self) -> "BatchProblem":
        """Return a new batch of one run, of the scenario that stands for all the others."""
        return BatchProblem(self._evaluator, np.array([self._evaluator.anchor]))

    def remember(self, key: str, compute: Callable[[], Value]) -> Value:
        """Return `compute()`, which is called only once for all batches of this problem."""
        known = self._evaluator.known
        if key not in known:
            known[key] = compute()
        value: Value = known[key]
        return value

    # Every value of F comes from `_evaluate`, and every Jacobian from `_blocks`.

    def _evaluate(self, runs: Array, x: Array, errors: Errors, own: bool = False) -> Array:
        if not len(runs):
            return np.empty_like(x)
        by_position: Errors = {}
        f = (self._own_values if own else self._values)(self.run_numbers[runs], x, by_position)
        for position, error in by_position.items():
            errors.setdefault(int(runs[position]), error)
        return f

    def _blocks(
        self,
        runs: Array,
        x: Array,
        f: Array,
        note: Callable[[Errors], None],
        values: Callable[[Array, Array], Array] | None,
    ) -> Iterator[tuple[slice, Matrix]]:
        """`note` is told of exceptions. `values` gives F where a slope may be borrowed."""
        kept, size = self._cache.blocks(runs, x), self._block_size
        for k, first in enumerate(range(0, len(runs), size)):
            part = slice(first, first + size)
            if kept is not None and k < len(kept):
                matrix, bad, errors = kept[k]
            else:
                block = (runs, x, f) if len(runs) <= size else (runs[part], x[part], f[part])
                matrix, errors = self._matrix(*block)
                bad = matrix.not_finite()
                if kept is not None:
                    kept.append((matrix, bad, errors))
            if errors:
                note(errors)
            if not len(bad):
                yield part, matrix
            elif values is None:
                yield part, matrix.mended(bad, None)
            else:
                again, near = runs[part][bad], x[part][bad]
                box = self.box(again)
                near = box.reflect(near + BORROW_DISTANCE * np.maximum(np.abs(near), box.scale))
                borrowed, errors = self._matrix(again, near, values(again, near))
                note(errors)
                yield part, matrix.mended(bad, borrowed)

    def _matrix(self, runs: Array, x: Array, f: Array) -> tuple[Any, Errors]:
        """Return the Jacobians as one `Matrix`, and the exceptions that they raised, by run."""
        errors: Errors = {}
        matrices = self._jacobians(self.run_numbers[runs], x, f, errors)
        by_run = (
            {int(runs[position]): error for position, error in errors.items()} if errors else {}
        )
        if isinstance(matrices, np.ndarray):
            return Dense(np.ascontiguousarray(matrices)), by_run
        if self.n < SPARSE_FROM or isinstance(matrices[0], np.ndarray):
            return Dense.of(matrices, self.n), by_run

        from solvers.linalg.sparse import Bordered, Sparse  # SciPy is slow to import

        if isinstance(matrices[0], LowRank):
            return Bordered.of(matrices, self.linear_solver), by_run
        return Sparse.of(matrices, self.n, self.linear_solver), by_run


class _Tally:
    """A count for each run. What is added for the same array of runs is summed first."""

    def __init__(self, count: int) -> None:
        self._totals = np.zeros(count, dtype=np.int64)
        self._runs: Array | None = None
        self._pending: Array | int = 0

    def add(self, runs: Array, amount: Array | int) -> None:
        if runs is not self._runs:
            self.totals()
            self._runs = runs
        self._pending = self._pending + amount

    def totals(self) -> Array:
        if self._runs is not None:
            self._totals[self._runs] = self._totals[self._runs] + self._pending
            self._runs, self._pending = None, 0
        return self._totals


class _JacobianCache:
    """Keeps the Jacobians at the two points to which methods come back.

    These are the start, from which each rung begins again, and the latest iterate. Whether a
    matrix is kept depends on the size of the batch. What a run is charged must not, so `is_new`
    counts as if both were always kept.
    """

    def __init__(self, count: int, n: int) -> None:
        self._weights, self._most_runs = scatter(n), max(1, CACHED_ENTRIES // n**2)
        # A checksum of each run's point.
        self._first, self._last = filled(count, np.nan), filled(count, np.nan)
        self._kept: list[tuple[int, bytes, list[Any]]] = []  # of the first call, and of the last

    def is_new(self, runs: Array, x: Array) -> Array | bool:
        """Return which runs are neither at their first point nor at their last, and note x."""
        sums = dot(x, self._weights)
        if len(runs) == 1:  # the same as below, but several times as fast
            run, checksum = runs.item(), sums.item()
            first = self._first.item(run)
            if checksum in (first, self._last.item(run)):
                return False
            self._last[run], self._first[run] = checksum, checksum if isnan(first) else first
            return True
        first, last = self._first.take(runs), self._last.take(runs)
        self._last[runs] = np.where(sums == first, last, sums)
        if np.isnan(first.sum()):
            self._first[runs] = np.where(np.isnan(first), sums, first)
        return (sums != first) & (sums != last)

    def blocks(self, runs: Array, x: Array) -> list[Any] | None:
        """Return the list that keeps this call's blocks: empty if it is new, None if none is kept.

        Of several runs, only the first call is kept.
        """
        several = len(runs) != 1
        unlike_first = bool(self._kept) and self._kept[0][0] != len(runs)
        if several and (len(runs) > self._most_runs or unlike_first):
            return None
        key = runs.tobytes() + x.tobytes()
        for _, known, blocks in self._kept:
            if known == key:
                return blocks
        if several and self._kept:
            return None
        self._kept[1:] = [(len(runs), key, [])]
        return self._kept[-1][2]
