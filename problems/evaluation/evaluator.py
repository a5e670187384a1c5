"""F and its Jacobian on batches, from the best source that the problem offers.

That is the model's own `jacobian` if it has one, or else a trace of F, or else finite differences.
The last two are imported only when they are needed.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from problems.arrays import Array
from problems.bounds import Box
from problems.calls import DOUBLE, SINGLE, Errors, Jacobians, Values, multiplied_out
from problems.problem import Problem
from problems.sampling import nearby, scatter

# F's rounding is measured at these places along a short line.
ALONG = np.array([0.0, 0.13, 0.37, 0.58, 0.71, 1.0])  # uneven, so that roundings do not repeat
LENGTH = 1e-5  # of the line, relative to x
MAX_BEND = 1e-13  # a row that strays less from its chord, relative to its terms, looks linear
# Takes values along the line to what is left of them after fitting a parabola.
_LEFT_OVER = np.eye(len(ALONG)) - np.vander(ALONG, 3) @ np.linalg.pinv(np.vander(ALONG, 3))


@dataclass(frozen=True)
class Evaluator:
    """What the solver calls in place of the user's functions.

    `values(runs, X, errors)` returns F at the points X, shape (len(runs), n), and `jacobians(runs,
    X, F, errors)` its Jacobians, given F there. `runs` says to which run each point belongs, since
    F and the box may differ between runs, as they do between scenarios. `errors` collects
    exceptions, as the module `calls` describes.
    """

    problem: Problem  # for what all runs share: the names, and the pattern of the Jacobian
    box: Box
    own_values: Values  # the user's F
    values: Values  # the same, or a trace of it
    jacobians: Callable[[Array, Array, Array, Errors], Jacobians]
    batched: bool  # whether several points cost little more than one
    source: str  # where the derivatives come from, and why
    precision: float = DOUBLE  # the machine epsilon of F's values
    is_linear: bool = False  # a hint that F is linear
    known: dict[str, Any] = field(default_factory=dict, compare=False)  # found once, for all runs
    # Where F differs by run: each run's own problem, and the run that `problem` stands for.
    problem_of: Callable[[int], Problem] | None = None
    anchor: int = 0
    scenarios: Array | None = None  # a number for each run, equal where runs share their problem

    @property
    def traced(self) -> bool:
        """Whether `values` is a trace, so that an answer must be confirmed with `own_values`."""
        return self.values is not self.own_values


def evaluator(problem: Problem) -> Evaluator:
    """Choose the source of derivatives. Call it for each solve: a trace freezes F's data."""

    def own(runs: Array, X: Array, errors: Errors) -> Array:
        return problem.values(X, errors)

    def given(runs: Array, X: Array, F: Array, errors: Errors) -> Jacobians:
        return problem.jacobians(X, errors)

    box = problem.box()
    if problem.jacobian is not None:
        source = "the model's jacobian"
        precision, is_linear = _cached_sample(problem)
        return Evaluator(
            problem, box, own, own, given, problem.vectorized, source, precision, is_linear
        )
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
        own if problem.vectorized else lambda runs, X, errors: values(X),
        lambda runs, X, F, errors: derivative(X),
        batched=True,
        source="exact, by tracing F",
        is_linear=traced.is_linear(),
    )


def differenced(problem: Problem, box: Box, values: Values, reason: str) -> Evaluator:
    """Return an evaluator that takes finite differences of `values`, and reports this reason."""
    from problems.evaluation.differences import Differences

    precision, is_linear = sample(problem)
    jacobians = Differences(values, box, problem.sparsity, precision)
    kind = "finite differences" if problem.sparsity is None else "coloured finite differences"
    source = f"{kind}{'' if precision == DOUBLE else ' for float32'}, because {reason}"
    return Evaluator(
        problem, box, values, values, jacobians, problem.vectorized, source, precision, is_linear
    )


def linear_rows(problem: Problem, x: Array) -> tuple[Array, Any] | None:
    """Return a mask of the rows that F's trace shows to be linear, and the exact Jacobian at x.

    x is a batch of one point. Returns None if F cannot be traced, or may not be.
    """
    from problems.evaluation.tracing.tape import Untraceable
    from problems.evaluation.tracing.trace import Trace, trace

    if not problem.trace:
        return None
    try:
        with np.errstate(all="ignore"), problem.surroundings():
            traced = problem.F if isinstance(problem.F, Trace) else trace(problem)
            (J,) = traced.jacobian(x)
    except Untraceable:
        return None
    return traced.linear_rows(), multiplied_out(J)


class LineSample(NamedTuple):
    """What F's values along a short line show."""

    precision: float  # the machine epsilon of F's values: that of float64 or of float32
    is_linear: bool  # whether F showed no curvature


def sample(problem: Problem) -> LineSample:
    """Measure the precision and the curvature of F near the model's start.

    The type that F returns does not tell its precision: one float64 constant turns a float32 result
    into float64. So F is sampled along a line so short that a parabola fits it to the last bit, and
    what the parabola leaves is rounding (Moré and Wild, "Estimating computational noise").
    """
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
        is_linear = (np.abs(change - np.outer(ALONG, change[-1])) <= MAX_BEND * size).all()
        # A row may also be too flat to move in float32, but then its values are float32 numbers.
        fits_float32 = (f == f.astype(np.float32)).all() and (f != f.astype(np.float16)).any()
    # Count the rows whose noise is far below that of float32, could be it, and is typical of it.
    smooth = np.count_nonzero(noise < 1e-3 * SINGLE)
    rounded = np.count_nonzero((noise >= 1e-3 * SINGLE) & (noise < 30 * SINGLE))
    typical = np.count_nonzero((noise >= 1e-2 * SINGLE) & (noise < 30 * SINGLE))
    single = (typical and 10 * rounded >= smooth) or (fits_float32 and change.any())
    return LineSample(SINGLE if single else DOUBLE, bool(is_linear))


_samples: WeakKeyDictionary[Problem, tuple[int, LineSample]] = WeakKeyDictionary()


def _cached_sample(problem: Problem) -> LineSample:
    """LineSample each F only once, since that takes a tenth of a small solve."""
    if _samples.get(problem, (None,))[0] != id(problem.F):
        _samples[problem] = id(problem.F), sample(problem)
    return _samples[problem][1]
