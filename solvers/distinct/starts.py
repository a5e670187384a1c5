"""Where runs begin: at random, or where the known solutions suggest."""

import numpy as np

from problems.arrays import Array, max_abs_per_run
from problems.derivatives.evaluator import Evaluator
from problems.problem import Problem
from problems.sampling import spread
from solvers.batch_problem import BatchProblem
from solvers.draws import Draws
from solvers.nearby.linearisation import held

NEARBY = np.array([1e-3, 1e-2, 0.1, 0.5, 2.0])  # relative distances of starts around a solution
ALONG = np.geomspace(1e-2, 1e4, 42)  # relative distances along a soft direction


def random(problem: Problem, count: int, rng: np.random.Generator) -> Array:
    """Half as in a sweep. The rest go further out, or onto bounds, where corner solutions lie."""
    unit = rng.random((count, problem.n))
    near, far, corner = np.split(unit, [count // 2, 3 * count // 4])
    on_bound = np.where(rng.random(corner.shape) < 0.5, problem.lower, problem.upper)
    pinned = np.isfinite(on_bound) & (rng.random(corner.shape) < 0.8)
    corner = np.where(pinned, on_bound, spread(problem, corner))
    farther = spread(problem, far[::2], decades=2.5), spread(problem, far[1::2], decades=5)
    return np.vstack([spread(problem, near), *farther, corner])


def around(problem: Problem, x: Array, size: Array, rng: np.random.Generator) -> Array:
    """A start close to each solution, to catch its neighbours."""
    offsets = rng.choice(NEARBY, (len(x), 1)) * size * rng.normal(size=x.shape)
    return problem.box().reflect(x + offsets)


def mixed(x: Array, known: Array, rng: np.random.Generator) -> Array:
    """Each solution with some variables of another: loosely coupled parts combine freely."""
    other = known[rng.integers(len(known), size=len(x))]
    share = rng.random((len(x), 1))
    blend = np.where(rng.random((len(x), 1)) < 0.75, rng.random(x.shape) < share, share)
    return x + blend * (other - x)


def across_folds(prepared: Evaluator, x: Array, rng: np.random.Generator) -> Array:
    """Points where F turns back through 0, along the directions in which it is softest at x.

    Inverse iteration finds such a direction v. On a grid it is smooth, as no random start is.
    The direction of x itself serves too, since another branch often has much the same shape.
    We follow the part of F(x + t v) along J v over many sizes of t, and keep its changes of sign.
    """
    box, found, one = prepared.box, [x[:0]], np.arange(1)
    for point in x[:, None]:
        model = BatchProblem(prepared, one, Draws(point, 0))
        f = model.probe(one, point)
        loose, jacobian = 1.0 * ~held(box, point, f), next(model.jacobians(one, point, f))[1]
        solve = jacobian.scaled(loose, loose).add_diagonal(1 - loose).factorised()
        rough = solve(loose * rng.normal(size=point.shape))
        for v in (rough, solve(solve(rough)), loose * point):
            if not 0 < (length := max_abs_per_run(v)[0]) < np.inf:
                continue
            v = v * (max_abs_per_run(loose * point)[0] or box.scale.max()) / length
            weights = (loose * jacobian.times(v))[0]
            for sign in (1, -1):
                line = box.clip(point + sign * ALONG[:, None] * v)
                g = sign * prepared.values(np.zeros(len(line), dtype=int), line, {}) @ weights
                for k in np.flatnonzero(np.sign(g[1:]) * np.sign(g[:-1]) < 0)[:2]:
                    found.append(line[k : k + 2])
    return np.vstack(found)
