"""A table of scenarios from end to end, and walking to those that fail from the base case."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.errors import InputError
from problems.parameters import Parameters
from problems.parameters import join_value as joined
from problems.parameters import split_value as split
from problems.problem import Problem
from problems.scenarios import Scenarios
from solvers.parametric.engine import Engine, Piece, Runs
from solvers.parametric.results import ScenarioResults

BATCH = 8192  # runs whose parameters and problems are at hand together
SHORTEST, MOST_STEPS = 2.0**-12, 60  # of the way from the base case

Starts = Callable[[Problem], Array]  # those of every scenario, for a problem like its own


def solve_runs(
    engine: Engine,
    table: Scenarios,
    runs: Array,
    each: int,
    starts: Starts | None,
    from_base: bool = False,
) -> ScenarioResults:
    """Run i is start i % each of scenario i // each. With no `starts`, they are the model's."""
    scenario, start = np.divmod(runs, each)
    pieces = []
    for first in range(0, len(runs), BATCH):
        at, numbers = scenario[first : first + BATCH], start[first : first + BATCH]

        def given(problem: Problem, own: Array, numbers: Array = numbers) -> Array | None:
            return None if starts is None else starts(problem)[numbers[own]]

        some = Runs([table.row(i) for i in range(at[0], at[-1] + 1)], at - at[0], numbers, given)
        found = _from_base(engine, some) if from_base else engine.solve(some)
        pieces += [replace(piece, runs=piece.runs + first) for piece in found]
    return ScenarioResults.of(pieces, table, scenario, start, engine.built)


def first_problem(engine: Engine, table: Scenarios) -> Problem | None:
    """That of the first scenario which the model accepts."""
    for i in range(len(table)):
        with suppress(InputError):
            return engine.built(table.part(i, i + 1).row(0))
    return None


def base_case(engine: Engine) -> Any:
    """The result at the default parameters. Raises InputError if there is no solution."""
    one = np.zeros(1, dtype=int)
    try:
        engine.family.build(engine.fixed)
    except InputError as error:
        raise InputError(f"there is no base case: {error}") from None
    result = replace(engine, traces={}).alone(Runs([{}], one, one, lambda *_: None), one).results[0]
    if not result.solved:
        raise InputError(
            f"the base case, at the default parameters, was not solved: {result.message}"
        )
    return result


def _from_base(engine: Engine, runs: Runs) -> list[Piece]:
    """Staying near the base solution, then in steps from it, and only then with all means."""
    near = engine.with_options(local=True)
    pieces = near.solve(runs)
    if len(failed := _failed(pieces, np.arange(len(runs.scenario)))):
        walked = _walk(near, runs, failed)
        pieces += walked
        failed = np.setdiff1d(failed, np.concatenate([failed[:0], *(p.runs for p in walked)]))
    if len(failed) and not engine.options.get("local"):
        again = _subset(runs, failed, [runs.scenarios[i] for i in runs.scenario[failed]])
        pieces += [replace(piece, runs=failed[piece.runs]) for piece in engine.solve(again)]
    return pieces


def _failed(pieces: list[Piece], runs: Array) -> Array:
    """Those that other steps may yet solve."""
    open_ = np.zeros(len(runs), dtype=bool)
    for piece in pieces:
        open_[piece.runs] = ~np.isin(
            piece.results.status, ("solved", "infeasible", "model_error", "stopped")
        )
    return runs[open_]


def _subset(runs: Runs, which: Array, scenarios: list[Parameters]) -> Runs:
    return Runs(
        scenarios,
        np.arange(len(which)),
        runs.start[which],
        lambda problem, own: runs.given(problem, which[own]),
    )


def _walk(engine: Engine, runs: Runs, failed: Array) -> list[Piece]:
    """A piece for each run that arrives. A success doubles the step, and a failure halves it."""
    reached, step = np.zeros(len(runs.scenario)), np.full(len(runs.scenario), 0.5)
    points: dict[int, Array] = {}
    arrived, defaults = [], engine.family.parameters | engine.fixed
    for count in range(1, MOST_STEPS + 1):
        if not len(failed):
            break
        share = np.minimum(reached[failed] + step[failed], 1.0)
        between = [
            _between(defaults, runs.scenarios[runs.scenario[i]], t)
            for i, t in zip(failed, share, strict=True)
        ]

        def given(problem: Problem, own: Array, failed: Array = failed) -> Array:
            base: Any = runs.given(problem, failed[own])
            last = (points.get(i, x) for i, x in zip(failed[own].tolist(), base, strict=True))
            return np.array(
                [x if len(x) == problem.n else b for x, b in zip(last, base, strict=True)]
            )

        pieces = engine.solve(replace(_subset(runs, failed, between), given=given))
        for k, (piece, j) in {
            k: (p, j) for p in pieces for j, k in enumerate(p.runs.tolist())
        }.items():
            i, solved = int(failed[k]), piece.results.solved[j]
            step[i] *= 2 if solved else 0.5
            if solved:
                reached[i], points[i] = share[k], piece.results.x[j]
            if solved and share[k] == 1:
                arrived.append(_arrival(piece, j, runs, i, count))
        failed = failed[(reached[failed] < 1) & (step[failed] >= SHORTEST)]
    return arrived


def _arrival(piece: Piece, j: int, runs: Runs, run: int, steps: int) -> Piece:
    results = piece.results.take(one := np.array([j]))
    results.message[0] += f", after {steps} steps from the base case"
    results.x0[:] = runs.given(results.problem, np.array([run]))
    located = {name: values[one] for name, values in piece.located.items()}
    own = piece.lower[one], piece.upper[one], [piece.outputs[j]], located
    return Piece(np.array([run]), results, *own)


def _between(defaults: Parameters, target: Parameters, share: float) -> Parameters:
    """Whatever is no number, or is unlike its default, has its final value all the way."""
    params = dict(target)
    for name, value in target.items() if share < 1 else ():
        (form, end), (its_form, start) = split(value), split(defaults.get(name))
        if form == its_form and end and np.isfinite([start, end]).all() and start != end:
            numbers = np.add(start, share * np.subtract(end, start))
            params[name] = joined(
                value, numbers if isinstance(value, np.ndarray) else numbers.tolist()
            )
    return params
