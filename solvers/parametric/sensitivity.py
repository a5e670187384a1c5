"""How a solution moves with the parameters, by the implicit function theorem.

Rows that hold with equality go on holding, and variables that are on a bound follow it. That is one
linear system. It is factorised once, with a little added to its diagonal, so that where it is
singular the variables that it leaves open stand out, and the others are still found.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.errors import InputError, nearest
from problems.evaluation.evaluator import evaluator
from problems.outputs import Outputs
from problems.parametric.varied import Varied
from problems.sampling import scatter
from solvers import display as frames
from solvers.batch_problem import BatchProblem
from solvers.checks.finding import listed, names_of
from solvers.draws import Draws
from solvers.methods.registry import DEFAULT
from solvers.nearby.linearisation import Scaled, own_units
from solvers.results import Result
from solvers.running import resolve_method as chosen
from solvers.running import run

SHIFT = 1e-12
OPEN = 1e-2 / SHIFT  # a response to rows of size 1 that only the shift holds back
ZERO = 1e-7  # of a variable's unit, or a row's size
BENT = 0.1  # of a small move: an error of the linearisation that marks a singular point
ONE = np.zeros(1, dtype=int)


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """`s["price", "tax"]` is the derivative of a variable, block or output, or else NaN."""

    result: Result
    parameters: list[str]
    x: Array  # (n, k)
    outputs: Outputs  # each with a first axis over the parameters
    differentiable: bool
    message: str  # why not
    derivatives: str  # where those in the parameters came from
    places: dict[str, Array]

    def __getitem__(self, key: tuple[str, str]) -> Any:
        """For an indexed parameter, the last axes are its own."""
        if not isinstance(key, tuple) or len(key) != 2:
            raise KeyError('name a variable or output, and a parameter, as in s["price", "tax"]')
        name, parameter = key
        if parameter not in self.places:
            raise KeyError(f"no parameter {parameter!r}; {nearest(parameter, self.places)}")
        try:
            values = self.result.problem.select(self.x.T, name)
        except KeyError:
            if not any(name in (output, output.partition("[")[0]) for output in self.outputs):
                raise
            values = self.outputs[name]
        return np.moveaxis(values, 0, -1)[..., self.places[parameter]][()]

    def rows(self) -> dict[str, list[float]]:
        """Each output's and variable's value, and then its derivatives."""
        slopes, values = self.outputs.scalars(1), self.result.outputs.scalars()
        rows = {name: [float(values[name]), *slopes[name].tolist()] for name in slopes}
        levels = np.column_stack([self.result.x, self.x]).tolist()
        rows = {f"output_{k}" if k in self.result.problem.names else k: v for k, v in rows.items()}
        return rows | dict(zip(self.result.problem.names, levels, strict=True))

    def to_frame(self) -> Any:
        return frames.table(self.rows(), ["value", *self.parameters])

    def __repr__(self) -> str:
        return f"Sensitivity({self.result.problem.name!r}, {self.parameters}: {self.message})"


def sensitivity(
    model: Any,
    parameters: str | Iterable[str],
    x0: Any = None,
    *,
    params: Mapping[str, Any] | None = None,
    method: str = DEFAULT,
    preset: str = "default",
    **options: Any,
) -> Sensitivity:
    """Solve, and differentiate the variables and outputs in these parameters.

    `differentiable` is false at a kink or a singular point, and if the model was not solved.
    """
    how = chosen(method, preset, options)
    varied = Varied(model, [parameters] if isinstance(parameters, str) else parameters, params)
    problem, k = varied.base, len(varied.p)
    start = problem.starts[:1] if x0 is None else problem.checked_starts(x0, "x0")[:1]
    if not problem.n:
        raise InputError(f"{problem.name} has no variables")
    prepared = evaluator(problem)
    result = run(problem, start, how, preset, True, prepared, **options)[0]
    with np.errstate(all="ignore"), varied.surroundings():
        dx, trouble = np.full((problem.n, k), np.nan), f"it was not solved: {result.message}"
        if result.solved:
            one = BatchProblem(prepared, ONE, Draws(start, 0), "direct")
            dx, trouble = _Linearised(one, result).derivatives(varied)
        outputs, exact = _of_outputs(varied, result, dx)
    source = varied.source(varied.p) + "; the outputs are differenced" * (not exact)
    message = trouble or "it is differentiable"
    return Sensitivity(
        result, varied.titles, dx, outputs, not trouble, message, source, varied.places
    )


class _Linearised:
    def __init__(self, model: BatchProblem, result: Result) -> None:
        self.model, self.x, self.f, box = model, result.x, result.f, model.bounds.complementary
        x, f = self.x, self.f
        ((_, J),) = model.jacobians(ONE, x[None], f[None])
        inner = (x > box.lower) & (x < box.upper)
        own = own_units(J, x[None], inner[None])[0]
        self.J, self.unit = J, np.where(own > 0, own, model.bounds.scale)
        self.sizes = J.row_sizes(self.unit[None])[0]
        gap, self.upper = np.minimum(x - box.lower, box.upper - x), box.upper - x < x - box.lower
        self.upper = np.where(box.moving, self.upper, f < 0)
        # What the solver's tolerance leaves of a gap, or of F, may be 0.
        slack = ZERO * self.sizes + 4 * result.residual
        pressed = (np.abs(f) > slack) | ~box.moving
        self.loose = ~pressed & (gap > ZERO * self.unit + 4 * result.residual * (np.abs(f) > 0))
        self.loose &= model.bounds.moving
        self.degenerate = ~pressed & ~self.loose & model.bounds.moving
        self.system = Scaled(J, x[None], self.loose[None], self.unit[None])
        shifted = self.system.matrix.scaled(np.ones((1, len(x))))
        self._solve = shifted.add_diagonal(SHIFT * (1 + scatter(len(x)))[None]).factorised()

    def solve(self, change: Array) -> Array:
        """The move, in `unit`, that cancels this change of F in the loose rows."""
        b = np.where(self.loose, -change, 0.0)[None] * self.system.weights
        d = self._solve(b)
        return (d + self._solve(b - self.system.matrix.times(d)))[0]

    def derivatives(self, varied: Varied) -> tuple[Array, str]:
        """And why there are none, if so."""
        problem, moves, troubles = self.model.problem, [], list[str]()
        response = self._solve(self.loose * (0.5 + scatter(len(self.x)))[None])[0]
        open_ = ~(
            np.abs(response) < 1e-4 * np.abs(response).max(initial=0, where=np.isfinite(response))
        )
        open_ &= self.loose & ~(np.abs(response).max() < OPEN)
        singular = open_.any() or self._bends(response)
        if singular:
            names = listed(names_of(problem, np.flatnonzero(open_)))
            troubles.append("the solution is singular" + f", and leaves {names} open" * bool(names))
        for k, (of_f, of_lower, of_upper) in enumerate(
            np.moveaxis(varied.slopes(self.x, varied.p), -1, 0)
        ):
            dx = np.where(self.loose, 0.0, np.where(self.upper, of_upper, of_lower))
            dx += self.unit * self.solve(of_f + self.J.times(dx[None])[0])
            change = of_f + self.J.times(dx[None])[0]
            speed = np.abs(np.append(dx * ~open_ / self.unit, of_f * self.system.weights)).max()
            off = ~(np.abs(change) <= 10 * ZERO * speed * self.sizes)
            kink = ""
            if (off & self.degenerate).any():
                names = listed(names_of(problem, np.flatnonzero(off & self.degenerate)))
                kink = (
                    f"there is a kink in {varied.titles[k]}, since F is 0 at the bound of {names}"
                )
            elif not singular and self._kinked(varied, dx, k):
                kink = f"the model itself has a kink in {varied.titles[k]}"
            lost = bool(kink) or (singular and (not open_.any() or (off & self.loose).any()))
            dx[np.abs(dx) < 1e-14 * speed * self.unit] = 0.0  # rounding
            moves.append(np.where(open_ | lost, np.nan, dx))
            troubles += [kink] * bool(kink)
        words = "no two-sided derivative exists: " + "; ".join(troubles)
        return np.transpose(moves) + 0.0, words if troubles else ""

    def _bends(self, response: Array) -> bool:
        """Whether the slopes fail within the solution's own uncertainty, as at a fold."""
        if not self.loose.any():
            return False
        size = max(1e-5, 4 * np.abs(self.solve(self.f)).max())
        dx = size * self.unit * response / np.abs(response).max()
        errors = []
        for side in (1, -1):
            move = self.model.bounds.clip(self.x + side * dx) - self.x
            f = self.model.probe(ONE, (self.x + move)[None])[0]
            errors.append(np.abs(self.solve(f - self.f - self.J.times(move[None])[0])).max())
        return bool(min(errors) > BENT * size)

    def _kinked(self, varied: Varied, dx: Array, k: int) -> bool:
        """Whether F or a bound leaves its tangent in proportion to the step, as abs and max do."""
        if varied.smooth():
            return False
        dp, n, errors = np.eye(1, len(varied.p), k)[0], len(dx), []
        h = min(varied.steps(varied.p)[k], 1e-5 / (np.abs(dx / self.unit).max() + 1e-300))
        for step in (h, -h):
            try:
                f, lower, upper = varied.data(
                    x := self.x + step * dx, varied.p + step * dp
                ).reshape(3, n)
            except (InputError, ValueError):  # the model ends here
                return False
            astray = np.where(self.loose, 0, x - np.where(self.upper, upper, lower))
            astray -= np.where(
                self.loose, 0, self.x - np.where(self.upper, varied.base.upper, varied.base.lower)
            )
            errors.append(np.nanmax(np.abs(self.solve(f - self.f) + astray / self.unit), initial=0))
        return bool(max(errors) > 0.01 * h * np.abs(dx / self.unit).max() + 1e-9)


def _of_outputs(varied: Varied, result: Result, dx: Array) -> tuple[Outputs, bool]:
    """Their derivatives, and whether those are exact."""
    (n, k), x, like = dx.shape, result.x, result.outputs
    sizes, exact = [np.size(value) for value in like.values()], True
    if not like or not result.solved:
        slopes = np.full((sum(sizes), k), np.nan)
    elif traced := varied.traced(varied.p, like):
        J, moves = traced[1](x, varied.p)[3 * n :], np.vstack([dx, np.eye(k)])
        slopes = J @ np.nan_to_num(moves)
        slopes[(abs(J) @ np.isnan(moves)) > 0] = np.nan
    else:
        along = [varied.along(varied.outputs, x, varied.p, dx[:, j], j) for j in range(k)]
        slopes = np.where(np.isnan(dx).any(axis=0), np.nan, np.transpose(along))
        exact = varied.trace_at(varied.p) is None
    parts = np.split(slopes, np.cumsum(sizes)[:-1]) if sizes else []
    return Outputs(
        {
            name: part.T.reshape(k, *np.shape(like[name]))
            for name, part in zip(like, parts, strict=True)
        }
    ), exact
