"""Looking for solutions face by face.

A face of the box holds each variable on its lower bound, between its bounds, or on its upper one.
On a face the problem is a system of equations, and Newton's method solves that whether or not its
solution attracts any search. Few faces are all tried. Of many, we draw those near known solutions.
"""

from math import prod

import numpy as np

from problems.arrays import Array, finite_per_run, max_abs_per_run
from problems.calls import SPARSE_FROM
from problems.derivatives.evaluator import Evaluator
from problems.sampling import spread
from solvers.batch_problem import BatchProblem
from solvers.draws import Draws
from solvers.linalg.dense import Dense

LOWER, BETWEEN, UPPER = range(3)
MOST = 2**17  # faces of a linear problem in one round
WORK = 2**29  # and those times n^3
NONLINEAR = 128  # times the cost of a linear face
UNIQUE = 32  # times fewer faces while nothing shows that there are several solutions
REPAIRS = 3  # moves from a face to the one that its violations point to
STEPS = 10  # of Newton's method on a nonlinear face
CLOSE = 1e-7  # a relative step or violation that leaves the rest to a run
BLOCK = 2**18  # entries of Jacobians at a time


class Faces:
    def __init__(self, prepared: Evaluator, rng: np.random.Generator) -> None:
        self.prepared, self.problem, self.box, self.rng = (
            prepared,
            prepared.problem,
            prepared.box,
            rng,
        )
        pins, moving = self.box.complementary, self.box.moving
        allowed = np.column_stack([pins.has_lower | ~moving, moving, pins.has_upper & moving])
        self.choices = allowed.sum(axis=1)
        self.states = np.argsort(~allowed, axis=1, kind="stable").astype(np.int8)  # allowed first
        self.switching = np.flatnonzero(self.choices > 1)
        self.weights = rng.integers(2**63, size=self.problem.n, dtype=np.uint64)  # of a hash
        self.tried = np.empty(0, dtype=np.uint64)
        self.affine = self._affine() if len(self.switching) else None
        self.exhausted = False  # F looks linear, and every face has been tried

    def candidates(self, known: Array) -> Array:
        """Points that seem to be solutions, given the isolated ones that are known."""
        most = min(MOST, WORK // self.problem.n**3)
        if self.affine is None:
            most = max(most // NONLINEAR, min(16 * len(known), most // 8))
            self.tried = self.tried[:0]  # from another start, a face may give another solution
        most //= 1 if len(known) > 1 else UNIQUE
        found = [known[:0]]
        if self.exhausted or not len(self.switching) or not most:
            return found[0]
        total = prod(self.choices.tolist())
        faces = self._all(total) if total <= most else self._drawn(known, most // 4)
        for _ in range(1 if total <= most else 1 + REPAIRS):
            if not len(faces := self._untried(faces)):
                break
            size = max(1, BLOCK // self.problem.n**2)
            parts = [self._solve(faces[k : k + size], known) for k in range(0, len(faces), size)]
            x, pointed = map(np.vstack, zip(*parts, strict=True))
            settled = (pointed == faces).all(axis=1)
            found.append(x[settled & finite_per_run(x)])
            faces = pointed[~settled & finite_per_run(x)]
        self.exhausted = self.affine is not None and total <= most
        return self.box.clip(np.vstack(found))

    def _all(self, total: int) -> Array:
        faces, i = np.tile(self.states[:, 0], (total, 1)), self.switching
        for j, digit in zip(i, np.unravel_index(np.arange(total), self.choices[i]), strict=True):
            faces[:, j] = self.states[j, digit]
        return faces

    def _drawn(self, known: Array, count: int) -> Array:
        """Half are a known face with a few states drawn anew. The rest change as two others differ.

        That carries over a change of many states that belong together, as both players' do.
        """
        rng, n = self.rng, self.problem.n
        random = self.states[np.arange(n), rng.integers(self.choices, size=(count, n))]
        if not len(known):
            return random
        at = np.select([known <= self.box.lower, known >= self.box.upper], [LOWER, UPPER], BETWEEN)
        at = np.where(self.choices > 1, at, self.states[:, 0]).astype(np.int8)
        a, b, c = at[rng.integers(len(known), size=(3, count))]
        rate = (2 / len(self.switching)) ** rng.random((count, 1))  # from one flip to all anew
        mutated = np.where(rng.random((count, n)) < rate, random, a)
        return np.where(rng.random((count, 1)) < 0.5, mutated, np.where(a == b, c, b))

    def _untried(self, faces: Array) -> Array:
        keys, first = np.unique(faces.astype(np.uint64) @ self.weights, return_index=True)
        new = ~np.isin(keys, self.tried, assume_unique=True)
        self.tried = np.append(self.tried, keys[new])
        return faces[first[new]]

    def _model(self, x: Array) -> tuple[BatchProblem, Array]:
        return BatchProblem(self.prepared, np.arange(len(x)), Draws(x, 0)), np.arange(len(x))

    def _affine(self) -> tuple[Array, Array] | None:
        """A and b, if F is small and looks like A x + b. A mistake costs only candidates."""
        if self.problem.n >= SPARSE_FROM:
            return None
        x = spread(self.problem, self.rng.random((1, self.problem.n)))
        model, rows = self._model(x)
        if not model.looks_linear(rows, x, f := model.probe(rows, x))[0]:
            return None
        A = next(model.jacobians(rows, x, f))[1].plain(0)
        return A, f[0] - A @ x[0]

    def _solve(self, faces: Array, known: Array) -> tuple[Array, Array]:
        """The root on each face, or NaN, and the face to which its violations point."""
        box, loose = self.box, faces == BETWEEN
        x = np.select([faces == LOWER, faces == UPPER], [box.lower, box.upper], 0.0)
        if self.affine is None:
            x, f, terms = self._newton(np.where(loose, self._inside(known, len(x)), x), loose)
        else:
            A, b = self.affine
            matrix = Dense(A * (loose[:, :, None] & loose[:, None])).add_diagonal(1.0 - loose)
            x = x + matrix.solve(-(x @ A.T + b) * loose)
            f, terms = x @ A.T + b, np.abs(x) @ np.abs(A.T) + np.abs(b)
            x[~(np.abs(f) * loose <= 1e3 * CLOSE * terms).all(axis=1)] = np.nan
        room, slack, pins = CLOSE * box.unit(x), CLOSE * terms, box.complementary
        freed = np.where(faces == LOWER, f < -slack, f > slack) & box.moving
        moves = [x < pins.lower - room, x > pins.upper + room, freed]
        return x, np.select(moves, [LOWER, UPPER, BETWEEN], faces).astype(np.int8)

    def _inside(self, known: Array, count: int) -> Array:
        """Starts off the bounds: each variable as in some known solution, or else at random."""
        x = spread(self.problem, self.rng.random((count, self.problem.n)), decades=0.5)
        for _ in range(3 if len(known) else 0):
            other = known[self.rng.integers(len(known), size=count)]
            x = np.where((other > self.box.lower) & (other < self.box.upper), other, x)
        return x

    def _newton(self, x: Array, loose: Array) -> tuple[Array, Array, Array]:
        """Full steps, with F kept within the bounds. Returns x, F and the size of its terms."""
        model, live = self._model(x)
        f, terms, step = np.zeros((3, *x.shape))
        left = np.zeros(len(x), dtype=bool)
        for _ in range(STEPS):
            inside = self.box.clip(x[live])
            f[live] = model.probe(live, inside)
            x[live[~(defined := finite_per_run(f[live]))]] = np.nan
            live, inside = live[defined], inside[defined]
            for part, jacobian in model.jacobians(live, inside, f[live]):
                i, free = live[part], 1.0 * loose[live[part]]
                terms[i] = jacobian.row_sizes(np.abs(inside[part]))
                step[i] = jacobian.scaled(free, free).add_diagonal(1 - free).solve(-f[i] * free)
            x[live] = inside + step[live]
            outside = (self.box.clip(x[live]) != x[live]).any(axis=1)
            going = (max_abs_per_run(step[live] / self.box.unit(inside)) > CLOSE) & ~(
                outside & left[live]
            )
            left[live] = outside
            if not len(live := live[going]):
                break
        x[live] = np.nan
        return x, f, terms
