"""Notes on an answer, which may solve the model that was typed and not the one that was meant."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from traceback import extract_stack
from typing import Any

import numpy as np

from problems.arrays import Array, max_abs_per_run
from problems.problem import Problem, outputs_of
from problems.sampling import scatter
from problems.tracebacks import users_line
from solvers.batch_problem import BatchProblem
from solvers.checks.finding import (
    MAX_LISTED,
    Finding,
    batch_problem_of,
    blocks_of,
    largest_first,
    listed,
    listed_rows,
    names_of,
)
from solvers.linalg.matrix import Matrix
from solvers.linalg.reduced import ReducedSystem, held, natural_units
from solvers.refinement import CONDITION, PRESSED, polish
from solvers.verdict.backward_error import FLOAT
from solvers.verdict.criterion import Tolerances, judge
from solvers.verdict.diagnosis import WORTH_NAMING
from solvers.verdict.infeasibility import conflict
from solvers.verdict.special_cases import RESIDUE

# The verdict here allows the default tol, or this many times the answer's own residual.
TOL = 1e-6
RESIDUAL_MARGIN = 10
# F is clearly not 0 at this many times the residual. A row that follows from the others, as by
# Walras' law, collects all their errors.
CLEARLY_OFF = 100
# A variable has collapsed at this share of its start.
COLLAPSED = 1e-3
# We look for another solution this far away, in each variable's own unit. It is another if it stays
# MIN_MOVE of that distance away. The two sets of free variables and two signs make four tries.
NUDGE = 1e-2
MIN_MOVE = 0.1
MAX_NUDGES = 4
# Inverse iteration with this damping keeps only null directions. Less than MIN_NULL_PART is none.
NULL_DAMPING = 1e-11
MIN_NULL_PART = 1e-6
# A variable is at its bound within this share of its unit.
AT_BOUND = 1e-3
# A message leaves out what moves, or holds a run back, by less than this share.
WORTH_LISTING = 1e-3

PRICE_NAME = re.compile(r"p|.*price.*", re.IGNORECASE)
FIRST_RUN = np.zeros(1, dtype=int)


def notes(problem: Problem, x: Array, status: str) -> list[Finding]:
    """Return what is odd about the point x, shape (n,), at which a run ended with this status."""
    if not problem.n:
        return []
    with np.errstate(all="ignore"), problem.surroundings():
        model = batch_problem_of(problem, MAX_NUDGES)
        f = model.probe(FIRST_RUN, x[None])
        if not np.isfinite(f).all():
            return []
        ((_, jacobian),) = model.jacobians(FIRST_RUN, x[None], f)
        answer = _Answer(problem, model, x, f[0], jacobian)
        if status != "solved":
            return list(answer.holding_bounds(status == "infeasible"))
        return [
            *answer.division_by_zero(),
            *answer.fixed_rows(),
            *answer.collapsed(),
            *answer.prices_at_bounds(),
            *answer.not_isolated(),
        ]


def _slips(call: Callable[[], Any]) -> list[str]:
    """Return where NumPy met 1/0 or 0/0 in this call, if its values are all finite even so."""
    events: list[str] = []

    def record(kind: str, flag: int) -> None:
        what = "divides by zero" if kind.startswith("divide") else "makes an invalid value"
        events.append(what + users_line(extract_stack()[depth:]))

    depth = len(extract_stack())
    with np.errstate(divide="call", invalid="call", call=record):
        values = call()
    return events if events and np.isfinite(values).all() else []


class _Answer:
    """A point with F and the Jacobian there. Each public method yields one kind of finding."""

    def __init__(
        self, problem: Problem, model: BatchProblem, x: Array, f: Array, jacobian: Matrix
    ) -> None:
        self.problem, self.model, self.box = problem, model, model.bounds
        self.x, self.f, self.jacobian = x, f, jacobian
        residual = self.box.residual(x[None], f[None])[0]
        terms = jacobian.row_sizes(np.abs(x)[None])[0]
        # A mask of the rows that are clearly not 0, and so press their variables against a bound.
        self.pressed = np.abs(f) > CLEARLY_OFF * residual + PRESSED * terms + RESIDUE
        self.tolerances = Tolerances(max(TOL, RESIDUAL_MARGIN * residual))

    def division_by_zero(self) -> Iterator[Finding]:
        """See whether NumPy meets 1/0 or 0/0 in the user's own code, on the way to finite values.

        A CES index at an elasticity of 1 is 1 ** inf. That is a finite number, and a wrong one.
        """
        problem, x = self.problem, self.x
        functions: dict[str, Callable[[], Any]] = {"F": lambda: problem.values(x[None], {})}
        if problem.objection is not None:  # F is a trace, and the user's code is the players'
            from problems.players.game import Game

            if isinstance(problem.F, Game):
                functions = {each.title: partial(each, x) for each in problem.F.functions}
        functions["an output"] = lambda: list(outputs_of(problem, x, False)[0].scalars().values())
        events = [f"{title} {event}" for title, call in functions.items() for event in _slips(call)]
        if problem.division_in_build is not None:
            events.append(f"the model's function divides by zero{problem.division_in_build}")
        if events:
            text = (
                f"{events[0]} on the way to a finite value, which may be wrong. A CES function "
                "at an elasticity of 1, for one, needs its Cobb-Douglas form"
            )
            yield Finding("division_by_zero", [], text)

    def fixed_rows(self) -> Iterator[Finding]:
        """Find fixed variables whose rows do not balance. One fixed at 0 is merely switched off."""
        unbalanced = ~self.box.moving & self.pressed & (self.x != 0)
        if len(i := largest_first(np.flatnonzero(unbalanced), self.f)):
            text = (
                "the row of a fixed variable does not balance: "
                f"{listed_rows(self.problem, i, self.f)}; "
                "for a numeraire that breaks Walras' law, so some income is lost"
            )
            yield self._finding("fixed_row", i, text)

    def collapsed(self) -> Iterator[Finding]:
        """Find groups of variables that have all fallen to about 0, as prices do with no anchor."""
        start, lower = self.problem.starts[0], self.box.lower
        small = self.box.moving & (lower >= 0) & (start > 0) & (self.x <= COLLAPSED * start)
        # One that F presses to 0 is an idle activity or a slack constraint, unless it is a price.
        suspect = small & (~self.pressed | (lower > 0))
        found = np.zeros_like(small)
        for name, i in blocks_of(self.problem).items():
            found[i] = (small if PRICE_NAME.fullmatch(name) else suspect)[i].all()
        tiny = suspect & (self.x > 0)
        # If they can all be doubled, then only their ratios matter.
        if tiny.sum() > 1 and self._are_solutions(np.where(tiny, 2 * self.x, self.x)[None])[0]:
            found |= tiny
        if len(i := np.flatnonzero(found)) > 1:
            text = (
                f"{listed(names_of(self.problem, i))} have all collapsed towards 0; "
                "if they are prices, fix one as the numeraire"
            )
            yield self._finding("collapsed", i, text)

    def prices_at_bounds(self) -> Iterator[Finding]:
        """Find prices that press against a bound other than 0."""
        at_upper, start = self.x >= self.box.upper, self.problem.starts[0]
        chosen = self.box.moving & self.pressed & (np.abs(self.x) > COLLAPSED * np.abs(start))
        chosen &= at_upper | (self.x <= self.box.lower)
        for name, i in blocks_of(self.problem, chosen).items():
            is_probability = name == "p" and (self.x[i] == 1).all()
            if PRICE_NAME.fullmatch(name) and not is_probability:
                text = f"a bound keeps a market from clearing: {self._listed_bounds(i, at_upper)}"
                yield self._finding("price_at_bound", i, text)

    def not_isolated(self) -> Iterator[Finding]:
        """Nudge x along the null space of its active rows, and see whether it stays a solution."""
        x = self.x[None]
        movable = ~held(self.box, x, self.f[None] * self.pressed, FLOAT.tiny)
        natural = natural_units(self.jacobian, x, movable)
        unit = np.where(natural > 0, natural, self.box.scale)
        nudges = self._null_nudges(movable, unit)
        if not nudges:
            return
        runs, units = np.arange(len(nudges)), np.repeat(unit, len(nudges), axis=0)
        ends = polish(self.model, runs, self.box.clip(x + np.vstack(nudges)), units)
        moves = np.abs(ends - x) / (NUDGE * unit)
        is_another = self._are_solutions(ends) & (max_abs_per_run(moves) > MIN_MOVE)
        if is_another.any():
            i = np.flatnonzero(moves[is_another].max(axis=0) > WORTH_LISTING)
            text = (
                f"the solution is not isolated: {listed(names_of(self.problem, i))} can move "
                "and it still holds; is a numeraire missing?"
            )
            yield self._finding("not_isolated", i, text)

    def _null_nudges(self, movable: Array, unit: Array) -> list[Array]:
        """Return steps, each of shape (1, n), over which the active rows do not change.

        We try the variables strictly within their bounds, and then all that are `movable`.
        """
        x, bounds, nudges = self.x[None], self.box.complementary, []
        inside = movable & (x > bounds.lower) & (x < bounds.upper)
        for free in [inside] if (inside == movable).all() else [inside, movable]:
            system = ReducedSystem.equilibrated(self.jacobian, x, free, unit)
            if not system.condition()[0] >= CONDITION:
                continue
            direction, damping = free * (0.5 + scatter(x.size)), np.full_like(x, NULL_DAMPING)
            for _ in range(2):
                direction = system.matrix.damped_solve(np.zeros_like(x), damping, direction)
            length = max_abs_per_run(direction)[0]
            if length > MIN_NULL_PART:
                nudges += [sign * NUDGE * unit * direction / length for sign in (1, -1)]
        return nudges

    def holding_bounds(self, infeasible: bool) -> Iterator[Finding]:
        """Find the bounds that hold a failed run back: those in the proof, if there is one."""
        proof = conflict(self.model, 0, Tolerances(TOL), np.inf) if infeasible else None
        if proof:
            i = np.array([variable for variable, *_ in proof.bounds], dtype=int)
            is_upper = np.zeros(len(self.x), dtype=bool)
            is_upper[i] = [sign == "<=" for _, sign, _ in proof.bounds]
        else:
            i, is_upper = self._bounds_in_the_way()
        if len(i):
            text = f"it is held back by {self._listed_bounds(i, is_upper)}"
            yield self._finding("holding_bound", i, text)

    def _bounds_in_the_way(self) -> tuple[Array, Array]:
        """Return the variables beyond whose bounds the violated rows would improve, most first.

        The second array is an (n,) mask of the variables that would have to rise.
        """
        x, f, box = self.x, self.f, self.box
        residual = box.violations(x, f)
        matters = (residual == f) & (np.abs(residual) > WORTH_NAMING * np.abs(residual).max())
        descent = -self.jacobian.transposed_times(np.where(matters, residual, 0.0)[None])[0]
        room = np.where(descent > 0, box.upper - x, x - box.lower)
        pressed_there = (residual != f) & (np.sign(f) == -np.sign(descent))
        is_stuck = (room <= AT_BOUND * box.unit(x)) | pressed_there
        gain = is_stuck * np.abs(descent) * box.unit(x)
        return largest_first(np.flatnonzero(gain > WORTH_LISTING * gain.max()), gain), descent > 0

    def _are_solutions(self, points: Array) -> Array:
        return judge(self.model, np.arange(len(points)), points, self.tolerances).excess <= 1

    def _finding(self, kind: str, indices: Array, text: str) -> Finding:
        return Finding(kind, names_of(self.problem, indices), text)

    def _listed_bounds(self, indices: Array, is_upper: Array) -> str:
        """Return "a <= 4, b >= 0" for these variables. `is_upper` is an (n,) mask."""
        first, values = indices[:MAX_LISTED], np.where(is_upper, self.box.upper, self.box.lower)
        texts = [
            f"{name} {'<=' if is_upper[i] else '>='} {values[i]:g}"
            for i, name in zip(first, names_of(self.problem, first), strict=True)
        ]
        return listed(texts, len(indices))
