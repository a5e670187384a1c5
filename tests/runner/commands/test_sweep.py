import json

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import ROOT, natural_residual, rows

from problems import load
from runner.cli import main
from solvers.methods.registry import BUILT_IN


def test_the_main_sweep(equisweep, tmp_path):
    done = equisweep("method=all", "solver.max_iterations=60")
    (folder,) = (tmp_path / "results").iterdir()
    assert folder.name in done.stdout and "billups" in done.stdout
    assert "\x1b" not in done.stdout + done.stderr

    runs, history = pd.read_parquet(folder / "runs"), pd.read_parquet(folder / "history")
    assert runs.groupby("method").size().to_dict() == dict.fromkeys(BUILT_IN, 37)
    assert runs.run_id.is_unique
    lengths = history.groupby("run_id").size()
    assert (lengths[runs.run_id].to_numpy() == runs.k_total + 1).all()
    for name, solved in runs[runs.solved].groupby("problem"):
        assert (natural_residual(load(name), np.stack(solved.x)) <= 1e-6).all()

    for dataset, count in [("runs", len(runs)), ("history", len(history))]:
        assert len(pl.read_parquet(folder / dataset)) == count
        query = duckdb.execute("select count(*) from read_parquet(?)", [str(folder / dataset)])
        assert query.fetchall() == [(count,)]
    manifest = json.loads((folder / "manifest.json").read_text())
    assert manifest["format_version"] == 2 and "numpy" in manifest["versions"]


def test_a_pool_and_a_cluster_of_two_store_the_same_rows(equisweep, in_empty_folder, tmp_path):
    keys = "problem=[games_like,billups] method=paper starts=random starts.count=24 history=full"
    assert main([*keys.split(), "out=1"]) == 0
    equisweep(*keys.split(), "cluster.workers=2", "out=2")
    for dataset in ("runs", "history"):
        assert rows(tmp_path / "1", dataset).equals(rows(tmp_path / "2", dataset))


def test_multirun_fills_a_subfolder_per_sweep_even_beside_a_problems_py(equisweep, tmp_path):
    (tmp_path / "problems.py").write_text("raise SystemExit('shadowed')")
    equisweep("-m", "problem=billups", "seed=1,2", "history=none", "out=m")
    assert sorted(path.name for path in (tmp_path / "m").iterdir()) == ["seed-1", "seed-2"]
    assert len(rows(tmp_path / "m/seed-2")) == 3
    assert len(rows(tmp_path / "m/seed-2", "history")) == 0


def test_the_list_names_the_stand_ins(capsys):
    assert main(["list"]) == 0
    lines = [line for line in capsys.readouterr().out.splitlines() if "_like  " in line]
    assert len(lines) == 7 and all("stand-in" in line for line in lines)


def test_a_sweep_over_parameters_from_a_file_of_starts(in_empty_folder, tmp_path, capsys):
    (tmp_path / "my starts.csv").write_text("COLUMN;Row\n0,1;0,2\n0,9;0,8\n")
    game = ROOT / "examples/stag_hunt.py"
    keys = [
        f"problem=[{game},munson1]",
        "params.stag=range(3,3.35,0.1)",
        "params.hare=1,2",
        "out=a",
    ]
    assert main([*keys, "starts=my starts.csv"]) == 2
    assert "for 3 variables" in capsys.readouterr().err
    assert main([f"problem={game}", *keys[1:], "starts=my starts.csv"]) == 0
    runs = pd.read_parquet(tmp_path / "a/runs")
    assert len(runs) == 16 and runs.solved.all() and runs.run_id.is_unique
    assert sorted(set(runs.param_stag)) == [3, 3.1, 3.2, 3.3] and runs.param_hare.dtype == float
    assert {tuple(x0) for x0 in runs.x0[runs.start == 1]} == {(0.2, 0.1)}


FIRM = """
from problems import Problem
def problem(fee=0.0, country="DK"):
    tax = {"SE": 2.0, "NO": 5.0}.get(country, 0.0)
    return Problem(lambda q: q + fee + tax - 10, [1.0], lower=0)
"""


def test_an_experiment_file_solves_the_models_that_it_names(in_empty_folder, tmp_path):
    (tmp_path / "firm.py").write_text(FIRM)
    (tmp_path / "study.yaml").write_text(
        "problem: firm.py\nparams:\n  fee: [1e-3, 2e0]\n  country: [SE, NO]\nout: r${seed}\n"
    )
    assert main(["-m", "-cn", "study", "seed=1,2"]) == 0
    for folder in ("r1", "r2"):
        outputs = sorted(x[0] for x in pd.read_parquet(tmp_path / folder / "runs").x)
        assert outputs == pytest.approx([3, 4.999, 6, 7.999], abs=1e-5)
