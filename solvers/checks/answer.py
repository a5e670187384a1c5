"""What is odd about an answer, which may solve what was typed and not what was meant."""

import re
from collections.abc import Iterator

import numpy as np

from problems.arrays import Array, max_abs_per_run
from problems.problem import Problem
from problems.sampling import scatter
from solvers.batch_problem import BatchProblem
from solvers.checks.finding import LISTED, Finding, blocks_of, listed, model_of, names_of, row_names
from solvers.linalg.matrix import Matrix
from solvers.linalg.reduced import ReducedSystem, held, natural_units
from solvers.refinement import CONDITION, PRESSED, polish
from solvers.verdict.criterion import Tolerances, judge
from solvers.verdict.infeasibility import conflict

NUDGE = 1e-2  # of each variable's own unit
COLLAPSED = 1e-3  # of its start
PRICE = re.compile(r"p|.*price.*", re.IGNORECASE)
ONE = np.zeros(1, dtype=int)


def notes(problem: Problem, x: Array, status: str) -> list[Finding]:
    if not problem.n:
        return []
    with np.errstate(all="ignore"), problem.surroundings():
        model = model_of(problem, 4)
        if not np.isfinite(f := model.probe(ONE, x[None])).all():
            return []
        ((_, J),) = model.jacobians(ONE, x[None], f)
        answer = _Answer(model, x, f[0], J)
        if status != "solved":
            return list(answer.holding_bounds(status == "infeasible"))
        found = [*answer.fixed_rows(), *answer.collapsed(), *answer.prices_at_bounds()]
        return [*found, *answer.not_isolated()]


class _Answer:
    def __init__(self, model: BatchProblem, x: Array, f: Array, J: Matrix) -> None:
        self.model, self.problem, self.box = model, model.problem_of(0), model.bounds
        self.x, self.f, self.J = x, f, J
        residual, terms = self.box.residual(x[None], f[None])[0], J.row_sizes(np.abs(x)[None])[0]
        # The other rows' errors add up in one that follows from them.
        self.pressed = np.abs(f) > 100 * residual + PRESSED * terms + 1e-12
        self.tolerances = Tolerances(max(1e-6, 10 * residual), True, 0.0)

    def _finding(self, kind: str, places: Array, text: str) -> Finding:
        return Finding(kind, names_of(self.problem, places), text)

    def _bounds(self, places: Array, upper: Array) -> str:
        ends = np.where(upper, self.box.upper, self.box.lower)
        named = zip(places[:LISTED], names_of(self.problem, places[:LISTED]), strict=True)
        texts = [f"{name} {'<=' if upper[i] else '>='} {ends[i]:g}" for i, name in named]
        return listed(texts, len(places))

    def fixed_rows(self) -> Iterator[Finding]:
        """A variable that is fixed at 0 is switched off, and no numeraire."""
        if len(i := np.flatnonzero(~self.box.moving & self.pressed & (self.x != 0))):
            i = i[np.argsort(-np.abs(self.f[i]), kind="stable")]
            rows = zip(row_names(self.problem, i[:LISTED]), self.f[i], strict=False)
            worst = listed([f"{name} (F = {value:.4g})" for name, value in rows], len(i))
            text = f"the row of a fixed variable does not balance: {worst}; for a numeraire that "
            yield self._finding("fixed_row", i, text + "breaks Walras' law, so some income is lost")

    def collapsed(self) -> Iterator[Finding]:
        start, lower = self.problem.starts[0], self.box.lower
        small = self.box.moving & (lower >= 0) & (start > 0) & (self.x <= COLLAPSED * start)
        # One that F presses to 0 is an idle activity or a slack constraint, unless it is a price.
        odd = small & (~self.pressed | (lower > 0))
        found, prices = np.zeros_like(small), np.zeros_like(small)
        for name, i in blocks_of(self.problem).items():
            prices[i] = bool(PRICE.fullmatch(name)) and small[i].all()
            found[i] = odd[i].all()
        if (tiny := odd & (self.x > 0)).sum() > 1:  # only their ratios may matter
            doubled = np.where(tiny, 2 * self.x, self.x)[None]
            found |= tiny & (judge(self.model, ONE, doubled, self.tolerances).excess[0] <= 1)
        if len(i := np.flatnonzero(found | prices)) > 1:
            text = f"{listed(names_of(self.problem, i))} have all collapsed towards 0; "
            yield self._finding(
                "collapsed", i, text + "if they are prices, fix one as the numeraire"
            )

    def prices_at_bounds(self) -> Iterator[Finding]:
        at_upper, start = self.x >= self.box.upper, self.problem.starts[0]
        chosen = self.box.moving & self.pressed & (np.abs(self.x) > COLLAPSED * np.abs(start))
        chosen &= at_upper | (self.x <= self.box.lower)
        for name, i in blocks_of(self.problem, chosen).items():
            if PRICE.fullmatch(name) and not (name == "p" and (self.x[i] == 1).all()):  # a share
                text = f"a bound keeps a market from clearing: {self._bounds(i, at_upper)}"
                yield self._finding("price_at_bound", i, text)

    def not_isolated(self) -> Iterator[Finding]:
        """Nudge x along the null space of its active rows, and see whether it stays a solution."""
        x, f, box, nudges = self.x[None], self.f[None], self.box, []
        loose = ~held(box, x, f * self.pressed, 1e-300)
        unit = np.where((own := natural_units(self.J, x, loose)) > 0, own, box.scale)
        inner = loose & (x > box.complementary.lower) & (x < box.complementary.upper)
        for free in (inner, loose)[: 1 + (inner != loose).any()]:
            system = ReducedSystem.equilibrated(self.J, x, free, unit)
            if system.condition()[0] >= CONDITION:
                d = free * (0.5 + scatter(x.size))
                for _ in range(2):
                    d = system.matrix.damped_solve(0 * x, np.full_like(x, 1e-11), d)
                if max_abs_per_run(d)[0] > 1e-6:
                    nudges += [sign * NUDGE * unit * d / max_abs_per_run(d) for sign in (1, -1)]
        if not nudges:
            return
        rows = np.arange(len(nudges))
        units = np.repeat(unit, len(rows), axis=0)
        ends = polish(self.model, rows, box.clip(x + np.vstack(nudges)), units)
        moves = np.abs(ends - x) / (NUDGE * unit)
        good = (judge(self.model, rows, ends, self.tolerances).excess <= 1) & (
            max_abs_per_run(moves) > 0.1
        )
        if good.any():
            i = np.flatnonzero(moves[good].max(axis=0) > 1e-3)
            text = f"the solution is not isolated: {listed(names_of(self.problem, i))} can move "
            yield self._finding(
                "not_isolated", i, text + "and it still holds; is a numeraire missing?"
            )

    def holding_bounds(self, infeasible: bool) -> Iterator[Finding]:
        """Those of the proof; or else those beyond which the violated rows would improve."""
        x, f, box = self.x, self.f, self.box
        if infeasible and (proof := conflict(self.model, 0, Tolerances(1e-6, True, 0.0), np.inf)):
            i, upper = np.array([j for j, *_ in proof.bounds], int), np.zeros(len(x), dtype=bool)
            upper[i] = [sign == "<=" for _, sign, _ in proof.bounds]
        else:
            r = box.violations(x, f)
            violated = np.where((r == f) & (np.abs(r) > 0.01 * np.abs(r).max()), r, 0.0)
            pull = -self.J.transposed_times(violated[None])[0]
            upper, room = pull > 0, np.where(pull > 0, box.upper - x, x - box.lower)
            stuck = (room <= 1e-3 * box.unit(x)) | ((r != f) & (np.sign(f) == -np.sign(pull)))
            weight = stuck * np.abs(pull) * box.unit(x)
            i = np.flatnonzero(weight > 1e-3 * weight.max())
            i = i[np.argsort(-weight[i], kind="stable")]
        if len(i):
            yield self._finding("holding_bound", i, f"it is held back by {self._bounds(i, upper)}")
