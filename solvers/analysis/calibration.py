"""Calibration: finding the parameters p at which a solution meets given targets.

The model and its targets are solved together, as one larger complementarity problem:

    variable                     its row
    x, within its bounds         F(x, p) - m[lower bounds] + m[upper bounds]
    p, free                      the value of each target at (x, p), minus the value wanted
    m >= 0                       the gap from x to a bound at p

The bounds of a problem are constant. So each bound that moves with p is taken off x, and becomes a
row with a multiplier m. What is reported is not that larger solution, but the model's own solve at
the parameters found. The derivatives of the targets there show which parameters they determine.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.calls import LowRank
from problems.errors import InputError, InputTypeError, nearest
from problems.free_parameters import FreeParameters
from problems.outputs import Outputs
from problems.problem import Problem
from problems.validation import numbers
from solvers import display
from solvers.analysis.sensitivity import differentiate
from solvers.checks.finding import listed
from solvers.linalg.reduced import reciprocal
from solvers.methods.registry import DEFAULT
from solvers.results import Result
from solvers.running import resolve_method, run

MET = 1e-5  # the error within which a target is met: relative to its size
MET_IN_TOLS = 10  # or this multiple of the solver's tolerance, if that is looser
LARGE_TARGET = 1e3  # the row of a larger target is scaled down to this size; one below 1, up to 1
ROUNDOFF = 1e-12  # a smaller value may be a 0 that was rounded, and so tells no size
NO_EFFECT = 1e-9  # a smaller elasticity of a target in a parameter counts as 0
DEPENDENT = 1e-6  # a smaller singular value, of the equilibrated elasticities, counts as 0
UNDETERMINED_SHARE = 1e-4  # of a change that moves no target: such a parameter takes part in it
NAMES_SHOWN = 8


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """What `calibrate` found. If it is not solved, it holds the nearest parameters seen."""

    solved: bool
    message: str
    params: dict[str, Any]
    result: Result  # the model's own solve at those parameters
    reached: dict[str, tuple[float, float]]  # for each target, the value wanted and that reached
    derivatives: str  # where the derivatives in the parameters came from
    # The free parameters that could differ, with the same targets.
    undetermined: list[str] = field(default_factory=list)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"undetermined": []} | state)  # older pickles lack it

    def __repr__(self) -> str:
        return display.summary_of_calibration(self).text()

    def _repr_html_(self) -> str:
        return display.summary_of_calibration(self).html()

    def plot(self, *, ax: Any = None, **how: Any) -> Any:
        """Draw each target beside the value reached, and return the Matplotlib Axes."""
        return display.plot_calibration(self, ax, **how)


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
    """Find values of the free `parameters` at which variables, blocks or outputs meet `targets`.

    >>> def firm(tax=0.0):
    ...     return eq.Problem(lambda q: 2 * q + tax - 10, [1.0], lower=0, names=["q"])
    >>> fit = eq.calibrate(firm, {"tax": 1.0}, {"q": 3.0})
    >>> print(fit.solved, round(fit.params["tax"], 3))
    True 4.0

    `model` is a function of parameters that returns a Problem, a model file, a Pyomo model or a
    library name. `parameters` maps each name to a first guess, and `targets` maps each name to the
    value wanted. Both must hold equally many numbers. `params` sets the model's other parameters.
    `x0`, `method`, `preset` and the `options` are as for `solve`.

    In what is returned, `solved` says whether every target is met, and `message` names those that
    are not. `params` are the values found, or the nearest seen, and `result` is the model's
    solution there. `reached` has each target beside the value reached, which `plot()` draws.
    `undetermined` names the parameters that the targets do not determine.
    """
    if not isinstance(parameters, Mapping) or not isinstance(targets, Mapping):
        raise InputTypeError(
            "give the parameters with their guesses, and the targets, as dictionaries"
        )
    resolved = resolve_method(method, preset, options)
    free = FreeParameters(model, parameters, params, guesses=parameters)
    base, n, k = free.base, free.base.n, len(free.p)

    def solve(problem: Problem, start: Array, raise_bugs: bool = True) -> Result:
        return run(problem, start[None], resolved, preset, raise_bugs, **options)[0]

    with np.errstate(all="ignore"), free.model.building():
        goal = _Targets(base, targets)
        if len(goal.names) != k:
            raise InputError(
                f"there must be as many targets as free parameters, not {len(goal.names)} "
                f"({', '.join(goal.names[:NAMES_SHOWN])}) for {k} "
                f"({', '.join(free.titles[:NAMES_SHOWN])})"
            )
        start = base.starts[0] if x0 is None else base.checked_starts(x0, "x0")[0]
        at_guesses = solve(base, start)
        goal.size_zeros(at_guesses)
        while not free.confirm(at_guesses.x, free.p, goal.needed_outputs):
            pass  # each refusal gives up one source of derivatives
        fits = [(free.p, at_guesses)]
        while True:
            joint = _joint_problem(free, goal, at_guesses)
            x, p, _ = np.split(solve(joint, joint.starts[0], raise_bugs=False).x, [n, n + k])
            with suppress(InputError):  # the model may reject the parameters that were found
                fits.insert(0, (p, solve(free.problem(p), x)))
                if joint.jacobian and not free.confirm(x, p, goal.needed_outputs):
                    continue
            break
        p, result = min(fits, key=lambda fit: goal.errors(fit[1]).max())
        undetermined = _undetermined(free, goal, p, result) if result.solved else []
        source = free.source(p)
        free.problem(p)  # a model may keep its parameters in data that its problems share

    if not joint.jacobian:
        reason = source.partition("because ")[2] or free.why_differenced
        source = f"finite differences, because {reason}"
    pairs = zip(goal.wanted.tolist(), goal.values(result).tolist(), strict=True)
    reached = dict(zip(goal.names, pairs, strict=True))
    allowed = max(MET, MET_IN_TOLS * options.get("tol", 0))
    missed = [goal.names[i] for i in np.flatnonzero(goal.errors(result) > allowed)]
    return Calibration(
        solved=not missed,
        message=_message(missed, reached, result, undetermined),
        params=_fitted(free, p, list(parameters)),
        result=result,
        reached=reached,
        derivatives=source,
        undetermined=undetermined,
    )


def _undetermined(free: FreeParameters, goal: "_Targets", p: Array, result: Result) -> list[str]:
    """Return the parameters that take part in some change of p which moves no target.

    That is judged to first order. At a kink, it is enough that the targets stay on one side.
    """
    sides = differentiate(free, p, result, goal.needed_outputs).sides[:, goal.places]
    sizes = np.maximum(np.abs(p), np.where(free.p == 0, 1, np.abs(free.p)))
    undetermined = np.zeros(len(p), dtype=bool)
    for slopes in sides:
        elasticities = slopes * sizes / goal.sizes[:, None]
        elasticities[np.abs(elasticities) < NO_EFFECT] = 0
        undetermined |= ~elasticities.any(axis=0)
        known = np.flatnonzero(np.isfinite(elasticities).all(axis=0))
        if len(known):
            matrix = elasticities[:, known]
            for axis in (1, 0):
                matrix *= reciprocal(np.abs(matrix).max(axis=axis, keepdims=True))
            _, singular_values, directions = np.linalg.svd(matrix, full_matrices=False)
            shares = np.linalg.norm(directions[singular_values < DEPENDENT], axis=0)
            undetermined[known] |= shares > UNDETERMINED_SHARE
    return [free.titles[i] for i in np.flatnonzero(undetermined)]


def _message(
    missed: list[str],
    reached: dict[str, tuple[float, float]],
    result: Result,
    undetermined: list[str],
) -> str:
    misses = []
    for name in missed:
        wanted, value = reached[name]
        nearest_seen = f" (the nearest was {value:g})" if result.solved else ""
        misses.append(f"{name} = {wanted:g}{nearest_seen}")
    message = "the targets are met"
    if misses:
        message = f"no parameters were found that meet the target {' or '.join(misses)}"
    if undetermined:
        message += f"; the targets do not determine {listed(undetermined)} here"
    if not result.solved:
        message += f"; the model itself was not solved: {result.message}"
    return message


def _fitted(free: FreeParameters, p: Array, names: list[str]) -> dict[str, Any]:
    """Return p as keywords of the model. An entry that was freed is also under its own name."""
    fitted = free.params(p)
    for name in names:
        if not np.ndim(free.places[name]):
            fitted[name] = float(p[free.places[name]])
    return fitted


class _Targets:
    """The targets, number by number. Their `places` count the variables, and then the outputs."""

    def __init__(self, problem: Problem, targets: Mapping[str, Any]) -> None:
        self._problem = problem
        self.outputs = problem.outputs_at(problem.box().clip(problem.starts[0]))  # for their shapes
        all_names = [*problem.names, *self.outputs.scalars()]
        self._output_places, first = Outputs(), problem.n
        for name, value in self.outputs.items():
            self._output_places[name] = first + np.arange(np.size(value)).reshape(np.shape(value))
            first += np.size(value)
        self._output_places |= {name: i for i, name in enumerate(all_names) if i >= problem.n}

        places: list[int] = []
        wanted: list[float] = []
        for name, target in targets.items():
            own_places, values = self._read(name, target)
            places += own_places.tolist()
            wanted += values.tolist()
        self.names = [all_names[i] for i in places]
        self.places, self.wanted = np.array(places, dtype=int), np.array(wanted)
        self.needed_outputs = self.outputs if (self.places >= problem.n).any() else Outputs()
        self.sizes = np.where(self.wanted == 0, 1, np.abs(self.wanted))  # errors are parts of these

    def size_zeros(self, at_guesses: Result) -> None:
        """Give each target of 0 the size that it has at the start or the guesses, up to 1."""
        at_start = np.concatenate([self._problem.starts[0], *map(np.ravel, self.outputs.values())])
        seen = np.fmax(np.abs(at_start[self.places]), np.abs(self.values(at_guesses)))
        is_small = (self.wanted == 0) & (seen > ROUNDOFF) & (seen < 1)
        self.sizes = np.where(is_small, seen, self.sizes)

    def _read(self, name: str, target: Any) -> tuple[Array, Array]:
        """Return the places of one target's numbers, and the values wanted there."""
        problem = self._problem
        try:
            places = problem.select(np.arange(problem.n), name)
            if isinstance(target, Mapping) or hasattr(target, "iloc"):  # it has labels
                target = problem.checked_starts({name: target}, "targets")[0][places]
        except KeyError:
            try:
                places = self._output_places[name]
            except KeyError:
                hint = nearest(name, [*problem.layout, *self._output_places, *problem.names])
                raise InputError(f"no variable or output is named {name!r}; {hint}") from None
        wanted, size = numbers(target, f"the target {name}"), np.size(places)
        if wanted.size not in (1, size) or not np.isfinite(wanted).all():
            raise InputError(f"the target {name} must be {size} finite numbers, or one")
        return np.ravel(places), np.broadcast_to(wanted.ravel(), size)

    def values(self, result: Result) -> Array:
        """Return the value of each target in a result; NaN for an output that it lacks."""
        outputs = [
            np.ravel(result.outputs.get(name, np.nan * like)) for name, like in self.outputs.items()
        ]
        return np.asarray(np.concatenate([result.x, *outputs])[self.places])

    def errors(self, result: Result) -> Array:
        """Return by how much a result misses each target. It is infinite where it is unknown."""
        if not result.solved:
            return np.full(len(self.places), np.inf)
        errors = np.abs(self.values(result) - self.wanted) / self.sizes
        return np.asarray(np.fmin(errors, np.inf))


def _moving_bounds(free: FreeParameters, x: Array) -> Array:
    """Return the places of the bounds that depend on p, among the lower and then the upper ones.

    A bound may be flat at the guesses and move elsewhere, so half and twice p are tried too.
    """
    bounds = np.append(free.base.lower, free.base.upper)
    moves = free.slopes(x, free.p)[1:].any(axis=2).ravel()
    for factor in (0.5, 2.0):
        with suppress(InputError, ValueError):
            other = free.problem(np.where(free.p == 0, factor - 1, factor * free.p))
            moves |= np.append(other.lower, other.upper) != bounds
    return np.flatnonzero(moves & np.isfinite(bounds))


def _joint_problem(free: FreeParameters, goal: _Targets, at_guesses: Result) -> Problem:
    """Return the larger problem in z = (x, p, m), which starts at the solution for the guesses.

    Its F is A g(x, p) + B z - offset, where g is the model's F, bounds and outputs, end to end.
    """
    from scipy import sparse  # slow to import

    base, n, k = free.base, free.base.n, len(free.p)
    moving = _moving_bounds(free, at_guesses.x)
    bounded = moving % n  # the variable of each moving bound
    sign = np.where(moving < n, 1.0, -1.0)  # so that sign * (x - bound) is the gap
    m = len(moving)
    size = n + k + m
    model_rows, target_rows, gap_rows = np.split(np.arange(size), [n, n + k])
    weights = np.clip(goal.sizes, 1, LARGE_TARGET) / goal.sizes
    on_x = goal.places < n  # the other targets are on outputs
    outputs = goal.needed_outputs

    def matrix(width: int, *entries: tuple[Array, Array, Array]) -> Any:
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((values, (rows, columns)), (size, width))

    A = matrix(
        3 * n + sum(map(np.size, outputs.values())),
        (model_rows, np.arange(n), np.ones(n)),
        (target_rows[~on_x], 2 * n + goal.places[~on_x], weights[~on_x]),
        (gap_rows, n + moving, -sign),
    )
    B = matrix(
        size,
        (target_rows[on_x], goal.places[on_x], weights[on_x]),
        (gap_rows, bounded, sign),
        (bounded, gap_rows, -sign),
    )
    offset = np.concatenate([np.zeros(n), weights * goal.wanted, np.zeros(m)])

    traced = free.traced(free.p, outputs)
    if free.trace is None or free.trace.has_guards:  # the search may go where a guard fails
        traced = None
    g, g_jacobian = traced or (lambda x, p: free.values(x, p, outputs), None)

    def F(z: Array) -> Array:
        return np.asarray(A @ g(z[:n], z[n : n + k]) + B @ z - offset)

    def jacobian(z: Array) -> Any:
        assert g_jacobian is not None
        J = g_jacobian(z[:n], z[n : n + k])
        if isinstance(J, LowRank):  # a total enters many rows, and the product would be dense
            return LowRank(widened(A @ J.S) + B, sparse.csr_array(A @ J.U), widened(J.V))
        return widened(A @ sparse.csr_array(J)) + B

    def widened(slopes: Any) -> Any:
        """Add empty columns for the multipliers."""
        return sparse.hstack([slopes, sparse.csr_array((slopes.shape[0], m))], format="csr")

    bounds = np.append(base.lower, base.upper)
    is_on_bound = at_guesses.x[bounded] == bounds[moving]
    multipliers = np.maximum(sign * np.nan_to_num(at_guesses.f[bounded]), 0) * is_on_bound
    bounds[moving] = -sign * np.inf
    names = [*base.names, *(f"parameter {title}" for title in free.titles)]
    names += [f"{'lower' if i < n else 'upper'} bound of {base.names[i % n]}" for i in moving]
    return Problem(
        F,
        np.concatenate([at_guesses.x, free.p, multipliers]),
        lower=np.concatenate([bounds[:n], np.full(k, -np.inf), np.zeros(m)]),
        upper=np.append(bounds[n:], np.full(k + m, np.inf)),
        jacobian=jacobian if traced else None,
        trace=False,
        names=names,
        equations=np.append(base.equations, np.zeros(k + m, dtype=bool)),
    )
