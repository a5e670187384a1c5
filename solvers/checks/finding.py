"""A finding, and the modeller's own names for it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from problems.arrays import Array
from problems.evaluation.evaluator import evaluator
from problems.problem import Problem
from solvers.batch_problem import BatchProblem

LISTED = 6


@dataclass(frozen=True)
class Finding:
    """Something odd. docs/debugging.md says what each kind does and does not prove."""

    kind: str
    names: list[str]  # of variables, each of which stands for its row too
    message: str

    def __str__(self) -> str:
        return self.message


def model_of(problem: Problem, runs: int) -> BatchProblem:
    return BatchProblem(evaluator(problem), np.arange(runs))


def names_of(problem: Problem, places: Iterable[int]) -> list[str]:
    own = problem.names if problem.labels.own is None else problem.labels.own
    return [str(own[i]) for i in places]


def row_names(problem: Problem, places: Array) -> list[str]:
    """With the name of its condition, if it has one."""
    conditions = problem.conditions or [""] * problem.n
    return [
        name
        if not conditions[i]
        else conditions[i]
        if problem.equations[i]
        else f"{conditions[i]} for {name}"
        for i, name in zip(places, names_of(problem, places), strict=True)
    ]


def blocks_of(problem: Problem, chosen: Array | None = None) -> dict[str, Array]:
    """The places of each block's variables; or of those among them that are `chosen`."""
    places = np.arange(problem.n) if chosen is None else np.flatnonzero(chosen)
    blocks: dict[str, list[int]] = {}
    for i, name in zip(places.tolist(), names_of(problem, places), strict=True):
        blocks.setdefault(name.partition("[")[0], []).append(i)
    return {name: np.array(members) for name, members in blocks.items()}


def listed(texts: Sequence[str], count: int | None = None) -> str:
    more = (len(texts) if count is None else count) - LISTED
    return ", ".join(texts[:LISTED]) + f" and {more:,} more" * (more > 0)
