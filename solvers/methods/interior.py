"""A primal-dual interior-point method, with predictor-corrector steps.

With multipliers w, v > 0 for the lower and upper bounds, the central path holds the solutions of

    F(x) - w + v = 0,    (x - l) w = mu,    (u - x) v = mu

as mu falls to 0. We call F - w + v the imbalance, and x - l and u - x the gaps. Eliminating w and v
from Newton's equations leaves one system in

    F'(x) + diag(w / (x - l) + v / (u - x)).

The method guesses no active set, so its iteration count hardly grows with the size of the problem.
A monotone problem wants to start far inside the bounds, whatever the user gave. An economic model
in powers and products wants to stay where it was calibrated. So a linear problem goes far first, a
nonlinear one near first, and each tries the other if that fails.

S. Mehrotra, "On the implementation of a primal-dual interior point method".
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from problems.arrays import (
    ONE,
    Array,
    all_true,
    any_true,
    dot,
    finite_per_run,
    max_abs_per_run,
    max_per_run,
    norm,
)
from problems.bounds import Box
from solvers.batch_problem import Batch, BatchProblem
from solvers.linalg.matrix import ROUGH, Matrix
from solvers.methods.linesearch import Patience, backtrack, halvings
from solvers.methods.method import Method, Monitor, Starts
from solvers.methods.sequence import Sequence, Stage, StartFacts, linear, nonlinear
from solvers.methods.system import equilibrate
from solvers.options import Options

SPARE = 0.005  # the share of the way to a bound that a step leaves
NEAR_SPARE = 1e-5  # the least to which a near pass lowers that share, in its last steps
LEAST_CENTRING = 0.2  # a step aims to leave at least this multiple of the spare share of mu
MOST_CENTRING = 0.5  # and at most this share of mu
COSTLY_FACTORS = 1000  # variables; from here on, further corrections cost less than they save
CORRECTIONS = 3
STEP_LENGTHS = halvings(20)  # as shares of the longest step that stays inside the bounds
NO_STEP = 1e-10  # a run with less room than this has jammed against a bound
SHORT_STEP = 0.1  # of a full step

MARGIN = 0.4  # of a variable's size or range: how far inside its bounds a near start lies
BRAKE = 0.1  # on the diagonal of a near pass, times the imbalance per unit of x
NEAR_RIDGE = 1e-10  # likewise, times the error, so that a step exists at all
CATCH_UP = 10.0  # the factor by which a multiplier may grow after a step, to meet the new F

# A linear problem that fails starts again nearer, and farther. Too far, multipliers that are not
# unique end up so large that their rounding hides the residual. Too near, the steps stay short.
FARTHER = 1e3
FAR_RIDGE = 1e-13  # on the scaled diagonal of a far pass, so that a step exists at all
LAG = 0.1  # mu stays above this share of a nonlinear imbalance, or the iterates jam
FADE = 1e-3  # of the first error: from here on, the shift to a monotone matrix fades with it

LinearSolve = Callable[[Array], Array]


class Sides:
    """Which bounds exist, as (sides, n) arrays. There is one side if no upper bound exists."""

    def __init__(self, box: Box) -> None:
        sides = 2 if any_true(box.has_upper & box.moving) else 1
        self.moving = box.moving.astype(float)
        self.fixed = 1 - self.moving
        self.all_move = all_true(box.moving)
        self.present = np.array([box.has_lower, box.has_upper])[:sides] * self.moving
        self.absent = 1 - self.present
        self.inward = np.array([[1.0], [-1.0]])[:sides] * self.present
        self.count = max(self.present.sum(), 1.0)

    def gaps(self, box: Box, x: Array) -> Array:
        """Return the distances to the bounds, (runs, sides, n), with 1 where there is no bound."""
        bounds = np.stack([box.lower, box.upper][: len(self.present)], axis=-2)
        return self.inward * (x[:, None] - np.where(self.present, bounds, 0.0)) + self.absent

    def net(self, values: Array) -> Array:
        """Return the lower side's values less the upper side's, (runs, n)."""
        return values[:, 0] if values.shape[1] == 1 else values[:, 0] - values[:, 1]

    def total(self, values: Array) -> Array:
        """Return the sum over the sides, (runs, n)."""
        return values[:, 0] if values.shape[1] == 1 else values[:, 0] + values[:, 1]

    def mean_product(self, a: Array, b: Array) -> Array:
        """Return the mean of a b over the bounds, (runs,). For gaps and multipliers it is mu."""
        return dot(_flat(a), _flat(b)) / self.count


@dataclass
class InteriorPoint(Batch):
    """An iterate, strictly inside the bounds."""

    x: Array
    f: Array
    gap: Array  # (runs, sides, n); kept apart from x, in which a tiny gap would be rounded away
    dual: Array  # w and v likewise, with 0 where there is no bound
    scale: Array  # of each variable, and the inverse of its row's; 0 for a fixed variable
    imbalance: Array  # F - w + v, scaled
    mu: Array
    error: Array  # the norm of the imbalance, plus a multiple of mu

    @classmethod
    def at(
        cls, sides: Sides, runs: Array, x: Array, f: Array, gap: Array, dual: Array, scale: Array
    ) -> Self:
        imbalance, mu = (f - sides.net(dual)) * scale, sides.mean_product(gap, dual)
        error = norm(imbalance) + mu * sides.count**0.5
        return cls(runs, x, f, gap, dual, scale, imbalance, mu, error)


@dataclass
class InteriorStep(Batch):
    """A direction in x, the gaps and the multipliers."""

    x: Array
    gap: Array  # the change of each gap, as a share of that gap
    dual: Array  # and of each multiplier likewise
    primal_length: Array  # the longest step, up to 1, that keeps the gaps positive
    dual_length: Array  # and the multipliers


def predict_and_correct(
    sides: Sides,
    point: InteriorPoint,
    solve: LinearSolve,
    least_spare: float,
    least_mu: Array | None = None,
) -> InteriorStep:
    """Return Mehrotra's direction, which does not aim mu below `least_mu`.

    A trial step towards mu = 0, the predictor, shows how low to aim, and by how much the products
    of gaps and multipliers would miss that aim. The shorter the predictor, the less we trust that
    correction. Large problems repeat it with the same factors, while the step grows no shorter.

    A step leaves a spare share of each gap and multiplier, and so lowers mu by no more than that.
    After a good predictor the share falls, down to `least_spare`, which speeds up the last steps.

    If a gap and its multiplier change by the shares a and b, Newton's equation for their product p
    is p (1 + a + b) = aim. It leaves out the term p a b, which is what the correction allows for.
    """
    products, per_gap, mu = point.gap * point.dual, sides.inward / point.gap, point.mu
    per_product = sides.present / (products + sides.absent)

    def longest(shares: Array, reach: Array | float) -> Array:
        return reach / np.maximum(max_per_run(-_flat(shares)), reach)

    def towards(aim: Array) -> InteriorStep:
        """Return Newton's direction to these products of gaps and multipliers."""
        dx = solve(sides.total(aim * per_gap) - point.f)
        gap = per_gap * dx[:, None]
        dual = aim * per_product - sides.present - gap
        return InteriorStep(point.runs, dx, gap, dual, longest(gap, reach), longest(dual, reach))

    def outcome(d: InteriorStep) -> tuple[Array, Array]:
        """Return the length that both gaps and multipliers allow, and the mu that it leaves."""
        t = np.minimum(d.primal_length, d.dual_length)[:, None, None]
        return t, sides.mean_product(products, (1 + t * d.gap) * (1 + t * d.dual))

    # The predictor aims at 0, so that a + b = -1, and a step of t leaves p (1 - t + t^2 a b).
    gap = per_gap * solve(-point.f)[:, None]
    dual = -sides.present - gap
    t, second_order = longest(np.minimum(gap, dual), 1.0), gap * dual
    left = 1 - t + t * t * sides.mean_product(products, second_order) / (mu + 1e-300)
    spare = np.minimum(np.maximum(left * left, least_spare), SPARE)
    reach = 1 - spare
    aim = mu * np.minimum(np.maximum(left**4, LEAST_CENTRING * spare), MOST_CENTRING)
    if least_mu is not None:
        aim = np.maximum(aim, np.minimum(mu, least_mu))
    aim = aim[:, None, None]
    d = towards(aim - np.sqrt(t)[:, None, None] * products * second_order)
    for _ in range(CORRECTIONS if point.x.shape[1] >= COSTLY_FACTORS else 0):
        corrected = towards(aim - products * d.gap * d.dual)
        t, new_mu = outcome(d)
        corrected_t, corrected_mu = outcome(corrected)
        better = (corrected_mu < new_mu) & (corrected_t >= np.maximum(t, 0.5)).ravel()
        if not any_true(better):
            break
        d.put(better, corrected.take(better))
    return d


class PathFollower(ABC):
    """One pass along the central path. Subclasses choose the first point and the matrix."""

    is_linear = False
    patience: int  # iterations without a 10% gain
    short_steps: int  # after this many, a run has stalled
    growth: float  # the factor by which one step may raise the error

    def __init__(self, model: BatchProblem, sides: Sides) -> None:
        self.model = model
        self.sides = sides

    @abstractmethod
    def first_point(self, starts: Starts) -> InteriorPoint:
        """Return points strictly inside the bounds, with positive multipliers."""

    @abstractmethod
    def diagonal(self, point: InteriorPoint) -> Array:
        """Return what is added to the diagonal of the scaled Jacobian."""

    @abstractmethod
    def direction(self, point: InteriorPoint, jacobian: Matrix, diagonal: Array) -> InteriorStep:
        """Return the direction for one block of runs."""

    def adjusted(self, dual: Array, f: Array) -> Array:
        """Return the multipliers to keep after a step, where F has become f."""
        return dual

    def follow(self, starts: Starts, monitor: Monitor) -> None:
        """Iterate until each run has ended, finds no step, or stops gaining."""
        model = self.model
        point = self.first_point(starts)
        point = point.take(finite_per_run(point.f))
        patience = Patience(model, monitor, starts.runs, self.patience, not self.is_linear)
        short_steps = np.zeros(model.shape[0], dtype=int)
        while len(point):
            diagonal = self.diagonal(point)
            directions = [
                self.direction(point.take(part), jacobian, diagonal[part])
                for part, jacobian in model.jacobians(point.runs, point.x, point.f)
            ]
            point, step = self._advance(point, InteriorStep.join(directions))
            runs = point.runs
            live = monitor.record(runs, point.x, point.f, step, "interior")
            live &= patience.lasts(runs, point.error)
            if any_true(short := step < SHORT_STEP):
                short_steps[runs] += short
                live &= short_steps[runs] < self.short_steps
            point = point.take(live)

    def _advance(self, point: InteriorPoint, d: InteriorStep) -> tuple[InteriorPoint, Array]:
        """Return the new points and step lengths of the runs that found a step.

        At the end of a step, F must be finite and the error must not have soared.
        """

        has_room, full_step = d.primal_length > NO_STEP, None
        if all_true(has_room):  # the usual case, which needs no search
            full_step = self._moved(point, d, d.primal_length, d.dual_length)
            if all_true(full_step[1]):
                return full_step[0], d.primal_length

        def trial(i: Array, t: float) -> tuple[InteriorPoint, Array]:
            if full_step is not None and t == 1:
                return full_step
            along = d.take(i)
            return self._moved(point.take(i), along, t * along.primal_length, t * along.dual_length)

        new, t = backtrack(point, STEP_LENGTHS, trial, among=has_room.nonzero()[0])
        found = t > 0
        return new.take(found), (t * d.primal_length)[found]

    def _moved(
        self, old: InteriorPoint, d: InteriorStep, primal_length: Array, dual_length: Array
    ) -> tuple[InteriorPoint, Array]:
        """Return the points after steps of these lengths, and a mask of the acceptable ones."""
        x = self.model.box(old.runs).clip(old.x + primal_length[:, None] * d.x)
        f = self.model.values(old.runs, x)
        gap = old.gap * (ONE + primal_length[:, None, None] * d.gap)
        dual = self.adjusted(old.dual * (ONE + dual_length[:, None, None] * d.dual), f)
        new = InteriorPoint.at(self.sides, old.runs, x, f, gap, dual, old.scale)
        return new, new.error <= self.growth * old.error


class NearFollower(PathFollower):
    """Starts just inside the bounds, near the user's point, and takes cautious steps."""

    patience = 25
    short_steps = 9
    growth = 10.0

    def first_point(self, starts: Starts) -> InteriorPoint:
        """The multipliers cover F, and are not far off the central path."""
        box, sides = self.model.box(starts.runs), self.sides
        margin = MARGIN * np.minimum(np.maximum(np.abs(starts.x), 1.0), box.upper - box.lower)
        x = np.minimum(np.maximum(starts.x, box.lower + margin), box.upper - margin)
        f = self.model.values(starts.runs, x)
        gap = sides.gaps(box, x)
        mu = sides.mean_product(gap, np.abs(f)[:, None] * sides.present) + 1e-100
        dual = sides.present * np.maximum(sides.inward * f[:, None], mu[:, None, None] / gap)
        return InteriorPoint.at(sides, starts.runs, x, f, gap, dual, np.ones_like(x) * sides.moving)

    def diagonal(self, point: InteriorPoint) -> Array:
        # The brake keeps a step within about ten times the size of x where the matrix is nearly
        # singular, and fades as the equations come to hold.
        brake = BRAKE * np.abs(point.imbalance)
        brake += NEAR_RIDGE * np.minimum(point.error, 1)[:, None]
        brake /= self.model.box(point.runs).unit(point.x)
        return self.sides.total(point.dual / point.gap) + self.sides.fixed + brake

    def direction(self, point: InteriorPoint, jacobian: Matrix, diagonal: Array) -> InteriorStep:
        matrix = jacobian.scaled(point.scale).add_diagonal(diagonal)
        if self.sides.all_move:
            solve = matrix.factorised(ROUGH)
        else:
            solve = _scaled_solver(matrix, point.scale)
        return predict_and_correct(self.sides, point, solve, NEAR_SPARE)

    def adjusted(self, dual: Array, f: Array) -> Array:
        """Let each multiplier grow towards the value that would balance the new F."""
        balance = self.sides.inward * f[:, None]
        if dual.shape[1] == 2:
            balance += dual[:, ::-1]
        return np.minimum(np.maximum(balance, dual), CATCH_UP * dual)


class FarFollower(PathFollower):
    """Equilibrates the problem, and starts with gaps and multipliers as large as any F or x.

    `distance` multiplies that size. A nonlinear problem, such as the optimality conditions of one
    that is not convex, gets just enough on the diagonal to make each linearisation monotone.
    """

    patience = 30
    short_steps = 40
    growth = 1e6

    def __init__(
        self, model: BatchProblem, sides: Sides, is_linear: bool = True, distance: float = 1.0
    ) -> None:
        super().__init__(model, sides)
        self.is_linear = is_linear
        self.distance = distance
        self.first_error = np.zeros(model.shape[0])

    def first_point(self, starts: Starts) -> InteriorPoint:
        model, sides, runs = self.model, self.sides, starts.runs
        box = model.box(runs)
        scale = np.empty_like(starts.x)
        for part, jacobian in model.jacobians(runs, starts.x, starts.f):
            scale[part] = equilibrate(jacobian, np.broadcast_to(sides.moving, scale[part].shape))
        inverse = np.where(scale > 0, 1 / scale, 0.0)
        size = np.maximum(max_abs_per_run(starts.f * scale), max_abs_per_run(starts.x * inverse))
        size = self.distance * size[:, None]
        margin = np.minimum(size * scale, (box.upper - box.lower) / 2)
        x = np.clip(starts.x, box.lower + margin, box.upper - margin)
        f = model.values(runs, x)
        dual_size = np.maximum(size, max_abs_per_run(f * scale)[:, None])
        dual = sides.present * (dual_size * inverse)[:, None]
        point = InteriorPoint.at(sides, runs, x, f, sides.gaps(box, x), dual, scale)
        self.first_error[runs] = point.error
        return point

    def diagonal(self, point: InteriorPoint) -> Array:
        barrier = self.sides.total(point.dual / point.gap)
        return barrier * point.scale**2 + (self.sides.fixed + FAR_RIDGE)

    def direction(self, point: InteriorPoint, jacobian: Matrix, diagonal: Array) -> InteriorStep:
        matrix = jacobian.scaled(point.scale, point.scale)
        least_mu = None
        if not self.is_linear:
            share = np.minimum(point.error / (FADE * self.first_error[point.runs]), 1)
            diagonal += share[:, None] * matrix.shortfall()
            least_mu = LAG * norm(point.imbalance) / self.sides.count**0.5
        solve = _scaled_solver(matrix.add_diagonal(diagonal), point.scale)
        d = predict_and_correct(self.sides, point, solve, SPARE, least_mu)
        if self.is_linear:  # only steps of equal length lower the imbalance in proportion
            d.primal_length = d.dual_length = np.minimum(d.primal_length, d.dual_length)
        return d


Pass = Callable[[BatchProblem, Sides], PathFollower]

NEAR_ONLY: Sequence[Pass] = Sequence((Stage("near", NearFollower),))
PASSES: Sequence[Pass] = Sequence(
    (
        Stage("far", FarFollower, when=linear),
        Stage("less far", partial(FarFollower, distance=1 / FARTHER), when=linear),
        Stage("near", NearFollower),
        Stage("farther", partial(FarFollower, distance=FARTHER), when=linear),
        Stage("far and monotone", partial(FarFollower, is_linear=False), when=nonlinear),
    )
)


@dataclass(frozen=True, kw_only=True)
class Interior(Method):
    """Takes the passes in turn, each from the user's start. They share one budget."""

    passes: Sequence[Pass] = PASSES

    def uses(self, options: Options) -> set[str]:
        return super().uses(options) | {"local"}

    def configured(self, options: Options) -> Self:
        return replace(self, passes=NEAR_ONLY) if options.local else self

    def run(self, model: BatchProblem, starts: Starts, monitor: Monitor) -> None:
        starts = starts.take(monitor.start(starts))
        facts, sides = StartFacts(model, starts), Sides(model.bounds)
        went_near, went_far = np.zeros((2, len(starts)), dtype=bool)

        def live(which: Array) -> Array:
            return monitor.live(starts.runs[which])

        for _, make_follower, which in self.passes.turns(np.arange(len(starts)), live, facts):
            follower = make_follower(model, sides)
            is_near = isinstance(follower, NearFollower)
            # A change between near and far counts as an escape, which may end a run.
            changes = (went_far if is_near else went_near)[which]
            (went_near if is_near else went_far)[which] = True
            if any_true(changes):
                monitor.count_escape(starts.runs[which[changes]])
                which = which[live(which)]
            if len(which):
                follower.follow(facts.at(which), monitor)


def _scaled_solver(matrix: Matrix, scale: Array) -> LinearSolve:
    solve = matrix.factorised(ROUGH)
    return lambda b: solve(b * scale) * scale


def _flat(values: Array) -> Array:
    """Turn (runs, sides, n) into (runs, sides * n), even if there are no runs."""
    return values.reshape(len(values), values.shape[1] * values.shape[2])
