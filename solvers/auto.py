"""`auto`: a fixed ladder of strategies. Each rung gets only the runs that are still unsolved.

A rung begins again from the run's own start, with its own settings and its own budget. Only the
last rungs abandon that start.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from problems.arrays import Array, finite
from solvers.algorithms.interior import interior
from solvers.algorithms.marquardt import Style, marquardt
from solvers.batch import Point
from solvers.core.ledger import Runs
from solvers.core.result import Status
from solvers.core.start import begin
from solvers.equations.reformulation import Box
from solvers.equations.system import System
from solvers.escapes import proximal, tunneling
from solvers.loop import semismooth, with_escape
from solvers.options import Options


@dataclass(frozen=True)
class Rung:
    name: str
    strategy: Callable[[System, Point], Any]
    budget: int  # iterations
    settings: dict[str, Any] = field(default_factory=dict)  # that differ from the default preset
    elsewhere: Callable[[Runs, Array, Array], Array] | None = None  # the start that it uses instead
    faded: bool | None = None  # if set, only for runs that have, or have not, met a fading F

    @cached_property
    def options(self) -> Options:
        # The paper's limit on the length of a direction would shut out variables in large units.
        return Options(max_direction=1e30, **self.settings)


def _flat(runs: Runs, rows: Array, x: Array) -> Array:
    """1 for variables with a lower bound and 0 for the rest, where normalised models rest."""
    box = runs.model.box
    return np.broadcast_to(box.has_lower.astype(float), x.shape).copy()


def _tenth(runs: Runs, rows: Array, x: Array) -> Array:
    return x / 10


def _jittered(runs: Runs, rows: Array, x: Array) -> Array:
    """The same signs, and sizes up to about three times larger or smaller."""
    return x * 10 ** (runs.draws.uniform(rows, x.shape[1]) - 0.5)


def _scattered(runs: Runs, rows: Array, x: Array) -> Array:
    """Random, at a size between the start's and 1, give or take a decade."""
    box, blend = runs.model.box, runs.draws.uniform(rows, 2)
    size = np.where(x == 0, 1.0, np.abs(x)) ** blend[:, :1] * 10 ** (2 * blend[:, 1:] - 1.5)
    wide = box.reflect(box.clip(np.zeros_like(x)) + size * runs.draws.normal(rows))
    even = box.lower + runs.draws.uniform(rows, x.shape[1]) * (box.upper - box.lower)
    return np.where(np.isfinite(even), even, wide)


_tunneling = partial(with_escape, partial(tunneling.tunnel, tunneling.EXPONENTIAL))
_UNSCALED: dict[str, Any] = {"scaling": "none"}
_PENALISED: dict[str, Any] = _UNSCALED | {"penalty": 0.2}


# Both take the same steps as `semismooth` for as long as those go well.
NEWTON = Rung("newton", semismooth, 60, {"patience": 5, "min_step": 0.01})
HASTY = Rung("newton", semismooth, 40, {"patience": 3, "min_step": 0.05, "damped": False})
INTERIOR = Rung("interior", interior, 100, _UNSCALED)
MARQUARDT = Rung("marquardt", partial(marquardt, Style()), 80, _PENALISED)
BOLD = Rung("bold_marquardt", partial(marquardt, Style(bold=True)), 80, _PENALISED)
_ANCHOR = Style(first=10, decay=0.93, anchor=0.7, patience=60)
ANCHORED = Rung("anchored_marquardt", partial(marquardt, _ANCHOR), 160, _PENALISED)
EQUATIONS = Rung("equations", partial(marquardt, replace(_ANCHOR, equations=True)), 160, _UNSCALED)
PROXIMAL = Rung("proximal", proximal.follow, 250)
RETURN = replace(PROXIMAL, faded=True)  # the flow leads back from where F fades
RELATIVE = Rung("relative_proximal", proximal.follow, 300, {"scaling": "relative"})
# Where F has faded the merit is about 0 already, and no tunnel can lead lower.
_IMPATIENT = _UNSCALED | {"patience": 6, "min_step": 0.02}
TUNNELING = Rung("tunneling", _tunneling, 300, _IMPATIENT, faded=False)
PATIENT = Rung("patient_tunneling", _tunneling, 300, faded=False)
DOGGED = Rung("dogged_newton", semismooth, 200, _UNSCALED | {"give_up": False, "min_step": 1e-8})
ELSEWHERE = [
    Rung("flat", semismooth, 60, elsewhere=_flat),
    replace(RETURN, name="flat", elsewhere=_flat),
    Rung("tenth", proximal.follow, 250, elsewhere=_tenth),
    *[
        Rung("jittered", MARQUARDT.strategy, 60, _PENALISED, _jittered),
        Rung("scattered", interior, 60, _UNSCALED, _scattered),
        replace(EQUATIONS, name="jittered", elsewhere=_jittered),
        *[Rung("scattered", semismooth, 60, _UNSCALED, _scattered)] * 3,
        Rung("jittered", BOLD.strategy, 60, _PENALISED, _jittered),
        replace(ANCHORED, name="jittered", elsewhere=_jittered),
        Rung("scattered", MARQUARDT.strategy, 60, _PENALISED, _scattered),
    ]
    * 4,
]
SMALL = 30  # variables; tunneling is quick up to about here, and seldom helps beyond
BUDGET = 4000  # iterations in all
# With this many bounded variables the interior-point rung goes first: Newton's method frees or
# binds few of them a step, so its iterations grow with the problem.
MANY_BOUNDS = 1000


def ladder(box: Box) -> list[Rung]:
    last = [ANCHORED, EQUATIONS, BOLD, RELATIVE, PATIENT, DOGGED]
    if len(box.lower) <= SMALL:
        return [NEWTON, RETURN, INTERIOR, TUNNELING, MARQUARDT, PROXIMAL, *last, *ELSEWHERE]
    many_bounds = (box.has_lower | box.has_upper).sum() >= MANY_BOUNDS
    opening = [INTERIOR, HASTY] if many_bounds else [HASTY, INTERIOR]
    return [*opening, RETURN, MARQUARDT, PROXIMAL, *last, TUNNELING, *ELSEWHERE]


def climb(runs: Runs) -> None:
    first, *rest = ladder(runs.model.box)
    runs.rung = first.name
    system, start = begin(runs, first.options)
    _run(first, system, start)
    for rung in rest:
        start = start.take(_open(runs, start.rows))
        if not len(start):
            return
        faded = runs.residual[start.rows] <= runs.job.options.tol
        chosen = start if rung.faded is None else start.take(faded == rung.faded)
        if not len(chosen):
            continue
        rows, x, f = chosen.rows, chosen.x, chosen.f
        if rung.elsewhere is not None:
            x = runs.model.box.clip(rung.elsewhere(runs, rows, x))
            f = runs.model.values(rows, x)
            usable = finite(f) & _open(runs, rows)
            rows, x, f = rows[usable], x[usable], f[usable]
            runs.kept_start[rows] = False
        runs.j_global[rows] += 1
        runs.rung, runs.deadline[rows] = rung.name, runs.job.budget
        system = System.at(runs, rung.options, rows, x, f)
        point = system.point(rows, x, f)
        _run(rung, system, point.take(system.record("restart", point)))


def _open(runs: Runs, rows: Array) -> Array:
    return (runs.status[rows] == Status.RUNNING) & (runs.k_total[rows] < runs.job.budget)


def _run(rung: Rung, system: System, point: Point) -> None:
    runs, rows = system.runs, point.rows
    runs.deadline[rows] = np.minimum(runs.deadline[rows], runs.k_total[rows] + rung.budget)
    rung.strategy(system, point)
