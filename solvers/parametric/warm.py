"""The usual time step: a small linear problem, from nearly the right active set.

One or two linear solves settle it, and setting up a batch would take twice as long as they and the
judge do. Whatever this does not settle goes to the engine, from the same start.
"""

from time import perf_counter

import numpy as np

from problems.arrays import Array, any_true
from problems.evaluation.calls import Errors
from problems.evaluation.evaluator import Evaluator
from problems.parametric.symbolic import Symbolic
from problems.parametric.varied import EXACT
from problems.problem import Problem
from solvers.batch_problem import BatchProblem
from solvers.draws import Draws
from solvers.ledger import solved_message
from solvers.linalg.matrix import solve1
from solvers.reformulation import Reformulation
from solvers.results import Result
from solvers.running import outputs_of
from solvers.timing import PARTS
from solvers.verdict.criterion import Tolerances, judge

STEPS = 4
ONE = np.zeros(1, dtype=int)
_HISTORY = [("iteration", int), ("phase", "U6"), ("rung", "U6"), ("merit", float)]
HISTORY = np.dtype((np.record, [*_HISTORY, ("residual", float), ("step", float), ("reason", "U6")]))


def settled(
    problem: Problem, trace: Symbolic, p: Array, x0: Array, tolerances: Tolerances
) -> Result | None:
    """Active-set steps on the problem's own F. The trace gives only the matrix."""
    began, box, errors = perf_counter(), problem.box(), Errors()
    x, J = box.clip(x0), trace.jacobian(trace.at(p, x0))
    points, values, residuals = list[Array](), list[Array](), list[float]()
    for _ in range(STEPS + 1):
        f = problem.values(x, errors)
        r = box.violations(x, f)
        points, values, residuals = [*points, x], [*values, f], [*residuals, np.abs(r).max()]
        if errors or not residuals[-1] > tolerances.tol:
            break
        x = box.clip(x - solve1(np.where((r == f).T, J[0], np.eye(problem.n)), r[0]))
        if any_true(x != x):
            return None
    if errors or not residuals[-1] <= tolerances.tol:
        return None

    def own(rows: Array, X: Array, errors: Errors) -> Array:
        return problem.values(X, errors)

    model = BatchProblem(
        Evaluator(problem, box, own, own, lambda *_: J, False, EXACT), ONE, Draws(x0, 0)
    )
    if not (verdict := judge(model, ONE, x, tolerances, f)).excess[0] <= 1:
        return None
    points[-1], values[-1], residuals[-1] = verdict.x, verdict.f, verdict.residual[0]
    merits = Reformulation(box, 0.0).merit(np.concatenate(points), np.concatenate(values)).tolist()
    last = len(points) - 1
    history = [
        (k, "newton", "newton", merits[k], residuals[k], min(k, 1), "solved" * (k == last))
        for k in range(last + 1)
    ]
    outputs, trouble = outputs_of(problem, verdict.x[0], True)
    seconds = perf_counter() - began
    return Result(
        status="solved",
        message=solved_message(tolerances) + trouble,
        solved=True,
        x=verdict.x[0].copy(),
        f=verdict.f[0],
        residual=float(residuals[-1]),
        merit=merits[-1],
        k_semi=last,
        k_total=last,
        j_global=0,
        f_evals=last + 1,
        jac_evals=1,
        seconds=seconds,
        rung="newton",
        kept_start=True,
        x0=x0[0],
        history=np.array(history, HISTORY).view(np.recarray),
        derivatives=EXACT,
        problem=problem,
        timings=dict.fromkeys(PARTS, 0.0) | {"other": seconds},
        outputs=outputs,
    )
