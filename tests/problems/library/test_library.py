"""Every library problem, against `reference/`: values from an independent implementation.

In those files a null bound is infinite, and a single bound holds for every variable.
"""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from problems import Problem
from problems.library import ENTRIES, STAND_IN


@pytest.fixture(scope="module", params=list(ENTRIES))
def entry(request):
    return ENTRIES[request.param]


@pytest.fixture(scope="module")
def problem(entry):
    """The grid problems are taken at size 10, and behind a dense, vectorised face."""
    if entry.module != "membranes":
        return entry.builder()()
    grid = entry.builder()(size=10)

    def jacobian(X):
        return np.array([grid.jacobian(x).toarray() for x in X])

    bounds = grid.lower, grid.upper
    return Problem(
        grid.evaluate, grid.starts, *bounds, jacobian=jacobian, name=grid.name, vectorized=True
    )


@pytest.fixture
def reference(entry):
    return json.loads((Path(__file__).parent / "reference" / f"{entry.name}.json").read_text())


def points(problem, count):
    """Seeded points within the bounds, around the first start."""
    rng = np.random.default_rng(0)
    shape = (count, problem.n)
    X = problem.starts[0] * rng.uniform(0.7, 1.3, shape) + rng.uniform(0.05, 0.3, shape)
    return np.clip(X, problem.lower, problem.upper)


def bits(array):
    return np.ascontiguousarray(array).view(np.uint64)


def test_a_problem_carries_the_name_of_its_entry(entry, problem):
    assert problem.name == entry.name


def test_bounds_and_starts_match_the_reference(problem, reference):
    for side, missing in [("lower", -np.inf), ("upper", np.inf)]:
        bounds = np.array(reference[side], dtype=float)
        assert_allclose(getattr(problem, side), np.nan_to_num(bounds, nan=missing))
    assert_allclose(problem.starts, reference["starts"], rtol=1e-11)  # its ehl grids are rounded


def test_f_matches_the_reference_at_its_probes(problem, reference):
    for probe in reference["probes"]:
        assert_allclose(problem.evaluate(probe["x"]), probe["F"], rtol=1e-10, atol=1e-10)


def test_the_reference_solutions_solve_the_problem(problem, reference):
    X = np.array(reference["solutions"])
    residual = np.clip(problem.evaluate(X), X - problem.upper, X - problem.lower)
    assert np.abs(residual).max() < 1e-8


def test_the_jacobian_matches_central_differences(problem):
    X = points(problem, 3)
    for x, J in zip(X, problem.jacobian(X), strict=True):
        h = 1e-6 * np.maximum(1, np.abs(x))
        differences = (problem.F(x + np.diag(h)) - problem.F(x - np.diag(h))).T / (2 * h)
        rounding = 1e-8 * (1 + np.abs(J).max(axis=1) + np.abs(problem.evaluate(x)))
        assert (np.abs(J - differences) <= 1e-6 * np.abs(J) + rounding[:, None]).all()


@pytest.mark.parametrize("function", ["F", "jacobian"])
def test_a_row_has_the_same_bits_in_any_batch(problem, function):
    call, X = getattr(problem, function), points(problem, 300)
    together = bits(call(X))
    for first, count in [*((i, 1) for i in range(0, 300, 13)), (1, 2), (5, 3), (7, 8), (30, 67)]:
        rows = slice(first, first + count)
        assert_array_equal(bits(call(X[rows].copy())), together[rows])


def test_the_jacobian_is_fresh_or_read_only(problem):
    X = points(problem, 2)
    J = problem.jacobian(X)
    assert J.shape == (2, problem.n, problem.n)
    if J.flags.writeable:
        assert J.flags.c_contiguous
        assert not np.shares_memory(J, problem.jacobian(X))


@pytest.mark.parametrize("function", ["F", "jacobian"])
def test_points_outside_the_domain_neither_raise_nor_disturb_others(problem, function):
    call, inside = getattr(problem, function), points(problem, 1)
    outside = np.outer([0.0, -1.0, -1e300, np.inf, np.nan], np.ones(problem.n))
    X = np.vstack([outside, inside])
    X.flags.writeable = False  # so that a change of the argument raises
    with np.errstate(all="ignore"):
        assert_array_equal(bits(call(X)[-1:]), bits(call(inside)))


def test_the_hard_suite_has_15_problems_and_37_starts():
    hard = [entry.builder()() for entry in ENTRIES.values() if entry.suite == "hard"]
    assert len(hard) == 15
    assert sum(len(problem.starts) for problem in hard) == 37


def test_stand_ins_and_only_they_end_in_like(entry):
    assert entry.name.endswith("_like") == (entry.fidelity == STAND_IN)
