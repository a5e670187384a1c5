"""Looking for solutions face by face.

A *face* of the box puts each variable in one of three states: on its lower bound, between its
bounds, or on its upper one. On a face the problem is a system of equations. Newton's method solves
that even where its solution repels every ordinary search, as a mixed equilibrium often does.

If the faces are few, we try them all. Otherwise we draw faces near those of known solutions. What
comes out are only candidates: `find_all` starts a run from each, and the verdict decides.
"""

from math import prod

import numpy as np

from problems.arrays import Array, finite_per_run, max_abs_per_run
from problems.calls import SPARSE_FROM
from problems.evaluation.evaluator import Evaluator
from problems.sampling import spread
from solvers.batch_problem import BatchProblem
from solvers.linalg.matrix import Dense
from solvers.linalg.reduced import ReducedSystem

LOWER, BETWEEN, UPPER = range(3)

MAX_FACES = 2**17  # of a linear problem, in one round
MAX_WORK = 2**29  # the same times n^3, which is the cost of solving one
NONLINEAR_COST = 128  # of a face, as a multiple of that of a linear one
FEWER_IF_UNIQUE = 32  # times fewer faces, while nothing shows that there are several solutions
BLOCK_ENTRIES = 2**18  # of the Jacobians that are held at a time

REPAIRS = 3  # moves from a drawn face to the one that its violations point to
NEWTON_STEPS = 10  # on a nonlinear face
CLOSE = 1e-7  # a relative step or violation that is small enough to leave to the run


class Faces:
    """The search of one problem. Faces are (count, n) arrays of LOWER, BETWEEN and UPPER."""

    def __init__(self, evaluator: Evaluator, rng: np.random.Generator) -> None:
        self.evaluator, self.rng = evaluator, rng
        self.problem, self.box = evaluator.problem, evaluator.box
        bounds, moving = self.box.complementary, self.box.moving
        allowed = np.column_stack([bounds.has_lower | ~moving, moving, bounds.has_upper & moving])
        # Variable j may take the first choices[j] states of states[j].
        self.choices = allowed.sum(axis=1)
        self.states = np.argsort(~allowed, axis=1, kind="stable").astype(np.int8)
        self.switching = np.flatnonzero(self.choices > 1)

        self.hash_weights = rng.integers(2**63, size=self.problem.n, dtype=np.uint64)
        self.tried = np.empty(0, dtype=np.uint64)  # the hashes of the faces
        self.affine = self._affine_form() if len(self.switching) else None
        self.exhausted = False  # F looks linear, and every face has been tried

    def candidates(self, known: Array) -> Array:
        """Return points that seem to be solutions, given the isolated ones that are known."""
        found, budget = [known[:0]], self._budget(len(known))
        if self.exhausted or not len(self.switching) or not budget:
            return found[0]
        if self.affine is None:  # from another start, a nonlinear face may give another solution
            self.tried = self.tried[:0]
        total = prod(self.choices.tolist())
        try_all = total <= budget
        passes = 1 if try_all else 1 + REPAIRS
        faces = self._all(total) if try_all else self._drawn(known, budget // passes)
        size = max(1, BLOCK_ENTRIES // self.problem.n**2)
        for _ in range(passes):
            faces = self._untried(faces)
            if not len(faces):
                break
            parts = [self._solve(faces[k : k + size], known) for k in range(0, len(faces), size)]
            x, repaired = map(np.vstack, zip(*parts, strict=True))
            consistent = (repaired == faces).all(axis=1)
            found.append(x[consistent & finite_per_run(x)])
            faces = repaired[~consistent & finite_per_run(x)]
        self.exhausted = self.affine is not None and try_all
        return self.box.clip(np.vstack(found))

    def _budget(self, solutions: int) -> int:
        """Return the number of faces that one round may solve, when so many solutions are known."""
        budget = min(MAX_FACES, MAX_WORK // self.problem.n**3)
        if self.affine is None:  # many solutions earn more faces: 16 for each, up to a limit
            budget = max(budget // NONLINEAR_COST, min(16 * solutions, budget // 8))
        return budget if solutions > 1 else budget // FEWER_IF_UNIQUE

    def _all(self, total: int) -> Array:
        faces = np.tile(self.states[:, 0], (total, 1))
        digits = np.unravel_index(np.arange(total), self.choices[self.switching])
        for j, digit in zip(self.switching, digits, strict=True):
            faces[:, j] = self.states[j, digit]
        return faces

    def _drawn(self, known: Array, count: int) -> Array:
        """Draw faces near those of the known solutions, or at random if there are none.

        Half are a known face with some states drawn anew. The others apply to a known face b the
        change from a to c, where b agrees with a. That carries over a change of many states that
        belong together, as the two players' supports in a game do.
        """
        rng, n = self.rng, self.problem.n
        random = self.states[np.arange(n), rng.integers(self.choices, size=(count, n))]
        if not len(known):
            return random
        on_bounds = [known <= self.box.lower, known >= self.box.upper]
        faces = np.select(on_bounds, [LOWER, UPPER], BETWEEN)
        faces = np.where(self.choices > 1, faces, self.states[:, 0]).astype(np.int8)
        a, b, c = faces[rng.integers(len(known), size=(3, count))]
        rate = (2 / len(self.switching)) ** rng.random((count, 1))  # from one change to all anew
        mutated = np.where(rng.random((count, n)) < rate, random, a)
        return np.where(rng.random((count, 1)) < 0.5, mutated, np.where(a == b, c, b))

    def _untried(self, faces: Array) -> Array:
        """Return the distinct faces that are new, and note them as tried."""
        hashes, first = np.unique(faces.astype(np.uint64) @ self.hash_weights, return_index=True)
        new = ~np.isin(hashes, self.tried, assume_unique=True)
        self.tried = np.append(self.tried, hashes[new])
        return faces[first[new]]

    def _affine_form(self) -> tuple[Array, Array] | None:
        """Return A and b, if F is small and looks like A x + b. A mistake costs only candidates."""
        if self.problem.n >= SPARSE_FROM:
            return None
        x, one = spread(self.problem, self.rng.random((1, self.problem.n))), np.arange(1)
        model = BatchProblem(self.evaluator, one)
        f = model.probe(one, x)
        if not model.looks_linear(one, x, f)[0]:
            return None
        A = next(model.jacobians(one, x, f))[1].plain(0)
        return A, f[0] - A @ x[0]

    def _solve(self, faces: Array, known: Array) -> tuple[Array, Array]:
        """Return the root on each face, or NaN, and the face to which its violations point."""
        box, free = self.box, faces == BETWEEN
        x = np.select([faces == LOWER, faces == UPPER], [box.lower, box.upper], 0.0)
        if self.affine is None:
            x, f, terms = self._newton(np.where(free, self._starts(known, len(x)), x), free)
        else:
            A, b = self.affine
            x = x + ReducedSystem(Dense(A[None]), free).step(x @ A.T + b)
            f, terms = x @ A.T + b, np.abs(x) @ np.abs(A.T) + np.abs(b)
            is_root = (np.abs(f) * free <= 1e3 * CLOSE * terms).all(axis=1)  # if singular, not
            x[~is_root] = np.nan
        below = x < box.complementary.lower - CLOSE * box.unit(x)
        above = x > box.complementary.upper + CLOSE * box.unit(x)
        released = np.where(faces == LOWER, f < -CLOSE * terms, f > CLOSE * terms) & box.moving
        repaired = np.select([below, above, released], [LOWER, UPPER, BETWEEN], faces)
        return x, repaired.astype(np.int8)

    def _starts(self, known: Array, count: int) -> Array:
        """Return starts off the bounds: each variable as in some known solution, else at random."""
        x = spread(self.problem, self.rng.random((count, self.problem.n)), decades=0.5)
        for _ in range(3 if len(known) else 0):
            other = known[self.rng.integers(len(known), size=count)]
            x = np.where((other > self.box.lower) & (other < self.box.upper), other, x)
        return x

    def _newton(self, x: Array, free: Array) -> tuple[Array, Array, Array]:
        """Take full Newton steps on each face. Return x (NaN on failure), F, and its rows' sizes.

        F is evaluated only within the bounds. A search ends if two steps running leave them, and
        that x then shows which bound to try.
        """
        live = np.arange(len(x))
        model = BatchProblem(self.evaluator, live)
        f, terms, step = np.zeros((3, *x.shape))
        was_outside = np.zeros(len(x), dtype=bool)
        for _ in range(NEWTON_STEPS):
            inside = self.box.clip(x[live])
            f[live] = model.probe(live, inside)
            defined = finite_per_run(f[live])
            x[live[~defined]] = np.nan
            live, inside = live[defined], inside[defined]
            for part, jacobian in model.jacobians(live, inside, f[live]):
                i = live[part]
                terms[i] = jacobian.row_sizes(np.abs(inside[part]))
                step[i] = ReducedSystem(jacobian, free[i]).step(f[i])
            x[live] = inside + step[live]
            outside = (self.box.clip(x[live]) != x[live]).any(axis=1)
            moving = max_abs_per_run(step[live] / self.box.unit(inside)) > CLOSE
            going = moving & ~(outside & was_outside[live])
            was_outside[live] = outside
            live = live[going]
            if not len(live):
                break
        x[live] = np.nan
        return x, f, terms
