"""F and its Jacobian on batches, from whatever the problem offers."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from problems import calls
from problems.arrays import Array
from problems.calls import Errors, Jacobians
from problems.derivatives.differences import Differences
from problems.problem import Problem


@dataclass(frozen=True)
class Evaluator:
    """What the solver calls. `errors` collects exceptions by row, as `calls` describes."""

    values: Callable[[Array, Errors], Array]
    jacobians: Callable[[Array, Array, Errors], Jacobians]  # takes X and F there
    batched: bool  # whether several points cost little more than one
    source: str  # where the derivatives come from, and why
    traced: bool = False  # whether `values` is a trace, to be checked against F itself


def evaluator(problem: Problem) -> Evaluator:
    """Make one for each solve: a trace freezes the data that F reads."""
    values, batched = problem.values, problem.vectorized
    if problem.jacobian is not None:
        return Evaluator(values, _given(problem, problem.jacobian), batched, "the model's jacobian")
    if not problem.trace:
        return differenced(problem, "tracing is turned off")

    from problems.derivatives.tracing.tape import Untraceable  # CasADi is slow to import
    from problems.derivatives.tracing.trace import trace

    try:
        with np.errstate(all="ignore"), problem.surroundings():
            traced, derivative = trace(problem)
    except Untraceable as reason:
        return differenced(problem, str(reason))
    return Evaluator(
        values if batched else lambda X, errors: traced(X),
        lambda X, F, errors: derivative(X),
        batched=True,
        source="exact, by tracing F",
        traced=not batched,
    )


def differenced(problem: Problem, reason: str) -> Evaluator:
    kind = "finite differences" if problem.sparsity is None else "coloured finite differences"
    differences = Differences(problem, problem.values)
    return Evaluator(problem.values, differences, problem.vectorized, f"{kind}, because {reason}")


def _given(
    problem: Problem, jacobian: Callable[..., Array]
) -> Callable[[Array, Array, Errors], Jacobians]:
    known = problem._batched_jacobian is jacobian
    if known or (problem.vectorized and _takes_batches(problem, jacobian)):
        problem._batched_jacobian = jacobian
        return lambda X, _, errors: calls.jacobians_by_batch(jacobian, X, errors)
    return lambda X, _, errors: calls.jacobians_by_point(jacobian, X, errors)


def _takes_batches(problem: Problem, jacobian: Callable[..., Array]) -> bool:
    """Whether the Jacobian of a vectorised F is vectorised too."""
    X = np.clip(problem.starts[:1], problem.lower, problem.upper)
    try:
        value = jacobian(X.copy())
        return not calls.is_sparse(value) and (calls.is_sparse(value[0]) or np.ndim(value[0]) == 2)
    except Exception:  # the start may be outside the domain, so ask the other way too
        errors: Errors = {}
        try:
            calls.jacobians_by_point(jacobian, X, errors)
        except calls.ShapeError:
            return True
        return bool(errors)
