"""The global method, the paper's Algorithm 3.7: Newton, escape, Newton, and so on."""

from collections.abc import Callable

from solvers.algorithms.newton import newton
from solvers.batch import Point
from solvers.equations.system import System

# From trapped points to better ones. Runs that end on the way, or find none, are left out.
Escape = Callable[[System, Point], Point]


def semismooth(system: System, point: Point) -> None:
    """Newton's method with no escape."""
    newton(system, point, switching=system.options.give_up)


def with_escape(escape: Escape, system: System, point: Point) -> None:
    while len(stuck := newton(system, point)):
        system.runs.j_global[stuck.rows] += 1
        point = escape(system, system.evaluate(stuck.rows, stuck.x))
