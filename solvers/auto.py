"""`auto`: a ladder of at most six methods, in an order that suits the problem's structure.

A rung gets only the runs that are still unsolved, and begins again from the run's own start, with
its own settings and its own budget. Only the last abandons that start.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from problems.arrays import Array
from problems.bounds import Box
from problems.calls import SPARSE_FROM
from solvers.algorithms.interior import Interior
from solvers.algorithms.marquardt import ANCHORED, Marquardt
from solvers.algorithms.multistart import Multistart, flat, jittered, scattered, tenth
from solvers.algorithms.newton import Newton
from solvers.core.method import Method
from solvers.core.report import Report, Starts
from solvers.escapes.proximal import Flow
from solvers.model import Model
from solvers.options import Options

SMALL = 30  # variables; above this, Newton's method seldom recovers once it has slowed down
# With this many bounded variables the interior-point rung goes first: Newton's method frees or
# binds few of them a step, so its iterations grow with the problem.
MANY_BOUNDS = 1000
LOCAL_BUDGET = 40  # iterations of each rung

# The paper's limit on the length of a direction would shut out variables in large units.
_NEWTON = Newton(max_direction=1e30, budget=60)
_FLOW = Flow(max_direction=1e30, scaling="relative", budget=250)
_ANCHORED = Marquardt(dampings=(ANCHORED,), budget=ANCHORED.limit)
_RANDOM = (
    (jittered, _ANCHORED),
    (scattered, Interior(budget=100)),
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
    fading: bool = False  # the first rung met a point where F is small, and no solution

    @staticmethod
    def of(box: Box) -> "Structure":
        n, bounded = len(box.moving), np.count_nonzero(box.has_lower | box.has_upper)
        return Structure(n <= SMALL, n >= SPARSE_FROM, bounded >= MANY_BOUNDS)


@cache
def ladder(structure: Structure, local: bool = False) -> list[Rung]:
    # The same steps as `semismooth`, for as long as those go well.
    newton = replace(_NEWTON, patience=5, min_step=0.01)
    if not structure.small:
        newton = replace(_NEWTON, patience=3, min_step=0.05, damped=False, budget=40)
    near_only = local or not (structure.linear or structure.large)
    methods = {
        "newton": newton,
        "interior": Interior(local=near_only, budget=100 if near_only else 400),
        "marquardt": Marquardt(budget=240),
        "proximal": _FLOW,
        "multistart": Multistart(tries=((flat, _NEWTON), (tenth, _FLOW), *_RANDOM * 6)),
    }
    first = ["newton"]
    if not local and structure.many_bounds:
        first = ["interior"]
    first += ["proximal"] * structure.fading + ["interior"] * structure.linear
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

    def begin(self, model: Model, x0: Array, report: Report) -> Starts:
        first = ladder(Structure.of(model.bounds), self.local)[0]
        report.next_rung(first.name, np.arange(len(x0)), self.budget)
        return super().begin(model, x0, report)

    def run(self, model: Model, starts: Starts, report: Report) -> None:
        self.climb(ladder(Structure.of(model.bounds), self.local)[0], model, starts, report)
        if not len(starts := starts.take(report.unfinished(starts.rows))):
            return
        linear = model.looks_linear(starts.rows, starts.x, starts.f)
        kinds = linear + 2 * (report.refused(starts.rows) & ~linear)
        for kind in np.unique(kinds).tolist():
            left = starts.take(kinds == kind)
            for rung in ladder(
                Structure.of(model.bounds)._replace(linear=kind == 1, fading=kind == 2), self.local
            )[1:]:
                report.escaping(left.rows[report.unfinished(left.rows)])
                if not len(left := left.take(report.unfinished(left.rows))):
                    break
                self.climb(rung, model, left, report)

    def climb(self, rung: Rung, model: Model, starts: Starts, report: Report) -> None:
        budget = min(rung.method.budget, LOCAL_BUDGET) if self.local else rung.method.budget
        report.next_rung(rung.name, starts.rows, budget)
        rung.method.run(model, starts, report)
