"""`find_all`: many starts, and then rounds of cheap local runs until new solutions dry up.

Random starts find the solutions that attract a method, and rarely the others. So each round adds

1. runs from the roots on faces of the box (see `faces`);
2. runs from points that the known solutions suggest: across a fold, mixed from two, or close by;
3. runs with the known solutions deflated, which can converge only to new ones.

The share of runs that reached a solution which no other run did estimates the chance that the next
finds a new one. While there are such solutions, rounds are larger and we wait for longer.
`catalogue` keeps count, and tells isolated solutions from continua.

A `Search` only asks for runs. So the searches of several scenarios can share their batches, which
costs little more than one of them does.

I. J. Good, "The population frequencies of species and the estimation of population parameters".
P. E. Farrell, M. Croci and T. M. Surowiec, "Deflation for semismooth equations".
"""

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from problems.arrays import Array, dot, max_abs_per_run
from problems.errors import InputError
from problems.evaluation.evaluator import Evaluator, evaluator, linear_rows
from problems.loading import problem_of
from problems.outputs import Outputs
from problems.problem import Problem, outputs_of
from problems.sampling import spread
from solvers import display
from solvers.analysis.catalogue import Catalogue
from solvers.analysis.faces import Faces
from solvers.batch_problem import BatchProblem
from solvers.linalg.reduced import ReducedSystem, held
from solvers.methods.method import Method, Monitor, NewtonTypeMethod, Starts
from solvers.methods.newton import Newton, newton
from solvers.methods.registry import DEFAULT, named
from solvers.methods.system import Point, System
from solvers.options import check
from solvers.pickling import HoldsProblem
from solvers.results import Results
from solvers.running import run

MIN_STARTS, MAX_STARTS = 4, 256  # random starts by default
START_ENTRIES = 1e6  # between those limits, as many as have Jacobians of so many entries in all
RUNS_PER_START = 100  # the default budget of local runs, for each default start
PATIENCE = 4  # rounds with nothing new, while some solution has been reached only once
MAX_POLES = 32  # the solutions that are deflated: those that attract the most runs
FAR_POLE = 1e50  # in units: a pole that has no effect, and only fills an array
DEFLATION_PATIENCE = 10  # iterations without progress; most deflated runs have nothing to find
MAX_FOLDS = 8  # the solutions from which one round looks across folds
NEARBY = np.array([1e-3, 1e-2, 0.1, 0.5, 2.0])  # relative distances of starts around a solution
ALONG = np.geomspace(1e-2, 1e4, 42)  # relative distances at which we look for a fold
UNDECIDED = ("stalled", "diverged", "iteration_limit")  # failures that leave hope of a solution
LOCAL = Newton(budget=30)


@dataclass(frozen=True, eq=False, repr=False)
class Solutions(HoldsProblem):
    """The distinct solutions that `find_all` found, with the most often reached first.

    >>> found = eq.find_all(eq.Problem(lambda x: x - 2, [1.0]), starts=4)
    >>> print(len(found), found.x.round(3), found.isolated)
    1 [[2.]] [ True]

    - `x`, `f`, `residual` and each of the `outputs` have the solutions along their first axis.
    - `count` is the number of runs that reached each, and `runs` is the number made in all.
    - `isolated` is false for a continuum of solutions, of which `x` holds one point.
    - `dried_up` is true if the search ended because it found nothing new. Otherwise `max_runs`
      ended it, and more solutions are likely.
    - `problem` is what was searched, and `plot` compares the solutions.
    """

    x: Array
    f: Array
    residual: Array
    count: Array  # the runs that reached it
    isolated: Array  # False for a continuum, of which x is one point
    runs: int  # made in all, solved or not
    dried_up: bool = True  # False if `max_runs` ended the search, so that more are likely
    problem: Problem | None = None
    outputs: Outputs = field(default_factory=Outputs)  # with the solutions as their first axis

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"outputs": Outputs()} | state)  # older pickles lack them

    def __len__(self) -> int:
        return len(self.x)

    def __repr__(self) -> str:
        return display.summary_of_solutions(self).text()

    def _repr_html_(self) -> str:
        return display.summary_of_solutions(self).html()

    def plot(self, name: str | None = None, *labels: Any, ax: Any = None, **how: Any) -> Any:
        """Draw all variables, a block or an output. Arguments are as for `Results.plot`."""
        return display.plot_solutions(self, name, labels, ax, **how)


def find_all(
    problem: Any,
    starts: Any = None,
    method: str = DEFAULT,
    seed: int = 0,
    *,
    max_runs: int | None = None,
    **options: Any,
) -> Solutions:
    """Search for distinct solutions until no new ones appear. There may still be others.

    >>> found = eq.find_all(eq.Problem(lambda x: x**2 - 4, [1.0]), starts=16)
    >>> sorted(found.x[:, 0].round(3).tolist())
    [-2.0, 2.0]

    `starts` is a number of random starts to add to the problem's own, or the starts as rows. The
    default is 256, and fewer above 60 variables. `method` solves from all of these. Local runs
    follow, up to `max_runs` in all: by default 25,600 more, and fewer above 60 variables.
    `problem`, `seed`, and the `options`, which include `params`, are as for `solve`.

    Returns `Solutions`, whose `x` has a solution in each row. If its `dried_up` is false, the
    search was cut short, so raise `max_runs`.
    """
    problem = problem_of(problem, options.pop("params", None))
    (found,) = find_all_together(
        [evaluator(problem)], None, starts, method, seed, max_runs=max_runs, **options
    )
    with np.errstate(all="ignore"), problem.surroundings():
        outputs = [outputs_of(problem, x, raise_bugs=False)[0] for x in found.x]
    return replace(found, problem=problem, outputs=Outputs.stacked(outputs))


def find_all_together(
    evaluators: list[Evaluator],
    joint_evaluator: Callable[[Array], Evaluator] | None,
    starts: Any = None,
    method: str = DEFAULT,
    seed: int = 0,
    *,
    max_runs: int | None = None,
    preset: str = "default",
    **options: Any,
) -> list[Solutions]:
    """Do `find_all` for each of several scenarios of one model, which have these evaluators.

    `joint_evaluator(owners)` returns one whose run i belongs to the scenario `owners[i]`. A single
    scenario needs none.
    """
    check("seed", seed)
    is_whole = isinstance(max_runs, Integral) and not isinstance(max_runs, bool)
    if max_runs is not None and not (is_whole and max_runs > 0):
        raise InputError(f"max_runs must be a whole number from 1, not {max_runs!r}")
    options |= {"seed": seed, "history": "none"}
    searches = [Search(prepared, options, starts, max_runs) for prepared in evaluators]

    def solve(asked: dict[int, Attempt], how: Method, preset: str = "default") -> None:
        """Make these attempts as one batch, and enter the results in their catalogues."""
        owners = np.repeat(list(asked), [len(attempt.x0) for attempt in asked.values()])
        x0 = np.vstack([attempt.x0 for attempt in asked.values()])
        joint = joint_evaluator(owners) if joint_evaluator else evaluators[0]
        results = run(joint.problem, x0, how, preset, False, joint, **options)
        for i in asked:
            try:
                waiting[i] = rounds[i].send(results.take(np.flatnonzero(owners == i)))
            except StopIteration:
                del waiting[i]

    rounds = [search.attempts() for search in searches]
    waiting = {i: next(attempts) for i, attempts in enumerate(rounds)}
    with np.errstate(all="ignore"), evaluators[0].problem.surroundings():
        solve(dict(waiting), named(method), preset)
        while waiting:
            # Deflated runs are the dearest, so they wait until every search has come to them.
            if local := {i: attempt for i, attempt in waiting.items() if attempt.poles is None}:
                solve(local, LOCAL)
            else:
                solve(dict(waiting), Deflation.of(list(waiting.values())))
    return [search.solutions() for search in searches]


class Attempt(NamedTuple):
    """Runs that a search asks for."""

    x0: Array
    poles: Any = None  # the solutions to deflate, if any: (count, n)
    unit: Any = None  # of the distance from them, (n,)


class Search:
    """The search of one problem. `starts` and `max_runs` are as for `find_all`."""

    def __init__(
        self, prepared: Evaluator, options: dict[str, Any], starts: Any, max_runs: int | None
    ) -> None:
        rng, problem = np.random.default_rng(options["seed"]), prepared.problem
        usual = int(np.clip(START_ENTRIES / problem.n**2, MIN_STARTS, MAX_STARTS))
        self.first = _first_starts(problem, usual if starts is None else starts, rng)
        self.budget = len(self.first) + RUNS_PER_START * usual if max_runs is None else max_runs
        self.catalogue = Catalogue(prepared, options, rng)
        self.may_iterate = options.get("max_iterations") != 0
        self.dried_up = True

    def attempts(self) -> Generator[Attempt, Results, None]:
        """Yield the first starts and then those of the rounds. Each must be sent its results."""
        results = yield Attempt(self.first)
        promising = self.catalogue.add(results) or np.isin(results.status, UNDECIDED).all()
        if promising and self.may_iterate:
            yield from self._rounds()
            self.dried_up = self.catalogue.runs < self.budget

    def solutions(self) -> Solutions:
        problem, runs = self.catalogue.evaluator.problem, self.catalogue.runs
        x, count, isolated = self.catalogue.distinct()
        f = problem.evaluate(x)
        return Solutions(x, f, problem.box().residual(x, f), count, isolated, runs, self.dried_up)

    def _attempt(self, starts: list[Array], *deflated: Array) -> Generator[Attempt, Results, int]:
        """Ask for as many starts as the budget allows, and count the new solutions."""
        x0 = np.vstack(starts)[: max(self.budget - self.catalogue.runs, 0)]
        if not len(x0):
            return 0
        return self.catalogue.add((yield Attempt(x0, *deflated)))

    def _rounds(self) -> Generator[Attempt, Results, None]:
        """Add to the catalogue until new solutions dry up, or the budget is spent."""
        catalogue, size = self.catalogue, len(self.first)  # the usual number of starts of a kind
        prepared, rng = catalogue.evaluator, catalogue.rng
        problem, faces = prepared.problem, Faces(prepared, rng)
        idle_rounds = 0
        while catalogue.runs < self.budget:
            new = yield from self._attempt([faces.candidates(catalogue.isolated()[0])])
            if faces.exhausted and _is_proved_linear(problem):
                break
            known, count = catalogue.isolated()
            if len(known):
                # New solutions most likely lie near the rarely reached ones. But each linear face
                # is tried only once, so there a count of 1 says nothing.
                seen_once = 0 if faces.affine else np.sum(count == 1)
                rarity = count**-2.0 / np.sum(count**-2.0)
                rare = known[rng.choice(len(known), size + 4 * seen_once, p=rarity)]
                unit = np.where(known.any(axis=0), np.abs(known).max(axis=0), problem.scale)

                rarest = np.unique(rare[:MAX_FOLDS], axis=0)
                starts = [_across_folds(prepared, x, rng) for x in rarest]
                if len(known) > 2 and not faces.affine:
                    starts.append(_mixed(rare, known, rng))
                if seen_once:
                    starts.append(_around(problem, rare, unit, rng))
                new += yield from self._attempt(starts)

                starts = [
                    _around(problem, rare[:size], unit, rng),
                    _random(problem, size // 2, rng),
                ]
                new += yield from self._attempt(starts, catalogue.isolated()[0][:MAX_POLES], unit)
            idle_rounds = 0 if new else idle_rounds + 1
            if idle_rounds >= (PATIENCE if np.any(catalogue.isolated()[1] == 1) else 1):
                break


def _is_proved_linear(problem: Problem) -> bool:
    proved = linear_rows(problem, problem.box().clip(problem.starts[:1]))
    return proved is not None and bool(proved[0].all())


# Where runs start. Each function returns an array of the shape (starts, n).


def _first_starts(problem: Problem, starts: Any, rng: np.random.Generator) -> Array:
    if not isinstance(starts, Integral):
        return problem.checked_starts(starts, "starts")
    if int(starts) < 0:
        raise InputError(f"starts must be a count, or starts as rows, not {starts}")
    return np.vstack([problem.starts, _random(problem, int(starts), rng)])


def _random(problem: Problem, count: int, rng: np.random.Generator) -> Array:
    """Draw half as a sweep does, a quarter further out, and a quarter mostly on the bounds."""
    uniform = rng.random((count, problem.n))
    near, far, corner = np.split(uniform, [count // 2, 3 * count // 4])
    bound = np.where(rng.random(corner.shape) < 0.5, problem.lower, problem.upper)
    on_bound = np.isfinite(bound) & (rng.random(corner.shape) < 0.8)
    corner = np.where(on_bound, bound, spread(problem, corner))
    further = spread(problem, far[::2], decades=2.5), spread(problem, far[1::2], decades=5)
    return np.vstack([spread(problem, near), *further, corner])


def _around(problem: Problem, x: Array, unit: Array, rng: np.random.Generator) -> Array:
    """Draw a start close to each solution in x, to catch its neighbours."""
    offsets = rng.choice(NEARBY, (len(x), 1)) * unit * rng.normal(size=x.shape)
    return problem.box().reflect(x + offsets)


def _mixed(x: Array, known: Array, rng: np.random.Generator) -> Array:
    """Give each solution in x some variables of another, since loosely coupled parts combine.

    A quarter of the starts lie on the segment between the two solutions instead.
    """
    other = known[rng.integers(len(known), size=len(x))]
    share = rng.random((len(x), 1))
    blend = np.where(rng.random((len(x), 1)) < 0.75, rng.random(x.shape) < share, share)
    return x + blend * (other - x)


def _across_folds(prepared: Evaluator, solution: Array, rng: np.random.Generator) -> Array:
    """Find points where F turns back through 0, along the directions in which it changes least.

    Inverse iteration gives such a direction v. On a grid it is smooth, as no random start is. The
    direction of x itself serves too, since another branch often has much the same shape. We follow
    the part of F(x + t v) along J v over many sizes of t, and keep its first two changes of sign.
    """
    x, one, box = solution[None], np.arange(1), prepared.box
    model = BatchProblem(prepared, one)
    f = model.probe(one, x)
    free, jacobian = ~held(box, x, f), next(model.jacobians(one, x, f))[1]
    solve = ReducedSystem(jacobian, free, keep_factors=True).solve
    rough = solve(free * rng.normal(size=x.shape))
    size = max_abs_per_run(free * x)[0] or box.scale.max()
    found = [x[:0]]
    for direction in (rough, solve(solve(rough)), free * x):
        length = max_abs_per_run(direction)[0]
        if not 0 < length < np.inf:
            continue
        v = direction * size / length
        slope = (free * jacobian.times(v))[0]
        for sign in (1, -1):
            line = box.clip(x + sign * ALONG[:, None] * v)
            signs = np.sign(prepared.values(np.zeros(len(line), dtype=int), line, {}) @ slope)
            for k in np.flatnonzero(signs[1:] * signs[:-1] < 0)[:2]:
                found.append(line[k : k + 2])
    return np.vstack(found)


@dataclass(frozen=True, kw_only=True)
class Deflation(NewtonTypeMethod):
    """Newton's method on a `DeflatedSystem`."""

    poles: Array  # of each attempt, (attempts, count, n)
    unit: Array  # (attempts, n)
    attempt: Array  # to which each run belongs
    budget: int = 60

    @staticmethod
    def of(attempts: list[Attempt]) -> "Deflation":
        """Return the method for the runs of these attempts, end to end."""
        unit = np.array([attempt.unit for attempt in attempts])
        count = max(len(attempt.poles) for attempt in attempts)
        poles = np.repeat(FAR_POLE * unit[:, None], count, axis=1)
        for own, attempt in zip(poles, attempts, strict=True):
            own[: len(attempt.poles)] = attempt.poles
        runs = [len(attempt.x0) for attempt in attempts]
        return Deflation(poles=poles, unit=unit, attempt=np.repeat(np.arange(len(runs)), runs))

    def run(self, model: BatchProblem, starts: Starts, monitor: Monitor) -> None:
        options = replace(self.options, patience=DEFLATION_PATIENCE)
        system, point = System.start(model, starts, monitor, options)
        attempt = self.attempt[model.run_numbers]
        deflated = DeflatedSystem(**vars(system), poles=self.poles, unit=self.unit, attempt=attempt)
        newton(deflated, deflated.point(point.runs, point.x, point.f))


@dataclass
class DeflatedSystem(System):
    """The equations m(x) Phi(x) = 0, which have every root of Phi but the known solutions.

    m(x) is the product of 1 / |x - s|^2 + 1 over the known solutions s.
    """

    poles: Array  # the known solutions, (attempts, count, n)
    unit: Array  # of distance in each variable, (attempts, n)
    attempt: Array  # to which each run belongs

    def point(self, runs: Array, x: Array, f: Array) -> Point:
        point = super().point(runs, x, f)
        for _, squared in self._offsets(runs, x):
            point.log_merit += 2 * np.log1p(1 / squared)
        return point

    def pole_gradient(self, point: Point) -> Array:
        gradient, unit = np.zeros_like(point.x), self.unit[self.attempt[point.runs]]
        for offset, squared in self._offsets(point.runs, point.x):
            gradient -= 2 * offset / (unit * (squared * (1 + squared))[:, None])
        return gradient

    def _offsets(self, runs: Array, x: Array) -> Iterator[tuple[Array, Array]]:
        """Yield, for each pole s, x - s in `unit`, and its squared length."""
        attempt = self.attempt[runs] if len(self.poles) > 1 else 0
        unit = self.unit.take(attempt, axis=0)
        for pole in self.poles.swapaxes(0, 1):
            offset = (x - pole.take(attempt, axis=0)) / unit
            yield offset, dot(offset, offset)
