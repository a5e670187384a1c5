"""The `solutions` view and `find_all` count the same solutions, in any units."""

import numpy as np
import pyarrow.parquet as pq
import pytest
from helpers import ROOT

from problems import Problem
from runner import query, sweep
from solvers import find_all

INF = np.inf
# F, the lower bounds, and the isolated solutions or None for one continuum.
KNOWN = {
    "one variable differs": (
        lambda x, y: [x - 2, (y - 1) * (y - 3)],
        -INF,
        [[2, 1], [2, 3]],
    ),
    "noise about zero": (
        lambda x, y, z: [x * x - 2, y + x * x * x - 2 * x, z - y],
        [0.5, -INF, -INF],
        [[2**0.5, 0, 0]],
    ),
    "double root": (
        lambda x, y: [(x - 1) ** 2 * (3 - x) + y - 1, y - 1],
        -INF,
        [[1, 1], [3, 1]],
    ),
    "tangent": (lambda x, y: [x * x + y * y - 2, x + y - 2], -INF, [[1, 1]]),
    "degenerate corner": (lambda x, y: [x + y * y - 2, y * y - 2], [0, 0.5], [[0, 2**0.5]]),
    "corners": (lambda x, y: [(x - 1) * (x - 2), y - x + 1.5], 0, [[0, 0], [1, 0], [2, 0.5]]),
    "segment": (lambda x, y: [x + y - 3, 2 * (x + y - 3)], 0, None),
}


def rescaled(F, lower, units, weights):
    def G(X):
        return weights * np.stack(F(*(X / units).T), axis=1)

    return Problem(G, 1.5 * units, lower * units, vectorized=True)


def assert_lists(x, isolated, truth):
    if truth is None:
        assert list(isolated) == [False]
    else:
        assert list(isolated) == [True] * len(truth)
        np.testing.assert_allclose(sorted(np.round(x, 2).tolist()), truth, atol=0.01)


def view(folder):
    found = query(folder, "SELECT x, isolated FROM solutions").to_pydict()
    return np.array(found["x"]), found["isolated"]


@pytest.mark.parametrize("name", KNOWN)
def test_units_change_neither_count(client, tmp_path, name):
    F, lower, truth = KNOWN[name]
    rng, n = np.random.default_rng([0, len(name)]), F.__code__.co_argcount
    units, weights = rng.choice([1e-6, 1, 1e6], n), rng.choice([1e-9, 1e-4, 1], n)
    problem = rescaled(F, np.array(lower), units, weights)
    starts = np.maximum(rng.uniform(-0.5, 4, (60, n)), lower) * units

    found = find_all(problem, starts, max_iterations=200)
    assert_lists(found.x / units, found.isolated, truth)
    sweep(problem, starts=starts, out=tmp_path, client=client, max_iterations=200)
    x, isolated = view(tmp_path)
    assert_lists(x / units, isolated, truth)


def test_a_folder_without_locations_is_grouped_by_variable(client, tmp_path):
    def F(x, y, z):
        return [x - 1, (y - 1) * (y - 3), z + y * y - 4 * y + 3]

    units = np.array([1e6, 1e-9, 1])
    starts = np.random.default_rng(0).uniform(0, 4, (60, 3)) * units
    sweep(rescaled(F, -INF, units, 1), starts=starts, out=tmp_path, client=client)
    for file in tmp_path.glob("runs/*"):
        rows = pq.read_table(file).drop_columns(["location", "blur", "pinned", "cause"])
        pq.write_table(rows, file)
    x, isolated = view(tmp_path)
    assert_lists(x / units, isolated, [[1, 1, 0], [1, 3, 0]])


def test_the_equilibria_of_core_and_periphery(client, tmp_path):
    model = ROOT / "examples/core_periphery.py"
    sweep(model, params={"T": [1.3, 1.7, 2.2]}, starts=128, out=tmp_path, client=client)
    counts = query(
        tmp_path, "SELECT count(*) AS n FROM solutions GROUP BY param_T ORDER BY param_T"
    )
    assert counts["n"].to_pylist() == [3, 5, 1]
