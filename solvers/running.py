"""Running a method on one problem: the step between the entry points and the ledger.

`run` checks the options, gets F and its derivatives, and cuts the starts into batches. Each batch
has its own `BatchProblem` and `Ledger`. A trace of F is only a guess, so runs in which it proves to
differ from the user's F are solved again with finite differences. The model's outputs come last.
"""

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from problems.arrays import Array, joined
from problems.calls import SPARSE_FROM
from problems.errors import InputTypeError
from problems.evaluation.evaluator import Evaluator, differenced, evaluator
from problems.outputs import Outputs
from problems.problem import Problem, outputs_of
from solvers.batch_problem import BatchProblem
from solvers.ledger import Iterate, Ledger, Limits
from solvers.methods.auto import Auto
from solvers.methods.method import Method
from solvers.methods.registry import named
from solvers.options import Options, changed, check, resolve
from solvers.results import STATUS_NAMES, Recorder, Results, Status
from solvers.timing import PARTS, SECONDS, ProgressLine
from solvers.verdict.criterion import Tolerances
from solvers.verdict.diagnosis import Cause

STALE = "the trace disagrees with F"
REOPENINGS = 8  # times that `auto` goes on after the problem has objected to a solution
BATCH_ENTRIES = 2**18  # starts times variables solved together; each batch has one slow tail
LARGE_ARRAY = 2**14  # entries, or 128 kB: from here on, glibc maps fresh pages for each array
HEAP_BYTES = 30 * 2**20  # just below 32 MB, which is the most that glibc's threshold will follow


def check_options(
    preset: str,
    seed: int = 0,
    history: str = "scalars",
    callback: Any = None,
    progress: bool = True,
    **changes: Any,
) -> Options:
    """Check all the keywords of a solve, and return those that are options of the method."""
    check("seed", seed)
    check("history", history)
    if callback is not None and not callable(callback):
        raise InputTypeError(f"callback must be a function, not {type(callback).__name__}")
    return resolve(preset, changes)


def resolve_method(name: str, preset: str, options: Mapping[str, Any]) -> Method:
    """Return the method that a caller has named, and warn of each option that it ignores."""
    method, checked = named(name), check_options(preset, **options)
    for option in unused(method, checked) if options else ():
        warnings.warn(f"the option {option} has no effect on {name}", stacklevel=3)
    return method


def unused(method: Method, options: Options, names: Iterable[str] = ()) -> list[str]:
    """Return the options that the method ignores, of those that are changed or among `names`."""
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
    """Run a method from each of the checked `starts`, shape (runs, n).

    With `raise_bugs`, a bug in the user's code is raised, and otherwise it ends only its own run.
    Callers that solve one problem many times pass the evaluator that they have `prepared`.
    """
    options = check_options(preset, seed, history, callback, **changes | dict(method.fixed))
    budget = method.budget if options.max_iterations is None else options.max_iterations
    method = method.configured(options)
    tolerances = Tolerances(options.tol, options.strict, options.rtol)
    line = ProgressLine(len(starts), wanted=progress and callback is None)
    limits = Limits(tolerances, budget, options.time_limit, history, callback, line)
    batch_size = max(1, BATCH_ENTRIES // max(problem.n, 1))

    def in_batches(source: Evaluator, runs: Array) -> tuple[Results, Array]:
        """Return the results of these runs, and the runs in which the trace proved stale."""
        parts, stale = [], []
        for first in range(0, max(len(runs), 1), batch_size):
            batch = runs[first : first + batch_size]
            x0 = starts.take(batch, axis=0)
            model = BatchProblem(
                source,
                batch,
                starts=x0,
                seed=seed,
                linear_solver=options.linear_solver,
                raise_bugs=raise_bugs,
            )
            ledger = Ledger(model, limits, x0)
            method.run(model, method.begin(model, x0, ledger), ledger)
            if ledger.next_starts:
                _go_on(method, model, ledger)
            parts.append(ledger.finalise(source.problem, source.source))
            stale.append(batch[model.stale])
            line.earlier += len(batch)
        return Results.join(parts), joined(stale)

    def search() -> Results:
        source = prepared or evaluator(problem)
        seconds["setup"] = perf_counter() - line.began
        results, stale = in_batches(source, np.arange(len(starts)))
        if len(stale) and source.problem_of is None:
            untraced = differenced(problem, source.box, source.own_values, STALE)
            return results.redone(stale, in_batches(untraced, stale)[0])
        # Where F differs by run, only the caller can build the problems to solve again.
        results.other_derivatives.update(dict.fromkeys(stale.tolist(), STALE))
        return results

    columns = problem.n if problem.n < SPARSE_FROM else 1  # of a dense Jacobian
    if starts.size * columns > LARGE_ARRAY:
        reuse_freed_memory()
    seconds = dict.fromkeys(PARTS, 0.0)
    outer = SECONDS.set(seconds)
    try:
        with np.errstate(all="ignore"), problem.surroundings():
            results = search() if problem.n else without_search(problem, len(starts), history, None)
            if problem.outputs is not None:
                pairs = zip(results.x, results.solved & raise_bugs, strict=True)
                add_outputs(results, [outputs_of(problem, x, strict) for x, strict in pairs])
    finally:
        SECONDS.reset(outer)
        line.clear()
    results.timings.update(seconds, other=perf_counter() - line.began - sum(seconds.values()))
    return results


def _go_on(method: Method, model: BatchProblem, ledger: Ledger) -> None:
    """Search from the starts that objections suggest, if the method is free to leave its own."""
    for _ in range(REOPENINGS if isinstance(method, Auto) and not method.local else 0):
        if not len(starts := ledger.reopen()):
            return
        method.run(model, starts, ledger)


def reuse_freed_memory() -> None:
    """Have glibc serve large temporary arrays from its heap, which saves a tenth of a large batch.

    It maps fresh pages for each large array and returns them when the array is freed, so every
    temporary pays for its page faults. But freeing one mapped block raises the size from which it
    does so to that block's (M_MMAP_THRESHOLD in `man mallopt`). The block is never written to, so
    it takes no memory, and with another allocator this does nothing.
    """
    np.empty(HEAP_BYTES, dtype=np.uint8)


def add_outputs(results: Results, found: list[tuple[Outputs, str]]) -> None:
    """Store what `outputs_of` returned for each run. A run that failed gets NaN."""
    stack = Outputs.stacked([outputs for outputs, _ in found])
    results.outputs.labelled_like(stack).update(stack)
    for values in results.outputs.values():
        values[~results.solved] = np.nan
    for i, (_, trouble) in enumerate(found):
        if trouble and results.solved[i]:
            results.message[i] += trouble


def without_search(problem: Problem, count: int, history: str, error: str | None) -> Results:
    """Return runs that need no method: the model's `error` ended them, or there is no variable."""
    solved = error is None
    no_point, zero = np.empty((count, 0)), np.zeros(count, dtype=np.int64)
    recorder, residual = Recorder(history, 0, {}), np.full(count, 0.0 if solved else np.inf)
    recorder.add("newton", "", np.arange(count), zero, residual, residual, zero * 0.0, no_point)
    return Results(
        status=STATUS_NAMES[zero + (Status.SOLVED if solved else Status.MODEL_ERROR)],
        message=np.full(count, error or "solved: there are no variables", dtype=object),
        cause=np.full(count, None if solved else Cause.ERROR.value, dtype=object),
        solved=np.full(count, solved),
        x=no_point,
        f=no_point,
        x0=no_point,
        residual=residual,
        merit=residual,
        seconds=zero * 0.0,
        rung=np.full(count, None, dtype=object),
        kept_start=np.full(count, True),
        history=recorder.finish(count),
        derivatives="none",
        problem=problem,
        k_semi=zero,
        k_total=zero,
        j_global=zero,
        f_evals=zero,
        jac_evals=zero,
    )
