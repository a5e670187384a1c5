"""What a check reports, and how its message names variables and rows in the modeller's words."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from problems.arrays import Array
from problems.evaluation.evaluator import evaluator
from problems.problem import Problem
from solvers.batch_problem import BatchProblem

MAX_LISTED = 6  # names in one message


@dataclass(frozen=True)
class Finding:
    """Something odd about a model or an answer. docs/reference.md explains each kind."""

    kind: str
    names: list[str]  # of variables, each of which stands for its row too
    message: str

    def __str__(self) -> str:
        return self.message


def batch_problem_of(problem: Problem, runs: int) -> BatchProblem:
    """Return a batch of this many runs, with which a check can evaluate several points at once."""
    return BatchProblem(evaluator(problem), np.arange(runs))


def names_of(problem: Problem, indices: Iterable[int]) -> list[str]:
    """Return the names that the modeller gave to these variables."""
    own = problem.names if problem.labels.own is None else problem.labels.own
    return [str(own[i]) for i in indices]


def row_names(problem: Problem, indices: Array) -> list[str]:
    """Return a name for each of these rows: that of its condition, its variable, or both."""
    names = []
    for i, variable in zip(indices, names_of(problem, indices), strict=True):
        condition = problem.conditions[i] if problem.conditions else ""
        if not condition:
            names.append(variable)
        else:
            names.append(condition if problem.equations[i] else f"{condition} for {variable}")
    return names


def blocks_of(problem: Problem, chosen: Array | None = None) -> dict[str, Array]:
    """Return the indices of each block's variables, or only of those in the mask `chosen`."""
    indices = np.arange(problem.n) if chosen is None else np.flatnonzero(chosen)
    blocks: dict[str, list[int]] = {}
    for i, name in zip(indices.tolist(), names_of(problem, indices), strict=True):
        blocks.setdefault(name.partition("[")[0], []).append(i)
    return {name: np.array(members) for name, members in blocks.items()}


def largest_first(indices: Array, values: Array) -> Array:
    """Return the indices in the order of the sizes of their values."""
    return indices[np.argsort(-np.abs(values[indices]), kind="stable")]


def listed(texts: Sequence[str], count: int | None = None) -> str:
    """Join the first few texts, and say how many more there are, of `count` if it is given."""
    more = (len(texts) if count is None else count) - MAX_LISTED
    text = ", ".join(texts[:MAX_LISTED])
    return f"{text} and {more:,} more" if more > 0 else text


def listed_rows(problem: Problem, indices: Array, f: Array) -> str:
    """Name the first few of these rows, each with its value of F."""
    first = indices[:MAX_LISTED]
    rows = zip(row_names(problem, first), f[first], strict=True)
    return listed([f"{name} (F = {value:.4g})" for name, value in rows], len(indices))
