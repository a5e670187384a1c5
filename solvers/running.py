"""Running a method on one problem, in batches."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.derivatives.evaluator import Evaluator, differenced, evaluator
from problems.errors import InputTypeError
from problems.problem import Problem
from solvers.batch_problem import BatchProblem
from solvers.core.closing import add_outputs, close, outputs_of, without_search
from solvers.core.ledger import Iterate, Ledger, Limits
from solvers.core.method import Method
from solvers.core.progress import Progress
from solvers.core.result import Results
from solvers.draws import Draws
from solvers.methods import named
from solvers.options import Options, changed, check, resolve
from solvers.timing import PARTS, SECONDS
from solvers.verdict.tolerances import Tolerances

STALE = "the trace disagrees with F"
BATCH_ENTRIES = 2**18  # starts times variables solved together; each batch has one slow tail


def check_options(
    preset: str,
    seed: int = 0,
    history: str = "scalars",
    callback: Any = None,
    progress: bool = True,
    **changes: Any,
) -> Options:
    check("seed", seed)
    check("history", history)
    if callback is not None and not callable(callback):
        raise InputTypeError(f"callback must be a function, not {type(callback).__name__}")
    return resolve(preset, changes)


def chosen(name: str, preset: str, options: Mapping[str, Any]) -> Method:
    """The method that a caller has named, with a warning for each option that it ignores."""
    method, checked = named(name), check_options(preset, **options)
    for option in unused(method, checked) if options else ():
        warnings.warn(f"the option {option} has no effect on {name}", stacklevel=3)
    return method


def unused(method: Method, options: Options, names: Iterable[str] = ()) -> list[str]:
    """Of those that are changed, or among `names`."""
    fixed = dict(method.fixed)
    used = method.uses(replace(options, **fixed)) - fixed.keys()
    return [name for name in dict.fromkeys([*changed(options), *names]) if name not in used]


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
    options = check_options(preset, seed, history, callback, **changes | dict(method.fixed))
    budget = method.budget if options.max_iterations is None else options.max_iterations
    tolerances, method = (
        Tolerances(options.tol, options.strict, options.rtol),
        method.configured(options),
    )
    shown = Progress(len(starts), progress and callback is None)
    terms = Limits(tolerances, budget, options.time_limit, history, callback, raise_bugs, {}, shown)
    size = max(1, BATCH_ENTRIES // max(problem.n, 1))

    def attempt(source: Evaluator, runs: Array) -> tuple[Results, Array]:
        """The results of these runs, and those of them in which the trace proved stale."""
        parts, stale = [], []
        for first in range(0, max(len(runs), 1), size):
            x0 = starts.take(batch := runs[first : first + size], axis=0)
            model = BatchProblem(
                source, batch, Draws(x0, seed), options.linear_solver, raise_bugs=raise_bugs
            )
            ledger = Ledger(model, terms, x0)
            method.run(model, method.begin(model, x0, ledger), ledger)
            parts.append(close(ledger))
            stale.append(batch[model.stale])
            shown.earlier += len(batch)
        return Results.join(parts), np.concatenate(stale)

    def solved() -> Results:
        source = prepared or evaluator(problem)
        seconds["setup"] = perf_counter() - shown.began
        results, stale = attempt(source, np.arange(len(starts)))
        if len(stale) and source.problem_of is None:
            plain = differenced(problem, source.box, source.own_values, STALE)
            return results.redone(stale, attempt(plain, stale)[0])
        results.other_derivatives.update(dict.fromkeys(stale.tolist(), STALE))  # for the caller
        return results

    if starts.size > 2**14:
        # Having freed one large block, glibc keeps smaller ones for reuse. Otherwise it maps
        # fresh pages for most temporaries, which costs a tenth of the solve.
        np.empty(30 * 2**20, dtype=np.uint8)
    seconds = dict.fromkeys(PARTS, 0.0)
    outer = SECONDS.set(seconds)
    try:
        with np.errstate(all="ignore"), problem.surroundings():
            results = solved() if problem.n else without_search(problem, len(starts), history, None)
            if problem.outputs is not None:
                pairs = zip(results.x, results.solved & raise_bugs, strict=True)
                add_outputs(results, [outputs_of(problem, x, strict) for x, strict in pairs])
    finally:
        SECONDS.reset(outer)
        shown.clear()
    results.timings.update(seconds, other=perf_counter() - shown.began - sum(seconds.values()))
    return results
