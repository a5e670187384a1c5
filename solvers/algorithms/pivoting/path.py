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
from solvers.batch import Batch
from solvers.linalg.basis import Basis
from solvers.timing import timed

SMALL_PIVOT = 1e-9  # of the largest in its column: rounding, and no reason to block
SLACK = 1e-8  # by which a variable of the scaled problem may cross its bound, to make a tie
LOOK = 50  # pivots between looks at the clock

# What is known of a variable in its slot. SHIFT is the infinitesimal part of its value. RANK is
# -inf for a goal, which so wins every tie, and otherwise 0.
FIELDS = 7
VALUE, SHIFT, LOW, HIGH, VARIABLE, RANK, HEADING = range(FIELDS)


@dataclass
class Vertex(Batch):
    """The n basic variables, and then the one that enters, as (B, n + 1)."""

    variable: Array  # z_j is j, w_j is n + j, and t is 2 n
    value: Array
    low: Array
    high: Array
    heading: Array  # (B,): 1 if the entering variable rises, and -1 if it falls
    goal: Array  # (B, 2): the variables whose leaving ends the path
    lower: Array  # (B, n): the bounds of z
    upper: Array


@dataclass
class Ends:
    solved: Array
    z: Array
    inside: Array  # the entries of z that are basic
    pivots: Array


@timed("linear_algebra")
def follow(at: Vertex, basis: Basis, limit: int, alive: Callable[[Array], Array]) -> Ends:
    """From each vertex, for at most `limit` pivots. Its `rows` number the vertices from 0."""
    count, n = at.lower.shape
    z, inside = np.zeros((count, n)), np.zeros((count, n), bool)
    ends = Ends(np.zeros(count, bool), z, inside, np.full(count, limit))
    slots, partners, rows, k = _slots(at), _partners(at), at.rows, 0
    while k < limit:
        # Views and flat indices, made once for all the pivots until a path ends.
        value, shift, low, high, variable, rank, headings = slots
        flat, last, heading = slots.reshape(len(slots), -1), slots[:, :, n], headings[:, n:]
        first, known = np.arange(len(rows)) * (n + 1), rows * (4 * n + 2)
        rate = np.empty_like(value)
        while k < limit:
            k += 1
            entering = last[VARIABLE].astype(int)
            column = basis.column(entering)
            np.multiply(column, -heading, out=rate[:, :n])
            rate[:, n:] = heading
            speed, rising = np.abs(rate), rate > 0.0
            speed *= speed > SMALL_PIVOT * max_per_run(speed)[:, None]
            room = np.maximum(np.where(rising, high - value, value - low), 0.0)
            reach = np.minimum.reduce((room + SLACK) / speed, axis=1, keepdims=True)
            ratio, second = room / speed, shift / rate
            position = np.where(ratio <= reach, rank - second, np.inf).argmin(axis=1)
            here = first + position
            value += ratio.take(here)[:, None] * rate
            shift -= second.take(here)[:, None] * rate

            blocked, onward = reach[:, 0] < np.inf, rank.take(here) == 0.0
            leaving = 2 * variable.take(here).astype(int) + rising.take(here)
            flat[:, here] = last
            last[:] = partners.take(known + leaving, axis=1)
            going = blocked & onward if k % LOOK else blocked & onward & alive(rows)
            if not all_true(going):
                break
            basis.replace(position, entering, column)
        else:
            break
        ends.pivots[rows[~going]] = k
        if any_true(done := blocked & ~onward):
            _arrive(slots[:, done, :n], rows[done], at, ends)
        if not any_true(going):
            break
        slots, rows = slots.compress(going, axis=1), rows[going]
        basis.keep(going)
        basis.replace(position[going], entering[going], column[going])
    return ends


def _slots(at: Vertex) -> Array:
    """The vertices as one array, (FIELDS, B, n + 1), so that a pivot moves a variable at once."""
    slots = np.empty((FIELDS, *at.value.shape))
    slots[VALUE], slots[LOW], slots[HIGH], slots[VARIABLE] = at.value, at.low, at.high, at.variable
    inward = np.where(at.value - at.low <= at.high - at.value, 1.0, -1.0)
    slots[SHIFT], slots[HEADING] = inward * (1 + scatter(inward.shape[1])), at.heading[:, None]
    slots[SHIFT, :, -1], slots[RANK] = 0.0, _rank(at.variable, at.goal)
    return slots


def _partners(at: Vertex) -> Array:
    """The slot of what enters next: by vertex, variable that leaves, and whether that rose."""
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


def _arrive(basic: Array, rows: Array, at: Vertex, ends: Ends) -> None:
    """Each pair now has one basic variable. If that is w_j, its sign says where z_j is."""
    n, variable = basic.shape[2], basic[VARIABLE].astype(int)
    pair, inside = (rows[:, None], variable % n), variable < n
    bound = np.where(basic[HIGH] > 0, at.lower[pair], at.upper[pair])
    ends.z[pair], ends.inside[pair] = np.where(inside, basic[VALUE], bound), inside
    ends.solved[rows] = True
