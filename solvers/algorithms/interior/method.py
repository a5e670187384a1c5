"""Following the central path, from far inside the bounds or from near the user's start.

The method guesses no active set, so its iteration count hardly grows with the size of the problem.
A monotone problem wants a far start, whatever the user gave. An economic model in powers and
products wants to stay where it was calibrated. So a linear problem goes far first, a nonlinear one
near first, and each tries the other if that fails.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from problems.arrays import Array, all_true, finite_per_run, max_abs_per_run
from solvers.algorithms.interior.path import Direction, Sides, State, predict_and_correct
from solvers.batch_problem import BatchProblem
from solvers.core.method import Method
from solvers.core.report import Report, Starts
from solvers.equations.scaling import equilibrate
from solvers.linalg.matrix import ROUGH, Matrix
from solvers.options import Options
from solvers.steps.patience import Patience

HALVINGS = 20
# A linear problem that fails starts again nearer, and farther. Too far, multipliers that are not
# unique end up so large that their rounding hides the residual. Too near, the steps stay short.
FARTHER = 1e3
SHORT = 0.1  # of a full step
MARGIN = 0.4  # of a variable's size or range: how far inside its bounds a near start lies
BRAKE = 0.1  # on the diagonal, times what F - w + v lacks, per unit of x
CATCH_UP = 10.0  # by which a multiplier may grow after a step, to meet the new F
RIDGE = 1e-13  # on the scaled diagonal, so that a step exists at all
LAG = 0.1  # mu stays above this share of what a nonlinear F - w + v lacks, or the iterates jam
FADE = 1e-3  # of the first error: from here on, the shift to a monotone matrix fades with it


@dataclass(frozen=True, kw_only=True)
class Interior(Method):
    local: bool = Options.local

    def run(self, model: BatchProblem, starts: Starts, report: Report) -> None:
        starts, sides = starts.take(report.start(starts)), Sides(model.bounds)
        if self.local:
            _Near(model, sides).follow(starts, report)
            return
        linear = model.looks_linear(starts.runs, starts.x, starts.f)
        for distance in (1.0, 1 / FARTHER):
            _Far(model, sides, True, distance).follow(starts.take(linear), report)
        report.escaping(starts.runs[linear & report.live(starts.runs)])
        _Near(model, sides).follow(starts, report)
        report.escaping(starts.runs[report.live(starts.runs)])
        _Far(model, sides, True, FARTHER).follow(starts.take(linear), report)
        _Far(model, sides, False, 1.0).follow(starts.take(~linear), report)


class _Follower(ABC):
    linear = False
    wait: int  # iterations without a 10% gain
    short_steps: int  # after which a run has stalled
    growth: float  # by which one step may raise the error

    def __init__(self, model: BatchProblem, sides: Sides) -> None:
        self.model, self.sides = model, sides

    @abstractmethod
    def begin(self, starts: Starts) -> State:
        """Strictly inside the bounds."""

    @abstractmethod
    def direction(self, state: State, jacobian: Matrix, diagonal: Array, ratio: Array) -> Direction:
        """For one block of the batch. `diagonal` is the path's own."""

    def settle(self, dual: Array, f: Array) -> Array:
        """The multipliers after a step, where F has become f."""
        return dual

    def follow(self, starts: Starts, report: Report) -> None:
        if not len(starts := starts.take(report.live(starts.runs))):
            return
        state, model = self.begin(starts), self.model
        state, patience = (
            state.take(finite_per_run(state.f)),
            Patience(model, report, starts.runs, self.wait, not self.linear),
        )
        short = np.zeros(model.shape[0], dtype=int)
        while len(state):
            ratio = state.dual / state.gap
            diagonal = np.add.reduce(ratio, axis=1)
            parts = [
                self.direction(state.take(part), jacobian, diagonal[part], ratio[part])
                for part, jacobian in model.jacobians(state.runs, state.x, state.f)
            ]
            state, step = self._search(state, Direction.join(parts))
            runs = state.runs
            live = report(runs, state.x, state.f, step, "interior")
            short[runs] += step < SHORT
            live &= patience.lasts(runs, state.error) & (short[runs] < self.short_steps)
            state = state.take(live)

    def _search(self, state: State, d: Direction) -> tuple[State, Array]:
        """The rows that found a step at which F is finite and the error does not soar."""
        found, steps, usable = [], [], d.primal_step > 1e-10
        state, d = state.take(usable), d.take(usable)
        for k in range(HALVINGS):
            t = 0.5**k * d.primal_step
            x = self.model.box(state.runs).clip(state.x + t[:, None] * d.x)
            f, gap = self.model.values(state.runs, x), state.gap + t[:, None, None] * d.gap
            dual = self.settle(state.dual + (0.5**k * d.dual_step)[:, None, None] * d.dual, f)
            trial = State.at(self.sides, state.runs, x, f, gap, dual, state.scale)
            good = trial.error <= self.growth * state.error
            found.append(trial.take(good))
            steps.append(t[good])
            if all_true(good):
                break
            state, d = state.take(~good), d.take(~good)
        return State.join(found), np.concatenate(steps)


class _Near(_Follower):
    wait, short_steps, growth = 25, 9, 10.0

    def begin(self, starts: Starts) -> State:
        """Just inside the bounds, with multipliers that cover F and are not far off the path."""
        box, sides = self.model.box(starts.runs), self.sides
        margin = MARGIN * np.minimum(np.maximum(np.abs(starts.x), 1.0), box.upper - box.lower)
        x = np.clip(starts.x, box.lower + margin, box.upper - margin)
        f, gap = self.model.values(starts.runs, x), sides.gaps(box, x)
        mu = sides.mean(gap, np.abs(f)[:, None] * sides.present) + 1e-100
        dual = sides.present * np.maximum(sides.inward * f[:, None], mu[:, None, None] / gap)
        return State.at(sides, starts.runs, x, f, gap, dual, np.ones_like(x) * sides.moving)

    def direction(self, state: State, jacobian: Matrix, diagonal: Array, ratio: Array) -> Direction:
        # The brake keeps a step within about ten times the size of x where the matrix is nearly
        # singular, and fades as the equations come to hold. The rest lets a step exist at all.
        brake = BRAKE * np.abs(state.f - self.sides.net(state.dual))
        brake += 1e-10 * np.minimum(state.error, 1)[:, None]
        brake /= self.model.box(state.runs).unit(state.x)
        matrix = jacobian.scaled(state.scale).add_diagonal(diagonal + (1 - state.scale) + brake)
        solve = (
            matrix.factorised(ROUGH) if self.sides.all_move else _scaled_solver(matrix, state.scale)
        )
        return predict_and_correct(self.sides, state, ratio, solve, None)

    def settle(self, dual: Array, f: Array) -> Array:
        balance = self.sides.inward * f[:, None] + (dual[:, ::-1] if dual.shape[1] == 2 else 0.0)
        return np.minimum(np.maximum(balance, dual), CATCH_UP * dual)


class _Far(_Follower):
    """On the equilibrated problem, with gaps and multipliers as large as its largest F or x.

    A nonlinear problem, such as the optimality conditions of one that is not convex, gets just
    enough on the diagonal to make each linearisation monotone.
    """

    wait, short_steps, growth = 30, 40, 1e6

    def __init__(self, model: BatchProblem, sides: Sides, linear: bool, distance: float) -> None:
        super().__init__(model, sides)
        self.linear, self.distance = linear, distance
        self.first_error = np.zeros(model.shape[0])

    def begin(self, starts: Starts) -> State:
        model, sides, runs = self.model, self.sides, starts.runs
        box, scale = model.box(runs), np.empty_like(starts.x)
        for part, jacobian in model.jacobians(runs, starts.x, starts.f):
            scale[part] = equilibrate(jacobian, np.broadcast_to(sides.moving, scale[part].shape))
        inverse = np.where(scale > 0, 1 / scale, 0.0)
        size = np.maximum(max_abs_per_run(starts.f * scale), max_abs_per_run(starts.x * inverse))[
            :, None
        ]
        size *= self.distance
        margin = np.minimum(size * scale, (box.upper - box.lower) / 2)
        x = np.clip(starts.x, box.lower + margin, box.upper - margin)
        f = model.values(runs, x)
        dual = (
            sides.present
            * (np.maximum(size, max_abs_per_run(f * scale)[:, None]) * inverse)[:, None]
        )
        state = State.at(sides, runs, x, f, sides.gaps(box, x), dual, scale)
        self.first_error[runs] = state.error
        return state

    def direction(self, state: State, jacobian: Matrix, diagonal: Array, ratio: Array) -> Direction:
        matrix, least = jacobian.scaled(state.scale, state.scale), None
        diagonal = diagonal * state.scale**2 + (1 - self.sides.moving + RIDGE)
        if not self.linear:
            share = np.minimum(state.error / (FADE * self.first_error[state.runs]), 1)
            diagonal += share[:, None] * matrix.shortfall()
            least = LAG * state.lack / self.sides.count**0.5
        solve = _scaled_solver(matrix.add_diagonal(diagonal), state.scale)
        d = predict_and_correct(self.sides, state, ratio, solve, least)
        if self.linear:  # only equal steps lower what F - w + v lacks in proportion
            d.primal_step = d.dual_step = np.minimum(d.primal_step, d.dual_step)
        return d


def _scaled_solver(matrix: Matrix, scale: Array) -> Callable[[Array], Array]:
    solve = matrix.factorised(ROUGH)
    return lambda b: solve(b * scale) * scale
