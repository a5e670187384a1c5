"""The central path, and a predictor-corrector step along it.

With multipliers w, v > 0 for the lower and upper bounds, the path holds the solutions of

    F(x) - w + v = 0,    (x - l) w = mu,    (u - x) v = mu

as mu falls to 0. Eliminating w and v from Newton's equations leaves one system in

    F'(x) + diag(w / (x - l) + v / (u - x)).

S. Mehrotra, "On the implementation of a primal-dual interior point method".
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from problems.arrays import Array, all_true, any_true, dot, max_abs_per_run, norm
from problems.bounds import Box
from solvers.batch import Batch

TO_BOUNDARY = 0.995  # the share of the way to a bound that one step may go
CENTRING = (0.001, 0.5)  # the least and most that one step aims to leave of mu
COSTLY_FACTORS = 1000  # variables; from here on, further corrections cost less than they save
CORRECTIONS = 3


class Sides:
    """The bounds as (sides, n) arrays, with one side if no variable has an upper bound."""

    def __init__(self, box: Box) -> None:
        self.moving, self.all_move = box.moving.astype(float), all_true(box.moving)
        sides = 2 if any_true(box.has_upper & box.moving) else 1
        self.present = np.array([box.has_lower, box.has_upper])[:sides] * self.moving
        self.absent = 1 - self.present
        self.inward = np.array([[1.0], [-1.0]])[:sides] * self.present
        self.count = max(self.present.sum(), 1.0)

    def gaps(self, box: Box, x: Array) -> Array:
        bounds = np.stack([box.lower, box.upper][: len(self.present)], axis=-2)
        return self.inward * (x[:, None] - np.where(self.present, bounds, 0.0)) + self.absent

    def net(self, values: Array) -> Array:
        """The lower side's value less the upper side's."""
        return values[:, 0] if values.shape[1] == 1 else values[:, 0] - values[:, 1]

    def mean(self, a: Array, b: Array) -> Array:
        return dot(_flat(a), _flat(b)) / self.count


@dataclass
class State(Batch):
    x: Array
    f: Array
    gap: Array  # to the bounds, and 1 where there is none; kept apart from x, which would round it
    dual: Array  # w and v, and 0 where there is no bound
    scale: Array  # of each variable, and the inverse of its row's; 0 for one that is fixed
    lack: Array  # the scaled norm of F - w + v
    error: Array  # that, and mu

    @staticmethod
    def at(
        sides: Sides, runs: Array, x: Array, f: Array, gap: Array, dual: Array, scale: Array
    ) -> "State":
        lack = norm((f - sides.net(dual)) * scale)
        error = lack + sides.mean(gap, dual) * sides.count**0.5
        return State(runs, x, f, gap, dual, scale, lack, error)


@dataclass
class Direction(Batch):
    x: Array
    gap: Array
    dual: Array
    primal_step: Array  # the longest that keeps the gaps positive
    dual_step: Array


def predict_and_correct(
    sides: Sides, state: State, ratio: Array, solve: Callable[[Array], Array], least: Array | None
) -> Direction:
    """Mehrotra's direction. `ratio` is dual / gap, and mu is not aimed below `least`.

    A trial step towards mu = 0 shows how low to aim, and by how much the products of gaps and
    multipliers would miss that aim. The shorter the trial step, the less we trust that correction.
    Large problems repeat it with the same factors, for as long as the step grows no shorter.
    """

    def towards(products: Array | None) -> Direction:
        aim = None if products is None else sides.present * products / state.gap
        dx = solve(-state.f if aim is None else sides.net(aim) - state.f)
        gap = sides.inward * dx[:, None]
        dual = (-state.dual if aim is None else aim - state.dual) - ratio * gap
        shrinking = gap / state.gap, dual / (state.dual + sides.absent)
        room = (TO_BOUNDARY / max_abs_per_run(_flat(np.minimum(rate, 0))) for rate in shrinking)
        return Direction(state.runs, dx, gap, dual, *(np.minimum(t, 1) for t in room))

    def outcome(d: Direction) -> tuple[Array, Array]:
        """The step that both sides allow, and the mu that it leaves."""
        t = np.minimum(d.primal_step, d.dual_step)[:, None, None]
        return t, sides.mean(state.gap + t * d.gap, state.dual + t * d.dual)

    mu, bold = sides.mean(state.gap, state.dual), towards(None)
    t, left = outcome(bold)
    aim = mu * np.clip((left / (mu + 1e-300)) ** 4, *CENTRING)
    aim = (aim if least is None else np.maximum(aim, np.minimum(mu, least)))[:, None, None]
    d = towards(aim - np.sqrt(t) * bold.gap * bold.dual)
    for _ in range(CORRECTIONS if state.x.shape[1] >= COSTLY_FACTORS else 0):
        again = towards(aim - d.gap * d.dual)
        (t, left), (t_again, left_again) = outcome(d), outcome(again)
        if not any_true(better := (left_again < left) & (t_again >= np.maximum(t, 0.5)).ravel()):
            break
        d.put(better, again.take(better))
    return d


def _flat(values: Array) -> Array:
    return values.reshape(len(values), values.shape[1] * values.shape[2])
