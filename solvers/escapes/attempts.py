"""What tunneling and the filled functions share.

An attempt starts near the trap, in a random direction. It descends the escape's own function, which
leads away from the trap, and then runs plain Newton from where it got to. It ends as soon as
Psi <= gamma Psi(x*). If that never happens, the next attempt tries another direction and radius.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import cycle

import numpy as np

from problems.arrays import Array, norm
from solvers.algorithms.newton import newton
from solvers.steps.system import Point, System

OPTIONS = ("settling_steps", "near_radius", "middle_radius", "far_radius")


@dataclass
class Traps:
    """Where each run of the batch is trapped, and the merit that an escape must reach."""

    x: Array
    merit: Array
    gamma: float

    @staticmethod
    def at(system: System, point: Point) -> "Traps":
        x, merit = np.empty(system.model.shape), np.zeros(system.model.shape[0])
        x[point.runs], merit[point.runs] = point.x, point.merit
        return Traps(x, merit, system.options.gamma)

    def escaped(self, point: Point) -> Array:
        return point.merit <= self.gamma * self.merit[point.runs]


def retry(
    system: System, traps: Traps, runs: Array, phase: str, descend: Callable[[Point], Point]
) -> Point:
    """Make attempts until each run has escaped or ended. `descend` returns only live runs."""
    model, options, escaped = system.model, system.options, []
    near = options.near_radius

    def trapped(point: Point) -> Point:
        out = traps.escaped(point)
        escaped.append(point.take(out))
        return point.take(~out & np.isfinite(point.merit))

    for radius in cycle((near, options.middle_radius, near, options.far_radius)):
        direction = model.draws.normal(runs)
        direction[:, model.bounds.fixed] = 0.0
        direction *= (radius / (norm(direction) + 1e-300))[:, None]
        box = model.box(runs)
        point = system.evaluate(runs, box.reflect(box.clip(traps.x[runs]) + direction))
        point = trapped(descend(trapped(point.take(system.record(phase, point)))))
        left = newton(system, point, phase, limit=options.settling_steps, target=traps.escaped)
        left = left.take(left.reached > 0)
        escaped.append(system.evaluate(left.runs, left.x))
        free = np.concatenate([part.runs for part in escaped[-3:]])
        runs = np.setdiff1d(runs[system.report.live(runs)], free)
        if not len(runs):
            break
    return Point.join(escaped)


def jump(system: System, trapped: Point) -> Point:
    """The control: the same attempts, with no descent."""
    return retry(system, Traps.at(system, trapped), trapped.runs, "jump", lambda point: point)
