"""`auto`: a fixed ladder of strategies. Each rung gets only the runs that are still unsolved.

A rung begins again from the run's own start, with its own settings and its own budget. Only the
last rungs abandon that start.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from problems.arrays import Array, finite
from problems.bounds import Box
from solvers.algorithms.interior import Interior
from solvers.algorithms.marquardt import Marquardt
from solvers.algorithms.newton import Newton
from solvers.core.method import Method
from solvers.core.report import Report, Starts
from solvers.escapes import proximal, tunneling
from solvers.model import Model


@dataclass(frozen=True)
class Rung:
    name: str
    method: Method
    budget: int  # iterations
    elsewhere: Callable[[Model, Array, Array], Array] | None = None  # gives another start
    faded: bool | None = None  # if set, only for runs that have, or have not, met a fading F


def _flat(model: Model, rows: Array, x: Array) -> Array:
    """1 for variables with a lower bound and 0 for the rest, where normalised models rest."""
    return np.broadcast_to(model.bounds.has_lower.astype(float), x.shape).copy()


def _tenth(model: Model, rows: Array, x: Array) -> Array:
    return x / 10


def _jittered(model: Model, rows: Array, x: Array) -> Array:
    """The same signs, and sizes up to about three times larger or smaller."""
    return x * 10 ** (model.draws.uniform(rows, x.shape[1]) - 0.5)


def _scattered(model: Model, rows: Array, x: Array) -> Array:
    """Random, at a size between the start's and 1, give or take a decade."""
    box, blend = model.box(rows), model.draws.uniform(rows, 2)
    size = np.where(x == 0, 1.0, np.abs(x)) ** blend[:, :1] * 10 ** (2 * blend[:, 1:] - 1.5)
    wide = box.reflect(box.clip(np.zeros_like(x)) + size * model.draws.normal(rows))
    even = box.lower + model.draws.uniform(rows, x.shape[1]) * (box.upper - box.lower)
    return np.where(np.isfinite(even), even, wide)


# The paper's limit on the length of a direction would shut out variables in large units.
_newton, _flow = partial(Newton, max_direction=1e30), partial(proximal.Flow, max_direction=1e30)
_tunneling = partial(_newton, escape=partial(tunneling.tunnel, tunneling.EXPONENTIAL))
_anchored = partial(Marquardt, first=10, decay=0.93, anchor=0.7, wait=60)

# Both take the same steps as `semismooth` for as long as those go well.
NEWTON = Rung("newton", _newton(patience=5, min_step=0.01), 60)
BRIEF_NEWTON = Rung("newton", _newton(patience=3, min_step=0.05, damped=False), 40)
INTERIOR = Rung("interior", Interior(), 100)
MARQUARDT = Rung("marquardt", Marquardt(), 80)
BOLD = Rung("bold_marquardt", Marquardt(bold=True), 80)
ANCHORED = Rung("anchored_marquardt", _anchored(), 160)
EQUATIONS = Rung("equations", _anchored(equations=True, penalty=0.05), 160)
PROXIMAL = Rung("proximal", _flow(), 250)
RETURN = replace(PROXIMAL, faded=True)  # the flow leads back from where F fades
RELATIVE = Rung("relative_proximal", _flow(scaling="relative"), 300)
# Where F has faded the merit is about 0 already, and no tunnel can lead lower.
TUNNELING = Rung(
    "tunneling", _tunneling(scaling="none", patience=6, min_step=0.02), 300, faded=False
)
PATIENT = Rung("patient_tunneling", _tunneling(), 300, faded=False)
TINY_STEPS = Rung("dogged_newton", _newton(scaling="none", give_up=False, min_step=1e-8), 200)
ELSEWHERE = [
    Rung("flat", _newton(), 60, _flat),
    replace(RETURN, name="flat", elsewhere=_flat),
    Rung("tenth", _flow(), 250, _tenth),
    *[
        Rung("jittered", MARQUARDT.method, 60, _jittered),
        Rung("scattered", INTERIOR.method, 60, _scattered),
        replace(EQUATIONS, name="jittered", elsewhere=_jittered),
        *[Rung("scattered", _newton(scaling="none"), 60, _scattered)] * 3,
        Rung("jittered", BOLD.method, 60, _jittered),
        replace(ANCHORED, name="jittered", elsewhere=_jittered),
        Rung("scattered", MARQUARDT.method, 60, _scattered),
    ]
    * 4,
]
SMALL = 30  # variables; tunneling is quick up to about here, and seldom helps beyond
# With this many bounded variables the interior-point rung goes first: Newton's method frees or
# binds few of them a step, so its iterations grow with the problem.
MANY_BOUNDS = 1000


def ladder(box: Box) -> list[Rung]:
    last = [ANCHORED, EQUATIONS, BOLD, RELATIVE, PATIENT, TINY_STEPS]
    if len(box.moving) <= SMALL:
        return [NEWTON, RETURN, INTERIOR, TUNNELING, MARQUARDT, PROXIMAL, *last, *ELSEWHERE]
    many_bounds = (box.has_lower | box.has_upper).sum() >= MANY_BOUNDS
    opening = [INTERIOR, BRIEF_NEWTON] if many_bounds else [BRIEF_NEWTON, INTERIOR]
    return [*opening, RETURN, MARQUARDT, PROXIMAL, *last, TUNNELING, *ELSEWHERE]


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    budget: int = 4000

    def begin(self, model: Model, x0: Array, report: Report) -> Starts:
        first = ladder(model.bounds)[0]
        report.next_rung(first.name, np.arange(len(x0)), first.budget)
        return super().begin(model, x0, report)

    def run(self, model: Model, starts: Starts, report: Report) -> None:
        first, *rest = ladder(model.bounds)
        report.next_rung(first.name, starts.rows, first.budget)
        first.method.run(model, starts, report)
        for rung in rest:
            if not len(starts := starts.take(report.unfinished(starts.rows))):
                return
            chosen = starts
            if rung.faded is not None:
                chosen = starts.take(report.refused(starts.rows) == rung.faded)
            if len(chosen) and rung.elsewhere is not None:
                x = model.box(chosen.rows).clip(rung.elsewhere(model, chosen.rows, chosen.x))
                chosen = Starts(chosen.rows, x, model.values(chosen.rows, x))
                chosen = chosen.take(finite(chosen.f) & report.unfinished(chosen.rows))
            report.escaping(chosen.rows)
            if len(chosen := chosen.take(report.unfinished(chosen.rows))):
                report.next_rung(rung.name, chosen.rows, rung.budget, rung.elsewhere is None)
                rung.method.run(model, chosen, report)
