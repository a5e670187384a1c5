"""The verdict on chosen points: one for each special case, and some beside each threshold.

`python -m benchmarks.thresholds` moves every threshold, and runs this file to see that it notices.
"""

import math
from functools import cache

import numpy as np
import pytest

from problems import Problem
from solvers import solve
from solvers.checks.finding import batch_problem_of
from solvers.verdict import special_cases
from solvers.verdict.criterion import Tolerances, judge
from solvers.verdict.diagnosis import diagnose
from solvers.verdict.infeasibility import conflict, describe_conflict

INF, RUN = np.inf, np.zeros(1, dtype=int)


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


class Point:
    """A point of a problem. With `slope`, F has that constant derivative and is not traced."""

    def __init__(self, F, x, lower=-INF, tol=1e-6, slope=None, **keywords):
        if slope is not None:
            keywords |= {"jacobian": lambda x: [[slope]], "trace": False}
        self.x, self.tolerances = np.array([x], dtype=float), Tolerances(tol)
        self.problem = cache(lambda: Problem(F, x, lower, **keywords))
        self.model = cache(lambda: batch_problem_of(self.problem(), 1))

    def is_accepted(self):
        return judge(self.model(), RUN, self.x, self.tolerances).accepted[0]

    def diagnosis(self):
        f, searched = self.model().probe(RUN, self.x), np.ones(1, dtype=bool)
        return diagnose(self.model(), RUN, self.x, f, self.tolerances, searched)[0]

    def conflict(self):
        return conflict(self.model(), 0, self.tolerances, INF)


def logit(p):
    e = np.exp(1 - 3 * p)
    return e / (1 + e.sum()) * (1 - 3 * (p - 1))


def rounded(constant, root):
    """Return x - root, computed by way of a large constant."""
    return lambda x: (x + constant) - constant - root


def residue(constant):
    return Point(lambda x: [x[0] + x[1] - 1, x[1] - constant], [1, 0])


def jump(level, size):
    return Point(lambda x: level + size * (x > 0), [1e-9], lower=0, slope=0.0)


def cancelling(gap, x):
    return Point(lambda z: z[0] - np.array([1, 1 + gap]) + z[1], [x, 1 - x], trace=False)


def no_rows(model, error, *_):
    return np.zeros_like(error.x, dtype=bool)


def no_runs(model, error, *_):
    return np.zeros(len(error.x), dtype=bool)


# For each special case: a point, whether it is to be accepted, and a stand-in that does nothing.
CASES = {
    "pressed_to_bound": (Point(lambda x: x + 1, [1e-4], lower=0), True, lambda box, x, f: x),
    "undefined_on_bound": (
        Point(lambda x: x * np.log(x) + 1, [1e-9], lower=0),
        True,
        lambda box, x, point: point,
    ),
    "root_at_zero": (
        Point(lambda x: [x[0] * x[1], x[1] - 1e-8], [1e-9, 1e-8]),
        True,
        lambda box, x, *_: x,
    ),
    "multiple_root": (Point(lambda x: x**3, [1e-3]), True, lambda *arguments: arguments[-1]),
    "vanishing_terms": (
        Point(lambda x: [x[0] ** 3, x[1] - x[0], x[2] - x[1], x[3]], [1e-8] * 4),
        True,
        lambda model, runs, x, *_: x,
    ),
    "residue_in_data": (residue(0.1 + 0.2 - 0.3), True, no_rows),
    "rounding_noise": (Point(rounded(1e5, 5e-12), [0], slope=1.0), True, no_runs),
    "jump_in_f": (jump(1, 0.5), False, lambda *_: 0.0),
    "coarse_point": (cancelling(1, 1e18), False, no_runs),
    "fading": (Point(lambda x: np.exp(1e7 - x), [1e7 + 20]), False, no_rows),
    "out_of_range": (Point(logit, [-236.1, -236.1]), False, no_rows),
    "flat_tail": (Point(lambda x: 1 / (1 + np.exp(-x)) - 1, [40]), False, no_rows),
    "idle_variable": (Point(lambda x: [x[1] - np.tanh(x[0]), x[1] - 1], [40, 1]), False, no_rows),
}


def tiny_line(x):
    return 1e-9 * (x - 1)


def plain(F, x):
    """F of one plain number, so that NumPy sees no underflow."""
    return Point(lambda z: [F(float(z[0]))], [x], trace=False)


SOLUTIONS = {
    "seven digits": Point(tiny_line, [1 + 1e-7]),
    "three digits, at a loose tol": Point(tiny_line, [1 + 5e-4], tol=1e-4),
    "a per cent, at a very loose tol": Point(tiny_line, [1.01], tol=0.1),
    "a stretch that ends in a kink": plain(lambda x: max(0, 3 - x), 5),
    "a stretch that ends in a minute jump": plain(lambda x: 5e-146 * (x < 3), 5),
    "a stretch that ends in stairs": plain(lambda x: math.floor(max(0, 30 - x)), 40),
    "a steep root of a variable on an undefined bound": Point(
        lambda x: [x[0] * np.log(x[0]) + 1, x[1] - 1 + 5e13 * np.sqrt(x[0])], [1e-9, 1], [0, -INF]
    ),
    "a double root that steepens close by": Point(
        lambda x: x**2 * (1 + 10 * np.exp(-((x / 2e-4) ** 2))), [9e-4]
    ),
    "a residue of many operations": residue(1e-13),
    "noise below the digits that were asked for": Point(rounded(1e7, 5e-10), [0], slope=1.0),
    "a residual far below the noise": Point(rounded(1e5, 1.51e-14), [0], slope=1.0),
    "a slight jump beside a large F": jump(1, 1e-3),
    "a jump of a few tol": jump(0, 5e-6),
    "a large point on a line of solutions": cancelling(0, 1e10),
}

IMPOSTORS = {
    "five digits": Point(tiny_line, [1 + 1e-5]),
    "two digits, at a loose tol": Point(tiny_line, [1 + 5e-3], tol=1e-4),
    "a fifth off, at a very loose tol": Point(tiny_line, [1.2], tol=0.1),
    "a narrow bump further out": plain(lambda x: math.exp(-((x - 50) ** 2)), 10),
    "a narrow bump further in": plain(lambda x: math.exp(-((x - 50) ** 2)), 100),
    "a bump that rounding cuts off": plain(lambda x: 1 + math.exp(-((x - 50) ** 2) / 9) - 1, 80),
    "a tail whose last digit flickers": plain(lambda x: math.tanh(x) - 1 - 1e-16 * (x > 1e13), 40),
    "a steep tail": plain(lambda x: math.tanh(x - 500) - 1, 540),
    "a steep tail that is cut off when minute": plain(
        lambda x: math.exp(min(0, 1e5 - x)) * (x < 1e5 + 337), 1e5 + 400
    ),
    "a low tail": plain(lambda x: 1 + 1e-12 * math.exp(-abs(x)) - 1, 40),
    "a constant too large for a residue": residue(1e-11),
    "a row about tiny quantities": Point(
        lambda x: [x[0] + 1e-12 * x[1] - 1, 1e-12 * x[1] - 2e-14], [1, 0.01]
    ),
    "noise that hides digits that were asked for": Point(rounded(1e8, 5e-9), [0], slope=1.0),
    "a parabola that misses 0": Point(lambda x: 1e-10 + x + 1e10 * x**2, [0]),
    "a kink that misses 0": Point(lambda x: 1e-10 + np.abs(x), [0], slope=1.0),
    "a jump of many tol": jump(0, 1e-4),
    "a gap that rounding just hides": cancelling(1e-4, 1e13),
    "a valley that never reaches 0": Point(
        lambda x: np.exp(1e7 - x) + np.exp(x - 1e7 - 2000), [1e7 + 20]
    ),
    "a pole's slow tail": Point(lambda x: 1e-9 / (x - 1e7), [1e7 + 5]),
    "a tail in the second of two idle variables": Point(
        lambda x: [np.maximum(0, x[0] - 10), x[2] - np.tanh(x[1]), x[2] - 1], [5, 40, 1]
    ),
}


def test_every_special_case_has_an_example():
    public = {
        name
        for name, value in vars(special_cases).items()
        if getattr(value, "__module__", "") == special_cases.__name__ and name[0] != "_"
    }
    assert public == set(CASES)


@pytest.mark.parametrize("case", CASES)
def test_an_example_is_misjudged_without_its_special_case(case, monkeypatch):
    point, expected, nothing = CASES[case]
    assert point.is_accepted() == expected
    monkeypatch.setattr(special_cases, case, nothing)
    assert point.is_accepted() != expected


@pytest.mark.parametrize("name", SOLUTIONS)
def test_accepted(name):
    assert SOLUTIONS[name].is_accepted()


@pytest.mark.parametrize("name", IMPOSTORS)
def test_refused(name):
    assert not IMPOSTORS[name].is_accepted()


@pytest.mark.parametrize(("rate", "x"), [(200, 1), (1, 1 + 5e-7)])
def test_a_regular_point_costs_one_more_value_of_f(rate, x):
    calls = []

    def F(z):
        calls.append(z)
        return np.expm1(rate * (z - 1))

    point = Point(F, [x], slope=rate)
    point.model()
    calls.clear()
    assert point.is_accepted() and len(calls) == 2


# A point, a cause, and whether it is the cause there.
CAUSES = {
    "one last digit": (Point(lambda x: x - 1e12, [1e12 + 2e-4]), "rounding", True),
    "hundreds of last digits": (Point(lambda x: x - 1e12, [1e12 + 0.05]), "rounding", False),
    "a constant": (plain(lambda x: 1.0, 1), "constant_row", True),
    "a distant kink": (plain(lambda x: 1 + max(0, x - 1e5), 1), "constant_row", False),
    "a bump close by": (plain(lambda x: 1.0 + (1.05 < x < 1.3), 1), "constant_row", False),
    "a distant root": (Point(lambda x: 1e-8 * x - 1, [1]), "unbounded", False),
    "no root ahead": (Point(lambda x: 1 / x - 3, [1]), "unbounded", True),
    "a push that grows tenfold": (Point(lambda x: 9 / x - 10, [1]), "unbounded", False),
    "loud noise": (plain(lambda x: x * x + 0.5 * math.sin(1e11 * x), 1), "noise", True),
    "faint noise": (plain(lambda x: x * x + 0.005 * math.sin(1e11 * x), 1), "noise", False),
    "the floor of a valley": (Point(lambda x: x * x + 1, [0.03]), "local_minimum", True),
    "the side of a valley": (Point(lambda x: 9 * (x - 1) ** 2 + 1, [1.1]), "local_minimum", False),
}


@pytest.mark.parametrize("name", CAUSES)
def test_a_cause_needs_its_evidence(name):
    point, cause, holds = CAUSES[name]
    assert (point.diagnosis().cause == cause) == holds


@pytest.mark.parametrize(("f", "named"), [([3, 9, 4, 5], (1, 3, 2)), ([1, 1e-3], (0,))])
def test_only_the_few_worst_rows_are_named(f, named):
    assert Point(lambda x: x + f, np.zeros(len(f)), trace=False).diagnosis().worst == named


def kink_that_the_trace_misses(x):
    kink = max(0.0, x[0] - 1e15) if isinstance(x, np.ndarray) else 0.0
    return [x[0] + x[1] - 1, x[0] + x[1] - 2 + kink]


def backstop_that_the_trace_misses(price):
    """It runs only if one price far exceeds the rest."""
    backstop = max(price[2] - 10 * np.delete(price, 2).sum() - 500, 0)
    return np.append((backstop if isinstance(price, np.ndarray) else 0) - 1, price[1:] - 1)


def one_conflict_and_a_total(x):
    return np.concatenate([-x[:1] - 1, x[1:] ** 2 + x.sum()])


def ring(x):
    """Each variable must exceed the next by 1."""
    return x - np.roll(x, 1) - 1


UNITS = 10.0 ** np.array([-9, 9, 0, 5])
RING = Point(ring, np.ones(12))
CONFLICTS = {
    "beside a row with a narrow domain": (
        Point(lambda x: [x[0] + x[1] - 1, x[0] + x[1] - 2, np.sqrt(x[2] * (2 - x[2]))], [1, 1, 1]),
        True,
    ),
    "in wild units": (Point(lambda x: UNITS[::-1] * 1e9 * ring(x / UNITS), UNITS), True),
    "beside a total in many rows": (Point(one_conflict_and_a_total, np.ones(600), lower=0), True),
    "nearly parallel rows": (
        Point(lambda x: [x[0] + x[1] - 1, x[0] + (1 + 2e-13) * x[1] - 2], [3, 2]),
        False,
    ),
    "a kink that the trace misses": (Point(kink_that_the_trace_misses, [3, 2]), False),
    "a backstop that the trace misses": (
        Point(backstop_that_the_trace_misses, np.ones(15), lower=0),
        False,
    ),
}


@pytest.mark.parametrize("name", CONFLICTS)
def test_a_conflict_is_proved_only_where_there_is_one(name):
    point, exists = CONFLICTS[name]
    assert (point.conflict() is not None) == exists


def test_a_long_conflict_is_named_in_part():
    assert "and 4 more cannot all hold" in describe_conflict(RING.problem(), RING.conflict())


@pytest.mark.parametrize(
    ("F", "x", "reason"),
    [
        (tiny_line, [2.0], "not small beside the terms"),
        (lambda x: np.exp(1e7 - x), [1e7 + 20], "only fades towards 0"),
    ],
)
def test_a_refusal_within_tol_says_why_and_how_to_accept_the_point(F, x, reason):
    problem = Problem(F, x)
    refused = solve(problem, max_iterations=0)
    assert not refused.solved and refused.residual <= 1e-6
    for words in ("the residual is within tol", reason, "strict=False accepts this point"):
        assert words in refused.message
    assert solve(problem, refused.x, max_iterations=0, strict=False).solved


def test_a_residual_above_tol_is_not_offered_strict_false():
    assert "strict" not in solve(Problem(lambda x: x - 1, [2.0]), max_iterations=0).message
