"""F and its Jacobian on batches, from whatever the problem offers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from problems.arrays import Array
from problems.bounds import Box
from problems.evaluation.calls import DOUBLE, SINGLE, Errors, Jacobians, LowRank, Values
from problems.evaluation.differences import Differences
from problems.problem import Problem
from problems.sampling import nearby, scatter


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
    is_linear: bool = False  # a hint that F is linear
    known: dict[str, Any] = field(default_factory=dict, compare=False)  # found once, for all runs
    # Where F differs by row: each row's own problem, and the row that `problem` stands for.
    problem_of: Callable[[int], Problem] | None = None
    anchor: int = 0
    straight: bool = False  # TEMPORARY

    def __post_init__(self) -> None:  # TEMPORARY
        for name in ("is_linear", "straight"):
            object.__setattr__(self, name, self.is_linear or self.straight)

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

    from problems.evaluation.tracing.tape import Untraceable
    from problems.evaluation.tracing.trace import trace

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
        is_linear=traced.is_linear(),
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


ALONG = np.array([0.0, 0.13, 0.37, 0.58, 0.71, 1.0])  # uneven, so that roundings do not repeat
LENGTH = 1e-5  # of the line, relative to x
_LEFT_OVER = np.eye(len(ALONG)) - np.vander(ALONG, 3) @ np.linalg.pinv(np.vander(ALONG, 3))


class Sample(NamedTuple):
    precision: float  # the machine epsilon of F's values: that of float64 or of float32
    straight: bool  # whether F showed no curvature


def sample(problem: Problem) -> Sample:
    """Near the model's start."""
    with np.errstate(all="ignore"), problem.surroundings():
        for distance in (0.1, 1e-3):  # well away from a start of 0, if the domain allows
            x, room = nearby(problem, problem.starts[0], distance)
            direction = room / distance * (0.5 + scatter(problem.n) / 2)
            f = problem.values(x + LENGTH * ALONG[:, None] * direction, {})
            if np.isfinite(f).all():
                break
        change = f - f[0]
        size = np.abs(f[0]) + np.abs(change[-1]) / LENGTH
        noise = np.abs(_LEFT_OVER @ change).max(axis=0) / size
        straight = (np.abs(change - np.outer(ALONG, change[-1])) <= 1e-13 * size).all()
        # A row may also be too flat to move in float32, but then its values are float32 numbers.
        short = (f == f.astype(np.float32)).all() and (f != f.astype(np.float16)).any()
    smooth = np.count_nonzero(noise < 1e-3 * SINGLE)
    rounded = np.count_nonzero((noise >= 1e-3 * SINGLE) & (noise < 30 * SINGLE))
    typical = np.count_nonzero((noise >= 1e-2 * SINGLE) & (noise < 30 * SINGLE))
    single = (typical and 10 * rounded >= smooth) or (short and change.any())
    return Sample(SINGLE if single else DOUBLE, bool(straight))


def linear_rows(problem: Problem, x: Array) -> tuple[Array, Any] | None:
    """The rows with constant slopes and no jump, and the exact Jacobian at the one point x.

    None if F cannot be, or may not be, seen as symbols.
    """
    from problems.evaluation.tracing.compiled import CompiledFunction  # CasADi is slow to import
    from problems.evaluation.tracing.tape import OTHER, Untraceable, degrees
    from problems.evaluation.tracing.trace import trace

    if isinstance(problem.F, CompiledFunction) and problem.jacobian is not None:
        return _linear(problem.F.function), problem.jacobian(x)[0]
    if not problem.trace:
        return None
    try:
        with np.errstate(all="ignore"), problem.surroundings():
            traced = trace(problem)
            (J,) = traced.jacobian(x)
    except Untraceable:
        return None
    linear = degrees(traced.tape, traced.f, traced.x) < OTHER
    return linear, J.S + J.U @ J.V if isinstance(J, LowRank) else J


def _linear(function: Any) -> Array:
    """By a walk through a CasADi function's operations, since its derivatives show no jumps."""
    import casadi as ca

    from problems.evaluation.tracing.tape import CONSTANT, LINEAR, OTHER

    degree, rows = [CONSTANT] * function.sz_w(), np.ones(function.numel_out(0), dtype=bool)
    places = function.sparsity_out(0).row()
    for k in range(function.n_instructions()):
        operation, (*_, out) = function.instruction_id(k), function.instruction_output(k)
        if operation in (ca.OP_INPUT, ca.OP_CONST):
            degree[out] = LINEAR if operation == ca.OP_INPUT else CONSTANT
            continue
        inputs = [degree[i] for i in function.instruction_input(k)]
        if operation == ca.OP_OUTPUT:
            rows[places[out]] = inputs[0] != OTHER
        elif operation in (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE, ca.OP_ASSIGN):
            degree[out] = max(inputs)
        elif operation == ca.OP_MUL or (operation == ca.OP_DIV and inputs[1] == CONSTANT):
            degree[out] = min(sum(inputs), OTHER)
        else:
            degree[out] = OTHER if any(inputs) else CONSTANT
    return rows
