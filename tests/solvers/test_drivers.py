"""First-order shares of variance, against shares that are known in closed form."""

from itertools import product

import numpy as np
import pytest
from scipy import stats

import equisweep as eq
from problems.errors import InputError
from problems.sampling import sobol
from solvers.drivers import first_order_shares


@pytest.mark.parametrize("seed", range(5))
def test_the_shares_of_ishigamis_function(seed):
    a, b, c = np.pi * (2 * sobol(3, seed, 0, 4096).T - 1)
    y = np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a)
    shares = first_order_shares({"a": a, "b": b, "c": c}, y)
    assert list(shares) == ["b", "a", "c"]
    assert shares == pytest.approx({"a": 0.3139, "b": 0.4424, "c": 0}, abs=0.01)


def test_discrete_values_words_and_a_long_tail():
    u = sobol(3, 0, 0, 2048).T
    count, is_gas, tail = (u[0] * 4).astype(int), u[1] < 0.5, stats.lognorm(1).ppf(u[2])
    parameters = {"n": count.tolist(), "fuel": np.where(is_gas, "gas", "oil").tolist(), "t": tail}
    parts = {"n": 4.0 * (count % 2), "fuel": 2.0 * is_gas, "t": tail}
    y = sum(parts.values())
    expected = {name: part.var() / y.var() for name, part in parts.items()} | {"fixed": 0}
    shares = first_order_shares(parameters | {"fixed": [1] * 2048}, y)
    assert shares == pytest.approx(expected, abs=1e-6)


def test_a_full_grid_gives_exact_shares():
    a, b = np.transpose(list(product(range(5), range(8))))
    y = np.random.default_rng(0).normal(size=(5, 8))
    expected = {"a": y.mean(axis=1).var() / y.var(), "b": y.mean(axis=0).var() / y.var()}
    assert first_order_shares({"a": a, "b": b}, y.ravel()) == pytest.approx(expected)


def test_parameters_without_effect_get_nearly_nothing_from_a_random_sample():
    x = np.random.default_rng(0).uniform(-1, 1, (10, 1000))
    shares = first_order_shares(dict(zip("abcdefghij", x, strict=True)), x[0] * x[1])
    assert sum(shares.values()) < 0.05


U, V = sobol(2, 0, 0, 256).T
ONE_AT_A_TIME = {str(k): np.where(np.arange(64) % 8 == k, U[:64], 0) for k in range(8)}


@pytest.mark.parametrize(
    ("parameters", "y", "message"),
    [
        ({"u": U[:9]}, U[:9], "at least 32"),
        ({"u": U, "w": (U - 0.5) ** 2}, U, "do not vary independently"),
        (ONE_AT_A_TIME, U[:64], "one parameter at a time"),
        ({"u": U}, 1 + 1e-15 * U, "the same in all"),
        ({"u": U}, np.where(U < 0.3, U, np.nan), "under half"),
        ({"u": U}, U * np.nan, "only 0 of"),
        ({"u": U, "v": V}, np.where(abs(U - V) < 0.35, U, np.nan), "among the scenarios that"),
        ({"u": list(map(str, U))}, U, "not single numbers"),
    ],
)
def test_scenarios_that_are_no_fit_sample_are_refused(parameters, y, message):
    with pytest.raises(InputError, match=message):
        first_order_shares(parameters, y)


def test_drivers_take_entries_count_each_scenario_once_and_warn_of_failures():
    def model(cost=(1.0, 1.0), n=1):
        if cost[0] > 0.75:
            raise ValueError("too dear")
        level = 4 * cost[0] + n  # the variances are 9/12 and 1/4
        return eq.Problem(lambda x: x - level, [0.0], outputs=lambda x: {"y": {1: x[0], 2: n}})

    params = {"n": stats.randint(0, 2), "cost[0]": "interval(0,1)"}
    results = eq.solve_many(model, [[0], [1]], params=params, scenarios=64)
    with pytest.warns(UserWarning, match="16 of 64 scenarios failed"):
        shares = results.drivers("y", 1).share
    assert list(shares.index) == ["cost[0]", "n"]
    assert shares.tolist() == pytest.approx([0.75, 0.25], abs=0.02)
    with pytest.raises(InputError, match=r"name one, such as 'y\[1\]'"):
        results.drivers("y")
    with pytest.raises(InputError, match="vary no parameter"):
        eq.solve_many(model((0, 0))).drivers("y", 1)
