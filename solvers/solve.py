"""The entry points: `solve` is `solve_many` with one row."""

from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np

from problems.arrays import Array, dot
from problems.derivatives.evaluator import Evaluator, differenced, evaluator
from problems.errors import InputError, InputTypeError
from problems.problem import Problem
from problems.validation import checked_starts
from solvers.core.ledger import Iterate, Job, Runs
from solvers.core.result import STATUS_NAMES, Result, Results, Status
from solvers.equations.reformulation import Reformulation
from solvers.methods import DEFAULT, Method, named
from solvers.model import StaleTrace
from solvers.options import check, resolve
from solvers.verdict.diagnosis import explain

BATCH_ENTRIES = 2**18  # starts times variables solved together; each batch has one slow tail


def solve(
    problem: Problem,
    x0: Any = None,
    method: str = DEFAULT,
    preset: str = "default",
    **options: Any,
) -> Result:
    """Solve from `x0`, by default the problem's first start. Keywords are as for `solve_many`.

    A run that fails returns its best point, with a status and a message that say why. An
    exception from F other than ValueError or ArithmeticError is a bug in the model, and is raised.
    """
    check_problem(problem)
    start = problem.starts[:1] if x0 is None else checked_starts(x0, problem.names, "x0")
    if len(start) != 1:
        raise InputError(f"x0 holds {len(start)} starts; solve takes one, and solve_many several")
    return run(problem, start, named(method), preset, True, **options)[0]


def solve_many(
    problem: Problem,
    starts: Any = None,
    method: str = DEFAULT,
    preset: str = "default",
    **options: Any,
) -> Results:
    """Solve from each row of `starts`, shape (B, n); by default from the problem's own starts.

    Row i of the result belongs to start i and does not depend on the other rows. It is solved only
    if its natural residual is at most `tol`. Otherwise it holds the best point seen and a status
    that says why the search ended.

    Keywords: any field of `solvers.options.Options`; `seed`; `history` ("none", "scalars" or
    "full"); and `callback`, which sees each iterate and stops that run by returning True.

    Raises ValueError or TypeError for a malformed call; a start that fails never raises.
    """
    check_problem(problem)
    if starts is None:
        starts = problem.starts
    elif problem.n == 1 and np.ndim(starts) == 1:
        starts = np.reshape(starts, (-1, 1))
    starts = checked_starts(starts, problem.names, "starts")
    return run(problem, starts, named(method), preset, False, **options)


def check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise InputTypeError(
            f"problem must be a Problem, from Problem(F, x0) or load(name), "
            f"not {type(problem).__name__}"
        )


def run(
    problem: Problem,
    starts: Array,
    method: Method,
    preset: str,
    raise_bugs: bool,
    prepared: Evaluator | None = None,
    /,
    seed: int = 0,
    history: str = "scalars",
    callback: Callable[[Iterate], Any] | None = None,
    **changes: Any,
) -> Results:
    """Any method on checked starts. Callers that solve many times pass an evaluator `prepared`."""
    check("seed", seed)
    check("history", history)
    if callback is not None and not callable(callback):
        raise InputTypeError(f"callback must be a function, not {type(callback).__name__}")
    options = resolve(preset, changes)
    budget = method.budget if options.max_iterations is None else options.max_iterations
    size = max(1, BATCH_ENTRIES // problem.n)

    def with_evaluator(chosen: Evaluator) -> Results:
        job = Job(problem, chosen, options, budget, seed, history, callback, raise_bugs, {})
        firsts = range(0, max(len(starts), 1), size)
        return Results.join([_batch(Runs(job, starts[i : i + size], i), method) for i in firsts])

    if starts.size > 2**14:
        # Having freed one large block, glibc keeps smaller ones for reuse. Otherwise it maps
        # fresh pages for most temporaries, which costs a tenth of the solve.
        np.empty(30 * 2**20, dtype=np.uint8)
    with np.errstate(all="ignore"), problem.surroundings():
        try:
            return with_evaluator(prepared or evaluator(problem))
        except StaleTrace:
            return with_evaluator(differenced(problem, "the trace disagrees with F"))


def _batch(runs: Runs, method: Method) -> Results:
    job, model, count = runs.job, runs.model, len(runs.starts)
    method.run(runs)

    solved = runs.status == Status.SOLVED
    message = np.full(count, f"solved: the residual is at most {job.options.tol:g}", dtype=object)
    failed = np.flatnonzero(~solved)
    if len(failed):
        runs.settle(failed)
        message[failed] = explain(runs, failed)
    phi = Reformulation(model.box, 0.0).phi(runs.x, runs.f)
    return Results(
        status=STATUS_NAMES[runs.status],
        message=message,
        solved=solved,
        x=runs.x,
        f=runs.f,
        residual=runs.residual,
        merit=np.fmin(0.5 * dot(phi, phi), np.inf),
        k_semi=runs.k_semi,
        k_total=runs.k_total,
        j_global=runs.j_global,
        f_evals=model.f_evals,
        jac_evals=model.jac_evals,
        rung=runs.solved_by,
        kept_start=runs.kept_start,
        x0=runs.starts,
        history=runs.recorder.finish(count),
        seconds=runs.seconds + (perf_counter() - runs.clock) / max(count, 1),
        derivatives=job.evaluator.source,
        problem=job.problem,
    )
