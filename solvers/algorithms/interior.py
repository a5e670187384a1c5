"""A primal-dual interior-point method.

With multipliers w, v > 0 for the lower and upper bounds, it follows the solutions of

    F(x) - w + v = 0,    (x - l) w = mu,    (u - x) v = mu

as mu falls to 0, from strictly inside the bounds. Eliminating w and v leaves one system in

    F'(x) + diag(w / (x - l) + v / (u - x)).

It guesses no active set, so its iteration count hardly grows with the size of the problem.

S. Mehrotra, "On the implementation of a primal-dual interior point method".
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from problems.arrays import Array, dot, every, finite, largest, norm, some
from problems.bounds import Box
from solvers.batch import Batch
from solvers.core.method import Method
from solvers.core.report import Report, Starts
from solvers.equations.reformulation import Reformulation
from solvers.model import Model
from solvers.options import Options
from solvers.steps.patience import Patience

MARGIN = 0.4  # of a variable's size or range: how far inside its bounds it starts
TO_BOUNDARY = 0.995  # the share of the way to a bound that one step may go
CENTRING = (0.001, 0.5)  # the least and most that one step aims to leave of mu
GROWTH = 10.0  # by which one step may raise the error
HALVINGS = 20
BRAKE = 0.1  # on the diagonal, times what F - w + v lacks, per unit of x
CATCH_UP = 10.0  # by which a multiplier may grow after a step, to meet the new F
SHORT, SHORT_STEPS = 0.1, 9  # a run stalls after this many steps that are shorter
PATIENCE = 25  # or after this many iterations without a 10% gain
COSTLY_FACTORS = 1000  # variables; from here on, further corrections cost less than they save
CORRECTIONS = 3


class _Sides:
    """The bounds as (sides, n) arrays, with one side if no variable has an upper bound."""

    def __init__(self, box: Box) -> None:
        self.moving = box.moving.astype(float)
        sides = 2 if (box.has_upper * self.moving).any() else 1
        self.present = np.array([box.has_lower, box.has_upper])[:sides] * self.moving
        self.inward = np.array([[1.0], [-1.0]])[:sides] * self.present
        self.count = max(self.present.sum(), 1.0)

    def net(self, values: Array) -> Array:
        """The lower side's value less the upper side's."""
        return values[:, 0] if values.shape[1] == 1 else values[:, 0] - values[:, 1]

    def mean(self, a: Array, b: Array) -> Array:
        return dot(_flat(a), _flat(b)) / self.count


@dataclass
class _State(Batch):
    x: Array
    f: Array
    gap: Array  # to the bounds, and 1 where there is none; kept apart from x, which would round it
    dual: Array  # w and v, and 0 where there is no bound
    error: Array


@dataclass
class _Direction(Batch):
    x: Array
    gap: Array
    dual: Array
    primal_step: Array  # the longest that keeps the gaps positive
    dual_step: Array


@dataclass(frozen=True)
class Interior(Method):
    def run(self, model: Model, starts: Starts, report: Report) -> None:
        sides, psi = _Sides(model.bounds), Reformulation(model.bounds, Options.penalty)
        starts = starts.take(report.start(starts, psi.take(starts.rows).merit(starts.x, starts.f)))
        state, patience = (
            _start(model, sides, starts),
            Patience(model, report, starts.rows, PATIENCE),
        )
        short = np.zeros(model.shape[0], dtype=int)
        while len(state):
            state, step = _search(model, sides, state, _direction(model, sides, state))
            rows, x, f = state.rows, state.x, state.f
            live = report(rows, x, f, step, "interior", psi.take(rows).merit(x, f))
            short[rows] += step < SHORT
            live &= patience.lasts(rows, state.error) & (short[rows] < SHORT_STEPS)
            state = state.take(live)


def _start(model: Model, sides: _Sides, point: Starts) -> _State:
    """Just inside the bounds, with multipliers that cover F and are not far off the path."""
    box = model.box(point.rows)
    bounds = np.stack([box.lower, box.upper][: len(sides.present)], axis=-2)
    margin = MARGIN * np.minimum(np.maximum(np.abs(point.x), 1.0), box.upper - box.lower)
    x = np.clip(point.x, box.lower + margin, box.upper - margin)
    f = model.values(point.rows, x)
    gap = sides.inward * (x[:, None] - np.where(sides.present, bounds, 0.0)) + (1 - sides.present)
    mu = sides.mean(gap, np.abs(f)[:, None] * sides.present) + 1e-100
    dual = sides.present * np.maximum(sides.inward * f[:, None], mu[:, None, None] / gap)
    return _State(point.rows, x, f, gap, dual, _error(sides, f, gap, dual)).take(finite(f))


def _error(sides: _Sides, f: Array, gap: Array, dual: Array) -> Array:
    return norm((f - sides.net(dual)) * sides.moving) + sides.mean(gap, dual) * sides.count**0.5


def _direction(model: Model, sides: _Sides, state: _State) -> _Direction:
    ratio = state.dual / state.gap
    # The brake keeps a step within about ten times the size of x where the matrix is nearly
    # singular, and fades as the equations come to hold. The rest lets a step exist at all.
    brake = BRAKE * np.abs(state.f - sides.net(state.dual))
    brake += 1e-10 * np.minimum(state.error, 1)[:, None]
    brake /= model.box(state.rows).unit(state.x)
    diagonal = np.add.reduce(ratio, axis=1) + (1 - sides.moving) + brake
    moving, parts = np.broadcast_to(sides.moving, state.x.shape), []
    for part, jacobian in model.jacobians(state.rows, state.x, state.f):
        solve = jacobian.scaled(moving[part]).add_diagonal(diagonal[part]).factorised()
        parts.append(_predict_and_correct(sides, state.take(part), ratio[part], solve))
    return _Direction.join(parts)


def _predict_and_correct(
    sides: _Sides, state: _State, ratio: Array, solve: Callable[[Array], Array]
) -> _Direction:
    """Mehrotra's direction.

    A trial step towards mu = 0 shows how low to aim, and by how much the products of gaps and
    multipliers would miss that aim. The shorter the trial step, the less we trust that correction.
    Large problems repeat it with the same factors, for as long as that lowers mu.
    """

    def towards(products: Array) -> _Direction:
        aim = sides.present * products / state.gap
        dx = solve((sides.net(aim) - state.f) * sides.moving) * sides.moving
        gap = sides.inward * dx[:, None]
        dual = aim - state.dual - ratio * gap
        shrinking = gap / state.gap, dual / (state.dual + (1 - sides.present))
        room = (TO_BOUNDARY / largest(_flat(np.minimum(rate, 0))) for rate in shrinking)
        return _Direction(state.rows, dx, gap, dual, *(np.minimum(t, 1) for t in room))

    def outcome(d: _Direction) -> tuple[Array, Array]:
        """The step that both sides allow, and the mu that it leaves."""
        t = np.minimum(d.primal_step, d.dual_step)[:, None, None]
        return t, sides.mean(state.gap + t * d.gap, state.dual + t * d.dual)

    mu, bold = sides.mean(state.gap, state.dual), towards(np.zeros(()))
    t, left = outcome(bold)
    aim = (mu * np.clip((left / (mu + 1e-300)) ** 4, *CENTRING))[:, None, None]
    d = towards(aim - np.sqrt(t) * bold.gap * bold.dual)
    for _ in range(CORRECTIONS if state.x.shape[1] >= COSTLY_FACTORS else 0):
        again = towards(aim - d.gap * d.dual)
        if not some(lower := outcome(again)[1] < outcome(d)[1]):
            break
        d.put(lower, again.take(lower))
    return d


def _search(model: Model, sides: _Sides, state: _State, d: _Direction) -> tuple[_State, Array]:
    """The rows that found a step at which F is finite and the error grows by little, if at all."""
    found, steps = [], []
    usable = d.primal_step > 1e-10
    state, d = state.take(usable), d.take(usable)
    for share in 0.5 ** np.arange(HALVINGS):
        t = share * d.primal_step
        x = model.box(state.rows).clip(state.x + t[:, None] * d.x)
        f, gap = model.values(state.rows, x), state.gap + t[:, None, None] * d.gap
        dual = state.dual + (share * d.dual_step)[:, None, None] * d.dual
        balance = sides.inward * f[:, None] + (dual[:, ::-1] if dual.shape[1] == 2 else 0.0)
        dual = np.minimum(np.maximum(balance, dual), CATCH_UP * dual)
        trial = _State(state.rows, x, f, gap, dual, _error(sides, f, gap, dual))
        good = trial.error <= GROWTH * state.error
        found.append(trial.take(good))
        steps.append(t[good])
        if every(good):
            break
        state, d = state.take(~good), d.take(~good)
    return _State.join(found), np.concatenate(steps)


def _flat(values: Array) -> Array:
    return values.reshape(len(values), values.shape[1] * values.shape[2])
