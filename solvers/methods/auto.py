"""`auto`: a ladder of at most six methods, in an order that suits the problem.

A rung gets only the runs that are still unsolved. It begins again from the run's own start, with
its own settings and its own budget of iterations. Only `multistart` abandons that start.

There is one ladder for each size of problem. A ladder may list a rung twice, early under a
condition and later without one, but a run takes each rung once at most. `print(Auto())` shows the
whole tree, and benchmarks/rungs.py measures what each node of it adds.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from problems.arrays import Array, any_true, max_abs_per_run
from problems.bounds import Box
from problems.calls import SPARSE_FROM
from solvers.batch_problem import BatchProblem
from solvers.linalg.matrix import Dense
from solvers.linalg.reduced import ReducedSystem, held
from solvers.methods.interior import NEAR_ONLY, Interior
from solvers.methods.marquardt import ANCHORED, Marquardt
from solvers.methods.method import Method, Monitor, Starts
from solvers.methods.multistart import Multistart, Restart, flat, jittered, scattered, tenth
from solvers.methods.newton import Newton
from solvers.methods.pivoting import NO_PROXIMAL_TERM, Pivoting
from solvers.methods.presolved import presolved
from solvers.methods.proximal import Flow
from solvers.methods.sequence import Sequence, Stage, StartFacts, linear, outline
from solvers.options import Options

SMALL = 30  # variables; above this, Newton's method seldom recovers once it has slowed down
# With this many bounded variables the interior-point rung goes first: Newton's method frees or
# binds few of them a step, so its iterations grow with the problem.
MANY_BOUNDS = 1000
WARM_SHARE = 0.1  # a start is warm if it violates at most this share of the rows
VIOLATED = 1e-4  # for that count, a row is violated if it is off by this share of the worst row
FEW_BOUNDS = 10  # up to so many bounded variables, Newton's method soon finds the active set
RUNGS_BEFORE_PROOF = 2  # then we look for a proof of infeasibility, since the rest are slow
LOCAL_BUDGET = 40  # iterations of each rung, with `local`
RANDOM_ROUNDS = 6  # of restarts, which is about what the budget of `auto` pays for


class LadderFacts(StartFacts):
    """What the order of the rungs depends on."""

    def __init__(self, model: BatchProblem, starts: Starts, monitor: Monitor) -> None:
        super().__init__(model, starts)
        self.supervisor = monitor.supervisor
        self.rungs_taken = np.zeros(len(starts), dtype=int)

    @cached_property
    def is_warm(self) -> Array:
        """A mask of the starts that violate few rows, as the solution of a similar problem does."""
        starts = self.starts
        violations = np.abs(self.model.box(starts.runs).violations(starts.x, starts.f))
        violated = violations > VIOLATED * max_abs_per_run(violations)[:, None]
        return violated.mean(axis=1) <= WARM_SHARE

    def is_hollow(self, which: Array, and_singular: bool = False) -> Array:
        """Return a mask of the runs in which most variables are bounded and not in their own row.

        That is the form of linear programmes, activity analysis and games. With `and_singular`,
        the variables that the start leaves off their bounds must also be undetermined by their
        rows, as they are if more activities run than there are goods.
        """
        starts, bounded = self.at(which), _bounded(self.model.bounds)
        meets = np.zeros(len(starts), dtype=bool)
        for part, jacobian in self.model.jacobians(starts.runs, starts.x, starts.f):
            assert isinstance(jacobian, Dense)
            absent = jacobian.entries.diagonal(axis1=1, axis2=2) == 0
            meets[part] = 2 * (absent & bounded).sum(axis=1) > self.model.n
            if and_singular and any_true(meets[part]):
                some = starts.take(part)
                free = ~held(self.model.box(some.runs), some.x, some.f)
                meets[part] &= ReducedSystem(jacobian, free, move_held=True).is_singular()
        return meets


def _bounded(box: Box) -> Array:
    return box.has_lower | box.has_upper


def small(facts: LadderFacts, which: Array) -> bool:
    return facts.model.n <= SMALL


def medium(facts: LadderFacts, which: Array) -> bool:
    return SMALL < facts.model.n < SPARSE_FROM


def large(facts: LadderFacts, which: Array) -> bool:
    return facts.model.n >= SPARSE_FROM


def nothing_was_tried(facts: LadderFacts, which: Array) -> Array:
    return facts.rungs_taken[which] == 0


def warm_and_linear(facts: LadderFacts, which: Array) -> Array:
    meets = facts.is_warm[which]
    meets[meets.nonzero()] = facts.is_linear(which[meets])
    return meets


def cold_linear_and_hollow(facts: LadderFacts, which: Array) -> Array | bool:
    model = facts.model
    if not model.is_linear or np.count_nonzero(_bounded(model.bounds)) <= FEW_BOUNDS:
        return False
    # The model's hint comes from a short line near its own start, where a cubic term may not show.
    meets = ~facts.is_warm[which] & facts.is_hollow(which)
    meets[meets.nonzero()] = facts.is_linear(which[meets])
    return meets


def nothing_was_tried_and_regular(facts: LadderFacts, which: Array) -> Array:
    """From a cold and singular active set, Newton's method binds about one variable a step."""
    meets = nothing_was_tried(facts, which)
    mostly_bounded = 2 * np.count_nonzero(_bounded(facts.model.bounds)) > facts.model.n
    if mostly_bounded and any_true(cold := meets & ~facts.is_warm[which]):
        meets[cold] = ~facts.is_hollow(which[cold], and_singular=True)
    return meets


def cold_with_many_bounds(facts: LadderFacts, which: Array) -> Array | bool:
    return _has_many_bounds(facts.model) and ~facts.is_warm[which]


def fading(facts: LadderFacts, which: Array) -> Array:
    """The run has met a point where F is small and which is no solution, as on a tail of exp."""
    return facts.supervisor.refused(facts.starts.runs[which]) & ~facts.is_linear(which)


def _has_many_bounds(model: BatchProblem) -> bool:
    return model.n >= MANY_BOUNDS and int(_bounded(model.bounds).sum()) >= MANY_BOUNDS


# The paper's limit on the length of a direction would shut out variables in large units.
_ANY_LENGTH = Options(max_direction=1e30)
_NEWTON = Newton(options=_ANY_LENGTH, budget=60)
_FLOW = presolved(Flow(options=replace(_ANY_LENGTH, scaling="relative"), budget=250))


def _multistart() -> Multistart:
    """Two guesses that suit normalised models, and then rounds of random points."""
    anchored = Marquardt(dampings=Sequence((Stage("anchored", ANCHORED),)), budget=ANCHORED.limit)
    unscaled_newton = Restart.of(scattered, _NEWTON.with_options(scaling="none"))
    random_round = (
        Stage("jittered marquardt", Restart.of(jittered, anchored)),
        Stage("scattered interior", Restart.of(scattered, presolved(Interior(budget=100)))),
        Stage("jittered equations", Restart.of(jittered, replace(anchored, equations=True))),
        *[Stage("scattered newton", unscaled_newton)] * 3,
        Stage("scattered marquardt", Restart.of(scattered, Marquardt(budget=60))),
    )
    restarts = (
        Stage("flat newton", Restart.of(flat, _NEWTON)),
        Stage("tenth proximal", Restart.of(tenth, _FLOW)),
        *[Stage[Restart]("random", Sequence(random_round))] * RANDOM_ROUNDS,
    )
    return Multistart(restarts=Sequence(restarts))


def _ladders(local: bool) -> Sequence[Method]:
    """Return the three ladders. With `local`, they keep only what stays near the start."""
    # As an opening, Newton's method gives up as soon as it slows down.
    small_newton = replace(_NEWTON, active_set=True).with_options(patience=5, min_step=0.01)
    newton = replace(_NEWTON, budget=40).with_options(patience=3, min_step=0.05, damped=False)
    near_interior = presolved(Interior(passes=NEAR_ONLY, budget=100))
    interior = near_interior if local else presolved(Interior(budget=400))
    marquardt = Marquardt(budget=240)
    pivoting = presolved(Pivoting(local=local, budget=50))
    # Sparse pivots are slow. A warm start needs only a few, or else it was not so warm after all.
    sparse_pivoting = presolved(Pivoting(local=local, pivots=500, budget=50))
    few_pivots = presolved(Pivoting(local=True, pivots=300, terms=NO_PROXIMAL_TERM, budget=3))
    last_resorts: list[Stage[Method]] = [
        Stage("proximal", _FLOW),
        Stage("multistart", _multistart()),
    ]

    small_ladder: list[Stage[Method]] = [
        Stage("pivoting", pivoting, when=cold_linear_and_hollow),
        Stage("newton", small_newton),
        Stage("proximal", _FLOW, when=fading),
        Stage("interior", interior, when=linear),
        Stage("interior", near_interior),
        Stage("pivoting", pivoting),
        Stage("marquardt", marquardt),
    ]
    medium_ladder: list[Stage[Method]] = [
        Stage("pivoting", pivoting, when=warm_and_linear),
        Stage("newton", newton, when=nothing_was_tried if local else nothing_was_tried_and_regular),
        Stage("proximal", _FLOW, when=fading),
        Stage("interior", interior, when=linear),
        Stage("pivoting", pivoting, when=linear),
        Stage("interior", near_interior),
        Stage("newton", newton),
        Stage("marquardt", marquardt),
        Stage("pivoting", pivoting),
    ]
    large_ladder: list[Stage[Method]] = [
        Stage("pivoting", few_pivots, when=warm_and_linear),
        Stage("interior", interior, when=cold_with_many_bounds),
        Stage("newton", newton, when=nothing_was_tried),
        Stage("proximal", _FLOW, when=fading),
        Stage("interior", interior, when=linear),
        Stage("pivoting", sparse_pivoting, when=linear),
        Stage("newton", newton),
        Stage("interior", interior),
        Stage("marquardt", marquardt),
        Stage("pivoting", sparse_pivoting),
    ]

    def ladder(rungs: list[Stage[Method]]) -> Sequence[Method]:
        return Sequence(tuple(_kept_local(rungs) if local else rungs + last_resorts), once=True)

    return Sequence(
        (
            Stage("small ladder", ladder(small_ladder), when=small),
            Stage("medium ladder", ladder(medium_ladder), when=medium),
            Stage("large ladder", ladder(large_ladder), when=large),
        )
    )


def _kept_local(rungs: list[Stage[Method]]) -> list[Stage[Method]]:
    """Return the rungs that suit a start near the solution, each with a short budget."""
    kept = []
    for rung in rungs:
        assert isinstance(rung.action, Method)
        if rung.when not in (fading, cold_with_many_bounds, cold_linear_and_hollow):
            method = replace(rung.action, budget=min(rung.action.budget, LOCAL_BUDGET))
            kept.append(replace(rung, action=method))
    return kept


LADDERS = _ladders(local=False)
LOCAL_LADDERS = _ladders(local=True)


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """Climbs the ladder that suits the size of the problem."""

    budget: int = 4000
    local: bool = False
    rungs: Sequence[Method] = LADDERS

    def configured(self, options: Options) -> Self:
        """Each rung has its own settings, so `local` is the only option that reaches them."""
        return replace(self, local=True, rungs=LOCAL_LADDERS) if options.local else self

    def begin(self, model: BatchProblem, x0: Array, monitor: Monitor) -> Starts:
        """A start where F is not finite enters the history here, under the usual first rung."""
        first = "interior" if _has_many_bounds(model) and not self.local else "newton"
        monitor.supervisor.next_rung(first, np.arange(len(x0)), self.budget)
        return super().begin(model, x0, monitor)

    def run(self, model: BatchProblem, starts: Starts, monitor: Monitor) -> None:
        facts = LadderFacts(model, starts, monitor)
        supervisor = monitor.supervisor

        def unfinished(which: Array) -> Array:
            return supervisor.unfinished(starts.runs[which])

        for name, method, which in self.rungs.turns(np.arange(len(starts)), unfinished, facts):
            taken = facts.rungs_taken[which]
            if any_true(taken):
                # Each of these two calls may end runs.
                supervisor.rule_out(starts.runs[which[taken == RUNGS_BEFORE_PROOF]])
                monitor.count_escape(starts.runs[which[(taken > 0) & unfinished(which)]])
                which = which[unfinished(which)]
            if len(which):
                facts.rungs_taken[which] += 1
                supervisor.next_rung(name, starts.runs[which], method.budget)
                method.run(model, facts.at(which), monitor)

    def __str__(self) -> str:
        return outline(self)
