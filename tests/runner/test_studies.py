"""Sweeps over scenarios, and over values that JSON cannot hold."""

import json
import os
import shutil

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import ROOT, rows
from scipy import stats

import equisweep as eq
from runner.cli import main

MARKET = ROOT / "examples/market.py"


def firm(tax=0.0, size=1, cap=9.0):
    if tax < 0:
        raise ValueError("no subsidies")

    def outputs(x):
        return {"revenue": tax * x.sum(), "each": x} | ({"second": x[1]} if size > 1 else {})

    return eq.Problem(lambda x: x + tax - 5, np.ones(size), 0, cap, outputs=outputs)


TABLE = [
    {"scenario": "=1+1", "tax": 1},
    {"scenario": "<script>", "tax": -1},
    {"scenario": "wide", "tax": 2, "size": 2},
    {"scenario": "capped", "cap": 0.5},
]


@pytest.mark.draws
def test_a_table_from_end_to_end(client, tmp_path, capsys):
    job = {"method": ["auto", "semismooth"], "out": tmp_path, "client": client, "history": "full"}
    eq.sweep(firm, scenarios=[row | {"size": 1, "cap": 9} for row in TABLE[:1]], **job)
    eq.sweep(firm, scenarios=[TABLE[0] | {"size": 1, "cap": 9}, *TABLE[1:]], **job)
    assert "6/6 runs" in capsys.readouterr().err
    with pytest.raises(ValueError, match="scenarios in the table have changed"):
        eq.sweep(firm, scenarios=[{"tax": 3, "size": 1, "cap": 9}], **job)
    runs = pd.read_parquet(tmp_path / "runs").query("method == 'auto'")
    runs = runs.set_index("scenario")
    assert pl.read_parquet(tmp_path / "runs").height == 8
    assert runs.output_revenue["wide"] == pytest.approx(12) and runs.param_size["wide"] == 2
    assert runs.output_second.notna().sum() == 1 and runs.output_each["capped"][0] == 0.5
    assert "no subsidies" in runs.message["<script>"] and runs.solved.sum() == 3
    sql = "SELECT name, upper, x, runs FROM solution_levels WHERE scenario IN ('wide', 'capped')"
    assert [*map(tuple, eq.query(tmp_path, sql + " ORDER BY ALL").to_pandas().values)] == [
        ("x[0]", 0.5, 0.5, 2),
        ("x[0]", 9, pytest.approx(3), 2),
        ("x[1]", 9, pytest.approx(3), 2),
    ]
    page = eq.report(tmp_path).read_text()
    assert "<script>" not in page and "&lt;script&gt;" in page and "base case" in page
    assert "\n'=1+1,solved" in (tmp_path / "report-files/scenarios-1.csv").read_text()


def test_a_larger_sample_extends_a_sweep_and_a_run_replays(client, tmp_path, capsys):
    job = {"params": {"tax": "interval(0,3)"}, "starts": "base", "client": client}
    for count in (7, 40):
        steps = eq.sweep(MARKET, scenarios=count, out=tmp_path / "steps", **job)
    assert "33/33 runs" in capsys.readouterr().err
    assert rows(steps).equals(rows(eq.sweep(MARKET, scenarios=40, out=tmp_path / "once", **job)))
    run = rows(steps).to_pylist()[0]
    np.testing.assert_allclose(run["x0"], eq.solve(MARKET).x)
    alone = eq.solve(MARKET, params={"tax": run["param_tax"]})
    assert run["output_welfare"] == pytest.approx(alone.outputs["welfare"])
    assert main(["solve", str(MARKET), "--replay", str(steps), str(run["run_id"])]) == 0
    assert f"{run['output_revenue']:.4g}"[:-1] in capsys.readouterr().out


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (["scenarios=absent.csv"], "no file is named"),
        (["scenarios=sobol"], "needs a parameter"),
        (["params.tax=interval(3,1)"], "the smaller first"),
        (["scenarios.count=5"], "scenarios.count needs"),
        (["params.tax=interval(0,1)", "scenarios=grid"], "goes with scenarios=sobol"),
    ],
)
def test_bad_keys_are_named(keys, words, capsys):
    assert main([f"problem={MARKET}", *keys, "--dry-run"]) == 2
    assert words in capsys.readouterr().err


def test_values_of_any_kind_stay_apart_and_resume(client, tmp_path, capsys):
    def model(taste=None, shift=None, T=0, t=0):
        return eq.Problem(lambda p: p - taste.median() - shift(1) - 10 * T - 100 * t, [5.0])

    def job():
        tastes, shifts = [stats.norm(5, 1), stats.norm(7, 1)], [lambda p: 0, lambda p: p]
        params = {"taste": tastes, "shift": shifts, "T": 1, "t": pd.Series([2])}
        return eq.sweep(model, params=params, out=tmp_path, client=client)

    job()
    np.random.random()
    found = eq.query(job(), "SELECT round(x[1]) AS x, param_T, param_t_1 FROM runs ORDER BY 1")
    assert [tuple(row.values()) for row in found.to_pylist()] == [
        (x, 1, 2) for x in range(215, 219)
    ]
    assert "t has the column param_t_1" in capsys.readouterr().err


def test_a_folder_of_format_2_opens_whole():
    sql = """SELECT scenario, solver_tol, round(output_revenue, 3), count(name), max(upper)
        FROM runs LEFT JOIN (SELECT run_id, name, upper FROM levels) USING (run_id)
        WHERE solver_tol = 1e-8 GROUP BY ALL ORDER BY 1"""
    found = eq.query(ROOT / "tests/runner/stored/format-2", sql).to_pylist()
    assert [tuple(row.values())[2:] for row in found] == [
        (None, 0, None),
        (4, 1, 9),
        (0, 1, 0.5),
        (12, 2, 9),
    ]


def test_a_folder_of_format_1_gains_scenarios(client, tmp_path):
    old = shutil.copytree(ROOT / "tests/runner/stored/format-1", tmp_path / "old")
    before = rows(old)
    eq.sweep(firm, scenarios=TABLE, out=old, history="full", client=client)
    after = rows(old).select(before.column_names).to_pylist()
    assert all(run in after for run in before.to_pylist()) and len(after) == len(before) + 4
    assert json.loads((old / "manifest.json").read_text())["format_version"] == 2


def test_a_scenario_that_crashes_its_process_costs_one_row(client, tmp_path):
    def model(fuel="gas", taxed=False):
        def F(x):
            if fuel == "coal" and taxed:
                os._exit(3)
            return x - len(fuel) - taxed

        return eq.Problem(F, [1.0])

    params = {"fuel": ["gas", "coal"], "taxed": [False, True]}
    eq.sweep(model, scenarios="grid", params=params, out=tmp_path, client=client)
    runs = pd.read_parquet(tmp_path / "runs").sort_values("scenario_number")
    assert list(runs.status) == ["solved"] * 3 + ["crashed"] and runs.param_fuel.iloc[3] == "coal"
    assert "3 of 4 scenarios were solved" in eq.report(tmp_path).read_text()


def test_a_repeated_sweep_notices_each_edit_of_the_outputs(client, tmp_path, capsys):
    def sweep(outputs):
        def model(tax=0.0):
            def all_outputs(q):
                noise = {"random": np.random.default_rng().random(), "zero": q[0] + tax - 10}
                return noise | outputs(q, tax)

            return eq.Problem(lambda q: q + tax - 10, [1.0], outputs=all_outputs)

        eq.sweep(model, scenarios={"tax": np.arange(40.0) / 8}, out=tmp_path, client=client)

    for _ in range(2):
        sweep(lambda q, tax: {"revenue": tax * q})
    assert capsys.readouterr().err.count("nothing to run") == 1
    edits = [
        ("revenue", lambda q, tax: {"revenue": (tax + (tax == 37 / 8)) * q}),
        ("revenue", lambda q, tax: {}),
        ("new", lambda q, tax: {"revenue": tax * q, "new": 1.0}),
    ]
    for name, outputs in edits:
        with pytest.raises(eq.InputError, match=f"has changed in its output {name}"):
            sweep(outputs)
