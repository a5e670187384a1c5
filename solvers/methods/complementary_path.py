"""Following a complementary path of  M z - w + t r = -q,  with z within its bounds.

Of each pair (z_j, w_j) one is in the basis, except for one pair. The variable that blocks leaves,
and its partner enters, until the goal leaves: t at 0, or in Lemke and Howson's form either variable
of one chosen pair. Ties are broken lexicographically, by the same ratio test on an infinitesimal
change of q, so that a degenerate problem cannot cycle.

C. E. Lemke, "Bimatrix equilibrium points and mathematical programming".
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from problems.arrays import Array, all_true, any_true, max_per_run
from problems.sampling import scatter
from solvers.methods.basis import Basis
from solvers.timing import timed

SMALL_PIVOT = 1e-9  # of the largest in its column: rounding, and no reason to block
SLACK = 1e-8  # by which a variable of the scaled problem may cross its bound, to make a tie
CLOCK_INTERVAL = 50  # pivots between looks at the clock

# Each basic variable has a slot, and so has the one that enters. These are the fields of a slot.
# SHIFT is the infinitesimal part of the value. RANK is -inf for a goal, which so wins every tie,
# and otherwise 0.
FIELDS = 7
VALUE, SHIFT, LOW, HIGH, VARIABLE, RANK, HEADING = range(FIELDS)

InTime = Callable[[Array], Array]  # from positions of runs to a mask of those with time left


@dataclass
class Vertex:
    """The n basic variables, and then the one that enters, as (runs, n + 1)."""

    variable: Array  # z_j is j, w_j is n + j, and t is 2 n
    value: Array
    low: Array
    high: Array
    heading: Array  # (runs,): 1 if the entering variable rises, and -1 if it falls
    goal: Array  # (runs, 2): the variables whose leaving ends the path
    lower: Array  # (runs, n): the bounds of z
    upper: Array


@dataclass
class PathEnds:
    """Where the paths ended. `z` and `inside` mean nothing for a run that is not solved."""

    solved: Array
    z: Array
    inside: Array  # a mask of the entries of z that are basic

    @staticmethod
    def unsolved(count: int, n: int) -> "PathEnds":
        return PathEnds(np.zeros(count, bool), np.zeros((count, n)), np.zeros((count, n), bool))


@timed("linear_algebra")
def follow(at: Vertex, basis: Basis, limit: int, in_time: InTime) -> PathEnds:
    """Follow the path from each vertex, for at most `limit` pivots, and return where they end."""
    count, n = at.lower.shape
    ends = PathEnds.unsolved(count, n)
    slots, partners = _slots(at), _partners(at)
    runs = np.arange(count)  # those that are still on their path
    k = 0
    while k < limit:
        # Views and flat indices, made once for all the pivots until a path ends.
        value, shift, low, high, variable, rank, headings = slots
        flat = slots.reshape(len(slots), -1)
        last, heading = slots[:, :, n], headings[:, n:]  # of the entering variable
        first_slot = np.arange(len(runs)) * (n + 1)
        first_partner = runs * (4 * n + 2)
        rate = np.empty_like(value)
        while k < limit:
            k += 1
            # How fast each variable changes as the entering one moves.
            entering = last[VARIABLE].astype(int)
            column = basis.column(entering)
            np.multiply(column, -heading, out=rate[:, :n])
            rate[:, n:] = heading
            speed, rising = np.abs(rate), rate > 0.0
            speed *= speed > SMALL_PIVOT * max_per_run(speed)[:, None]

            # The ratio test: which variable meets a bound first. Infinitesimal parts break ties.
            room = np.maximum(np.where(rising, high - value, value - low), 0.0)
            reach = np.minimum.reduce((room + SLACK) / speed, axis=1, keepdims=True)
            ratio, tie_break = room / speed, shift / rate
            position = np.where(ratio <= reach, rank - tie_break, np.inf).argmin(axis=1)
            here = first_slot + position
            value += ratio.take(here)[:, None] * rate
            shift -= tie_break.take(here)[:, None] * rate

            # That variable leaves its slot to the entering one, and its partner enters next.
            blocked = reach[:, 0] < np.inf  # otherwise the path leaves on a ray
            onward = rank.take(here) == 0.0  # otherwise the goal has left
            leaving = 2 * variable.take(here).astype(int) + rising.take(here)
            flat[:, here] = last
            last[:] = partners.take(first_partner + leaving, axis=1)
            going = blocked & onward
            if k % CLOCK_INTERVAL == 0:
                going &= in_time(runs)
            if not all_true(going):
                break
            basis.replace(position, entering, column)
        else:
            break
        if any_true(done := blocked & ~onward):
            _arrive(slots[:, done, :n], runs[done], at, ends)
        if not any_true(going):
            break
        slots, runs = slots.compress(going, axis=1), runs[going]
        basis.keep(going)
        basis.replace(position[going], entering[going], column[going])
    return ends


def _slots(at: Vertex) -> Array:
    """Return the vertices as one array, (FIELDS, runs, n + 1), so that one copy moves a slot."""
    slots = np.empty((FIELDS, *at.value.shape))
    slots[VALUE], slots[LOW], slots[HIGH], slots[VARIABLE] = at.value, at.low, at.high, at.variable
    inward = np.where(at.value - at.low <= at.high - at.value, 1.0, -1.0)
    slots[SHIFT], slots[HEADING] = inward * (1 + scatter(inward.shape[1])), at.heading[:, None]
    slots[SHIFT, :, -1], slots[RANK] = 0.0, _rank(at.variable, at.goal)
    return slots


def _partners(at: Vertex) -> Array:
    """Return the slot that enters next, by run, leaving variable, and whether that one rose."""
    count, n = at.lower.shape
    partners = np.zeros((FIELDS, count, 2 * n + 1, 2))
    w, z = partners[:, :, :n], partners[:, :, n:-1]
    w[VARIABLE], z[VARIABLE] = np.arange(2 * n).reshape(2, n, 1)[::-1]
    w[HIGH, :, :, 0], w[LOW, :, :, 1] = np.inf, -np.inf
    z[VALUE, :, :, 0], z[VALUE, :, :, 1] = at.lower, at.upper
    z[LOW], z[HIGH] = at.lower[:, :, None], at.upper[:, :, None]
    partners[HEADING, :, :, 0], partners[HEADING, :, :, 1] = 1.0, -1.0
    partners[RANK] = _rank(partners[VARIABLE, :, :, 0], at.goal)[:, :, None]
    return partners.reshape(FIELDS, -1)


def _rank(variable: Array, goal: Array) -> Array:
    return np.where((variable == goal[:, :1]) | (variable == goal[:, 1:]), -np.inf, 0.0)


def _arrive(basic: Array, runs: Array, at: Vertex, ends: PathEnds) -> None:
    """Write the solutions of these runs into `ends`.

    Each pair now has one basic variable. If that is w_j, its sign says on which bound z_j lies.
    """
    n, variable = basic.shape[2], basic[VARIABLE].astype(int)
    pair, inside = (runs[:, None], variable % n), variable < n
    bound = np.where(basic[HIGH] > 0, at.lower[pair], at.upper[pair])
    ends.z[pair], ends.inside[pair] = np.where(inside, basic[VALUE], bound), inside
    ends.solved[runs] = True
