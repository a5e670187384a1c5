"""Stored folders outlive new columns, new options, changed defaults and new versions."""

import json
import shutil
from dataclasses import asdict, fields

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import ROOT, rows

from problems.errors import InputError
from runner import __version__, query, report, sweep
from runner.storage import columns, parts
from runner.storage.keys import FIRST_DEFAULTS, Range, Series, run_ids
from runner.storage.reader import Reader, solved_counts
from solvers.options import Options

STORED = ROOT / "tests/runner/stored/format-1"


@pytest.fixture
def old(tmp_path):
    return shutil.copytree(STORED, tmp_path / "old")


def extend(folder, client, **options):
    return sweep(
        "billups", ["auto", "proximal"], out=folder, history="full", client=client, **options
    )


def edit_manifest(folder, change):
    manifest = json.loads((folder / "manifest.json").read_text())
    change(manifest)
    (folder / "manifest.json").write_text(json.dumps(manifest))


def test_a_new_column_has_its_missing_value_in_an_old_folder(old, client, monkeypatch):
    monkeypatch.setitem(columns.RUNS, "tries", columns.StoredColumn(pa.int64(), 1))
    monkeypatch.setitem(columns.HISTORY, "remark", columns.StoredColumn(pa.string()))
    assert query(old, "SELECT tries FROM runs")["tries"].to_pylist() == [1] * 8
    assert set(query(old, "SELECT remark FROM history")["remark"].to_pylist()) == {None}

    extend(old, client)
    for read in (pd.read_parquet, pl.read_parquet):
        assert list(read(old / "runs")["tries"]) == [1] * 11
        assert "remark" in read(old / "history").columns
    before = rows(STORED)
    after = rows(old).select(before.column_names).to_pylist()
    assert all(run in after for run in before.to_pylist())

    monkeypatch.undo()  # a release that does not know the column keeps it
    sweep("obstacle", params={"size": 2}, out=old, history="full", client=client)
    assert rows(old)["tries"].to_pylist() == [1] * 11


def test_each_part_keeps_the_version_that_made_it(old, client, monkeypatch):
    monkeypatch.setattr(parts, "__version__", "7.0")
    monkeypatch.setitem(columns.RUNS, "tries", columns.StoredColumn(pa.int64()))
    extend(old, client)
    made = {(r.series.method, part.version) for part in Reader(old).parts for r in part.ranges}
    assert made == {("auto", "0.1.0"), ("semismooth", "0.1.0"), ("proximal", "7.0")}


def test_the_same_runs_get_the_same_part(client, tmp_path):
    a, b = (Reader(sweep("billups", out=tmp_path / name, client=client)) for name in "ab")
    assert a.parts == b.parts and {part.version for part in a.parts} == {__version__}
    assert [(r.first, r.stop) for r in a.finished()] == [(0, 3)]


def test_an_option_that_a_folder_predates_is_compared_too(old, client):
    edit_manifest(old, lambda manifest: manifest["settings"].pop("solver.patience"))
    with pytest.raises(InputError, match="patience was 20 and is now 3"), pytest.warns():
        extend(old, client, patience=3)
    assert len(rows(extend(old, client))) == 11


def test_every_option_has_a_first_default():
    assert {field.name for field in fields(Options)} <= FIRST_DEFAULTS.keys()


def test_run_ids_are_those_of_format_1(client, tmp_path):
    fresh = sweep("billups", ["auto", "semismooth"], out=tmp_path, client=client)
    stored = pd.read_parquet(STORED / "runs").query("problem == 'billups'")
    assert rows(fresh)["run_id"].to_pylist() == sorted(stored.run_id)


def test_a_changed_default_gives_other_run_ids(monkeypatch):
    def run_id(options):
        return run_ids(Range(Series("c", "auto"), 0, 1), asdict(options), 0, np.ones((1, 1)))[0]

    before, place = run_id(Options()), [field.name for field in fields(Options)].index("memory")
    defaults = list(Options.__init__.__defaults__)
    defaults[place] += 1
    monkeypatch.setattr(Options.__init__, "__defaults__", tuple(defaults))
    assert run_id(Options()) != before == run_id(Options(memory=defaults[place] - 1))


def first_case(manifest):
    return next(iter(manifest["cases"].values()))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda m: m.pop("cases"), "/cases"),
        (lambda m: m.update(settings=[]), "/settings"),
        (lambda m: m["settings"].pop("seed"), "/seed"),
        (lambda m: m["settings"].update({"solver.tol": "small"}), "solver.tol"),
        (lambda m: m["parameters"].update(size="huge"), "/parameters/size"),
        (lambda m: first_case(m).update(planned={"auto": "3"}), "/planned/auto"),
        (lambda m: first_case(m).update(set=["absent"]), "/params"),
        (lambda m: first_case(m)["fingerprint"].update(bounds=["a"]), "/fingerprint/bounds"),
        (lambda m: m["cases"].popitem(), "lacks the case"),
    ],
)
def test_a_damaged_manifest_is_named(old, client, change, words):
    edit_manifest(old, change)
    for use in (report, lambda folder: extend(folder, client)):
        with pytest.raises(InputError, match=rf"manifest\.json.*{words}"):
            use(old)


@pytest.mark.parametrize("pattern", ["runs/part-*", "history/part-*", "variables/*"])
def test_a_damaged_file_is_named(old, pattern):
    path = next(old.glob(pattern))
    path.write_bytes(path.read_bytes()[:20])
    with pytest.raises(InputError, match=f"{path.name} is damaged"):
        query(old, "SELECT * FROM levels")


def test_solved_counts_by_problem_and_in_total():
    counts = solved_counts(STORED, ["billups", "obstacle"])
    assert counts["billups", "semismooth"] == (0, 3) and counts[None, "semismooth"] == (1, 4)
    assert solved_counts(STORED, ["obstacle"])[None, "auto"] == (1, 1)
