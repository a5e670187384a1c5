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

from problems.arrays import Array, every, largest, some
from problems.sampling import scatter
from solvers.batch import Batch
from solvers.linalg.basis import Basis

SMALL_PIVOT = 1e-9  # of the largest in its column: rounding, and no reason to block
SLACK = 1e-8  # by which a variable of the scaled problem may cross its bound, to make a tie
LOOK = 50  # pivots between looks at the clock


@dataclass
class Vertex(Batch):
    """The n basic variables, and then the one that enters, as (B, n + 1)."""

    variable: Array  # z_j is j, w_j is n + j, and t is 2 n
    value: Array
    low: Array
    high: Array
    heading: Array  # (B,): 1 if the entering variable rises, and -1 if it falls
    goal: Array  # (B, 2): the variables whose leaving ends the path
    # (B, n) each: the bounds of z, and where it is when it is not basic.
    lower: Array
    upper: Array
    z: Array


@dataclass
class Ends:
    solved: Array
    z: Array
    inside: Array  # the entries of z that are basic
    pivots: Array


def follow(at: Vertex, basis: Basis, limit: int, alive: Callable[[Array], Array]) -> Ends:
    """From each vertex, for at most `limit` pivots. Its `rows` number the vertices from 0."""
    count, n = at.z.shape
    ends = Ends(
        np.zeros(count, bool), at.z.copy(), np.zeros((count, n), bool), np.full(count, limit)
    )
    shift = np.where(at.value - at.low <= at.high - at.value, 1.0, -1.0) * (1 + scatter(n + 1))
    shift[:, n], rate, all_ = 0.0, np.empty((count, n + 1)), np.arange(count)
    for k in range(1, limit + 1):
        entering = at.variable[:, n].copy()
        column = basis.column(entering)
        rate[:, n] = at.heading
        np.multiply(column, -rate[:, n:], out=rate[:, :n])
        speed = np.abs(rate)
        speed *= speed > SMALL_PIVOT * largest(speed)[:, None]
        room = np.maximum(np.where(rate > 0, at.high - at.value, at.value - at.low), 0.0)
        reach = ((room + SLACK) / speed).min(axis=1)
        tied = (ratio := room / speed) <= reach[:, None]
        second = -shift / rate
        final = (at.variable == at.goal[:, :1]) | (at.variable == at.goal[:, 1:])
        position = np.where(tied, np.where(final, -np.inf, second), np.inf).argmin(axis=1)
        here = all_, position
        at.value += ratio[here][:, None] * rate
        shift += second[here][:, None] * rate

        leaving, rising, going = at.variable[here], rate[here] > 0, reach < np.inf
        done, j = final[here] & going, leaving % n
        bound = np.where(rising, at.upper[all_, j], at.lower[all_, j])
        at.z[all_, j] = np.where(leaving < 2 * n, bound, at.z[all_, j])
        for field in (at.variable, at.value, at.low, at.high, shift):
            field[here] = field[:, n]
        was_z = leaving < n
        at.variable[:, n], at.value[:, n] = j + n * was_z, np.where(was_z, 0.0, bound)
        at.low[:, n] = np.where(was_z, np.where(rising, -np.inf, 0.0), at.lower[all_, j])
        at.high[:, n] = np.where(was_z, np.where(rising, 0.0, np.inf), at.upper[all_, j])
        at.heading, shift[:, n] = 1.0 - 2 * rising, 0.0

        going &= ~done if k % LOOK else ~done & alive(at.rows)
        if not every(going):
            ends.pivots[at.rows[~going]] = k
            _arrive(at.take(done), ends)
            if not some(going):
                break
            basis.keep(going)
            at, shift, position = at.take(going), shift[going], position[going]
            entering, column, rate, all_ = (
                entering[going],
                column[going],
                rate[going],
                all_[: len(at)],
            )
        basis.replace(position, entering, column)
    return ends


def _arrive(at: Vertex, ends: Ends) -> None:
    n = at.z.shape[1]
    i, position = np.nonzero(at.variable[:, :n] < n)
    ends.solved[at.rows], ends.z[at.rows] = True, at.z
    basic = at.rows[i], at.variable[i, position]
    ends.z[basic], ends.inside[basic] = at.value[i, position], True
