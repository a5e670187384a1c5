"""Outputs and blocks keep their labels, and are found by them."""

import pickle
import threading

import numpy as np
import pandas as pd
import pytest

import equisweep as eq
from problems.labels.names import entry_name, grouped

YEARS, SECTORS = pd.Index([2030, 2025], name="year"), ["agr", "oil, gas"]
LEVELS = np.array([[1.0, 2.0], [3.0, 4.0]])
POLICIES = [{"scenario": "low", "tax": 1}, {"scenario": "VAT 5%", "tax": 5}]


def economy(tax=0.0):
    if tax < 0:
        raise ValueError("a negative tax")

    def outputs(Y):
        frame = pd.DataFrame(Y, YEARS, SECTORS)
        return {
            "total": Y.sum(),
            "frame": frame,
            "stacked": frame.stack(),
            "nested": {year: dict(row) for year, row in frame.iterrows()},
            "of_series": dict(frame.iterrows()),
            "pairs": dict(frame.stack()),
            "path": frame["agr"],
            "plain": Y,
        }

    blocks = {"Y": eq.Block(YEARS, SECTORS)}
    return eq.Problem.from_blocks(lambda Y: {"Y": Y - LEVELS - tax}, blocks, outputs=outputs)


@pytest.fixture(scope="module")
def study():
    return eq.solve_many(economy, scenarios=[*POLICIES, {"scenario": "bad", "tax": -1}])


@pytest.mark.parametrize("name", ["Y", "frame", "stacked", "nested", "of_series", "pairs"])
def test_every_kind_of_table_is_found_by_its_labels(study, name):
    for results in (study, pickle.loads(pickle.dumps(study))):
        result = results["VAT 5%"]
        assert result[name, 2025, "agr"] == result[name, "2025", "agr"] == pytest.approx(8)
        assert result[name, 2030] == pytest.approx([6, 7])
        assert result[name, :, "oil, gas"] == pytest.approx([7, 9])
        tidy = results.to_frame(name)
        assert list(tidy.columns[[0, -1]]) == ["scenario", "value"] and tidy.shape == (12, 4)
        by_label = tidy.set_index(list(tidy.columns[:3])).value
        assert by_label["low", 2030, "oil, gas"] == pytest.approx(3)
        assert by_label["bad"].isna().all()


def test_arrays_stay_arrays_and_keys_stay_as_they_are_stored(study):
    result = study["low"]
    assert result["Y"] == pytest.approx(LEVELS + 1)
    assert result.outputs["frame"] == pytest.approx([2, 3, 4, 5])
    assert result.outputs["frame[2025,agr]"] == result["frame[2025,agr]"] == pytest.approx(4)
    assert result.outputs["of_series[2025]"] == pytest.approx([4, 5])
    assert result["plain", 1, 0] == result["plain[1,0]"] == pytest.approx(4)


def test_frames_of_outputs_have_their_labels_and_the_names_of_their_axes(study):
    path = study["low"].to_frame("path")
    assert path.index.name == "year" and path.value.to_dict() == pytest.approx({2030: 2, 2025: 4})
    assert study["low"].to_frame("frame").value[2025, "agr"] == pytest.approx(4)
    assert list(study.to_frame("Y")) == ["scenario", "year", "label_2", "value"]
    assert list(study.to_frame("total")) == ["scenario", "value"]


@pytest.mark.parametrize(
    ("key", "message"),
    [
        (("Y", 2030, "agri"), "did you mean 'agr'"),
        (("Y", 2030, "agr", 1), "takes 2 labels, not 3"),
        (("Y", slice(2025, 2030)), "one label"),
        (("totl", 1), "did you mean 'total'"),
    ],
)
def test_a_wrong_label_is_named(study, key, message):
    with pytest.raises(KeyError, match=message):
        study["low"][key]


def test_a_scenario_is_its_first_solved_run_or_else_its_first():
    def model(level=1.0):
        return eq.Problem(lambda x: x**2 - level, x0=[1.0], names=["x"])

    table = {"scenario": ["one", "four", "nine"], "level": [1, 4, 9]}
    results = eq.solve_many(model, [[1], [-2], [2]], scenarios=table, max_iterations=0)
    assert results["four"].solved and results["four"].x == [-2]
    assert not results["nine"].solved and results["nine"].x0 == [1]
    assert results.to_frame("x").value.tolist() == pytest.approx([1, -2, np.nan], nan_ok=True)
    with pytest.raises(KeyError, match="did you mean 'four'"):
        results["fuor"]


def test_scenarios_with_different_labels_are_matched_by_label():
    def model(firms="ab"):
        def outputs(q):
            return {"own": dict(zip(firms, q, strict=True)), "in": {"x": pd.Series(q, [*firms])}}

        sizes = np.array([" abc".index(firm) for firm in firms])
        blocks = {"q": eq.Block(list(firms))}
        return eq.Problem.from_blocks(lambda q: {"q": q - sizes}, blocks, outputs=outputs)

    results = eq.solve_many(model, scenarios={"firms": ["ab", "cba", "c"]})
    expected = [1, 2, np.nan, 1, 2, 3, np.nan, np.nan, 3]
    for name in ("q", "own", "in"):
        tidy = results.to_frame(name)
        assert tidy.iloc[:, -2].tolist() == [*"abc"] * 3
        assert tidy.value.tolist() == pytest.approx(expected, nan_ok=True)
    assert results[1]["in", "x", "c"] == pytest.approx(3)


def test_dates_stay_dates():
    days = pd.date_range("2030-01-01", periods=2)
    problem = eq.Problem(lambda x: x - [1, 2], [0, 0], outputs=lambda x: {"p": pd.Series(x, days)})
    assert eq.solve(problem)["p", days[1]] == pytest.approx(2)
    assert eq.solve_many(problem).to_frame("p").label.tolist() == days.tolist()


def test_pyomo_expressions_have_their_indices():
    pyo = pytest.importorskip("pyomo.environ")
    m = pyo.ConcreteModel()
    m.q = pyo.Var([2025, 2030], SECTORS)
    m.rows = pyo.Constraint(m.q.index_set(), rule=lambda m, t, s: m.q[t, s] == t + len(s))
    m.twice = pyo.Expression(m.q.index_set(), rule=lambda m, t, s: 2 * m.q[t, s])
    result = eq.solve(m)
    assert result["q", 2030, "oil, gas"] == pytest.approx(2038)
    assert result.to_frame("twice").value[2030, "oil, gas"] == pytest.approx(4076)


def test_labels_are_read_back_from_the_names_of_entries():
    rng, parts = np.random.default_rng(0), [2030, -1, 0.5, "07", "nan", "a b", "1e3", "é"]
    for axes in (1, 2, 3):
        labels = [tuple(parts[k] for k in row) for row in rng.integers(8, size=(20, axes))]
        expected = {entry_name("q", label): label for label in labels}
        assert grouped(["a", *expected]) == {"a": {"a": ()}, "q": expected}
    assert grouped(["q[a,b]", "q[c]"]) == {"q": {"q[a,b]": ("a,b",), "q[c]": ("c",)}}


def test_labels_outlive_an_F_that_cannot_be_pickled():
    lock = threading.Lock()
    problem = eq.Problem.from_blocks(
        lambda q: lock and {"q": q - [10, 20]}, {"q": eq.Block([1, 2])}
    )
    assert pickle.loads(pickle.dumps(eq.solve(problem)))["q", 1] == pytest.approx(10)


def test_a_tuple_may_be_a_variables_own_label():
    start = pd.Series({("a", 1): 0.0, ("b", 2): 0.0})
    assert eq.solve(eq.Problem(lambda x: x - [3, 4], start))["b", 2] == pytest.approx(4)


def test_a_repeated_label_of_an_output_is_not_dropped_in_silence():
    problem = eq.Problem(lambda x: x, [0, 0], outputs=lambda x: {"p": pd.Series(x, ["a", "a"])})
    with pytest.warns(UserWarning, match=r"p\[a\] is given twice"):
        eq.solve(problem)


def test_a_solver_keeps_the_labels_from_a_warm_start():
    def model(level=1.0):
        return eq.Problem(lambda x: x - level, [0.0], outputs=lambda x: {"p": {"a,b": x[0]}})

    solver, result = eq.Solver(model), None
    for level in (1.0, 2.0, 3.0):
        result = solver.solve(x0=result, params={"level": level})
        assert result["p", "a,b"] == pytest.approx(level)


def test_a_label_on_another_axis_is_pointed_out():
    blocks = {"q": eq.Block(["farm", "mill"], [2030, 2031])}
    result = eq.solve(eq.Problem.from_blocks(lambda q: {"q": q - 1}, blocks))
    with pytest.raises(KeyError, match="it is on axis 2"):
        result["q", 2030]


def test_results_that_all_failed_say_why():
    results = eq.solve_many(eq.Problem(lambda x: x * np.nan, [1.0]), method="semismooth")
    assert results[0].message in repr(results)
