"""Labelled objects are matched by their labels, or refused with the label at fault."""

import numpy as np
import pandas as pd
import pytest

from problems import Block, InputError, Problem
from runner import sweep
from solvers import find_all, solve, solve_many, walk

FIRMS = ["wind", "coal", "gas"]
COST = pd.Series({"coal": 5.0, "gas": 30.0, "wind": 1.0})
COURNOT = [23 / 3, 11 / 3, 0]
GRID = pd.DataFrame([[1.0, 2, 3], [4, 5, 6]], index=["n", "s"], columns=["a", "b", "c"])
SHUFFLED = GRID.iloc[::-1, [2, 0, 1]]


def margins(q):
    return COST + pd.Series(q, index=FIRMS) + q.sum() - 20


def slopes(q):
    return pd.DataFrame(np.eye(3) + 1, FIRMS, FIRMS).iloc[[2, 0, 1], [1, 0, 2]]


def batch(Q):
    return (pd.DataFrame(Q, columns=FIRMS) + COST).add(Q.sum(axis=1) - 20, axis=0)


@pytest.mark.parametrize("trace", [True, False])
@pytest.mark.parametrize(
    "keywords",
    [
        {"names": FIRMS},
        {"x0": pd.Series(1.0, FIRMS)},
        {"x0": dict.fromkeys(FIRMS, 1)},
        {"x0": pd.DataFrame(1.0, range(2), FIRMS)},
        {"names": FIRMS, "jacobian": slopes},
        {"names": FIRMS, "F": lambda q: margins(q).to_dict()},
        {"names": FIRMS, "F": lambda q: margins(q).to_frame("margin")},
        {"names": FIRMS, "F": lambda q: [margins(q)[:0], margins(q)]},
        {"names": FIRMS, "F": lambda q: pd.Series([1.0, 5, 30]) + q + q.sum() - 20},
        {"names": FIRMS, "F": batch, "vectorized": True},
    ],
)
def test_values_of_F_are_matched(keywords, trace):
    result = solve(Problem(**{"F": margins, "x0": [1, 1, 1]} | keywords, lower=0, trace=trace))
    assert result.solved and np.isclose(result["coal"], COURNOT[1])
    np.testing.assert_allclose(result.x, COURNOT, atol=1e-5)


@pytest.mark.parametrize(
    "F",
    [
        lambda q: COST[FIRMS] + q + q.sum() - 20,
        lambda q: q + COST[FIRMS] + q.sum() - 20,
        lambda q: pd.DataFrame(np.eye(3) + 1, FIRMS, FIRMS) @ q + COST - 20,
        margins,
    ],
)
def test_pandas_arithmetic_is_traced(F):
    result = solve(Problem(F, [1, 1, 1], lower=0, names=FIRMS))
    np.testing.assert_allclose(result.x, COURNOT, atol=1e-5)
    assert result.derivatives == "exact, by tracing F"


@pytest.mark.parametrize("value", [COST, COST.to_dict(), COST.to_frame(), COST.to_frame().T])
def test_bounds_and_starts_are_matched(value):
    problem = Problem(margins, value, upper=value, names=FIRMS)
    assert problem.upper.tolist() == problem.starts[0].tolist() == [1, 5, 30]
    blocks = Problem.from_blocks(lambda q: {"q": q}, {"q": Block(FIRMS)})
    for each in (problem, blocks):
        assert each.checked_starts(value, "x0").tolist() == [[1, 5, 30]]


def test_every_entry_point_matches_starts():
    at = pd.Series([3.0, 1, 2], ["c", "a", "b"]) * np.pi
    problem, right = Problem(np.sin, [1, 1, 1], names=["a", "b", "c"]), np.pi * np.arange(1, 4)
    np.testing.assert_allclose(solve(problem, at).x, right)
    for starts in (pd.DataFrame([at, at]), [at, at.to_dict()]):
        np.testing.assert_allclose(solve_many(problem, starts).x, [right, right])
    assert np.isclose(find_all(problem, [at], max_iterations=0).x, right).all(axis=1).any()

    def model(order="abc"):
        return Problem(np.sin, [1, 1, 1], names=list(order))

    for result in walk(model, "order", ["abc", "cab"], at):
        assert np.isclose(result["c"], 3 * np.pi)


def test_a_sweep_matches_its_starts(tmp_path):
    problem = Problem(lambda x: x - 1, [1, 1, 1], names=FIRMS)
    out = sweep(problem, starts=COST.to_frame().T, out=tmp_path / "r", quiet=True)
    assert pd.read_parquet(out / "runs")["x0"][0].tolist() == [1, 5, 30]


@pytest.mark.parametrize(
    "table",
    [
        SHUFFLED,
        SHUFFLED.T,
        SHUFFLED.stack(),
        SHUFFLED.T.stack(),
        SHUFFLED.stack().to_frame("value"),
        SHUFFLED.to_dict(),
        SHUFFLED.stack().to_dict(),
        pd.DataFrame(GRID.to_numpy()),
    ],
)
def test_two_axes_are_matched(table):
    block = Block(["n", "s"], ["a", "b", "c"], upper=table)
    problem = Problem.from_blocks(lambda x: {"x": table}, {"x": block})
    assert problem.upper.tolist() == problem.evaluate(np.ones(6)).tolist() == [1, 2, 3, 4, 5, 6]
    assert problem.checked_starts({"x": table}, "x0").tolist() == [[1, 2, 3, 4, 5, 6]]


def test_a_table_is_spread_along_the_axes_that_it_lacks():
    def upper(table, *axes):
        return Block(*axes, upper=table).flat("x", "upper").tolist()

    assert upper(pd.Series({"s": 2, "n": 1, "w": 9}), ["n", "s"], ["a", "b"]) == [1, 1, 2, 2]
    assert upper(SHUFFLED, ["a", "c"], 2, ["n", "s"]) == [1, 4, 1, 4, 3, 6, 3, 6]
    assert upper(pd.Series([5, 6, 7]), [2, 0, 1]) == [7, 5, 6]
    assert upper(SHUFFLED.stack(), [("s", "a"), ("n", "c")]) == [4, 3]
    with pytest.raises(InputError, match="'n', fit several axes"):
        upper(GRID["a"], ["n", "s"], ["n", "s"])
    with pytest.raises(InputError, match=r"no entry for \('s', 'c'\)"):
        upper(GRID.stack()[:-1], ["n", "s"], ["a", "b", "c"])


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"names": FIRMS, "upper": COST[:2]}, "upper has no entry for 'wind'"),
        ({"names": FIRMS, "upper": {**COST, "oil": 1}}, "unknown label 'oil'"),
        ({"names": FIRMS, "upper": pd.concat([COST, COST])}, "'coal' twice"),
        ({"names": ["a", "b", "c"]}, "F's value has no entry for 'a'"),
        ({"upper": COST[FIRMS]}, "'coal' at index 0, where 'wind'"),
        ({"lower": -COST, "upper": COST[FIRMS]}, "give names"),
        ({"upper": pd.Series([5, 6, 7], [2, 0, 1])}, "label 2 at index 0"),
        ({"upper": COST.to_dict()}, "no names given"),
    ],
)
def test_labels_that_do_not_fit_are_named(keywords, words):
    with pytest.raises(InputError, match=words):
        solve(Problem(margins, [1, 1, 1], **keywords))
