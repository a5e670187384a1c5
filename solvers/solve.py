"""The entry points: `solve` is `solve_many` with one row."""

from collections.abc import Callable
from itertools import islice
from time import perf_counter
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.derivatives.evaluator import Evaluator, differenced, evaluator
from problems.errors import InputError, InputTypeError
from problems.problem import Problem
from problems.tables import is_labelled
from solvers.core.closing import close
from solvers.core.ledger import Iterate, Ledger, Terms
from solvers.core.method import Method
from solvers.core.progress import Progress
from solvers.core.result import Result, Results
from solvers.draws import Draws
from solvers.methods import DEFAULT, named
from solvers.model import Model
from solvers.options import check, resolve
from solvers.timing import PARTS, SECONDS
from solvers.verdict.tolerances import Tolerances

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
    start = problem.starts[:1] if x0 is None else problem.checked_starts(x0, "x0")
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
    "full"); `callback`, which sees each iterate and stops that run by returning True; and
    `progress=False`, which keeps a long solve from showing its progress on a terminal.

    Raises InputError for a malformed call; a start that fails never raises.
    """
    check_problem(problem)
    if starts is None:
        starts = problem.starts
    elif problem.n == 1 and np.ndim(starts) == 1 and not any(map(is_labelled, islice(starts, 1))):
        starts = np.reshape(np.asarray(starts), (-1, 1))
    starts = problem.checked_starts(starts, "starts")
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
    progress: bool = True,
    **changes: Any,
) -> Results:
    """Any method on checked starts. Callers that solve many times pass an evaluator `prepared`."""
    check("seed", seed)
    check("history", history)
    if callback is not None and not callable(callback):
        raise InputTypeError(f"callback must be a function, not {type(callback).__name__}")
    options = resolve(preset, changes)
    budget = method.budget if options.max_iterations is None else options.max_iterations
    tolerances, method = (
        Tolerances(options.tol, options.strict, options.rtol),
        method.configured(options),
    )
    shown = Progress(len(starts), progress and callback is None)
    terms = Terms(tolerances, budget, options.time_limit, history, callback, raise_bugs, {}, shown)
    size = max(1, BATCH_ENTRIES // problem.n)

    def attempt(chosen: Evaluator, runs: Array) -> tuple[Results, Array]:
        """The results of these runs, and those of them in which the trace proved stale."""
        parts, stale = [], []
        for first in range(0, max(len(runs), 1), size):
            x0 = starts.take(batch := runs[first : first + size], axis=0)
            model = Model(chosen, batch, Draws(x0, seed), options.linear_solver)
            ledger = Ledger(model, terms, x0)
            method.run(model, method.begin(model, x0, ledger), ledger)
            parts.append(close(ledger))
            stale.append(batch[model.stale])
            shown.earlier += len(batch)
        return Results.join(parts), np.concatenate(stale)

    if starts.size > 2**14:
        # Having freed one large block, glibc keeps smaller ones for reuse. Otherwise it maps
        # fresh pages for most temporaries, which costs a tenth of the solve.
        np.empty(30 * 2**20, dtype=np.uint8)
    seconds = dict.fromkeys(PARTS, 0.0)
    outer = SECONDS.set(seconds)
    try:
        with np.errstate(all="ignore"), problem.surroundings():
            chosen = prepared or evaluator(problem)
            seconds["setup"] = perf_counter() - shown.began
            results, stale = attempt(chosen, np.arange(len(starts)))
            if len(stale):
                reason = "the trace disagrees with F"
                plain = differenced(problem, chosen.box, chosen.own_values, reason)
                results = results.redone(stale, attempt(plain, stale)[0])
    finally:
        SECONDS.reset(outer)
        shown.clear()
    results.timings.update(seconds, other=perf_counter() - shown.began - sum(seconds.values()))
    return results
