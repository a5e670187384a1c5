"""The interface of a method: a frozen dataclass of its own options, with `run`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from typing import Any, Self

from problems.arrays import Array
from solvers.batch_problem import BatchProblem
from solvers.core.report import Report, Starts
from solvers.core.start import first_points
from solvers.options import Options

COMMON = ("tol", "rtol", "strict", "max_iterations", "time_limit", "linear_solver")


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    about: str = ""
    budget: int = 500  # iterations, unless the caller sets max_iterations
    fixed: tuple[tuple[str, Any], ...] = ()  # a variant's options, which win over the caller's

    def uses(self, options: Options) -> set[str]:
        """The options that have a bearing on it, given the others."""
        return {*COMMON, *(f.name for f in fields(self))}

    def configured(self, options: Options) -> Self:
        """With the caller's value for each field that bears the name of an option."""
        given = vars(options)
        return replace(self, **{f.name: given[f.name] for f in fields(self) if f.name in given})

    def begin(self, model: BatchProblem, x0: Array, report: Report) -> Starts:
        """The points for `run`, from the user's starts."""
        return first_points(model, model.bounds.clip(x0), report)

    @abstractmethod
    def run(self, model: BatchProblem, starts: Starts, report: Report) -> None:
        """Report the starts, and then each iterate, until no run is live or can go further."""
