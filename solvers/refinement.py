"""Refining solved points until they can be compared, and the one rule that compares them.

A run stops anywhere within the tolerance, so two runs that reach one solution return different
points. `locate` therefore polishes each point until round-off stops it, and puts an exact 0 for
each value that round-off cannot tell from 0. Round-off in the rows of F moves the solution by up to

    epsilon |inverse(J)| |J| |x|,

and we call the factor beside epsilon the *reach* of each variable.

Two located points are then the same if each variable agrees, relative to its own size, to within
the larger of their *blurs*. Zero equals only zero. None of this depends on the model's units, and
the comparison needs no model at all, so `find_all` and the views of a stored sweep share it.

R. D. Skeel, "Scaling for numerical stability in Gaussian elimination".
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from problems.arrays import Array, finite_per_run, max_abs_per_run, max_per_run
from problems.evaluation.evaluator import Evaluator
from problems.sampling import scatter
from solvers.batch_problem import Batch, BatchProblem
from solvers.linalg.matrix import Matrix
from solvers.linalg.reduced import ReducedSystem, held, natural_units, reciprocal
from solvers.methods.linesearch import backtrack

SAME = 1e-5  # the least blur: points whose relative distance is smaller are always one solution
MAX_BLUR = 1e-3
ZERO = 1e-150  # located values are compared relatively down to this size

CONDITION = 1e4  # singular from here on; it is low, as a point near a continuum is only nearly so
PRESSED = 1e-6  # an F of this share of its row's size pins a variable to its bound
ROUNDING = 1e-15  # the round-off in a row, as a share of its size
NOISE = 1e-11  # a value below this share of its reach may be 0
SHRUNK = 1e-4  # so may one that polishing has cut to this share of what it was

MAX_STEPS = 50  # of polishing; at a triple root each gains only a factor of 2/3
STEP_LENGTHS = (1.0, 0.25, 0.03)
SETTLED = 1e-7  # a relative step that leaves nothing to polish
NEAR = 0.05  # a Newton step beyond this share of the reach may be heading for another solution
DAMPING, LEAST_DAMPING = 1e-4, 1e-14  # of a least-squares step; the first is times the residual


@dataclass(frozen=True)
class Locations:
    """Polished points. `blur` and `singular` have the shape (runs,), and the others (runs, n)."""

    x: Array
    blur: Array  # the relative uncertainty of the point
    unit: Array  # |x|; where that is 0, the variable's natural unit, if it has one
    pinned: Array  # the variables that F presses against a bound
    singular: Array  # whether the Jacobian of the others is nearly singular, as on a continuum


def locate_results(
    evaluator: Evaluator | None, results: Any, among: Any = True
) -> dict[str, Array]:
    """Return the arrays that a sweep stores to tell solutions apart, with an entry for every run.

    Only solved runs in the mask `among` are located, and none if there is no evaluator. The other
    runs get zeros.
    """
    x = results.x
    stored = {
        "x": np.zeros_like(x),
        "pinned": np.zeros_like(x),
        "blur": np.full(len(x), SAME),
        "singular": np.zeros(len(x), dtype=bool),
    }
    runs = np.flatnonzero(results.solved & among)
    if evaluator is not None and len(runs):
        located = locate(evaluator, x[runs], results.f[runs], runs)
        for name, values in stored.items():
            values[runs] = getattr(located, name)
    return stored


def locate(evaluator: Evaluator, x: Array, f: Array, run_numbers: Array | None = None) -> Locations:
    """Locate the solutions beside the solved points x, where F is f.

    A well-conditioned point that is already close costs one Jacobian and one Newton step.
    """
    runs = np.arange(len(x))
    model = BatchProblem(evaluator, runs if run_numbers is None else run_numbers)
    step, unit = np.empty_like(x), np.empty_like(x)
    pinned, condition = np.empty(x.shape, dtype=bool), np.empty(len(x))
    with np.errstate(all="ignore"), model.surroundings():
        for part, jacobian in model.jacobians(runs, x, f):
            at, size = x[part], np.abs(x[part])
            margin = _margin(jacobian.row_sizes(size))
            pinned[part] = held(model.box(runs[part]), at, f[part], margin)
            free = ~pinned[part]
            unit[part] = np.where(at == 0, natural_units(jacobian, at, free), size)
            system = ReducedSystem.equilibrated(jacobian, at, free, unit[part])
            condition[part] = system.condition()
            step[part] = system.step(f[part]) * size  # so an exact 0 stays 0
        easy = (condition < CONDITION) & (max_abs_per_run(step * reciprocal(np.abs(x))) < SAME)
        x = model.bounds.clip(np.where(easy[:, None], x + step, x))
        found = Locations(x, np.full(len(x), SAME), unit, pinned, ~easy)
        hard = runs[~easy]
        if len(hard):
            for name, values in vars(_locate_carefully(model, hard, x[hard])).items():
                getattr(found, name)[hard] = values
    return found


def _locate_carefully(model: BatchProblem, runs: Array, start: Array) -> Locations:
    """Locate points at a multiple root, on a continuum, near 0, or far from their solution."""
    polished = polish(model, runs, start)
    x, f, box = polished.copy(), model.values(runs, polished), model.box(runs)
    natural, reach, sizes = _reaches(model, runs, x, f)

    # Put 0 for small values, if F gets no worse. The boldest guess comes first: it is for a
    # multiple root at 0, towards which polishing never ends, but leaves little of the value.
    allowed = NOISE * sizes + 2 * np.abs(f) * ~held(box, x, f)
    may_be_zero = (box.lower <= 0) & (box.upper >= 0)
    boldest = np.maximum(NOISE * reach, SHRUNK * np.abs(start))
    for small in (boldest, NOISE * reach, NOISE * natural):
        trial = np.where((np.abs(x) <= small) & may_be_zero, 0.0, x)
        i = np.flatnonzero((trial != x).any(axis=1))
        values = model.values(runs[i], trial[i])
        good = ((np.abs(values) <= allowed[i]) | held(box.take(i), trial[i], values)).all(axis=1)
        x[i[good]], f[i[good]] = trial[i[good]], values[good]
    i = np.flatnonzero(((x == 0) & (polished != 0)).any(axis=1))
    if len(i):
        natural[i], reach[i], sizes[i] = _reaches(model, runs[i], x[i], f[i])

    pinned, condition = held(box, x, f, _margin(sizes)), np.empty(len(x))
    unit = np.where(natural > 0, natural, box.scale)  # a variable that has none may take any
    for part, jacobian in model.jacobians(runs, x, f):
        system = ReducedSystem.equilibrated(jacobian, x[part], ~pinned[part], unit[part])
        condition[part] = system.condition()
    blur = np.clip(10 * ROUNDING * max_per_run(reach * reciprocal(np.abs(x))), SAME, MAX_BLUR)
    return Locations(x, blur, np.where(x == 0, natural, np.abs(x)), pinned, condition >= CONDITION)


def _reaches(model: BatchProblem, runs: Array, x: Array, f: Array) -> tuple[Array, Array, Array]:
    """Return each variable's natural unit, its reach, and each row's size, all (runs, n).

    They are taken just beside x, since a slope that vanishes at the solution is pure round-off
    there.
    """
    box = model.box(runs)
    free = ~held(box, x, f)
    beside = box.reflect(x * (1 + SETTLED * free * (0.5 + scatter(x.shape[1]))))
    unit, reach, sizes = np.empty((3, *x.shape))
    for part, jacobian in model.jacobians(runs, beside, model.values(runs, beside)):
        at = beside[part]
        sizes[part] = jacobian.row_sizes(np.abs(at))
        unit[part] = natural_units(jacobian, at, free[part])
        system = ReducedSystem.equilibrated(jacobian, at, free[part] & (unit[part] > 0), unit[part])
        reach[part] = unit[part] * system.amplification(sizes[part] * system.weights)
    return unit, reach, sizes


def _margin(sizes: Array) -> Array:
    """Return the least F that pins a variable. It is above 0 even for a row that has no terms."""
    return np.nextafter(PRESSED * sizes, np.inf)


@dataclass
class _Polished(Batch):
    x: Array
    f: Array


def polish(model: BatchProblem, runs: Array, x: Array, unit: Array | None = None) -> Array:
    """Return x after active-set steps towards a solution close by, for as long as they help.

    Newton's steps may slide far along a continuum. Given a `unit`, (runs, n), we take instead the
    steps that are shortest in it, and so reach about the nearest solution.
    """
    points = _Polished(runs, x.copy(), model.values(runs, x))
    live = np.arange(len(x))
    for _ in range(MAX_STEPS):
        live = live[finite_per_run(points.f[live])]
        if not len(live):
            break
        moved = np.zeros(len(x), dtype=bool)
        for part, jacobian in model.jacobians(runs[live], points.x[live], points.f[live]):
            i = live[part]
            old = points.take(i)
            new = _polish_once(model, old, jacobian, None if unit is None else unit[i])
            moved[i] = (np.abs(new.x - points.x[i]) > SETTLED * np.abs(new.x)).any(axis=1)
            points.put(i, new)
        live = np.flatnonzero(moved)
    return points.x


def _polish_once(
    model: BatchProblem, start: _Polished, jacobian: Matrix, unit: Array | None
) -> _Polished:
    """Take one step, shortened until the free rows improve. If they never do, the point stays."""
    x, f, box = start.x, start.f, model.box(start.runs)
    free = ~held(box, x, f)
    system = ReducedSystem.equilibrated(
        jacobian, x, free, natural_units(jacobian, x, free) if unit is None else unit
    )
    error = np.linalg.norm(f * system.weights, axis=1)

    step, damp = np.empty_like(x), np.ones(len(x), dtype=bool)
    if unit is None:
        step = system.step(f)
        damp = ~(max_abs_per_run(step) < NEAR)
        if damp.any():  # the reach is at least 1, and costs more solves
            damp &= ~(max_abs_per_run(step / system.amplification()) < NEAR)
    if damp.any():
        damping = np.maximum(DAMPING * error, LEAST_DAMPING)[:, None] * np.ones_like(x)
        step[damp] = system.damped_step(f, damping)[damp]

    def trial(i: Array, length: float) -> tuple[_Polished, Array]:
        y = box.take(i).clip(x[i] + length * step[i] * system.unit[i])
        values = model.values(start.runs[i], y)
        left = values * system.weights[i] * ~held(box.take(i), y, values)
        better = np.linalg.norm(left, axis=1) < error[i]
        # At the level of round-off a shorter step is no better, so the search ends where it began.
        y, values = np.where(better[:, None], y, x[i]), np.where(better[:, None], values, f[i])
        return _Polished(start.runs[i], y, values), better | (error[i] <= ROUNDING)

    searching = np.flatnonzero((error > 0) & finite_per_run(step))
    return backtrack(start, STEP_LENGTHS, trial, searching)[0]


def same(a: Array, b: Array, blur: Array) -> Array:
    """Return whether each located point of `a` is the same solution as that point of `b`."""
    return np.all(np.abs(_logarithms(a, ZERO) - _logarithms(b, ZERO)) <= blur[:, None], axis=1)


def groups(x: Array, blur: Array, floor: Array | float = ZERO) -> Array:
    """Return, for each located point, the index of the first that is the same solution.

    A chain of points, each the same as the next, is one solution. Values below `floor` are compared
    absolutely, which suits points that were never located.
    """
    from scipy.sparse import coo_array  # SciPy is slow to import
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    if not len(x):
        return np.zeros(0, dtype=int)
    # Most points repeat, so only one from each cell of a fine grid is compared.
    logarithms = _logarithms(x, floor)
    cells = np.column_stack([np.round(logarithms / SAME) + 0.0, blur])  # + 0.0 turns -0 into 0
    _, kept, cell_of = np.unique(cells, axis=0, return_index=True, return_inverse=True)
    neighbours = KDTree(logarithms[kept]).query_ball_point(logarithms[kept], blur[kept], p=np.inf)
    sources = np.repeat(np.arange(len(kept)), list(map(len, neighbours)))
    edges = np.ones(len(sources)), (sources, np.concatenate(neighbours))
    graph = coo_array(edges, shape=(len(kept), len(kept)))
    label = connected_components(graph, directed=False)[1][cell_of]
    return np.unique(label, return_index=True)[1][label]


def _logarithms(x: Array, floor: Array | float) -> Array:
    """Return signed logarithms, whose differences are the relative ones of x above the floor."""
    return np.sign(x) * (np.log(np.abs(x) + floor) - np.log(floor))
