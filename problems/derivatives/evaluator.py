"""F and its Jacobian on batches, from whatever the problem offers."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from problems.arrays import Array
from problems.bounds import Box
from problems.calls import Errors, Jacobians, Values
from problems.derivatives.differences import Differences
from problems.derivatives.precision import DOUBLE, Sample, sample
from problems.problem import Problem


@dataclass(frozen=True)
class Evaluator:
    """What the solver calls.

    Each function takes `rows`, which say whom each point serves, so F may differ from row to row,
    as the box may. `errors` collects exceptions by position, as `problems.calls` describes.
    """

    problem: Problem  # for what all rows share: their names, and the pattern of the Jacobian
    box: Box
    own_values: Values  # the user's F
    values: Values  # the same, or a trace of it
    jacobians: Callable[[Array, Array, Array, Errors], Jacobians]  # takes rows, X and F there
    batched: bool  # whether several points cost little more than one
    source: str  # where the derivatives come from, and why
    precision: float = DOUBLE  # the machine epsilon of F's values
    straight: bool = False  # a hint that F is linear
    known: dict[str, Any] = field(default_factory=dict, compare=False)  # found once, for all runs
    # Where F differs by row: each row's own problem, and the row that `problem` stands for.
    problem_of: Callable[[int], Problem] | None = None
    anchor: int = 0

    @property
    def traced(self) -> bool:
        return self.values is not self.own_values


def evaluator(problem: Problem) -> Evaluator:
    """Make one for each solve: a trace freezes the data that F reads."""

    def own(rows: Array, X: Array, errors: Errors) -> Array:
        return problem.values(X, errors)

    def given(rows: Array, X: Array, F: Array, errors: Errors) -> Jacobians:
        return problem.jacobians(X, errors)

    box = problem.box()
    if problem.jacobian is not None:
        source, found = "the model's jacobian", _known_sample(problem)
        return Evaluator(problem, box, own, own, given, problem.vectorized, source, *found)
    if not problem.trace:
        return differenced(problem, box, own, "tracing is turned off")

    from problems.derivatives.tracing.tape import Untraceable
    from problems.derivatives.tracing.trace import trace

    try:
        with np.errstate(all="ignore"), problem.surroundings():
            traced = trace(problem)
            values, derivative = traced.values, traced.jacobian
    except Untraceable as reason:
        return differenced(problem, box, own, str(reason))
    return Evaluator(
        problem,
        box,
        own,
        own if problem.vectorized else lambda rows, X, errors: values(X),
        lambda rows, X, F, errors: derivative(X),
        batched=True,
        source="exact, by tracing F",
        straight=traced.is_linear(),
    )


_samples: WeakKeyDictionary[Problem, tuple[int, Sample]] = WeakKeyDictionary()


def _known_sample(problem: Problem) -> Sample:
    """Measured once for each F, since it takes a tenth of a small solve."""
    if _samples.get(problem, (None,))[0] != id(problem.F):
        _samples[problem] = id(problem.F), sample(problem)
    return _samples[problem][1]


def differenced(problem: Problem, box: Box, values: Values, reason: str) -> Evaluator:
    kind = "finite differences" if problem.sparsity is None else "coloured finite differences"
    epsilon, straight = sample(problem)
    jacobians = Differences(values, box, problem.sparsity, epsilon)
    source = f"{kind}{'' if epsilon == DOUBLE else ' for float32'}, because {reason}"
    return Evaluator(
        problem, box, values, values, jacobians, problem.vectorized, source, epsilon, straight
    )
