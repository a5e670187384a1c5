"""Josephy's Newton method: linearise the problem, solve that by pivoting, and repeat.

A linear problem is solved in one such iteration. Otherwise a line search shortens the step, against
the largest of the last few merits. Where the linearisation has no solution, or its step does not
descend, a proximal term is added to its diagonal, as in S. P. Dirkse and M. C. Ferris, "The PATH
solver: a non-monotone stabilization scheme for mixed complementarity problems".
"""

from dataclasses import dataclass

import numpy as np

from problems.arrays import Array, max_abs_per_run, max_per_run
from solvers.batch_problem import BatchProblem
from solvers.methods.lemke import PATHS, Effort, LemkeStart, LinearProblem, solve_linear
from solvers.methods.linesearch import Patience, armijo
from solvers.methods.method import Method, Monitor, Starts
from solvers.methods.sequence import Sequence, Stage
from solvers.methods.system import Point, System, inverse
from solvers.options import Options

SEARCH = Options(bounds="project", min_step=0.01)
PATIENCE = 12  # iterations without a 10% gain
SHORT_STEP = 0.1  # after a shorter one, the linearisation was not to be trusted

# What is added to the scaled diagonal. This sequence is climbed in both directions: a run takes the
# next term after a short step or none, and the one before after a full step.
PROXIMAL_TERMS = Sequence(
    tuple(Stage(f"proximal term {term:g}", term) for term in (0.0, 1e-3, 0.03, 0.3, 3.0, 100.0))
)
NO_PROXIMAL_TERM = Sequence(PROXIMAL_TERMS.stages[:1])


@dataclass(frozen=True, kw_only=True)
class Pivoting(Method):
    """Solves each linearisation by trying the `paths`, with one of the proximal `terms`."""

    local: bool = Options.local  # follow only the path from the user's point
    pivots: int = 20_000  # the most that one path may take
    terms: Sequence[float] = PROXIMAL_TERMS
    paths: Sequence[LemkeStart] = PATHS

    def run(self, model: BatchProblem, starts: Starts, monitor: Monitor) -> None:
        system, point = System.start(model, starts, monitor, SEARCH)
        terms = np.array([stage.action for stage in self.terms.stages])
        if not len(point) or not len(terms):
            return
        if self.local:
            effort = np.full(len(point), Effort.LOCAL)
        else:
            is_linear = model.looks_linear(point.runs, point.x, point.f)
            effort = np.where(is_linear, Effort.THOROUGH, Effort.GLOBAL)
        patience = Patience(model, monitor, point.runs, PATIENCE)
        term = np.zeros(model.shape[0], dtype=int)  # each run's position in `terms`
        recent = np.full((model.shape[0], SEARCH.memory), -np.inf)  # its last log merits
        while len(point):
            runs = point.runs
            recent[runs, patience.iterations % SEARCH.memory] = point.log_merit
            d = self._direction(system, point, terms[term[runs]], effort)
            # The linearisation promises to remove all of the merit: a relative slope of -1.
            slope = np.where(np.isfinite(max_abs_per_run(d)), -1.0, np.nan)
            new, step = armijo(system, point, d, slope, max_per_run(recent[runs]))
            moved = step > 0
            system.record("pivoting", new.take(moved), step[moved])
            new.put(~moved, point.take(~moved))

            term[runs] = np.maximum(term[runs] + (step < SHORT_STEP) - (step == 1), 0)
            going = monitor.live(runs) & (term[runs] < len(terms))
            going &= patience.lasts(runs, new.merit)
            point = new.take(going)
            effort = np.minimum(effort[going], Effort.GLOBAL)  # a thorough search is made once

    def _direction(self, system: System, point: Point, proximal: Array, effort: Array) -> Array:
        """Return the step to the solution of each linearised problem; NaN where none was found."""
        model = system.model
        d = np.empty_like(point.x)
        for part, jacobian in model.jacobians(point.runs, point.x, point.f):
            runs, x = point.runs[part], point.x[part]
            weights = inverse(jacobian.row_sizes())
            units = inverse(jacobian.scaled(weights).column_sizes())
            q = point.f[part] * weights
            M = jacobian.scaled(weights, units).add_diagonal(proximal[part, None] + 0 * q)

            box = model.box(runs).complementary
            lower, upper = (box.lower - x) / units, (box.upper - x) / units
            fixed = model.bounds.fixed  # these stay put even if their rows are equations
            lower[:, fixed] = upper[:, fixed] = 0.0
            violation = max_abs_per_run(np.clip(q, -upper, -lower))[:, None] + 1e-300
            problem = LinearProblem(M, q / violation, lower / violation, upper / violation)

            def in_time(i: Array, runs: Array = runs) -> Array:
                return system.monitor.check_time(runs[i])

            z = solve_linear(problem, self.paths, effort[part], self.pivots, in_time)
            d[part] = z * violation * units
        return d
