"""What a solve returns."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, field, fields, replace
from enum import IntEnum
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.problem import Problem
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


@dataclass(frozen=True, eq=False)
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
    x0: Array = field(repr=False)
    history: np.recarray = field(repr=False)
    derivatives: str = field(repr=False)  # where they came from, and why
    problem: Problem = field(repr=False)
    cause: str | None = None  # a short code for why it failed
    timings: dict[str, float] = field(default_factory=dict, repr=False)  # its share of the call's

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
        return Result(**plain, history=self.history[i], derivatives=source, problem=self.problem)

    def redone(self, runs: Array, again: "Results") -> "Results":
        """With `again`, which had other derivatives, in place of these runs."""
        if len(runs) == len(self):
            return again
        both, order = Results.join([self, again]), np.arange(len(self))
        order[runs] = len(self) + np.arange(len(runs))
        return replace(
            both,
            **{name: getattr(both, name)[order] for name in _COLUMNS},
            history=both.history.take(order),
            other_derivatives=dict.fromkeys(runs.tolist(), again.derivatives),
        )

    @staticmethod
    def join(parts: list["Results"]) -> "Results":
        if len(parts) == 1:
            return parts[0]
        return Results(
            **{name: np.concatenate([getattr(part, name) for part in parts]) for name in _COLUMNS},
            history=History.join([part.history for part in parts]),
            derivatives=parts[0].derivatives,
            problem=parts[0].problem,
            other_derivatives={},
            timings={},
        )


_COLUMNS = [column.name for column in fields(Results) if column.type == Array]
