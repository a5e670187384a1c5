"""Workers that write, clusters that grow, and models that misbehave across processes."""

import os
import signal
import subprocess
import sys
from contextlib import closing, nullcontext
from multiprocessing import spawn
from types import ModuleType

import numpy as np
import pytest
from distributed import Client, LocalCluster
from helpers import ENVIRONMENT, rows, wait_until

import equisweep as eq
from runner.execution import cluster, dispatch, execute, pool
from runner.execution.cluster import LOOPBACK, main_script_hidden
from runner.execution.workers import Workers
from runner.shipping import sandbox
from runner.storage.parts import Receipt
from runner.storage.writer import Writer

JOB = {"problem": "kojshin", "starts": 1500, "quiet": True}


@pytest.fixture
def kinds(monkeypatch):
    """What reaches the client's writer."""
    seen, add = [], Writer.add
    monkeypatch.setattr(Writer, "add", lambda s, r, c: seen.append(type(c)) or add(s, r, c))
    return seen


def test_workers_write_if_they_reach_the_folder_and_a_task_may_run_twice(
    client, tmp_path, kinds, monkeypatch
):
    submit, extra = Workers.submit, []
    with monkeypatch.context() as patch:
        patch.setattr(Workers, "submit", lambda *a: extra.append(submit(*a)) or submit(*a))
        written = eq.sweep(**JOB, out=tmp_path / "a", client=client)
    assert Receipt in kinds and len(rows(written)) == 1500

    kinds.clear()
    real = execute.Destination
    monkeypatch.setattr(execute, "Destination", lambda f, m, _: real(f, m, "on another disk"))
    sent = eq.sweep(**JOB, out=tmp_path / "b", client=client)
    assert Receipt not in kinds
    assert all(rows(written, name).equals(rows(sent, name)) for name in ("runs", "history"))


def test_an_adaptive_cluster_scales_up_and_gets_a_large_model_once(tmp_path, monkeypatch):
    data, sizes, submit = np.random.default_rng(0).random(200_000), [], Client.submit

    def measured(client, function, *arguments, **keywords):
        sizes.append(len(repr(arguments)))
        return submit(client, function, *arguments, **keywords)

    monkeypatch.setattr(Client, "submit", measured)
    with (
        LocalCluster(n_workers=0, threads_per_worker=1, **LOOPBACK) as cluster,
        Client(cluster) as client,
    ):
        cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=50)
        problem = eq.Problem(lambda x: x - data.mean(), [1.0])
        assert len(rows(eq.sweep(problem, starts=100, out=tmp_path, client=client))) == 100
        wait_until(lambda: not cluster.scheduler.tasks)
    *others, model = sorted(sizes)
    assert len(others) > 2 and max(others) < data.nbytes / 100 and model > data.nbytes


@pytest.mark.parametrize(
    ("workers", "max_runs", "on_cluster"), [(None, 3, False), (None, 2, True), (1, 3, True)]
)
def test_only_a_small_sweep_with_no_cluster_settings_skips_dask(
    client, tmp_path, monkeypatch, workers, max_runs, on_cluster
):
    asked = []
    monkeypatch.setattr(cluster, "connected", lambda s: asked.append(s) or nullcontext(client))
    monkeypatch.setattr(pool, "MAX_RUNS", max_runs)
    assert len(rows(eq.sweep("billups", out=tmp_path, workers=workers))) == 3
    assert bool(asked) == on_cluster


def test_a_spare_sandbox_is_claimed_once_or_else_stopped():
    with sandbox.spare("builtins"):
        unclaimed = sandbox._spares["builtins"].process
    assert unclaimed.poll() is not None
    with sandbox.spare("builtins"):
        claimed = sandbox.claim("builtins")
        assert sandbox.claim("builtins").process is None
    with closing(claimed):
        assert claimed.process.poll() is None and claimed.call("abs", -2) == 2


def test_arrow_imports_no_pandas_for_our_tables_and_still_takes_a_data_frame():
    code = (
        "import sys, pyarrow as pa; from runner.storage.columns import without_pandas\n"
        "with without_pandas(): pa.array([1.5])\n"
        "assert 'pandas' not in sys.modules; import pandas\n"
        "assert pa.table(pandas.DataFrame({'a': [1]})).to_pydict() == {'a': [1]}"
    )
    subprocess.run([sys.executable, "-c", code], check=True, env=ENVIRONMENT)


def test_workers_are_not_told_to_run_the_users_script(monkeypatch, tmp_path):
    script = ModuleType("__main__")
    script.__file__ = str(tmp_path / "script.py")
    monkeypatch.setitem(sys.modules, "__main__", script)
    with main_script_hidden():
        assert "init_main_from_path" not in spawn.get_preparation_data("worker")
    assert spawn.get_preparation_data("worker")["init_main_from_path"] == script.__file__


def test_a_rejected_job_ends_the_sweep_with_the_queues_words(equisweep, tmp_path):
    sbatch = tmp_path / "sbatch"
    sbatch.write_text("#!/bin/sh\necho 'sbatch: error: invalid partition: lnog' >&2\nexit 1\n")
    sbatch.chmod(0o755)
    keys = ["cluster=slurm", "cluster.factory.scheduler_options.host=127.0.0.1", "out=a"]
    environment = ENVIRONMENT | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    error = equisweep("problem=billups", *keys, code=1, env=environment).stderr
    assert "rejected a job: sbatch: error: invalid partition: lnog" in error
    assert "0 of 3 runs are saved" in error


@pytest.mark.parametrize("value", ["np.random.rand()", "os.getpid()"])
def test_a_model_that_differs_at_each_load_is_refused(client, tmp_path, value):
    text = "import os, numpy as np, equisweep as eq\nc = {}\n"
    text += "problem = eq.Problem(lambda x: x - c, [1.0])\n"
    (model := tmp_path / "m.py").write_text(text.format(value))
    with pytest.raises(ValueError, match="differs in its F each time it is loaded"):
        eq.sweep(model, out=tmp_path / "a", client=client)
    model.write_text(text.format(2))
    assert len(rows(eq.sweep(model, out=tmp_path / "a", client=client))) == 1


def test_a_leak_costs_no_run(client, tmp_path):
    handles = []

    def F(x):
        handles.append(0)
        if len(handles) > 150:
            raise OSError("too many open files")
        return x - 2

    problem = eq.Problem(F, [1.0], jacobian=lambda x: [[1.0]])
    runs = rows(eq.sweep(problem, starts=90, out=tmp_path, client=client))
    assert runs["solved"].to_pylist() == [True] * 90


def test_an_interrupt_is_never_the_models_error(client, tmp_path, monkeypatch):
    def F(x):
        if x[0] == 101:
            os.kill(os.getpid(), signal.SIGINT)  # as Ctrl-C reaches every process of a console
        if x[0] == 102:
            raise KeyboardInterrupt
        return x - 2

    monkeypatch.setitem(dispatch.TRIES, "interrupt", 1)
    job = {"problem": eq.Problem(F, [1.0], trace=False), "out": tmp_path, "client": client}
    with pytest.raises(RuntimeError, match="interrupted each time"):
        eq.sweep(**job, starts=[[101.0], [102.0]])
    assert rows(tmp_path)["status"].to_pylist() == ["solved"]
