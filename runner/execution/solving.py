"""What a worker's sandbox does: it prepares a chunk, solves it, and delivers the results.

Preparing and solving are separate calls, so that the worker knows in which the process died. A
model that cannot be loaded stops the sweep, whereas a crash in a solve costs only one run.

Arguments and answers are pickles, which the worker passes on unopened. `new_inputs` holds those of
the sweep's shared inputs that this process has not been sent before.
"""

import pickle
import time
from dataclasses import asdict
from functools import lru_cache
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.calls import DOMAIN_ERRORS, Errors
from problems.evaluation.evaluator import evaluator
from problems.parametric_model import ParametricModel
from problems.problem import Problem
from problems.sampling import probes
from problems.validation import checked_starts
from runner.execution.rows import DESTINATION, Collector, open_destination, tabulate
from runner.execution.sizing import next_batch
from runner.planning.plan import CaseInputs, Chunk
from runner.shipping.child import time_limit
from runner.shipping.shipment import Shipment, unpack_method, unpack_model, unpack_problem
from runner.storage import fingerprint
from runner.storage.columns import Tables, without_pandas
from solvers.analysis.scenario_tables import solve_table
from solvers.analysis.scenarios import ScenarioSolver
from solvers.methods.method import Method
from solvers.methods.outside import Outside
from solvers.refinement import locate_results
from solvers.results import Results
from solvers.running import run

# The results; what tells their solutions apart, by column; and the problem of the case.
SolvedChunk = tuple[Results, dict[str, Array], Problem]

_inputs: dict[str, Any] = {}
_prepared_chunk: Chunk
_worked_at_first: dict[str, bool] = {}  # by model: whether F worked when it was first loaded
# The model of the last case with scenarios, which keeps its traces from one chunk to the next.
_case_model: dict[tuple[str, str, bytes], ParametricModel] = {}
_cached_evaluator = lru_cache(maxsize=1)(evaluator)


def load_method(new_inputs: dict[str, bytes], name: bytes) -> None:
    _receive(new_inputs)
    unpack_method(_inputs[f"method/{pickle.loads(name)}"])


def merge_parts(new_inputs: dict[str, bytes], merge: bytes) -> bytes:
    """Write a merged part. Return its receipt, or None if this process cannot reach the folder."""
    _receive(new_inputs)
    opened = open_destination(_inputs[DESTINATION])
    with without_pandas():
        return pickle.dumps(pickle.loads(merge).draft(opened[0]) if opened else None)


def prepare(new_inputs: dict[str, bytes], chunk: bytes, seconds: float) -> str | None:
    """Load the chunk's method and build its problem. What fails here is no fault of any one start.

    Returns the aspect in which the model differs from the client's copy, if it does.
    """
    global _prepared_chunk
    _receive(new_inputs)
    _prepared_chunk = pickle.loads(chunk)
    model, method, case = (_inputs[name] for name in _prepared_chunk.input_names)
    unpack_method(method)
    problem = unpack_problem(model, case.inspected_params)
    if model.kind == "library" or model.name in _worked_at_first:
        return None
    with time_limit(seconds):
        works = all(case.fingerprint.values()) and not _f_raises(_prepared_chunk, model, case)
        _worked_at_first[model.name] = works
        return fingerprint.deviation(problem, case.fingerprint) if works else None


def solve(seconds: float, last_try: bool) -> bytes:
    """Solve the prepared chunk, one batch after another, and return its Delivery.

    We stop early if the chunk's time is up, or if its delivery has no more room.
    """
    chunk = _prepared_chunk
    began = time.perf_counter()
    first, size = chunk.first, chunk.first_batch
    with Collector(_inputs[DESTINATION]) as collector:
        while first < chunk.stop:
            batch = chunk.between(first, min(first + size, chunk.stop))
            batch_began = time.perf_counter()
            tables = _solve_batch(batch, seconds, last_try)
            with without_pandas():
                has_room = collector.add(batch.range, tables)
            now = time.perf_counter()
            if not has_room or now - began > chunk.max_seconds:
                break
            first, size = batch.stop, next_batch(batch, now - batch_began, tables.nbytes)
        with without_pandas():
            delivery = collector.deliver(time.perf_counter() - began)
    return pickle.dumps(delivery, pickle.HIGHEST_PROTOCOL)


def _solve_batch(chunk: Chunk, seconds: float, last_try: bool) -> Tables:
    """Solve these runs together.

    Runs may fail only because a model has leaked memory or file handles. So unless this is the
    `last_try`, we ask for a fresh process, by raising MemoryError, if a run has met that error or
    if F now raises where it did not at first.
    """
    model, packed_method, case = (_inputs[name] for name in chunk.input_names)
    method = unpack_method(packed_method)
    options = asdict(chunk.solver) | {"seed": chunk.seed, "history": chunk.history}
    options["progress"] = False
    solver = _solve_starts if chunk.scenarios is None else _solve_scenarios
    with time_limit(seconds, calls_back=isinstance(method, Outside)):
        wall_before, cpu_before = time.perf_counter(), time.process_time()
        results, located, problem = solver(chunk, model, case, method, options)
        wall, cpu = time.perf_counter() - wall_before, time.process_time() - cpu_before

    errors = [message for message in set(results.message) if "Error" in message]
    if not last_try and (errors or any(results.cause == "error")):
        if "MemoryError" in str(errors):
            raise MemoryError
        with time_limit(seconds):
            if _worked_at_first.get(model.name) and _f_raises(chunk, model, case):
                raise MemoryError
    with without_pandas():
        return tabulate(chunk, results, located, problem, cpu / wall)


def _receive(new_inputs: dict[str, bytes]) -> None:
    _inputs.update({name: pickle.loads(content) for name, content in new_inputs.items()})


def _solve_starts(
    chunk: Chunk, model: Shipment, case: CaseInputs, method: Method, options: dict[str, Any]
) -> SolvedChunk:
    problem = unpack_problem(model, case.params)
    prepared = _cached_evaluator(problem) if problem.n else None
    starts = chunk.starting_points(problem)
    results = run(problem, starts, method, "default", False, prepared, **options)
    return results, locate_results(prepared, results), problem


def _solve_scenarios(
    chunk: Chunk, shipment: Shipment, case: CaseInputs, method: Method, options: dict[str, Any]
) -> SolvedChunk:
    scenarios = chunk.scenarios
    assert scenarios is not None
    params = pickle.loads(case.params)
    key = shipment.name, chunk.case, case.params
    if key not in _case_model:
        _case_model.clear()
        varied = [column.parameter for column in scenarios.outline.columns]
        loaded = unpack_model(shipment).with_pyomo_params([*varied, *params], params)
        _case_model[key] = loaded.fixing(params)
    model = _case_model[key]
    solver = ScenarioSolver(model, method, "default", options, locating=True)

    def starts_of(problem: Problem) -> Array:
        if scenarios.base is None:
            return checked_starts(chunk.starting_points(problem), problem.names, "each start")
        # A variable that the base case lacks keeps the scenario's own start.
        levels = dict(zip(*scenarios.base, strict=True))
        return np.array([[*map(levels.get, problem.names, problem.starts[0])]])

    runs = np.arange(chunk.first, chunk.stop) - scenarios.first * scenarios.starts_each
    table = scenarios.table(model)
    starts = None if chunk.starts.kind == "listed" else starts_of
    from_base = scenarios.base is not None
    results = solve_table(solver, table, runs, scenarios.starts_each, starts, from_base)
    return results, results.located, unpack_problem(shipment, case.inspected_params)


def _f_raises(chunk: Chunk, model: Shipment, case: CaseInputs) -> bool:
    """Whether F raises at the first probe point, other than for leaving its domain."""
    errors: Errors = {}
    try:
        problem = unpack_problem(model, case.inspected_params)
        if chunk.scenarios is not None:  # building other scenarios may have changed its data
            problem = unpack_model(model).build(pickle.loads(case.inspected_params))
        with np.errstate(all="ignore"), problem.surroundings():
            problem.values(probes(problem)[:1], errors)
    except Exception:
        return True
    return not all(isinstance(error, DOMAIN_ERRORS) for error in errors.values())
