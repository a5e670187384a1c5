"""What a method is, and all that it may ask of the ledger.

A method is a frozen dataclass of its settings, with `run(model, starts, monitor)`. It moves a batch
of points, and records each iterate with the monitor, which answers with the runs that are still
*live*: not solved, not ended, and within their budget. No method can declare a run solved.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any, Protocol, Self

import numpy as np

from problems.arrays import Array, all_true, finite_per_run
from solvers.batch_problem import Batch, BatchProblem
from solvers.options import Options, read_by

# From a start where F is not finite, we look for its domain at these distances, which are relative
# to the size of each variable. At each we try all variables up, all down, and then at random.
DOMAIN_DISTANCES = (0.01, 0.1, 1.0, 10.0, 1e3, 1e6)
DOMAIN_PUSHES = (1.0, -1.0, *[None] * 10)


@dataclass
class Starts(Batch):
    """The points from which a method takes over. F is finite at each."""

    x: Array
    f: Array


class Monitor(Protocol):
    """The ledger, as a method sees it. It answers with masks over the `runs` it is given."""

    def start(self, starts: Starts, merit: Array | None = None) -> Array:
        """Record a method's first points, as iteration 0 or a restart. Return which are live."""

    def record(
        self,
        runs: Array,
        x: Array,
        f: Array,
        step: Array,
        phase: str = "step",
        merit: Array | None = None,
    ) -> Array:
        """Count an iteration that reached x, where F is f. Return which runs are still live.

        `step`, `phase` and `merit` go into the history. The merit is by default the paper's Psi.
        The ledger reads the arrays later, so only x may be changed afterwards. It is quickest if
        `runs` stays the same object for as long as no run leaves.
        """

    def live(self, runs: Array) -> Array:
        """Return which runs may take another iteration."""

    def check_time(self, runs: Array) -> Array:
        """Like `live`, but first apply the time limit. Call it during a long iteration."""

    def end_phase(self, runs: Array, reason: str) -> None:
        """Note in the history why a phase ended at each run's last iterate."""

    def count_escape(self, runs: Array) -> None:
        """Count an escape from a trap. A run in which only round-off is left ends here instead."""

    def watch_fading(self, runs: Array) -> Callable[[Array], Array]:
        """Return a function that says which runs have faded since this call.

        A run fades if it keeps meeting the tolerance, and yet comes no closer to a point that the
        verdict accepts, as with F = exp(-x). Methods use this through `linesearch.Patience`.
        """

    @property
    def supervisor(self) -> "Supervisor":
        """The further powers of a method that runs other methods."""


class Supervisor(Protocol):
    """The ledger, as a method sees it that runs others: a sequence, or the host of a plug-in."""

    def unfinished(self, runs: Array) -> Array:
        """Return which runs a further rung may take, even if their last one spent its budget."""

    def refused(self, runs: Array) -> Array:
        """Return which unfinished runs have met the tolerance where the verdict refused them."""

    def next_rung(self, name: str, runs: Array, budget: int, kept_start: bool = True) -> None:
        """Credit what follows to this rung, and allow it `budget` iterations after its start."""

    def rule_out(self, runs: Array) -> None:
        """End those runs whose problem can be proved to have no solution."""

    def fail(self, run: int, message: str) -> None:
        """End a run in which the method itself broke."""


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    about: str = ""
    budget: int = 500  # iterations, unless the caller sets max_iterations
    fixed: tuple[tuple[str, Any], ...] = ()  # a variant's options, which win over the caller's

    def uses(self, options: Options) -> set[str]:
        """Return the names of the options that affect this method, given the values of the rest."""
        return {*read_by("all"), *(setting.name for setting in fields(self))}

    def configured(self, options: Options) -> Self:
        """Return a copy in which each field that is named like an option has the caller's value."""
        given = vars(options)
        shared = [setting.name for setting in fields(self) if setting.name in given]
        return replace(self, **{name: given[name] for name in shared})

    def begin(self, model: BatchProblem, x0: Array, monitor: Monitor) -> Starts:
        """Turn the user's starts into the points for `run`."""
        return first_points(model, model.bounds.clip(x0), monitor)

    @abstractmethod
    def run(self, model: BatchProblem, starts: Starts, monitor: Monitor) -> None:
        """Record the starts and then each iterate, until no run is live or can go further."""


@dataclass(frozen=True, kw_only=True)
class NewtonTypeMethod(Method):
    """A method that takes Newton steps on a `System`, and so reads the paper's constants."""

    options: Options = field(default_factory=Options)

    def uses(self, options: Options) -> set[str]:
        return {*super().uses(options), *read_by("newton")}

    def configured(self, options: Options) -> Self:
        return replace(self, options=options)

    def with_options(self, **changes: Any) -> Self:
        return replace(self, options=replace(self.options, **changes))


def first_points(model: BatchProblem, x0: Array, monitor: Monitor) -> Starts:
    """Return the starts, or points near those at which F is not finite.

    A run for which no such point is found is left out, and ends with a domain error.
    """
    runs, x, fixed = np.arange(len(x0)), x0.copy(), model.bounds.fixed
    if len(fixed):
        x[:, fixed] = model.bounds.lower[..., fixed]
    starts = Starts(runs, x, model.values(runs, x))
    if all_true(np.isfinite(starts.f)):
        return starts
    model.start_errors.update(model.domain_errors)
    lost = (~finite_per_run(starts.f)).nonzero()[0]
    live = monitor.start(starts.take(lost), np.full(len(lost), np.inf))
    _seek_domain(model, monitor, lost[live], starts)
    return starts.take(finite_per_run(starts.f))


def _seek_domain(model: BatchProblem, monitor: Monitor, runs: Array, starts: Starts) -> None:
    """Overwrite the `starts` of these runs with nearby points where F is finite, if found."""
    bounds = model.bounds
    origin = bounds.clip(starts.x)
    size = np.maximum(np.abs(origin), bounds.scale)
    for distance in DOMAIN_DISTANCES:
        length = np.minimum(distance * size, (bounds.upper - bounds.lower) / 2)
        for push in DOMAIN_PUSHES:
            runs = runs[monitor.live(runs)]
            if not len(runs):
                return
            direction = model.draws.normal(runs) if push is None else push
            x = model.box(runs).reflect(origin[runs] + direction * length[runs])
            f = model.values(runs, x)
            found = finite_per_run(f)
            starts.x[runs[found]], starts.f[runs[found]] = x[found], f[found]
            runs = runs[~found]
