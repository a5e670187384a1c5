"""What a solve returns."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, field, fields
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np

from problems.arrays import Array, padded
from problems.outputs import Outputs
from problems.problem import Problem
from solvers.checks.finding import Finding
from solvers.core import display, frames
from solvers.core.history import History
from solvers.core.pickling import HoldsProblem


class Status(IntEnum):
    """Why a run ended. Results carry these names in lower case."""

    RUNNING = 0
    SOLVED = 1
    STALLED = 2  # no step or escape lowers the merit function
    DIVERGED = 3  # a variable grows without bound, or F only fades
    ITERATION_LIMIT = 4
    TIME_LIMIT = 5
    DOMAIN_ERROR = 6  # F was finite at no point tried
    MODEL_ERROR = 7  # F or its Jacobian raised an exception that is a bug
    STOPPED = 8  # by the callback
    METHOD_ERROR = 9  # a method from outside raised an exception, or returned no point
    INFEASIBLE = 10  # there is a proof that no solution exists


STATUS_NAMES = np.array([status.name.lower() for status in Status], dtype=object)


@dataclass(frozen=True, eq=False, repr=False)
class Result(HoldsProblem):
    """One run. If it is not solved, x is its best point and `message` says what held it back."""

    status: str
    message: str
    solved: bool
    x: Array
    f: Array
    residual: float  # the natural residual at x
    merit: float  # the paper's Psi at x
    k_semi: int
    k_total: int
    j_global: int
    f_evals: int
    jac_evals: int
    seconds: float
    rung: str | None  # the rung of `auto` that solved the run
    kept_start: bool
    x0: Array
    history: np.recarray
    derivatives: str  # where they came from, and why
    problem: Problem
    cause: str | None = None  # a short code for why it failed
    timings: dict[str, float] = field(default_factory=dict)  # its share of the call's
    outputs: Outputs = field(default_factory=Outputs)  # NaN unless it is solved

    def __repr__(self) -> str:
        return display.text(self)

    def _repr_html_(self) -> str:
        return display.html(self)

    @cached_property
    def notes(self) -> list[Finding]:
        """What is odd about this answer. They are worked out when first asked for."""
        from solvers.checks.answer import notes

        return notes(self.problem, self.x, self.status)

    def to_frame(self, block: str | None = None) -> Any:
        """A pandas table of lower, level, upper and F: by name, or by the labels of one block."""
        return frames.of_result(self, block)

    def __getitem__(self, name: str) -> Any:
        """The level of a variable, `result["price[north]"]`, or of a block, `result["price"]`."""
        return self.problem.select(self.x, name).copy()


@dataclass(frozen=True, eq=False)
class Results(HoldsProblem):
    """Many runs: the fields of `Result` as arrays. `results[i]` is a copy of one run."""

    status: Array
    message: Array
    solved: Array
    x: Array
    f: Array
    residual: Array
    merit: Array
    k_semi: Array
    k_total: Array
    j_global: Array
    f_evals: Array
    jac_evals: Array
    seconds: Array
    rung: Array
    kept_start: Array
    x0: Array
    history: History
    derivatives: str
    problem: Problem
    cause: Array = field(default_factory=lambda: np.empty(0, dtype=object))
    other_derivatives: dict[int, str] = field(default_factory=dict)  # of runs that the trace failed
    timings: dict[str, float] = field(default_factory=dict)  # the seconds of the call, by part
    outputs: Outputs = field(default_factory=Outputs)

    def _repr_html_(self) -> str:
        return display.html_of_many(self)

    def to_frame(self) -> Any:
        """A pandas table with a row for each run: its fate, its outputs and its variables."""
        return frames.of_results(self)

    def columns(self, rows: slice = slice(None)) -> dict[str, dict[str, Any]]:
        """What `to_frame` shows of these runs, by the prefix that a name gets if it is taken."""
        x = self.x[rows]
        return {
            "": {"start": np.arange(1, len(self) + 1)[rows]},
            "run_": {name: getattr(self, name)[rows] for name in ("status", "solved", "residual")},
            "output_": {name: value[rows] for name, value in self.outputs.scalars(1).items()},
            "x_": dict(zip(self.problem.names, x.T, strict=False)),
        }

    def __repr__(self) -> str:
        return f"Results({self.problem.name!r}, runs={len(self)}, solved={self.solved.sum()})"

    def __len__(self) -> int:
        return len(self.solved)

    def __iter__(self) -> Iterator[Result]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, i: int) -> Result:
        values = {name: getattr(self, name)[i] for name in _COLUMNS}
        plain = {k: v.item() if isinstance(v, np.generic) else copy(v) for k, v in values.items()}
        source = self.other_derivatives.get(range(len(self))[i], self.derivatives)
        plain["timings"] = {part: spent / len(self) for part, spent in self.timings.items()}
        plain["outputs"] = self.outputs.row(i)
        return Result(**plain, history=self.history[i], derivatives=source, problem=self.problem)

    def redone(self, runs: Array, again: "Results") -> "Results":
        """With `again`, which had other derivatives, in place of these runs."""
        if len(runs) == len(self):
            return again
        order = np.arange(len(self))
        order[runs] = len(self) + np.arange(len(runs))
        both = Results.join([self, again]).take(order)
        both.other_derivatives.update(dict.fromkeys(runs.tolist(), again.derivatives))
        return both

    def take(self, runs: Array) -> "Results":
        """These runs, without their outputs."""
        return Results(
            **{name: getattr(self, name)[runs] for name in _COLUMNS},
            history=self.history.take(runs),
            derivatives=self.derivatives,
            problem=self.problem,
            other_derivatives={},
            timings={},
            outputs=Outputs(),
        )

    @staticmethod
    def join(parts: list["Results"]) -> "Results":
        if len(parts) == 1:
            return parts[0]
        return Results(
            **{name: padded([getattr(part, name) for part in parts]) for name in _COLUMNS},
            history=History.join([part.history for part in parts]),
            derivatives=parts[0].derivatives,
            problem=parts[0].problem,
            other_derivatives={},
            timings={},
            outputs=Outputs(),
        )


_COLUMNS = [column.name for column in fields(Results) if column.type == Array]
