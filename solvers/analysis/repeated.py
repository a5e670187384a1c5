"""`Solver`: solving one model again and again, when each problem needs the answer before it.

Each call solves the model's own problem on a trace that is kept from earlier calls. Where none
serves, the call is a batch of one scenario, which makes that trace.

The usual time step is a small problem, from a start with nearly the right active set. Two or three
full Newton steps settle it, and a method with its ledger would take over twice as long as they and
the verdict do. So those *warm steps* are tried first. If they fail, the method begins from the same
start.
"""

from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from problems.arrays import Array, all_true, max_abs_per_run
from problems.calls import SPARSE_FROM
from problems.errors import InputError
from problems.evaluation.evaluator import Evaluator, evaluator
from problems.evaluation.tracing.tape import Untraceable
from problems.importers import is_pyomo, snapshot
from problems.loading import load_model
from problems.parameters import Parameters, split_parameters
from problems.problem import Problem, outputs_of
from solvers.analysis.scenarios import ScenarioRuns, ScenarioSolver
from solvers.batch_problem import BatchProblem
from solvers.ledger import solved_message
from solvers.linalg.matrix import Dense
from solvers.linalg.reduced import ReducedSystem
from solvers.methods.registry import DEFAULT
from solvers.reformulation import Reformulation
from solvers.results import Result, Results, newton_history
from solvers.running import (
    STALE,
    add_outputs,
    check_options,
    resolve_method,
    run,
)
from solvers.timing import PARTS
from solvers.verdict.criterion import Tolerances, judge

WARM_STEPS = 4  # a start that needs more was not warm, and such steps may cycle
CONTRACTION = 0.5  # of the residual, by each step on a nonlinear problem, or it is not near a root
ONE_RUN = np.zeros(1, dtype=int)


class Solver:
    """Solves one model many times, as time steps and rolling horizons do, and traces it only once.

    >>> def firm(tax=0.0):
    ...     return eq.Problem(lambda q: 2 * q + tax - 10, [1.0], lower=0, names=["q"])
    >>> solver, result = eq.Solver(firm, local=True), None
    >>> for tax in (1.0, 2.0):
    ...     result = solver.solve(x0=result, params={"tax": tax})
    >>> print(result["q"].round(3))
    4.0

    `model` is a function of parameters that returns a Problem, a model file, a Pyomo model or a
    library name. `params` are the parameters that stay the same. `method`, `preset` and the
    `options` are as for `eq.solve`; `local=True` keeps each solve near its start. A Pyomo model may
    be changed between calls, and each call solves it as it is then.
    """

    def __init__(
        self,
        model: Any,
        method: str = DEFAULT,
        preset: str = "default",
        *,
        params: dict[str, Any] | None = None,
        **options: Any,
    ) -> None:
        self._fixed = dict(params or {})
        self._settings = resolve_method(method, preset, options), preset, options
        self._load(model)
        self._evaluator: Evaluator | None = None  # of a model that is a plain Problem

        checked = check_options(preset, **options)
        self._tolerances = Tolerances(checked.tol, checked.strict, checked.rtol)
        self._tries_warm_steps = (
            method == DEFAULT
            and options.get("history", "scalars") == "scalars"
            and not options.get("callback")
            and (checked.max_iterations is None or checked.max_iterations >= WARM_STEPS)
        )

    def solve(self, x0: Any = None, params: dict[str, Any] | None = None) -> Result:
        """Solve from `x0`, which may be an earlier result. `params` hold for this call alone."""
        params = dict(params or {})
        if self._model.is_plain:
            return self._solve_plain(self._model.problem(params), x0)
        if self._snapshot is None:
            self._model.forget_translation()
        else:
            params |= self._catch_up(params, with_starts=x0 is None)
        params = self._model.resolved(params)
        result = self._solve_on_kept_trace(params, x0)
        if result is not None:
            return result

        def starts_of(problem: Problem, runs: Array) -> Array | None:
            return None if x0 is None else _one_start(problem, x0)

        group = self._solver.solve(ScenarioRuns.one_each([params], starts_of))[-1]
        outputs, failure = group.outputs[0]
        if outputs or failure:
            add_outputs(group.results, group.outputs)
        return replace(group.results[0], problem=self._model.problem(params))

    def _load(self, model: Any) -> None:
        self._model = load_model(model).fixing(self._fixed)
        self._solver = ScenarioSolver(self._model, *self._settings, raise_bugs=True)
        self._snapshot: Any = snapshot(model) if is_pyomo(model) else None

    def _catch_up(self, params: Parameters, with_starts: bool) -> Parameters:
        """Return the Params that the user has set in the Pyomo model, which the traces can serve.

        After any other change, the model is translated again. So it is if a changed Param is also
        given, since the given entries then go on top of the new ones.
        """
        changed = self._snapshot.changed_params()
        given = [*self._fixed, *params]
        overlap = any(
            key == name or key.startswith(f"{name}[") for key in given for name in changed
        )
        if overlap or self._snapshot.is_outdated(with_starts):
            self._load(self._snapshot.model)
            return {}
        return changed

    def _solve_plain(self, problem: Problem, x0: Any) -> Result:
        """Keep the trace of F until it disagrees with F, as it does if F's data has changed."""
        start = problem.starts[:1] if x0 is None else _one_start(problem, x0)
        prepared = None
        if problem.n:
            self._evaluator = self._evaluator or evaluator(problem)
            prepared = replace(self._evaluator, box=problem.box(), known={})
        result = self._run(problem, start, prepared)[0]
        if STALE in result.derivatives:
            self._evaluator = None
        return result

    def _solve_on_kept_trace(self, params: Parameters, x0: Any) -> Result | None:
        """Return None if no kept trace serves these values, or if it proves to be out of date."""
        try:
            trace = self._model.traces.find(params)
        except Untraceable:
            return None
        if trace is None:
            return None
        problem = self._model.problem(params)
        if problem.names != trace.problem.names:
            return None
        start = problem.starts[:1] if x0 is None else _one_start(problem, x0)
        prepared = trace.evaluator(problem, np.array(split_parameters(params)[1], dtype=float))
        is_simple = problem.n < SPARSE_FROM and problem.objection is None
        if x0 is not None and self._tries_warm_steps and is_simple:
            with np.errstate(all="ignore"), problem.surroundings():
                result = _solve_warm(prepared, start, self._tolerances)
            if result is not None:
                return result
        results = self._run(problem, start, prepared)
        if results.other_derivatives:
            self._model.traces.clear()
            return None
        return results[0]

    def _run(self, problem: Problem, start: Array, prepared: Evaluator | None) -> Results:
        solver = self._solver
        return run(problem, start, solver.method, solver.preset, True, prepared, **solver.options)


def _one_start(problem: Problem, x0: Any) -> Array:
    starts = problem.checked_starts(x0, "x0")
    if len(starts) != 1:
        raise InputError(f"x0 holds {len(starts)} starts, and a Solver takes one")
    return starts


def _solve_warm(prepared: Evaluator, x0: Array, tolerances: Tolerances) -> Result | None:
    """Return None unless warm steps from x0, shape (1, n), reach a point that is accepted."""
    began, problem = perf_counter(), prepared.problem
    path = _warm_steps(prepared, x0, tolerances.tol)
    if path is None:
        return None
    x, f, residuals = path
    verdict = judge(BatchProblem(prepared, ONE_RUN), ONE_RUN, x[-1:], tolerances, f[-1:])
    if not verdict.accepted[0] or verdict.errors[0] is not None:
        return None
    x[-1], f[-1], residuals[-1] = verdict.x, verdict.f, verdict.residual[0]
    steps, merits = len(x) - 1, Reformulation.of(prepared.box, 0.0).merit(x, f).tolist()
    outputs, trouble = outputs_of(problem, x[-1], True)
    seconds = perf_counter() - began
    return Result(
        status="solved",
        message=solved_message(tolerances) + trouble,
        solved=True,
        x=x[-1].copy(),
        f=f[-1],
        residual=float(residuals[-1]),
        merit=merits[-1],
        k_semi=steps,
        k_total=steps,
        j_global=0,
        f_evals=steps + 1,
        jac_evals=min(steps, 1) if prepared.is_linear else steps,
        seconds=seconds,
        rung="newton",
        kept_start=True,
        x0=x0[0],
        history=newton_history(merits, residuals),
        derivatives=prepared.source,
        problem=problem,
        timings=dict.fromkeys(PARTS, 0.0) | {"other": seconds},
        outputs=outputs,
    )


def _warm_steps(prepared: Evaluator, x0: Array, tol: float) -> tuple[Array, Array, Array] | None:
    """Take full Newton steps on the active set, until the residual is within `tol`.

    Returns the points and F there, each (steps + 1, n), and their residuals; or None on failure.
    """
    box, jacobian = prepared.box, None
    points, values, residuals = [], [], []
    x, allowed = box.clip(x0), np.inf
    for _ in range(WARM_STEPS + 1):
        f = prepared.values(ONE_RUN, x, {})
        violations = box.violations(x, f)
        residual = max_abs_per_run(violations).item()
        points.append(x)
        values.append(f)
        residuals.append(residual)
        if residual <= tol:
            return np.concatenate(points), np.concatenate(values), np.array(residuals)
        if not residual < allowed:
            break
        if not prepared.is_linear:
            jacobian, allowed = None, CONTRACTION * residual
        jacobian = jacobian or Dense(np.asarray(prepared.jacobians(ONE_RUN, x, f, {})))
        x = box.clip(x + ReducedSystem(jacobian, violations == f, move_held=True).step(violations))
        if not all_true(np.isfinite(x)):
            break
    return None
