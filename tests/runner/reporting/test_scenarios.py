"""The report on scenarios, from memory and from a folder."""

import base64
import html
import json
import re
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import ENVIRONMENT, ROOT
from hypothesis import given
from hypothesis import strategies as st

import equisweep as eq
from runner.cli import main
from runner.reporting.changes import Column

POLICIES = {"scenario": ["=1+1", "<b>high</b>", "#N/A"], "tax": [1.0, 2.0, -1.0]}


def economy(tax=0.0, demand=10.0):
    if tax < 0:
        raise ValueError("no subsidies")

    def outputs(q):
        return {
            "sales": q[0],
            "gain": 1e-15 - tax,
            "idle_pct": 8 + tax,
            "path": pd.Series(np.arange(8) * tax, pd.RangeIndex(2030, 2038, name="year")),
            "sector": {"farm": q[0], "=mill, large": 2 * q[0]},
            "grid": np.arange(6.0).reshape(2, 3) + tax,
        }

    return eq.Problem(lambda q: q + tax - demand, [1.0], names=["q"], outputs=outputs)


@pytest.fixture(scope="module")
def results():
    return eq.solve_many(economy, scenarios=POLICIES)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return eq.sweep(economy, scenarios=POLICIES, out=tmp_path_factory.mktemp("policies"))


def words(markup):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", markup)).split())


def sections(page):
    found = re.findall(r"<h2>(.*?)</h2>(.*?)</section>", page.read_text(), re.S)
    return dict(found)


def table(page):
    rows = re.findall(r"<tr>(.*?)</tr>", sections(page)["Scenarios"])
    return [[words(cell) for cell in re.findall(r"<t[dh].*?</t[dh]>", row)] for row in rows]


def sheets(page):
    book = openpyxl.load_workbook(page.parent / "report-files/scenarios.xlsx")
    assert all(cell.data_type in "sn" for sheet in book for row in sheet for cell in row)
    return {sheet.title: list(sheet.values) for sheet in book}


def test_the_page_opens_with_the_policies_and_their_changes(results, tmp_path):
    page = eq.report(results, out=tmp_path / "a/b", title="<Tax>", labels={"sales": "Sales (t)"})
    assert page == tmp_path / "a/b/report.html" and "<h1>&lt;Tax&gt;</h1>" in page.read_text()
    assert list(sections(page)) == ["Scenarios", "Figures", "Failed scenarios", "Solver"]
    assert table(page) == [
        ["scenario", "Sales (t)", "gain", "idle_pct"],
        ["base case", "10.00", "0", "8.00"],
        ["=1+1 tax = 1", "9.00 -10.0%", "-1.000", "9.00 +1.00 pp"],
        ["<b>high</b> tax = 2", "8.00 -20.0%", "-2.000", "10.00 +2.00 pp"],
        ["#N/A tax = -1; not solved", *"\u2013" * 3],
    ]
    assert "no subsidies" in sections(page)["Failed scenarios"]


def test_what_is_left_out_is_named_and_is_in_the_workbook(results, tmp_path):
    page = eq.report(results, out=tmp_path, outputs=["q", "sector[farm]", "gain"])
    assert table(page)[0] == ["scenario", "q", "sector[farm]", "gain"]
    assert "5 of 6 outputs: sales, idle_pct, path, sector and grid" in sections(page)["Left out"]
    book = sheets(page)
    assert [row[0] for row in book["Scenarios"][2:]] == POLICIES["scenario"]
    assert book["grid"][0][-1] == "grid[1,2]" and book["grid"][3][1:] == (2, 3, 4, 5, 6, 7)
    assert book["path"][0][1] == "path[2030]" and set(book["path"][4][1:]) == {None}


@pytest.mark.draws
def test_a_folder_gives_the_same_report_as_memory(results, folder, tmp_path):
    wishes = {"outputs": ["sales", "grid", "path", "sector"], "labels": {"=1+1": "$low$"}}
    pages = eq.report(results, out=tmp_path, **wishes), eq.report(folder, **wishes)
    assert table(pages[0]) == table(pages[1]) and sheets(pages[0]) == sheets(pages[1])
    drawn = [
        [base64.b64decode(code).decode() for code in re.findall(r'base64,([^"]*)"', p.read_text())]
        for p in pages
    ]
    first, second = ([re.findall(r"<!-- (.*?) -->", svg) for svg in own] for own in drawn)
    assert first == second and "$low$" in first[0]
    released = {"outputs-1.pdf", "scenarios-1.csv", "summary.tex", "runs.tex", "runs.csv"}
    assert released <= {path.name for path in (folder / "report-files").iterdir()}


def test_the_flags_and_a_manifest_without_the_optional_entries(folder, capsys):
    path = folder / "manifest.json"
    whole = path.read_text()
    manifest = json.loads(whole)
    for case in manifest["cases"].values():
        del case["outputs"], case["scenarios"]["base_arrays"], case["scenarios"]["defaults"]
    path.write_text(json.dumps(manifest))
    flags = ["--title", "Tax", "--outputs", "sales,grid[5]", "--label", "sales=a=b"]
    code = main(["report", str(folder), *flags, "--label", "tax=Duty"])
    path.write_text(whole)
    page = folder / "report.html"
    assert code == 0 and list(sections(page))[-1] == "Solver"
    assert table(page)[0] == ["scenario", "a=b", "grid[5]"]
    assert table(page)[2] == ["=1+1 Duty = 1", "9.00 -10.0%", "6.000"]
    assert main(["report", str(folder), "--outputs", "sale"]) == 2
    assert "did you mean 'sales'" in capsys.readouterr().err


@pytest.mark.parametrize(
    "wishes",
    [
        {"outputs": ["nothing"]},
        {"labels": {"nothing": "a"}},
        {"methods": ["auto"]},
        {"labels": "a"},
    ],
)
def test_a_bad_request_writes_nothing(results, tmp_path, wishes):
    with pytest.raises(eq.InputError):
        eq.report(results, out=tmp_path / "new", **wishes)
    assert not list(tmp_path.iterdir())


def test_a_sample_shows_quantiles_and_drivers(tmp_path):
    params = {"tax": "interval(0,1)", "demand": "interval(5,15)"}
    page = eq.report(eq.solve_many(economy, params=params, scenarios=128), out=tmp_path)
    header, sales, *_ = table(page)
    assert float(sales[header.index("median")].split()[0]) == pytest.approx(9.5, abs=0.1)
    drivers = words(sections(page)["What drives the outputs"])
    assert (
        "sales. The share of its variance" in drivers and "sales, against demand and tax" in drivers
    )


def test_results_without_scenarios_or_outputs(tmp_path):
    problem = eq.Problem(lambda x: x**2 - 4, [1.0], names=["root"])
    page = eq.report(eq.solve_many(problem, [[3.0], [-3.0]]), out=tmp_path)
    assert list(sections(page)) == ["Starts", "Figures", "Left out", "Solver"]
    assert "start 1 2.000 start 2 -2.000" in words(page.read_text())


def test_a_report_from_memory_loads_no_library_of_sweeps(tmp_path):
    script = f"""import sys, equisweep as eq
results = eq.solve_many({str(ROOT / "examples/market.py")!r}, scenarios={{"tax": [1]}})
eq.report(results, outputs="revenue")
print({{"dask", "duckdb", "hydra", "pyarrow", "matplotlib.pyplot"}} & set(sys.modules))"""
    command = [sys.executable, "-c", script]
    assert subprocess.check_output(command, cwd=tmp_path, env=ENVIRONMENT).strip() == b"set()"
    assert (tmp_path / "report/report.html").exists()


NUMBERS = st.floats(-1e15, 1e15) | st.floats(-10, 10)


@given(st.lists(NUMBERS, min_size=1, max_size=4), NUMBERS)
def test_a_shown_value_is_near_the_true_one_and_no_percentage_is_absurd(values, base):
    column = Column.of(np.array(values), base, "gdp")
    largest = max(map(abs, [*values, base]))
    for value in values:
        assert abs(float(column.value(value).replace(",", "")) - value) <= 1e-3 * largest + 1e-6
        if (change := column.change(value)).endswith("%"):
            share = float(change[:-1].replace(",", ""))
            assert abs(share) < 1.1e6
            assert share == pytest.approx(100 * (value - base) / abs(base), abs=0.051)


@pytest.mark.parametrize(
    ("default", "title", "used"),
    [
        ({"gas": 1.0, "coal": 2.0}, "cost[gas]", '{"gas": 5.0, "coal": 2.0}'),
        (np.ones((1, 2)), "cost[0,1]", "[[1.0, 5.0]]"),
        (pd.Series({"gas": 1.0}), "cost[gas]", None),
    ],
)
def test_a_parameters_column_has_the_entries_that_were_used(default, title, used, tmp_path):
    def model(cost=default):
        return eq.Problem(lambda x: x - 1, [0.0])

    eq.sweep(model, params={title: 5.0}, out=tmp_path)
    eq.sweep(model, scenarios={title: [5.0]}, out=tmp_path)
    found = eq.query(tmp_path, "SELECT param_cost FROM runs ORDER BY scenario_number")
    assert found["param_cost"].to_pylist() == [used, used and used.replace("5.0", "null")]


def test_two_samples_in_a_folder_are_told_apart_by_their_distributions(tmp_path):
    for tax in ("interval(0,1)", "lognorm(0.3)"):
        params = {"tax": tax, "demand": "interval(9,11)"}
        eq.sweep(economy, params=params, scenarios=4, out=tmp_path)
    text = words(sections(eq.report(tmp_path, outputs=["sales"]))["Scenarios"])
    assert "economy tax=interval(0.0,1.0) 4 of 4" in text
    assert "economy tax=lognorm(s=0.3) 4 of 4" in text
    assert "tax from lognorm(s=0.3) and demand from interval(9.0,11.0)" in text


def test_one_result_is_refused_with_advice(results):
    with pytest.raises(eq.InputError, match="Results of solve_many"):
        eq.report(results[0])
