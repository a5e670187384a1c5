"""`runner.sweep`, and with it resuming, extending and refusing."""

import json
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import ENVIRONMENT, rows

from problems import Problem
from runner import sweep
from runner.cli import main
from runner.config import compose as config
from runner.config import syntax
from runner.execution import cluster

OFFSET = 2


def market(tax=0, label="a"):
    return Problem(lambda x: x - OFFSET - tax, [1.0], lower=0)


def test_extending_adds_only_what_is_missing_and_equals_one_sweep(client, tmp_path, capsys):
    job = {"client": client, "seed": 3, "out": tmp_path / "steps"}
    sweep(market, "semismooth", 5, params={"tax": [0, 1]}, **job)
    assert pd.read_parquet(job["out"] / "runs").param_tax.dtype == int
    whole = [market, "munson1", "obstacle"], ["semismooth", "auto"], 9
    params = {"tax": np.array([0, 0.5, 1]), "size": 3}
    sweep(*whole, params=params, **job)
    assert "80/80 runs" in capsys.readouterr().err
    once = sweep(*whole, params=params, **job | {"out": tmp_path / "once"})
    for dataset in ("runs", "history"):
        assert rows(job["out"], dataset).equals(rows(once, dataset))
    runs = pl.read_parquet(job["out"] / "runs").filter(problem="market")
    np.testing.assert_allclose(runs["x"].list.first(), runs["param_tax"] + OFFSET, atol=1e-6)
    assert set(runs["param_label"]) == {"a"} and runs["param_size"].null_count() == len(runs)
    assert client.status == "running"


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"tol": 1e-8}, "solver.tol was 1e-06 and is now 1e-08"),
        ({"seed": 1}, "seed was 0"),
        ({"history": "none"}, "history was scalars"),
        ({"starts": 2}, "starts was file"),
        ({"starts": [[1.0], [9.0]]}, "starts in the file have changed"),
        ({"problem": Problem(lambda x: x - 2.001, [1.0])}, "changed in its F"),
        (
            {"problem": Problem(lambda x: x - 2 + (abs(x - 2) < 1e-3), [1.0])},
            "at a stored solution",
        ),
        ({"problem": Problem(lambda x: x - 2, [1.0], upper=50)}, "changed in its bounds"),
    ],
)
def test_a_changed_sweep_is_refused_and_nothing_is_touched(client, tmp_path, change, words):
    job = {"problem": Problem(lambda x: x - 2, [1.0]), "starts": [[1.0], [5.0]], "out": tmp_path}
    sweep(**job, client=client)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    with pytest.raises(ValueError, match=words):
        sweep(**job | change, client=client)
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}


def test_an_edit_is_noticed_even_if_only_new_parameter_values_are_asked_for(client, tmp_path):
    def edited(tax=0, label="a"):
        return Problem(lambda x: x - 9 - tax, [1.0], lower=0)

    edited.__name__ = "market"
    sweep(market, params={"tax": 1}, out=tmp_path, client=client)
    with pytest.raises(ValueError, match="market has changed"):
        sweep(edited, params={"tax": 2}, out=tmp_path, client=client)


def test_a_strangers_folder_and_a_newer_format_are_left_alone(tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    with pytest.raises(ValueError, match="not an equisweep results folder"):
        sweep("billups", out=tmp_path)
    newer = {"format": "equisweep-results", "format_version": 99}
    (tmp_path / "manifest.json").write_text(json.dumps(newer))
    with pytest.raises(ValueError, match="format version 99"):
        sweep("billups", out=tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"thesis.tex", "manifest.json"}


def test_a_client_of_another_type_is_bad_input(tmp_path):
    with pytest.raises(TypeError, match="client must be a Dask Client, not int"):
        sweep("billups", out=tmp_path, client=4)


def test_a_dry_run_of_a_billion_runs_is_quick_and_writes_nothing(tmp_path, capsys):
    job = ["problem=kojshin", "starts=random", "starts.count=1e9", f"out={tmp_path / 'a'}"]
    assert main([*job, "--dry-run"]) == 0
    assert re.match(r"1,000,000,000 runs .* about [\d,.]+ GB on disk", capsys.readouterr().out)
    assert not list(tmp_path.iterdir())


def test_a_plain_script_needs_no_main_guard(tmp_path):
    (tmp_path / "script.py").write_text(
        "from problems import Problem\nfrom runner import sweep\nprint('top')\n"
        "sweep(Problem(lambda x: x - 2, [1.0]), starts=3, out='a', workers=1)\n"
    )
    command = [sys.executable, "script.py"]
    done = subprocess.run(command, cwd=tmp_path, env=ENVIRONMENT, capture_output=True, timeout=120)
    assert (done.returncode, done.stdout) == (0, b"top\n"), done.stderr
    assert len(rows(tmp_path / "a")) == 3


def test_a_cluster_class_can_be_named(equisweep, tmp_path):
    factory = ["cluster.factory._target_=distributed.LocalCluster", "cluster.factory.n_workers=1"]
    equisweep("problem=billups", *factory, "out=a")
    assert len(rows(tmp_path / "a")) == 3


def test_the_slurm_example_writes_a_sound_job_script():
    keys = ["cluster.factory.queue=long", "cluster.factory.scheduler_options.host=127.0.0.1"]
    settings = config.settings_from(syntax.pairs(["cluster=slurm", *keys]))
    with cluster.create(settings.cluster) as slurm:
        script = slurm.job_script()
    for words in ("#SBATCH -p long", "--cpus-per-task=8", "-t 04:00:00", "--nthreads 1", "tcp://"):
        assert words in script
    subprocess.run(["bash", "-n"], input=script, text=True, check=True)
