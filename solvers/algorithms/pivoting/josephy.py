"""Newton's method on linearised problems, each of which is solved by pivoting.

A linear problem is solved in one such iteration. Otherwise the step is damped, against the largest
of the last few merits. Where the linearisation has no solution, or its step does not descend, a
proximal term is added to it, as in S. P. Dirkse and M. C. Ferris, "The PATH solver: a non-monotone
stabilization scheme for mixed complementarity problems".
"""

from dataclasses import dataclass

import numpy as np

from problems.arrays import Array, max_abs_per_run, max_per_run
from solvers.algorithms.pivoting.linear import Linear, solve_linear
from solvers.batch_problem import BatchProblem
from solvers.core.method import Method
from solvers.core.report import Report, Starts
from solvers.equations.scaling import inverse
from solvers.options import Options
from solvers.steps.linesearch import armijo
from solvers.steps.patience import Patience
from solvers.steps.system import NewtonOptions, Point, System

SEARCH = NewtonOptions(bounds="project", min_step=0.01)
PROXIMAL = (0.0, 1e-3, 0.03, 0.3, 3.0, 100.0)  # on the scaled diagonal: up after a failure
PATIENCE = 12


@dataclass(frozen=True, kw_only=True)
class Pivoting(Method):
    local: bool = Options.local
    pivots: int = 20_000  # of one path
    tries: int = len(PROXIMAL)  # proximal terms, the first of which is 0

    def run(self, model: BatchProblem, starts: Starts, report: Report) -> None:
        system, point = System.start(model, starts, report, SEARCH)
        if not len(point):
            return
        effort = np.zeros(len(point), dtype=int)
        if not self.local:
            effort += 1 + model.looks_linear(point.runs, point.x, point.f)
        patience, count = Patience(model, report, point.runs, PATIENCE), model.shape[0]
        level, recent = np.zeros(count, dtype=int), np.full((count, SEARCH.memory), -np.inf)
        while len(point):
            runs = point.runs
            recent[runs, patience.k % SEARCH.memory] = point.level
            d = self._step(system, point, np.take(PROXIMAL, level[runs]), effort)
            slope = 0 * max_abs_per_run(d) - 1.0
            new, step = armijo(system, point, d, slope, max_per_run(recent[runs]))
            moved = step > 0
            system.record("pivoting", new.take(moved), step[moved])
            new.put(~moved, point.take(~moved))
            level[runs] = np.maximum(level[runs] + (step < 0.1) - (step == 1), 0)
            going = report.live(runs) & (level[runs] < self.tries)
            going &= patience.lasts(runs, new.merit)
            point, effort = new.take(going), np.minimum(effort[going], 1)

    def _step(self, system: System, point: Point, proximal: Array, effort: Array) -> Array:
        """To the solution of the linearised problem; NaN where none was found."""
        d, model = np.empty_like(point.x), system.model
        for part, jacobian in model.jacobians(point.runs, point.x, point.f):
            runs, x, f = point.runs[part], point.x[part], point.f[part]
            box, weights = model.box(runs).complementary, inverse(jacobian.row_sizes())
            units = inverse(jacobian.scaled(weights).column_sizes())
            lower, upper, q = (box.lower - x) / units, (box.upper - x) / units, f * weights
            fixed = model.bounds.fixed  # even if its row is an equation
            lower[:, fixed] = upper[:, fixed] = 0.0
            size = max_abs_per_run(np.clip(q, -upper, -lower))[:, None] + 1e-300
            M = jacobian.scaled(weights, units).add_diagonal(proximal[part, None] + 0 * q)
            z, _ = solve_linear(
                Linear(M, q / size, lower / size, upper / size),
                effort[part],
                self.pivots,
                lambda i, runs=runs: system.report.in_time(runs[i]),  # type: ignore[misc]
            )
            d[part] = z * size * units
        return d
