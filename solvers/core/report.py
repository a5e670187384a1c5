"""All that a method may tell the ledger, or ask of it. No method can declare a run solved."""

from dataclasses import dataclass
from typing import Protocol

from problems.arrays import Array
from solvers.batch import Batch


@dataclass
class Starts(Batch):
    """Where a method takes over: points at which F is finite."""

    x: Array
    f: Array


class Report(Protocol):
    def __call__(
        self,
        runs: Array,
        x: Array,
        f: Array,
        step: Array,
        phase: str = "step",
        merit: Array | None = None,
    ) -> Array:
        """Count an iterate x, where F is f, for each of these runs; return which are still live.

        `step`, `phase` and `merit` are for the history. The merit is by default the paper's Psi.
        """

    def start(self, starts: Starts, merit: Array | None = None) -> Array:
        """The same for a method's first points: iteration 0, or a restart."""

    def live(self, runs: Array) -> Array:
        """Which of these runs may take another iteration."""

    def in_time(self, runs: Array) -> Array:
        """`live`, after charging these runs with the time since the last report."""

    def phase_ended(self, runs: Array, reason: str) -> None:
        """For the history: the test that ended a phase at each of these runs' last iterate."""

    def escaping(self, runs: Array) -> None:
        """Count an escape from a trap. A run that is stuck only in its rounding ends here."""

    def fading(self, runs: Array) -> Array:
        """Which runs keep meeting the tolerance, and yet come no closer to a true solution."""

    def reset_fading(self, runs: Array) -> None:
        """These runs go on from other points, so their last iterates say nothing of the next."""

    def rule_out(self, runs: Array) -> None:
        """End those of these runs whose problem can be proved to have no solution."""

    def failed(self, row: int, message: str) -> None:
        """End a run in which the method itself broke."""

    def unfinished(self, runs: Array) -> Array:
        """Which runs a further rung may take, though their last has spent its own budget."""

    def refused(self, runs: Array) -> Array:
        """Which unfinished runs have met the tolerance, at a point that the judge refused."""

    def next_rung(self, name: str, runs: Array, budget: int, kept_start: bool = True) -> None:
        """What follows belongs to this rung, which has `budget` iterations after its start."""
