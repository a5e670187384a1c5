"""How far to step, and how long to go on: backtracking and patience, for all methods.

`backtrack` shortens each run's step until the method's own test accepts it. `armijo` is that search
with the paper's test. `Patience` tells a method when it has gone too long without progress.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from typing import Any, TypeVar

import numpy as np

from problems.arrays import ZERO, Array, all_true, filled
from solvers.batch_problem import Batch, BatchProblem
from solvers.methods.method import Monitor
from solvers.methods.system import Point, System

GAIN = 0.9  # an error must fall to this share of its last mark to count as progress
LOG_GAIN = np.array(np.log(GAIN))
CALL_ENTRIES = 1024  # an evaluation of F with fewer entries than this costs mostly overhead
FIRST_LOOKAHEAD = 4  # step lengths in one call of F; the number doubles with each further call

State = TypeVar("State", bound=Batch)


def halvings(count: int) -> list[float]:
    """Return the `count` step lengths 1, 1/2, 1/4, ..."""
    return [0.5**k for k in range(count)]


def backtrack(
    start: State,
    lengths: Iterable[float],
    trial: Callable[[Array, float], tuple[State, Array]],
    among: Array | None = None,
    lookahead: "Lookahead | None" = None,
) -> tuple[State, Array]:
    """Find for each entry of `start` the first of `lengths` that its trial accepts.

    `trial(i, t)` steps by t from the entries at the positions i. It returns their new state, in
    arrays that we may overwrite, and a mask of those that it accepts. Only the positions `among`
    search, in rising order; by default all do.

    Returns the new state and the step of every entry. An entry that finds no step keeps its state,
    and has the step 0.
    """
    pending = np.arange(len(start)) if among is None else among
    step, lengths, new = np.zeros(len(start)), iter(lengths), None
    while len(pending):
        width = 1 if lookahead is None or new is None else lookahead.width(len(pending))
        group = list(islice(lengths, width))
        if not group:
            break
        if lookahead is None or len(group) == 1:
            tried, accepted = trial(pending, group[0])
            taken: Array | float = group[0]
        elif outcome := lookahead.first_accepted(pending, group):
            tried, accepted, taken = outcome
        else:  # F raised at one of those points, so go through them one at a time
            lengths, lookahead = chain(group, lengths), None
            continue
        if new is None and len(pending) == len(start):  # the usual case, which needs no copy
            new, step = tried, accepted * taken
        else:
            new = start.copy() if new is None else new
            if len(hits := accepted.nonzero()[0]):
                step[pending] = accepted * taken
                new.put(pending[hits], tried.take(hits))
        pending = pending[~accepted]
    if new is None:
        return start.copy(), step
    if len(pending):
        new.put(pending, start.take(pending))
    return new, step


def armijo(
    system: System, point: Point, d: Array, slope: Array, reference: Array
) -> tuple[Point, Array]:
    """Find the largest t in 1, beta, beta^2, ... with Psi(x + t d) <= R (1 + t sigma slope).

    `slope` is the derivative of Psi along d, divided by Psi, and `reference` is log R. With
    R = Psi(x) this is the paper's rule; a larger R makes the search non-monotone.

    Returns the new points and their t. A run whose slope is not negative, or that finds no t of at
    least `min_step`, stays where it is and has t = 0.
    """
    decrease, descends = system.options.sigma * slope, slope < ZERO
    if not (len(point) and all_true(descends)):
        return _shorter_steps(system, point, d, decrease, reference, descends, None)
    new = system.evaluate(point.runs, point.x + d)
    accepted = new.log_merit <= reference + np.log1p(decrease)
    if all_true(accepted):  # the usual case
        return new, accepted.astype(float)
    return _shorter_steps(system, point, d, decrease, reference, descends, (new, accepted))


def _shorter_steps(
    system: System,
    point: Point,
    d: Array,
    decrease: Array,
    reference: Array,
    descends: Array,
    full_step: tuple[Point, Array] | None,
) -> tuple[Point, Array]:
    """Backtrack for `armijo`. `full_step` is the outcome of t = 1, if all runs have tried it."""
    options = system.options

    def lengths() -> Iterator[float]:
        t = 1.0
        while t >= options.min_step:
            yield t
            t *= options.beta

    def highest(i: Array | slice, t: Array | float) -> Array:
        return reference[i] + np.log1p(t * decrease[i])

    def trial(i: Array, t: float) -> tuple[Point, Array]:
        if full_step is not None and t == 1:
            return full_step
        new = system.evaluate(point.runs[i], point.x.take(i, axis=0) + t * d.take(i, axis=0))
        return new, new.log_merit <= highest(i, t)

    lookahead = Lookahead(system, point, d, highest) if system.model.batched else None
    return backtrack(point, lengths(), trial, descends.nonzero()[0], lookahead)


class Lookahead:
    """Tries several of Armijo's step lengths in one call of F, where that costs little more.

    It only saves time. The steps and the count of evaluations are those of one length at a time.
    """

    def __init__(
        self, system: System, point: Point, d: Array, highest: Callable[[Array, Array], Array]
    ) -> None:
        """`highest(i, t)` is the highest log merit that the positions i accept at the length t."""
        self.system, self.point, self.d, self.highest = system, point, d, highest
        self.most = FIRST_LOOKAHEAD

    def width(self, searching: int) -> int:
        """Return how many lengths to try at once for this many runs."""
        return max(1, min(self.most, CALL_ENTRIES // (searching * self.d.shape[1])))

    def first_accepted(self, i: Array, lengths: list[float]) -> tuple[Any, Array, Array] | None:
        """Return each position's first accepted point, whether it has one, and that length.

        Returns None if F raised, since the run might never have needed the point at which it did.
        """
        system, t = self.system, np.array(lengths)
        runs = np.concatenate([self.point.runs[i]] * len(t))
        x = self.point.x.take(i, axis=0) + np.multiply.outer(t, self.d.take(i, axis=0))
        x = system.projected(runs, x.reshape(len(runs), -1))
        f = system.model.speculate(runs, system.inside(runs, x))
        if f is None:
            return None
        tried = system.point(runs, x, f)
        passed = tried.log_merit.reshape(len(t), len(i)) <= self.highest(i, t[:, None])
        found, first = np.logical_or.reduce(passed), passed.argmax(axis=0)
        system.model.count(runs[: len(i)], np.where(found, first + 1, len(t)))
        self.most *= 2
        return tried.take(first * len(i) + np.arange(len(i))), found, t[first]


class Patience:
    """Lets a run go on until its error has not fallen by 10% for `limit` iterations.

    A `limit` of 0 is no limit. With `fades`, patience also ends where F only fades towards 0. The
    first iteration always counts as progress, unless `log_errors` gives the logarithms of the
    errors at the start; `lasts` then takes logarithms too.
    """

    def __init__(
        self,
        model: BatchProblem,
        monitor: Monitor,
        runs: Array,
        limit: int,
        fades: bool = True,
        log_errors: Array | None = None,
    ) -> None:
        self.limit, self.fades, self.iterations = limit, fades, 0
        self.fading = monitor.watch_fading(runs)
        self._goal = filled(model.shape[0], np.inf)  # the error that counts as each run's progress
        self._last_gain = np.zeros(model.shape[0], dtype=int)
        self._logarithmic = log_errors is not None
        if log_errors is not None:
            self._goal[runs] = log_errors + LOG_GAIN

    def lasts(self, runs: Array, error: Array) -> Array:
        """Count an iteration of these runs, and return a mask of those that may go on."""
        self.iterations += 1
        going = ~self.fading(runs) if self.fades else filled(len(runs), True)
        if not self.limit:
            return going
        if self._logarithmic:
            gained, goal = error <= self._goal[runs], error + LOG_GAIN
        else:
            gained, goal = error < self._goal[runs], GAIN * error
        if all_true(gained):
            self._goal[runs], self._last_gain[runs] = goal, self.iterations
            return going
        gainers = runs[gained]
        self._goal[gainers], self._last_gain[gainers] = goal[gained], self.iterations
        if self.iterations >= self.limit:
            going &= self._last_gain[runs] > self.iterations - self.limit
        return going
