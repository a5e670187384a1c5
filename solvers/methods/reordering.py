"""Running a method on a problem whose rows are reordered and signed.

The rows of free variables are plain equations, so their order and signs change no solution.
They do matter to methods that want a monotone F. The method here sees F[order] * signs, while the
ledger, and with it the verdict, goes on seeing the user's own rows.
"""

from collections.abc import Callable, Iterator

import numpy as np

from problems.arrays import Array
from problems.calls import Errors
from solvers.batch_problem import BatchProblem
from solvers.linalg.matrix import Matrix
from solvers.methods.method import Method, Monitor, Starts


def run_reordered(
    method: Method,
    model: BatchProblem,
    starts: Starts,
    monitor: Monitor,
    order: Array,
    signs: Array,
) -> None:
    """Run `method` on the problem whose row i is signs[i] times row order[i] of F."""
    reordered = ReorderedProblem(model, order, signs)
    starts = Starts(starts.runs, starts.x, reordered.forward(starts.f))
    method.run(reordered, starts, ReorderedMonitor(monitor, reordered.back))


class ReorderedProblem(BatchProblem):
    """A view of a batch's problem. It shares the original's counters, notes and random numbers."""

    def __init__(self, original: BatchProblem, order: Array, signs: Array) -> None:
        vars(self).update(vars(original), draws=original.draws)
        self._original, self._order, self._signs = original, order, signs
        self._places = np.argsort(order)

    def forward(self, f: Array) -> Array:
        return f.take(self._order, axis=1) * self._signs

    def back(self, f: Array) -> Array:
        return (f * self._signs).take(self._places, axis=1)

    def _evaluate(self, runs: Array, x: Array, errors: Errors, own: bool = False) -> Array:
        return self.forward(self._original._evaluate(runs, x, errors, own))

    def _blocks(
        self,
        runs: Array,
        x: Array,
        f: Array,
        note: Callable[[Errors], None],
        values: Callable[[Array, Array], Array] | None,
    ) -> Iterator[tuple[slice, Matrix]]:
        unordered = None if values is None else lambda runs, x: self.back(values(runs, x))
        for part, matrix in self._original._blocks(runs, x, self.back(f), note, unordered):
            yield part, matrix.reordered(self._order, self._signs)


class ReorderedMonitor:
    """A `Monitor` that puts each F back into the user's order before it passes it on."""

    def __init__(self, monitor: Monitor, back: Callable[[Array], Array]) -> None:
        self._monitor, self._back = monitor, back
        self.live, self.check_time = monitor.live, monitor.check_time
        self.end_phase, self.count_escape = monitor.end_phase, monitor.count_escape
        self.watch_fading, self.supervisor = monitor.watch_fading, monitor.supervisor

    def start(self, starts: Starts, merit: Array | None = None) -> Array:
        return self._monitor.start(Starts(starts.runs, starts.x, self._back(starts.f)), merit)

    def record(
        self,
        runs: Array,
        x: Array,
        f: Array,
        step: Array,
        phase: str = "step",
        merit: Array | None = None,
    ) -> Array:
        return self._monitor.record(runs, x, self._back(f), step, phase, merit)
