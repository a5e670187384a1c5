"""How a solution moves with the parameters p, by the implicit function theorem.

The derivative keeps the active set: each variable on a bound stays on that bound, which may itself
move with p, and the equations of the other, free variables stay at 0. With J = dF/dx,

    dx[held] = d(bound)/dp,    (J dx + dF/dp)[free] = 0.

That is one linear system, with one factorisation for all the parameters. A tiny shift is added to
its diagonal. Where it is singular, the variables that it does not determine then stand out by their
huge response, and the others are still found.

No two-sided derivative exists at a singular point, such as a fold, nor at a kink. There is a kink
where F is 0 at a bound and the parameter would move it, and where the model has one, as abs does.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.errors import InputError, nearest
from problems.evaluation.evaluator import evaluator
from problems.free_parameters import FreeParameters
from problems.outputs import Outputs
from problems.sampling import scatter
from solvers import display
from solvers.batch_problem import BatchProblem
from solvers.checks.finding import listed, names_of
from solvers.linalg.reduced import ReducedSystem, natural_units
from solvers.methods.registry import DEFAULT
from solvers.results import Result
from solvers.running import resolve_method, run

# Moves are measured in each variable's natural unit, and changes of F in each row's largest term.
SHIFT = 1e-12  # on the diagonal
HUGE_RESPONSE = 1e-2 / SHIFT  # to changes of size 1: only the shift holds it back
UNDETERMINED_SHARE = 1e-4  # of a huge response: a variable that moves so much takes part in it
ZERO = 1e-7  # a smaller gap to a bound, or value of F, counts as 0
RESIDUAL_MARGIN = 4  # and so does one within this multiple of the solution's own residual
ROUNDOFF = 1e-14  # of the largest derivative: a smaller one is set to 0
PROBE = 1e-5  # a move so short that a smooth F keeps to its tangent
BENT = 0.1  # of such a move: an error of the tangent that marks a singular point
KINKED = 0.01  # and one that marks a kink,
KINK_FLOOR = 1e-9  # if it is also above this, which round-off may reach
ONE_RUN = np.zeros(1, dtype=int)


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """`s["price", "tax"]` is the derivative of a variable, block or output; NaN if it has none."""

    result: Result  # the solution
    parameters: list[str]  # k of them, with each entry of an indexed parameter on its own
    x: Array  # the derivatives of the variables, (n, k)
    outputs: Outputs  # those of the outputs, each with a first axis over the parameters
    differentiable: bool
    message: str  # if it is not, why
    derivatives: str  # where the model's derivatives in the parameters came from
    places: dict[str, Array]  # among the k, of each parameter and each entry

    def __getitem__(self, key: tuple[str, str]) -> Any:
        """Return one derivative. If the parameter is indexed, the last axes are its own."""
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
        """Return a table: for each output and variable, its value and then its derivatives."""
        variables, values = self.result.problem.names, self.result.outputs.scalars()
        table = {}
        for name, slopes in self.outputs.scalars(1).items():
            title = f"output_{name}" if name in variables else name
            table[title] = [float(values[name]), *slopes.tolist()]
        levels = np.column_stack([self.result.x, self.x]).tolist()
        return table | dict(zip(variables, levels, strict=True))

    def to_frame(self) -> Any:
        """Return that table as a pandas DataFrame."""
        return display.table(self.rows(), ["value", *self.parameters])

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
    """Solve the model, and differentiate its variables and outputs in these parameters.

    A parameter may be one entry, such as "cost[coal]". `params` sets their values and those of the
    others, and other keywords are as for `solve`.

    `differentiable` is false at a kink or a singular point, and if the model was not solved.
    """
    resolved = resolve_method(method, preset, options)
    free = FreeParameters(
        model, [parameters] if isinstance(parameters, str) else parameters, params
    )
    problem = free.base
    start = problem.starts[:1] if x0 is None else problem.checked_starts(x0, "x0")[:1]
    if not problem.n:
        raise InputError(f"{problem.name} has no variables")
    prepared = evaluator(problem)
    result = run(problem, start, resolved, preset, True, prepared, **options)[0]
    with np.errstate(all="ignore"), free.model.building():
        if result.solved:
            batch = BatchProblem(prepared, ONE_RUN, linear_solver="direct")
            dx, trouble = _ActiveSet(batch, result, free).derivatives()
        else:
            dx = np.full((problem.n, len(free.p)), np.nan)
            trouble = f"it was not solved: {result.message}"
        outputs, only_outputs_differenced = _output_derivatives(free, result, dx)
    source = free.source(free.p)
    if only_outputs_differenced:
        source += "; the outputs are differenced"
    message = trouble or "it is differentiable"
    return Sensitivity(result, free.titles, dx, outputs, not trouble, message, source, free.places)


class _ActiveSet:
    """A solution's active set, and the linear system that keeps it. Arrays have shape (n,)."""

    def __init__(self, batch: BatchProblem, result: Result, parameters: FreeParameters) -> None:
        self.batch, self.parameters = batch, parameters
        self.x, self.f = x, f = result.x, result.f
        box = batch.bounds.complementary
        ((_, self.J),) = batch.probe_jacobians(ONE_RUN, x[None], f[None])
        inside = (x > box.lower) & (x < box.upper)
        natural = natural_units(self.J, x[None], inside[None])[0]
        self.unit = np.where(natural > 0, natural, batch.bounds.scale)
        self.row_sizes = self.J.row_sizes(self.unit[None])[0]

        # Which bound would hold each variable: the nearer, or if it is fixed, the one F presses on.
        self.on_upper = np.where(box.moving, box.upper - x < x - box.lower, f < 0)
        gap, doubt = np.minimum(x - box.lower, box.upper - x), RESIDUAL_MARGIN * result.residual
        pressed = (np.abs(f) > ZERO * self.row_sizes + doubt) | ~box.moving
        off_bounds = gap > ZERO * self.unit + doubt * (np.abs(f) > 0)
        self.free = ~pressed & off_bounds & batch.bounds.moving
        self.degenerate = ~pressed & ~off_bounds & batch.bounds.moving  # F is 0 on the bound

        at = self.J, x[None], self.free[None], self.unit[None]
        self.system = ReducedSystem.equilibrated(*at)
        self.shifted = ReducedSystem.equilibrated(*at, shift=SHIFT * (1 + scatter(len(x)))[None])

    def derivatives(self) -> tuple[Array, str]:
        """Return dx/dp, (n, k), with NaN where it does not exist; and then why, or else ""."""
        response = self.shifted.solve(self.free * (0.5 + scatter(len(self.x)))[None])[0]
        undetermined = self._undetermined(response)
        singular = undetermined.any() or self._bends(response)
        troubles = []
        if undetermined.any():
            troubles.append(
                f"the solution is singular, and leaves {self._names(undetermined)} open"
            )
        elif singular:
            troubles.append("the solution is singular")

        columns, slopes = [], self.parameters.slopes(self.x, self.parameters.p)
        for k, title in enumerate(self.parameters.titles):
            of_f, of_lower, of_upper = slopes[:, :, k]
            dx = np.where(self.free, 0.0, np.where(self.on_upper, of_upper, of_lower))
            dx += self.unit * self._cancelling(of_f + self._change_of_f(dx))
            rates = np.append(dx * ~undetermined / self.unit, of_f * self.system.weights)
            speed = np.abs(rates).max()
            df = of_f + self._change_of_f(dx)
            f_moves = ~(np.abs(df) <= 10 * ZERO * speed * self.row_sizes)

            exists = True
            if (f_moves & self.degenerate).any():
                names = self._names(f_moves & self.degenerate)
                troubles.append(f"there is a kink in {title}, since F is 0 at the bound of {names}")
                exists = False
            elif singular:  # what is determined has a derivative, if the system can be met at all
                exists = bool(undetermined.any()) and not (f_moves & self.free).any()
            elif self._has_kink(dx, k):
                troubles.append(f"the model itself has a kink in {title}")
                exists = False
            dx[np.abs(dx) < ROUNDOFF * speed * self.unit] = 0.0
            columns.append(np.where(~undetermined & exists, dx, np.nan))
        message = "no two-sided derivative exists: " + "; ".join(troubles) if troubles else ""
        return np.transpose(columns) + 0.0, message  # the sum turns -0 into 0

    def _change_of_f(self, dx: Array) -> Array:
        return np.asarray(self.J.times(dx[None])[0])

    def _cancelling(self, change: Array) -> Array:
        """Return the move, in `unit`, that cancels this change of F in the free rows."""
        b = np.where(self.free, -change, 0.0)[None] * self.system.weights
        move = self.shifted.solve(b)
        correction = self.shifted.solve(b - self.system.matrix.times(move))  # undoes the shift
        return np.asarray((move + correction)[0])

    def _undetermined(self, response: Array) -> Array:
        """Return a mask of the variables that take part in a huge response. NaN counts as huge."""
        size = np.abs(response)
        if size.max() < HUGE_RESPONSE:
            return np.zeros_like(self.free)
        largest = size.max(initial=0, where=np.isfinite(size))
        return np.asarray(self.free & ~(size < UNDETERMINED_SHARE * largest))

    def _bends(self, response: Array) -> bool:
        """Whether F leaves its tangent within the solution's own uncertainty, as at a fold.

        The probe goes both ways along `response`, the direction that F determines least well.
        """
        if not self.free.any():
            return False
        size = max(PROBE, RESIDUAL_MARGIN * np.abs(self._cancelling(self.f)).max())
        dx = size * self.unit * response / np.abs(response).max()
        errors = []
        for side in (1, -1):
            move = self.batch.bounds.clip(self.x + side * dx) - self.x
            f = self.batch.probe(ONE_RUN, (self.x + move)[None])[0]
            errors.append(np.abs(self._cancelling(f - self.f - self._change_of_f(move))).max())
        return bool(min(errors) > BENT * size)

    def _has_kink(self, dx: Array, k: int) -> bool:
        """Whether F or a bound leaves its tangent in proportion to a step in parameter k."""
        parameters, base = self.parameters, self.parameters.base
        if parameters.is_smooth():
            return False
        speed = np.abs(dx / self.unit).max()
        h = min(parameters.steps(parameters.p)[k], PROBE / (speed + 1e-300))
        dp = np.eye(1, len(parameters.p), k)[0]
        gap_before, errors = self._gap(self.x, base.lower, base.upper), []
        for step in (h, -h):
            x = self.x + step * dx
            try:
                f, lower, upper = parameters.f_and_bounds(x, parameters.p + step * dp).reshape(
                    3, -1
                )
            except (InputError, ValueError):  # the model ends here
                return False
            drift = self._gap(x, lower, upper) - gap_before
            error = self._cancelling(f - self.f) + drift / self.unit
            errors.append(np.nanmax(np.abs(error), initial=0))
        return bool(max(errors) > KINKED * h * speed + KINK_FLOOR)

    def _gap(self, x: Array, lower: Array, upper: Array) -> Array:
        """Return the distance of each held variable from its bound, and 0 for the free ones."""
        return np.where(self.free, 0, x - np.where(self.on_upper, upper, lower))

    def _names(self, mask: Array) -> str:
        return listed(names_of(self.parameters.base, np.flatnonzero(mask)))


def _output_derivatives(free: FreeParameters, result: Result, dx: Array) -> tuple[Outputs, bool]:
    """Return the total derivatives of the outputs, and whether they alone had to be differenced."""
    (n, k), outputs = dx.shape, result.outputs
    sizes = [np.size(value) for value in outputs.values()]
    slopes, differenced_alone = np.full((sum(sizes), k), np.nan), False
    if outputs and result.solved:
        traced = free.traced_with_outputs(free.p, outputs)
        if traced is not None:
            _, jacobian = traced
            J = jacobian(result.x, free.p)[3 * n :]  # after the rows of F and of the bounds
            moves = np.vstack([dx, np.eye(k)])
            slopes = J @ np.nan_to_num(moves)
            # An output keeps its derivative unless it uses a variable that has none.
            slopes[(abs(J) @ np.isnan(moves)) > 0] = np.nan
        else:
            columns = [
                free.difference(free.outputs, result.x, free.p, dx[:, j], j) for j in range(k)
            ]
            slopes = np.where(np.isnan(dx).any(axis=0), np.nan, np.transpose(columns))
            differenced_alone = free.trace_at(free.p) is not None
    derivatives, first = Outputs(), 0
    for (name, value), size in zip(outputs.items(), sizes, strict=True):
        derivatives[name] = slopes[first : first + size].T.reshape(k, *np.shape(value))
        first += size
    return derivatives, differenced_alone
