"""Where exactly a solved point's solution lies, in a form that can be compared without the model.

A run stops anywhere within the tolerance. So we polish its point until rounding stops us, and put
0 for each value that rounding cannot tell from 0. Rounding in the rows moves x by up to
epsilon |inverse(J)| |J| |x|, which we call its reach. None of this depends on units.

R. D. Skeel, "Scaling for numerical stability in Gaussian elimination".
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from problems.arrays import Array, finite_per_run, max_abs_per_run, max_per_run
from problems.derivatives.evaluator import Evaluator
from problems.sampling import scatter
from solvers.batch_problem import BatchProblem
from solvers.draws import Draws
from solvers.nearby.linearisation import Scaled, held, inverse, own_units
from solvers.nearby.sameness import SAME

CONDITION = 1e4  # singular from here: a point near a continuum is only nearly so
STEPS = 50  # of polishing; at a triple root each gains a factor of 2/3
SETTLED = 1e-7  # a relative step that leaves nothing to polish
NEAR = 0.05  # of its reach, the longest Newton step that is still polishing
NOISE = 1e-11  # of its reach: a smaller value may be 0
ROUNDING = 1e-15
BLURRIEST = 1e-3
PRESSED = 1e-6  # of its row's size: an F that pins a variable


@dataclass(frozen=True)
class Locations:
    x: Array
    blur: Array  # the relative uncertainty of each point
    unit: Array  # |x|; where that is 0, the variable's own unit if it has one
    pinned: Array  # the variables that F presses against a bound
    singular: Array  # whether the Jacobian of the others nearly is, as it must be on a continuum


def of_runs(evaluator: Evaluator | None, results: Any, among: Any = True) -> dict[str, Array]:
    """What a sweep stores to tell solutions apart: a row for each run, of zeros if it failed."""
    runs, x = np.flatnonzero(results.solved & among), results.x
    found = {"x": np.zeros_like(x), "pinned": np.zeros_like(x)}
    found |= {"blur": np.full(len(x), SAME), "singular": np.zeros(len(x), dtype=bool)}
    if evaluator is not None and len(runs):
        located = locate(evaluator, x[runs], results.f[runs], runs)
        for name, values in found.items():
            values[runs] = getattr(located, name)
    return found


def locate(evaluator: Evaluator, x: Array, f: Array, runs: Array | None = None) -> Locations:
    """For solved points x, where F is f. Most need one Jacobian and one Newton step."""
    rows = np.arange(len(x))
    model = BatchProblem(evaluator, rows if runs is None else runs, Draws(x, 0))
    step, unit = np.empty((2, *x.shape))
    pinned, condition = np.empty(x.shape, dtype=bool), np.empty(len(x))
    with np.errstate(all="ignore"), model.problem.surroundings():
        for part, jacobian in model.jacobians(rows, x, f):
            at, box = x[part], model.box(rows[part])
            pinned[part] = held(box, at, f[part], _margin(jacobian.row_sizes(np.abs(at))))
            unit[part] = np.where(at == 0, own_units(jacobian, at, ~pinned[part]), np.abs(at))
            system = Scaled(jacobian, at, ~pinned[part], unit[part])
            condition[part] = system.condition()
            step[part] = system.newton(f[part]) * np.abs(at)  # an exact 0 stays
        plain = (condition < CONDITION) & (max_abs_per_run(step * inverse(np.abs(x))) < SAME)
        x = model.bounds.clip(np.where(plain[:, None], x + step, x))
        found = Locations(x, np.full(len(x), SAME), unit, pinned, ~plain)
        if len(hard := rows[~plain]):
            for name, values in vars(_closely(model, hard, x[hard])).items():
                getattr(found, name)[hard] = values
    return found


def polish(model: BatchProblem, rows: Array, x: Array, unit: Array | None = None) -> Array:
    """Steps towards a solution close to x, for as long as they help.

    Given a `unit`, they are the shortest in it. Newton's own may slide far along a continuum.
    """
    x, live = x.copy(), np.arange(len(x))
    f = model.values(rows, x)
    for _ in range(STEPS):
        if not len(live := live[finite_per_run(f[live])]):
            break
        going = np.zeros(len(x), dtype=bool)
        for part, jacobian in model.jacobians(rows[live], x[live], f[live]):
            i = live[part]
            at, box = x[i], model.box(rows[i])
            loose = ~held(box, at, f[i])
            size = own_units(jacobian, at, loose) if unit is None else unit[i]
            system = Scaled(jacobian, at, loose, size)
            error = np.linalg.norm(f[i] * system.weights, axis=1)
            step = system.newton(f[i]) if unit is None else np.full_like(at, np.nan)
            wild = ~(max_abs_per_run(step) < NEAR)
            if unit is None and wild.any():
                wild &= ~(max_abs_per_run(step / system.reach()) < NEAR)
            if wild.any():
                damping = np.maximum(1e-4 * error, 1e-14)[:, None] * np.ones_like(at)
                step[wild] = system.matrix.damped_solve(-f[i] * system.weights, damping)[wild]
            trying = np.flatnonzero((error > 0) & finite_per_run(step))
            for length in (1.0, 0.25, 0.03):
                k = i[trying]
                trial = box.take(trying).clip((at + length * step * system.unit)[trying])
                values = model.values(rows[k], trial)
                left = values * system.weights[trying] * ~held(box.take(trying), trial, values)
                better = np.linalg.norm(left, axis=1) < error[trying]
                going[k] = better & (np.abs(trial - x[k]) > SETTLED * np.abs(trial)).any(axis=1)
                x[k[better]], f[k[better]] = trial[better], values[better]
                trying = trying[~better & (error[trying] > ROUNDING)]
        live = np.flatnonzero(going)
    return x


def _closely(model: BatchProblem, rows: Array, x: Array) -> Locations:
    """For points at a multiple root, on a continuum, near 0, or still far from their solution."""
    start, x = x, polish(model, rows, x)
    f = model.values(rows, x)
    own, reach, sizes = _reaches(model, rows, x, f)
    box, polished = model.box(rows), x.copy()
    allowed = NOISE * sizes + 2 * np.abs(f) * ~held(box, x, f)
    # Towards a multiple root at 0 polishing never ends, but it leaves little of the value.
    for scale in (np.maximum(NOISE * reach, 1e-4 * np.abs(start)), NOISE * reach, NOISE * own):
        trial = np.where((np.abs(x) <= scale) & (box.lower <= 0) & (box.upper >= 0), 0.0, x)
        i = np.flatnonzero((trial != x).any(axis=1))
        values = model.values(rows[i], trial[i])
        good = ((np.abs(values) <= allowed[i]) | held(box.take(i), trial[i], values)).all(axis=1)
        x[i[good]], f[i[good]] = trial[i[good]], values[good]

    if len(i := np.flatnonzero(((x == 0) & (polished != 0)).any(axis=1))):
        own[i], reach[i], sizes[i] = _reaches(model, rows[i], x[i], f[i])
    pinned, condition = held(box, x, f, _margin(sizes)), np.empty(len(x))
    unit = np.where(own > 0, own, box.scale)  # a variable that has none may take any
    for part, jacobian in model.jacobians(rows, x, f):
        condition[part] = Scaled(jacobian, x[part], ~pinned[part], unit[part]).condition()
    blur = np.clip(10 * ROUNDING * max_per_run(reach * inverse(np.abs(x))), SAME, BLURRIEST)
    return Locations(x, blur, np.where(x == 0, own, np.abs(x)), pinned, condition >= CONDITION)


def _reaches(model: BatchProblem, rows: Array, x: Array, f: Array) -> tuple[Array, Array, Array]:
    """Each variable's own unit and reach, and each row's size.

    They are taken a hair away from x. Slopes that vanish at the solution are all rounding there.
    """
    box = model.box(rows)
    loose = ~held(box, x, f)
    near = box.reflect(x * (1 + SETTLED * loose * (0.5 + scatter(x.shape[1]))))
    own, reach, sizes = np.empty((3, *x.shape))
    for part, jacobian in model.jacobians(rows, near, model.values(rows, near)):
        at, sizes[part] = near[part], jacobian.row_sizes(np.abs(near[part]))
        own[part] = own_units(jacobian, at, loose[part])
        system = Scaled(jacobian, at, loose[part] & (own[part] > 0), own[part])
        reach[part] = own[part] * system.reach(sizes[part] * system.weights)
    return own, reach, sizes


def _margin(sizes: Array) -> Array:
    return np.nextafter(PRESSED * sizes, np.inf)
