"""How a solution moves with the parameters p, by the implicit function theorem.

The derivative keeps the active set: each variable on a bound stays on that bound, which may itself
move with p, and the equations of the other, free variables stay at 0. With J = dF/dx,

    dx[held] = d(bound)/dp,    (J dx + dF/dp)[free] = 0.

That is one linear system, with one factorisation for all the parameters. A tiny shift is added to
its diagonal. Where it is singular, the variables that it does not determine then stand out by their
huge response, and the others are still found.

A variable is *degenerate* if F is 0 at its bound. It may stay or leave, and pivoting finds which,
once as the parameter rises and once as it falls. A derivative exists where these two sides agree.
None exists at a singular point, such as a fold, nor where the model has a kink, as abs does.

Before anything is reported, the model itself is differenced along each direction that was found.
That confirms the derivatives which gave the direction, and shows the kinks of F and the outputs.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from problems.arrays import Array
from problems.errors import InputError, nearest
from problems.free_parameters import FreeParameters, Line, ModelPoint, times
from problems.outputs import Outputs
from problems.sampling import scatter
from solvers import display
from solvers.batch_problem import BatchProblem
from solvers.checks.finding import listed, names_of
from solvers.linalg.matrix import Matrix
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
SAME_SIDES = 1e-6  # one-sided derivatives that differ by less, relative to their terms, are one
MAX_PIVOTS = 10  # changes of the active set, for one side of one parameter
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
        return display.summary_of_sensitivity(self).text()

    def _repr_html_(self) -> str:
        return display.summary_of_sensitivity(self).html()

    def plot(self, name: str | None = None, *labels: Any, ax: Any = None, **how: Any) -> Any:
        """Draw the derivatives of a block or an output. Arguments are as for `Results.plot`."""
        return display.plot_sensitivity(self, name, labels, ax, **how)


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
    """Solve the model, and differentiate its variables and outputs in these `parameters`.

    >>> def firm(tax=0.0):
    ...     return eq.Problem(lambda q: 2 * q + tax - 10, [1.0], lower=0, names=["q"])
    >>> s = eq.sensitivity(firm, ["tax"], params={"tax": 2.0})
    >>> print(s.differentiable, s["q", "tax"].round(3))
    True -0.5

    `model` is a function of parameters that returns a Problem, a model file, a Pyomo model or a
    library name. A parameter may be one entry, such as "cost[coal]". `params` sets their values and
    those of the others. `x0`, `method`, `preset` and the `options` are as for `solve`.

    In what is returned, `s[name, parameter]` is the derivative of a variable, a block or an output.
    `s.result` is the solution, `s.to_frame()` a table, and `s.plot(name)` a figure. A derivative is
    NaN at a kink or a singular point, or if the model was not solved. `s.differentiable` is then
    false, and `s.message` says why.
    """
    resolved = resolve_method(method, preset, options)
    free = FreeParameters(
        model, [parameters] if isinstance(parameters, str) else parameters, params
    )
    problem = free.base
    start = problem.starts[:1] if x0 is None else problem.checked_starts(x0, "x0")[:1]
    if not problem.n:
        raise InputError(f"{problem.name} has no variables")
    result = run(problem, start, resolved, preset, True, **options)[0]
    outputs, n, k = result.outputs, problem.n, len(free.p)
    with np.errstate(all="ignore"), free.model.building():
        if result.solved:
            found = differentiate(free, free.p, result, outputs)
            slopes, trouble = found.two_sided, "; ".join(found.troubles)
            trouble = trouble and f"no two-sided derivative exists: {trouble}"
        else:
            slopes = np.full((n + sum(map(np.size, outputs.values())), k), np.nan)
            trouble = f"it was not solved: {result.message}"
        source = free.source(free.p)
        free.problem(free.p)  # a model may keep its parameters in data that its problems share

    of_outputs, first = Outputs(), n
    for name, value in outputs.items():
        of_outputs[name] = slopes[first : first + np.size(value)].T.reshape(k, *np.shape(value))
        first += np.size(value)
    message = trouble or "it is differentiable"
    return Sensitivity(
        result, free.titles, slopes[:n], of_outputs, not trouble, message, source, free.places
    )


class Derivatives(NamedTuple):
    """Of the variables and then the outputs' entries, with a column for each parameter."""

    sides: Array  # as each parameter rises and as it falls: (2, rows, k), with NaN where unknown
    two_sided: Array  # (rows, k), with NaN where the sides are unknown or differ
    troubles: list[str]  # the reasons for every NaN


def differentiate(free: FreeParameters, p: Array, result: Result, outputs: Outputs) -> Derivatives:
    """Return the confirmed derivatives of `result`, which solves the model at p, and `outputs`."""
    while True:  # each refusal gives up one source of derivatives, and differences are not refused
        attempt = _Differentiation(free, p, result, outputs)
        derivatives = attempt.derivatives()
        if free.confirm(result.x, p, outputs, attempt.lines):
            return derivatives


class _Side(NamedTuple):
    """The derivative of x on one side of a parameter's value."""

    dx: Array
    is_found: bool
    active: "_ActiveSet"
    speed: float  # the size of the move and of its cause, in natural units


class _Differentiation:
    """One attempt, with the derivatives that `free` offers now. Arrays have shape (n,)."""

    def __init__(self, free: FreeParameters, p: Array, result: Result, outputs: Outputs) -> None:
        self.parameters, self.p = free, p
        self.x, self.f = x, f = result.x, result.f
        self.batch = batch = BatchProblem(free.evaluator(p), ONE_RUN, linear_solver="direct")
        box = batch.bounds.complementary
        ((_, self.J),) = batch.probe_jacobians(ONE_RUN, x[None], f[None])
        inside = (x > box.lower) & (x < box.upper)
        natural = natural_units(self.J, x[None], inside[None])[0]
        self.unit = np.where(natural > 0, natural, batch.bounds.scale)
        self.row_sizes = self.J.row_sizes(self.unit[None])[0]

        # Which bound would hold each variable: the nearer, or if it is fixed, the one F presses on.
        self.on_upper = np.where(box.moving, box.upper - x < x - box.lower, f < 0)
        gap, doubt = np.minimum(x - box.lower, box.upper - x), RESIDUAL_MARGIN * result.residual
        # The residual may be that of a row in far larger units, so it is measured in these too.
        errors = np.fmin(gap / self.unit, np.abs(f) / self.row_sizes)
        share = RESIDUAL_MARGIN * errors.max(initial=0.0, where=np.isfinite(errors))
        doubt_of_f, doubt_of_x = np.fmin(doubt, share * np.array([self.row_sizes, self.unit]))
        pressed = (np.abs(f) > ZERO * self.row_sizes + doubt_of_f) | ~box.moving
        off_bounds = gap > ZERO * self.unit + doubt_of_x * (np.abs(f) > 0)
        self.degenerate = ~pressed & ~off_bounds & batch.bounds.moving
        self.active = _ActiveSet(self.J, x, ~pressed & off_bounds & batch.bounds.moving, self.unit)
        self.is_fold = not self.active.undetermined.any() and self._bends()

        self.point = ModelPoint(free, x, p, outputs)
        traced = free.traced(p, outputs, only_outputs=True) if outputs else None
        self.output_jacobian = traced[1](x, p) if traced else None
        self.lines: list[Line] = []  # along which the model has been differenced
        self.joint_line: Line | None = None
        self.troubles: list[str] = []

    def derivatives(self) -> Derivatives:
        if self.is_fold:
            self.troubles.append("the solution is singular")
        slopes = self.parameters.slopes(self.x, self.p, careful=True)
        ups = downs = [self._side(slopes[:, :, k], 1) for k in range(len(self.p))]
        if self.degenerate.any():
            downs = [self._side(slopes[:, :, k], -1) for k in range(len(self.p))]
        self._try_joint_line(ups, downs)
        columns = [self._in_parameter(k, ups[k], downs[k]) for k in range(len(self.p))]
        rising, falling, two_sided = np.stack(columns, axis=-1) + 0.0  # the sum turns -0 into 0
        troubles = list(dict.fromkeys(self.troubles))
        return Derivatives(np.array([rising, falling]), two_sided, troubles)

    def _try_joint_line(self, ups: list[_Side], downs: list[_Side]) -> None:
        """Let one line serve all parameters if it meets no kink, since builds may be slow.

        That will do only where the line has just to confirm a trace, and not to give the slopes.
        """
        is_traced = self.parameters.trace_at(self.p) is not None and (
            self.output_jacobian is not None or not self.point.outputs
        )
        is_regular = all(side.is_found and side.active is self.active for side in ups + downs)
        if is_traced and is_regular and len(ups) > 1:
            line = self.point.joint_line(np.array([side.dx for side in ups]))
            if not line.measured.kinked.any():
                self.joint_line = line
                self.lines.append(line)

    def _in_parameter(self, k: int, up: _Side, down: _Side) -> Array:
        """Return the derivatives as p[k] rises, as it falls, and on both sides: (3, rows)."""
        n, title = len(self.x), self.parameters.titles[k]
        rising, doubt = self._along(up, k)
        falling = rising
        if up.active is not down.active or up.is_found != down.is_found:
            falling, other_doubt = self._along(down, k)
            doubt = doubt + other_doubt
        two_sided = np.where(np.abs(rising - falling) <= doubt, rising, np.nan)
        lacking = np.isnan(two_sided)
        changed = up.active.free != down.active.free
        if changed.any() and (lacking & ~(np.isnan(rising) & np.isnan(falling))).any():
            names = self._names(changed)
            self.troubles.append(
                f"there is a kink in {title}, since F is 0 at the bound of {names}"
            )
        if lacking[n:].any() and not lacking[:n].all():
            outputs = np.array(list(self.point.outputs.scalars()))[lacking[n:]]
            self.troubles.append(
                f"the slope in {title} is undefined for {listed(outputs.tolist())}"
            )
        elif lacking.any() and not self.troubles:
            self.troubles.append(f"the solution has no finite slope in {title}")
        return np.array([rising, falling, two_sided])

    def _side(self, slopes: Array, sign: int) -> _Side:
        """Find dx/dp as p moves with this sign, by freeing and holding degenerate variables."""
        of_f, of_lower, of_upper = slopes
        of_bound = np.where(self.on_upper, of_upper, of_lower)
        inward, active = sign * np.where(self.on_upper, -1, 1), self.active
        for pivots in range(MAX_PIVOTS + 1):
            dx = np.where(active.free, 0.0, of_bound)
            dx += self.unit * active.cancelling(of_f + self._change_of_f(dx))
            rates = np.append(dx * ~active.undetermined / self.unit, of_f * active.system.weights)
            speed = np.abs(rates).max()
            df = of_f + self._change_of_f(dx)
            f_moves = ~(np.abs(df) <= 10 * ZERO * speed * self.row_sizes)
            leaves_box = inward * (dx - of_bound) < -ZERO * speed * self.unit
            is_pulled = f_moves & (inward * df < 0)
            wrong = self.degenerate & np.where(active.free, leaves_box, is_pulled)
            if not wrong.any() or pivots == MAX_PIVOTS:
                break
            active = _ActiveSet(self.J, self.x, active.free ^ wrong, self.unit)
        # What a singular system determines has a derivative, if the system can be met at all.
        is_unmet = active.undetermined.any() and (f_moves & active.free).any()
        is_found = np.isfinite(dx).all() and not (wrong.any() or is_unmet or self.is_fold)
        dx[np.abs(dx) < ROUNDOFF * speed * self.unit] = 0.0
        return _Side(dx, bool(is_found), active, speed)

    def _along(self, side: _Side, k: int) -> tuple[Array, Array]:
        """Return the slopes of the variables and outputs on one side, and their uncertainty."""
        n, dp = len(self.x), np.eye(1, len(self.p), k)[0]
        dx, line = np.where(side.is_found, side.dx, 0.0), self.joint_line
        if line is None:
            line = self.point.line(dx, dp)
            self.lines.append(line)
        measured = line.measured
        if self.output_jacobian is None:
            of_outputs = np.where(np.abs(measured.slope) <= measured.rounding, 0, measured.slope)
            of_outputs = of_outputs[3 * n :]
        else:
            of_outputs = times(self.output_jacobian, np.append(dx, dp))
        slopes = np.append(side.dx, np.where(measured.kinked[3 * n :], np.nan, of_outputs))
        doubt = np.append(SAME_SIDES * side.speed * self.unit, measured.doubt[3 * n :])
        doubt = np.nan_to_num(doubt) + SAME_SIDES * np.abs(slopes)

        for active in {self.active, side.active}:
            slopes[self._left_open(active)] = np.nan
        f_kinks, lower_kinks, upper_kinks = measured.kinked[: 3 * n].reshape(3, n)
        bound_kinks = np.where(self.on_upper, upper_kinks, lower_kinks) & ~self.active.free
        has_kink = (bound_kinks | f_kinks & (self.active.free | self.degenerate)).any()
        if has_kink and not self.is_fold:
            self.troubles.append(f"the model itself has a kink in {self.parameters.titles[k]}")
        is_known = np.isfinite(slopes) & side.is_found & ~has_kink
        return np.where(is_known, slopes, np.nan), doubt

    def _left_open(self, active: "_ActiveSet") -> Array:
        """Return a mask of the variables and outputs that differ along a continuum of solutions."""
        n = len(self.x)
        differs = np.zeros(len(self.point.values) - 3 * n, dtype=bool)
        if active.undetermined.any():
            names = self._names(active.undetermined)
            self.troubles.append(f"the solution is singular, and leaves {names} open")
            dx = self.unit * active.response / np.abs(active.response).max()
            if differs.size:
                measured = self.point.line(dx, 0 * self.p).measured
                allowed = measured.doubt + ZERO * self.point.terms
                differs = (measured.kinked | ~(np.abs(measured.slope) <= allowed))[3 * n :]
        return np.append(active.undetermined, differs)

    def _change_of_f(self, dx: Array) -> Array:
        return np.asarray(self.J.times(dx[None])[0])

    def _bends(self) -> bool:
        """Whether F leaves its tangent within the solution's own uncertainty, as at a fold.

        The probe goes both ways along the direction that F determines least well.
        """
        active = self.active
        if not active.free.any():
            return False
        size = max(PROBE, RESIDUAL_MARGIN * np.abs(active.cancelling(self.f)).max())
        dx = size * self.unit * active.response / np.abs(active.response).max()
        errors = []
        for side in (1, -1):
            move = self.batch.bounds.clip(self.x + side * dx) - self.x
            f = self.batch.probe(ONE_RUN, (self.x + move)[None])[0]
            errors.append(np.abs(active.cancelling(f - self.f - self._change_of_f(move))).max())
        return bool(min(errors) > BENT * size)

    def _names(self, mask: Array) -> str:
        return listed(names_of(self.parameters.base, np.flatnonzero(mask)))


class _ActiveSet:
    """A choice of the free variables, and the linear system that keeps their equations at 0."""

    def __init__(self, J: Matrix, x: Array, free: Array, unit: Array) -> None:
        self.free = free
        at, shares = (J, x[None], free[None], unit[None]), scatter(len(x))
        self.system = ReducedSystem.equilibrated(*at)
        self.shifted = ReducedSystem.equilibrated(*at, shift=SHIFT * (1 + shares)[None])
        self.response = self.shifted.solve(free * (0.5 + shares)[None])[0]

        # The variables that take part in a huge response are undetermined. NaN counts as huge.
        size = np.abs(self.response)
        largest = size.max(initial=0, where=np.isfinite(size))
        is_huge = not size.max() < HUGE_RESPONSE
        self.undetermined = free & is_huge & ~(size < UNDETERMINED_SHARE * largest)

    def cancelling(self, change: Array) -> Array:
        """Return the move, in natural units, that cancels this change of F in the free rows."""
        b = np.where(self.free, -change, 0.0)[None] * self.system.weights
        move = self.shifted.solve(b)
        correction = self.shifted.solve(b - self.system.matrix.times(move))  # undoes the shift
        return np.asarray((move + correction)[0])
