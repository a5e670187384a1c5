"""Queries, solution clustering and profiles."""

import csv
import json
import shutil

import duckdb
import numpy as np
import pytest
from helpers import ROOT, rows

from problems import Problem
from runner import query, sweep
from runner.analysis.statistics import profile, wilson
from runner.cli import main

STORED = ROOT / "tests/runner/stored/format-1"


def answer(folders, sql):
    return [tuple(row.values()) for row in query(folders, sql).to_pylist()]


def test_a_profile_counts_failures_and_pairs_starts():
    connection = duckdb.connect()
    connection.execute(
        """CREATE TABLE runs AS SELECT 'v' AS variant, 'c' AS case_id, 0 AS scenario_number,
            [1.0] AS x0, * FROM (VALUES
            ('a', 1, true, 10), ('b', 1, true, 20), ('a', 2, true, 30), ('b', 2, true, 10),
            ('a', 3, false, 1), ('b', 3, true, 50), ('a', 4, false, 5), ('b', 4, false, 5),
            ('a', 5, true, 1)
        ) t(method, start, solved, k_total)"""
    )
    found = profile(connection, "k_total")
    assert found.instances == 4
    np.testing.assert_array_equal(found.curves["v", "a"], [[1, 3], [0.25, 0.5]])
    np.testing.assert_array_equal(found.curves["v", "b"], [[1, 2], [0.5, 0.75]])


def test_wilsons_interval():
    np.testing.assert_allclose(wilson(8, 10), [0.4902, 0.9433], atol=1e-4)
    np.testing.assert_allclose(wilson(0, 20), [0, 0.1611], atol=1e-4)


@pytest.mark.parametrize(
    ("problem", "isolated"),
    [
        (Problem(lambda s: [1 - 4 * s[1], 2 - 3 * s[0]], [0.5, 0.5], 0, 1), [True] * 3),
        (Problem(lambda x: (3 - x[2], 3 - x[2], sum(x) - 11), [0, 0, 0], 0, [6, 6, 20]), [False]),
        (Problem(lambda x: (x - 1) ** 2 * (x - 3) * (x - 3.01), [2], -1, 6), [True] * 4),
        (Problem(lambda x: (1e8 * x - 2) * (5 - 1e8 * x), [3e-8], 1e-8, 4e-8), [True]),
        ("kojshin", [True] * 2),
    ],
    ids=["coordination", "twin plants", "double and close roots", "tiny units", "kojshin"],
)
def test_distinct_solutions(client, tmp_path, problem, isolated):
    sweep(problem, starts=300, out=tmp_path, client=client)
    found = answer(tmp_path, "SELECT isolated, runs, solution FROM solutions ORDER BY solution")
    assert [row[0] for row in found] == isolated and sum(row[1] for row in found) == 300
    reached = answer(tmp_path, "SELECT count(*), solution FROM reached GROUP BY 2 ORDER BY 2")
    assert reached == [row[1:] for row in found]


def test_a_folder_of_format_version_1_opens_whole_and_extends(client, tmp_path):
    assert answer(STORED, "SELECT problem, param_size, method, runs, solved FROM summary") == [
        ("billups", None, "auto", 3, 3),
        ("billups", None, "semismooth", 3, 0),
        ("obstacle", 2, "auto", 1, 1),
        ("obstacle", 2, "semismooth", 1, 1),
    ]
    assert answer(STORED, "SELECT count(cause) FROM runs") == [(0,)]
    ((iterates,),) = answer(STORED, "SELECT sum(k_total + 1) FROM runs")
    assert answer(STORED, "SELECT count(x) FROM history") == [(iterates,)]
    ((name, x),) = answer(STORED, "SELECT name, x FROM solution_levels WHERE problem = 'billups'")
    assert name == "x" and np.isclose(x, 1 + 1.01**0.5)

    folder = shutil.copytree(STORED, tmp_path / "copy")
    assert main(["report", str(folder)]) == 0
    sweep("billups", ["auto", "proximal"], out=folder, history="full", client=client)
    assert len(rows(folder)) == 11 and "cause" in rows(folder).column_names


def test_several_folders_in_awkward_places_have_a_variant(tmp_path):
    folders = [shutil.copytree(STORED, tmp_path / name / "r") for name in ("method=z", "it's [a]*")]
    counts = answer(
        folders, "SELECT variant, count(DISTINCT method) FROM runs GROUP BY 1 ORDER BY 1"
    )
    assert counts == [("it's [a]*/r", 2), ("method=z/r", 2)]


def test_history_whose_commit_was_cut_short_is_not_seen(tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "copy")
    shutil.copy(next(folder.glob("history/part-*")), folder / "history/part-orphan.parquet")
    sql = "SELECT count(*) FROM history"
    assert answer(folder, sql) == answer(STORED, sql)


def test_formats_keep_text_as_text(capsys):
    sql = "SELECT '=1+1' AS \"@a\", -2.5 AS b, 'nan'::DOUBLE AS c, [1.5, 2] AS d, '\x1b[2J' AS e"
    outputs = {}
    for kind in ("csv", "json", "table"):
        assert main(["query", str(STORED), sql, "--format", kind]) == 0
        outputs[kind] = capsys.readouterr().out
    header, row = csv.reader(outputs["csv"].splitlines())
    assert (header[0], *row[:2]) == ("'@a", "'=1+1", "-2.5")
    (record,) = json.loads(outputs["json"])
    assert record == {"@a": "=1+1", "b": -2.5, "c": None, "d": [1.5, 2], "e": "\x1b[2J"}
    assert "\x1b" not in outputs["table"]


@pytest.mark.parametrize(
    ("folder", "sql", "words"),
    [
        (STORED, "SELECT iterations FROM runs", "columns of runs: run_id, problem"),
        (STORED, "SELECT * FROM run", "views: runs, history"),
        (STORED, "SELEC 1", "syntax error"),
        (STORED, " ", "empty"),
        (ROOT / "docs", "SELECT 1", "not an equisweep results folder"),
    ],
)
def test_a_bad_query_says_what_there_is(folder, sql, words, capsys):
    assert main(["query", str(folder), sql]) == 2
    assert words in capsys.readouterr().err
