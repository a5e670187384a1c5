"""Freeing parameters to meet targets, as one larger complementarity problem.

Its variables are x, the parameters, and a multiplier for each bound that moves with them, since a
problem's own bounds are constant. Its rows are F, the targets, and the gaps to those bounds.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.errors import InputError, InputTypeError, nearest
from problems.outputs import Outputs
from problems.parametric.columns import column_of
from problems.parametric.varied import Varied
from problems.problem import Problem
from problems.sources.loading import family
from problems.validation import numbers
from solvers.methods.registry import DEFAULT
from solvers.results import Result
from solvers.running import resolve_method as chosen
from solvers.running import run

MET = 1e-5  # of a target's size, or absolute below 1


@dataclass(frozen=True, eq=False)
class Calibration:
    """If it is not solved, it holds the nearest parameters that were found."""

    solved: bool
    message: str
    params: dict[str, Any]
    result: Result  # the model's own, at those
    reached: dict[str, tuple[float, float]]  # each target, and its value there
    derivatives: str


def calibrate(
    model: Any,
    parameters: Mapping[str, Any],
    targets: Mapping[str, Any],
    x0: Any = None,
    *,
    params: Mapping[str, Any] | None = None,
    method: str = DEFAULT,
    preset: str = "default",
    **options: Any,
) -> Calibration:
    """From these guesses, find parameters at which variables, blocks or outputs meet `targets`."""
    if not isinstance(parameters, Mapping) or not isinstance(targets, Mapping):
        raise InputTypeError(
            "give the parameters with their guesses, and the targets, as dictionaries"
        )
    how, varied = chosen(method, preset, options), _guessed(model, parameters, dict(params or {}))

    def solve(problem: Problem, start: Array, strict: bool = True) -> Result:
        return run(problem, start[None], how, preset, strict, **options)[0]

    base, n, k = varied.base, varied.base.n, len(varied.p)
    with np.errstate(all="ignore"), varied.surroundings():
        like = base.outputs_at(base.box().clip(base.starts[0]))
        names, places, wanted = _targets(base, like, targets)
        if len(names) != k:
            raise InputError(
                f"there must be as many targets as free parameters, not {len(names)} "
                f"({', '.join(names[:8])}) for {k} ({', '.join(varied.titles[:8])})"
            )
        first = solve(base, base.starts[0] if x0 is None else base.checked_starts(x0, "x0")[0])
        larger = _larger(varied, like if (places >= n).any() else Outputs(), first, places, wanted)
        found = solve(larger, larger.starts[0], False)
        fits = [(varied.p, first)]
        with suppress(InputError):
            fits.insert(0, (p := found.x[n : n + k], solve(varied.problem(p), found.x[:n])))

    def values(result: Result) -> Array:
        outputs = (np.ravel(result.outputs.get(name, np.nan * like[name])) for name in like)
        return np.concatenate([result.x, *outputs])[places]

    def misses(result: Result) -> Array:
        off = np.abs(values(result) - wanted) / np.maximum(np.abs(wanted), 1)
        return np.fmin(off, np.inf) if result.solved else np.full(k, np.inf)

    p, result = min(fits, key=lambda fit: misses(fit[1]).max())
    reached = dict(
        zip(names, zip(wanted.tolist(), values(result).tolist(), strict=True), strict=True)
    )
    missed = [
        name
        for name, off in zip(names, misses(result), strict=True)
        if off > max(MET, 10 * options.get("tol", 0))
    ]
    words = [
        f"{name} = {reached[name][0]:g}"
        + f" (the nearest was {reached[name][1]:g})" * result.solved
        for name in missed
    ]
    message = (
        f"no parameters were found that meet the target {' or '.join(words)}"
        if missed
        else "the targets are met"
    )
    message += "" if result.solved else f"; the model itself was not solved: {result.message}"
    own = {name: p[varied.places[name]] for name in parameters}
    fitted = varied.params(p) | {name: float(v) for name, v in own.items() if not np.ndim(v)}
    fitted = {
        name: fitted[name] for name in fitted if name in own or name in varied.family.parameters
    }
    source = varied.source(p) if larger.jacobian else f"finite differences, because {varied.reason}"
    return Calibration(not missed, message, fitted, result, reached, source)


def _guessed(model: Any, guesses: Mapping[str, Any], params: dict[str, Any]) -> Varied:
    found = family(model).knowing([*params, *(name.partition("[")[0] for name in guesses)], params)
    started: dict[str, Any] = {}
    for name, guess in guesses.items():
        column_of(name, found, params).set(started, guess)
    return Varied(found, guesses, params | started)


def _targets(
    problem: Problem, like: Outputs, targets: Mapping[str, Any]
) -> tuple[list[str], Array, Array]:
    """Each number's name, its place among the variables and then the outputs, and its value."""
    names, outputs = [*problem.names, *like.scalars()], Outputs()
    for name, value in like.items():
        first = problem.n + sum(map(np.size, outputs.values()))
        outputs[name] = first + np.arange(np.size(value)).reshape(np.shape(value))
    outputs |= {name: i for i, name in enumerate(names) if i >= problem.n}
    places, values = list[int](), list[float]()
    for name, target in targets.items():
        try:
            own = problem.select(np.arange(problem.n), name)
            if isinstance(target, Mapping) or hasattr(target, "iloc"):
                target = problem.checked_starts({name: target}, "targets")[0][own]
        except KeyError:
            try:
                own = outputs[name]
            except KeyError:
                hint = nearest(name, [*problem.layout, *outputs, *problem.names[:10_000]])
                raise InputError(f"no variable or output is named {name!r}; {hint}") from None
        wanted = numbers(target, f"the target {name}")
        if wanted.size not in (1, np.size(own)) or not np.isfinite(wanted).all():
            raise InputError(f"the target {name} must be {np.size(own)} finite numbers, or one")
        places += np.ravel(own).tolist()
        values += np.broadcast_to(wanted.ravel(), np.size(own)).tolist()
    return [names[i] for i in places], np.array(places, dtype=int), np.array(values)


def _moving_bounds(varied: Varied, x: Array) -> Array:
    """Their places among the lower and then the upper bounds."""
    own = np.append(varied.base.lower, varied.base.upper)
    moves = varied.slopes(x, varied.p)[1:].any(axis=2).ravel()
    for factor in (0.5, 2.0):
        with suppress(InputError, ValueError):
            other = varied.problem(np.where(varied.p == 0, factor - 1, factor * varied.p))
            moves |= np.append(other.lower, other.upper) != own
    return np.flatnonzero(moves & np.isfinite(own))


def _larger(varied: Varied, like: Outputs, first: Result, places: Array, wanted: Array) -> Problem:
    """Its F is linear in its own variables z, and in the model's F, bounds and outputs."""
    from scipy import sparse  # slow to import

    base, n, k = varied.base, varied.base.n, len(varied.p)
    moving = _moving_bounds(varied, first.x)
    of, sign, m = moving % n, np.where(moving < n, 1.0, -1.0), len(moving)
    size, rows, gaps = n + k + m, n + np.arange(k), n + k + np.arange(m)
    weights, direct = 1 / np.maximum(1e-3 * np.abs(wanted), 1), places < n

    def matrix(columns: int, *parts: tuple[Any, Any, Any]) -> Any:
        i, j, values = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((values, (i, j)), (size, columns))

    outputs = (rows[~direct], 2 * n + places[~direct], weights[~direct])
    count = 3 * n + sum(map(np.size, like.values()))
    A = matrix(count, (np.arange(n), np.arange(n), np.ones(n)), outputs, (gaps, n + moving, -sign))
    B = matrix(
        size, (rows[direct], places[direct], weights[direct]), (gaps, of, sign), (of, gaps, -sign)
    )
    offset = np.concatenate([np.zeros(n), weights * wanted, np.zeros(m)])

    def built(x: Array, p: Array) -> Array:
        return np.append(varied.data(x, p), varied.outputs(x, p) if like else [])

    traced = varied.traced(varied.p, like)
    traced = None if varied.symbolic is None or varied.symbolic.tape.guards else traced
    values = traced[0] if traced else built

    def F(z: Array) -> Array:
        return np.asarray(A @ values(z[:n], z[n : n + k]) + B @ z - offset)

    def jacobian(z: Array) -> Any:
        assert traced is not None
        slopes = sparse.csr_array(A @ traced[1](z[:n], z[n : n + k]))
        slopes.resize(size, size)
        return slopes + B

    bounds = np.append(base.lower, base.upper)
    pressure = np.maximum(sign * np.nan_to_num(first.f[of]), 0) * (first.x[of] == bounds[moving])
    bounds[moving] = -sign * np.inf
    sides = [
        f"{'lower' if s > 0 else 'upper'} bound of {base.names[i]}"
        for i, s in zip(of, sign, strict=True)
    ]
    return Problem(
        F,
        np.concatenate([first.x, varied.p, pressure]),
        np.concatenate([bounds[:n], np.full(k, -np.inf), np.zeros(m)]),
        np.append(bounds[n:], np.full(k + m, np.inf)),
        jacobian=jacobian if traced else None,
        trace=False,
        names=[*base.names, *(f"parameter {title}" for title in varied.titles), *sides],
        equations=np.append(base.equations, np.zeros(k + m, dtype=bool)),
    )
