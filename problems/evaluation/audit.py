"""Finding the wrong entry in a user's `jacobian` or `sparsity`.

The check is made a little off the given point and inside the bounds, since solvers end on kinks and
bounds, where slopes are a matter of choice. Slopes are measured both ways with three lengths of
step, and a claim is wrong only if it is far from them all, compared with how far they are apart.
"""

from typing import Any

import numpy as np

from problems.arrays import Array
from problems.calls import DOUBLE, is_sparse
from problems.evaluation.differences import Differences
from problems.evaluation.evaluator import sample
from problems.problem import Problem
from problems.sampling import nearby, scatter

STEPS = np.array([1.0, -1.0, 0.13, -0.13, 0.017, -0.017])[:, None]  # as parts of the longest
EVERY_COLUMN = 20  # variables; with more, the worst rows along one direction are bisected
ROWS = 3  # how many of those
SLIGHT = 1e-3  # a smaller relative error in an entry makes no run fail


def wrong_entry(problem: Problem, x: Array) -> str | None:
    """Return a sentence that names the worst wrong entry near x, or else near the start.

    Returns None if no entry is wrong beyond doubt, or if the user gave neither matrix.
    """
    if problem.jacobian is None and problem.sparsity is None:
        return None
    try:
        with np.errstate(all="ignore"), problem.surroundings():
            epsilon = sample(problem).precision
            for point, place in [(x, "this point"), (problem.starts[0], "the model's start")]:
                finding = _Audit(problem, point, epsilon).finding(place)
                if finding:
                    return finding
    except Exception:  # the run has failed already, and a model that breaks here proves nothing
        return None
    return None


class _Audit:
    """The check near one point. `epsilon` is the precision of F."""

    def __init__(self, problem: Problem, x: Array, epsilon: float) -> None:
        self.problem, self.epsilon = problem, epsilon
        self.moving = problem.lower < problem.upper
        self.x, room = nearby(problem, x, 1e-3 if epsilon == DOUBLE else 3e-2)
        self.step = room * (0.1 + 0.2 * scatter(2 * problem.n)[problem.n :])
        self.f = problem.values(self.x[None], {})[0]
        self.matrix = self._claimed()

    def finding(self, place: str) -> str | None:
        entries = [] if self.matrix is None else self._wrong_entries()
        if not entries:
            return None
        _, i, j, claimed, measured = max(entries)
        names, given = self.problem.names, self.problem.jacobian is not None
        entry = f"the slope of F for {names[i]} with respect to {names[j]}"
        said = f"jacobian gives {claimed:.6g} for" if given else "sparsity has 0 for"
        line = f"{said} {entry}, but differences give {measured:.6g} near {place}"
        return line + ("; the matrix looks transposed" if self._transposed(i, j) else "")

    def _claimed(self) -> Any:
        """Return the Jacobian that the solver would get here, or None if that call fails."""
        problem, X = self.problem, self.x[None]
        if problem.jacobian is not None:
            matrix = problem.jacobians(X, {})[0]
        else:
            matrix = self._coloured(problem.sparsity)
        return matrix.tocsr() if is_sparse(matrix) else matrix

    def _coloured(self, pattern: Any) -> Any:
        def values(runs: Array, X: Array, errors: Any) -> Array:
            return self.problem.values(X, errors)

        differences = Differences(values, self.problem.box(), pattern, self.epsilon)
        return differences(np.arange(1), self.x[None], self.f[None], {})[0]

    def _wrong_entries(self) -> list[tuple[float, int, int, float, float]]:
        """Return (relative error, row, column, claimed slope, measured slope) for each."""
        if self.problem.n <= EVERY_COLUMN:
            columns = set(np.flatnonzero(self.moving).tolist())
        else:
            excess = self._compare(self.matrix, np.flatnonzero(self.moving))[0]
            columns = {self._bisect(i) for i in np.argsort(-excess)[:ROWS] if excess[i] > 0}
        entries = []
        for j in columns:
            excess, claimed, measured = self._compare(self.matrix, np.array([j]))
            clear = np.abs(claimed - measured) > SLIGHT * np.abs(measured)
            if self.problem.jacobian is None:
                pattern = self.problem.sparsity
                clear[pattern.row[pattern.col == j]] = False
            entries += [
                (excess[i], int(i), j, claimed[i] / self.step[j], measured[i] / self.step[j])
                for i in np.flatnonzero(clear & (excess > 0))
            ]
        return entries

    def _bisect(self, row: int) -> int:
        """Return the column that is most to blame for the error in this row."""
        suspects = self.moving.copy()
        if self.problem.jacobian is None:
            suspects[self.problem.sparsity.col[self.problem.sparsity.row == row]] = False
        columns = np.flatnonzero(suspects if suspects.any() else self.moving)
        while len(columns) > 1:
            halves = np.array_split(columns, 2)
            columns = max(halves, key=lambda half: self._compare(self.matrix, half)[0][row])
        return int(columns[0])

    def _compare(self, matrix: Any, columns: Array) -> tuple[Array, Array, Array]:
        """Step in these columns together, and compare F's change with what the matrix claims.

        Return three values for each row: the relative error that curvature and rounding cannot
        explain (0 if there is none), the claimed change, and the measured change.
        """
        step = np.zeros(self.problem.n)
        step[columns] = self.step[columns]
        changes = (self.problem.values(self.x + STEPS * step, {}) - self.f) / STEPS
        claimed, measured = matrix @ step, changes[2:4].mean(axis=0)
        terms = np.abs(self.f) + abs(matrix) @ np.abs(self.x)
        reach = abs(matrix) @ self.step  # how far a step in every variable could move the row
        doubt = 3 * np.ptp(changes, axis=0) + 100 * self.epsilon * terms + 1e-6 * reach
        excess = (np.abs(claimed - measured) - doubt) / (reach + np.abs(measured))
        return np.where(self.moving & (excess > 0), excess, 0.0), claimed, measured

    def _transposed(self, i: int, j: int) -> bool:
        """Whether the transpose of the user's matrix would pass where entry (i, j) failed."""
        if i == j:
            return False
        given = self.problem.jacobian is not None
        other = self.matrix.T if given else self._coloured(self.problem.sparsity.T)
        tests = np.flatnonzero(self.moving), np.array([j])
        return not any(self._compare(other, columns)[0].any() for columns in tests)
