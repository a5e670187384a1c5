"""`auto`: a ladder of at most six methods, in an order that suits the problem's structure.

A rung gets only the runs that are still unsolved, and begins again from the run's own start, with
its own settings and its own budget. Only the last abandons that start.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from problems.arrays import Array, any_true, max_abs_per_run
from problems.bounds import Box
from problems.calls import SPARSE_FROM
from solvers.algorithms.interior import Interior
from solvers.algorithms.marquardt import ANCHORED, Marquardt
from solvers.algorithms.multistart import Multistart, flat, jittered, scattered, tenth
from solvers.algorithms.newton import Newton
from solvers.algorithms.pivoting import Pivoting
from solvers.algorithms.presolved import presolved
from solvers.batch_problem import BatchProblem
from solvers.core.method import Method
from solvers.core.report import Report, Starts
from solvers.escapes.proximal import Flow
from solvers.options import Options

SMALL = 30  # variables; above this, Newton's method seldom recovers once it has slowed down
# With this many bounded variables the interior-point rung goes first: Newton's method frees or
# binds few of them a step, so its iterations grow with the problem.
MANY_BOUNDS = 1000
FEW = 0.1  # of the rows, which a warm start violates
LOCAL_BUDGET = 40  # iterations of each rung

# The paper's limit on the length of a direction would shut out variables in large units.
_NEWTON = Newton(max_direction=1e30, budget=60)
_FLOW = presolved(Flow(max_direction=1e30, scaling="relative", budget=250))
_ANCHORED = Marquardt(dampings=(ANCHORED,), budget=ANCHORED.limit)
_RANDOM = (
    (jittered, _ANCHORED),
    (scattered, presolved(Interior(budget=100))),
    (jittered, replace(_ANCHORED, equations=True)),
    *[(scattered, replace(_NEWTON, scaling="none"))] * 3,
    (scattered, Marquardt(budget=60)),
)


@dataclass(frozen=True)
class Rung:
    name: str
    method: Method


class Structure(NamedTuple):
    """What the rungs and their order depend on."""

    small: bool
    large: bool
    many_bounds: bool
    linear: bool = False
    warm: bool = False  # the start violates few rows
    fading: bool = False  # the first rung met a point where F is small, and no solution

    @staticmethod
    def of(box: Box) -> "Structure":
        n, bounded = len(box.moving), np.count_nonzero(box.has_lower | box.has_upper)
        return Structure(n <= SMALL, n >= SPARSE_FROM, bool(bounded >= MANY_BOUNDS))


@cache
def ladder(structure: Structure, local: bool = False) -> list[Rung]:
    newton = replace(_NEWTON, patience=5, min_step=0.01, active_set=True)
    if not structure.small:
        newton = replace(_NEWTON, patience=3, min_step=0.05, damped=False, budget=40)
    near_only = local or not (structure.linear or structure.large)
    methods = {
        "newton": newton,
        "interior": presolved(Interior(local=near_only, budget=100 if near_only else 400)),
        "marquardt": Marquardt(budget=240),
        "pivoting": presolved(
            Pivoting(local=local, pivots=500 if structure.large else 20_000, budget=50)
        ),
        "proximal": _FLOW,
        "multistart": Multistart(tries=((flat, _NEWTON), (tenth, _FLOW), *_RANDOM * 6)),
    }
    first = ["newton"]
    if structure.warm and structure.linear:
        first = ["pivoting"]
        if structure.large:  # a few pivots, or else the start was not so warm after all
            methods["pivoting"] = presolved(Pivoting(local=True, pivots=300, tries=1, budget=3))
    elif structure.many_bounds and not (local or structure.warm):
        first = ["interior"]
    first += ["proximal"] * structure.fading
    first += ["interior", "pivoting"] * (structure.linear or structure.small)
    names = dict.fromkeys([*first, *methods])
    return [
        Rung(name, methods[name])
        for name in names
        if not (local and name in ("proximal", "multistart"))
    ]


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    budget: int = 4000
    local: bool = Options.local

    def begin(self, model: BatchProblem, x0: Array, report: Report) -> Starts:
        first = ladder(Structure.of(model.bounds), self.local)[0]
        report.next_rung(first.name, np.arange(len(x0)), self.budget)
        return super().begin(model, x0, report)

    def run(self, model: BatchProblem, starts: Starts, report: Report) -> None:
        shape = Structure.of(model.bounds)
        if shape.small:  # Newton's method is the quickest opening here, warm or cold
            self._open(shape, model, starts, report)
            return
        box = model.box(starts.runs)
        off = np.abs(box.violations(starts.x, starts.f))
        warm = (off > 1e-4 * max_abs_per_run(off)[:, None]).mean(axis=1) <= FEW
        linear = np.zeros_like(warm)
        if any_true(warm):
            linear[warm] = model.looks_linear(starts.runs[warm], starts.x[warm], starts.f[warm])
        for is_warm, is_linear in ((False, False), (True, False), (True, True)):
            if len(group := starts.take((warm == is_warm) & (linear == is_linear))):
                self._open(shape._replace(warm=is_warm, linear=is_linear), model, group, report)

    def _open(
        self, structure: Structure, model: BatchProblem, starts: Starts, report: Report
    ) -> None:
        """Take the first rung, and then the others in the order that suits what it has shown."""
        first = ladder(structure, self.local)[0]
        self.climb(first, model, starts, report)
        if not len(starts := starts.take(report.unfinished(starts.runs))):
            return
        linear = model.looks_linear(starts.runs, starts.x, starts.f)
        fading = report.refused(starts.runs) & ~linear
        for is_linear, is_fading in ((False, False), (True, False), (False, True)):
            left = starts.take((linear == is_linear) & (fading == is_fading))
            rungs = ladder(structure._replace(linear=is_linear, fading=is_fading), self.local)
            for k, rung in enumerate(rung for rung in rungs if rung.name != first.name):
                if k == 1:
                    report.rule_out(left.runs[report.unfinished(left.runs)])
                report.escaping(left.runs[report.unfinished(left.runs)])
                if not len(left := left.take(report.unfinished(left.runs))):
                    break
                self.climb(rung, model, left, report)

    def climb(self, rung: Rung, model: BatchProblem, starts: Starts, report: Report) -> None:
        budget = min(rung.method.budget, LOCAL_BUDGET) if self.local else rung.method.budget
        report.next_rung(rung.name, starts.runs, budget)
        rung.method.run(model, starts, report)
