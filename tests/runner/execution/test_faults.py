"""Whatever happens to a sweep, each planned run ends up as exactly one row."""

import io
import os
import resource
import shlex
import shutil
import signal
import subprocess
from contextlib import chdir, closing, redirect_stderr

import numpy as np
import psutil
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from distributed import Client
from helpers import ENVIRONMENT, ROOT, rows, wait_until

from runner.cli import main
from runner.execution.workers import Workers
from runner.shipping.sandbox import Sandbox, SandboxError
from runner.shipping.shipment import Shipment

COUNT = 360
MODEL = """
import ctypes, os, sys, time
import numpy as np
from problems import Problem
from parts.costs import SCALE

BRAKE, POISON = {brake!r}, {poison}

def F(x):
    if x[0] > 100 and POISON:
        print("noise")
        if x[0] == 101: raise KeyError("no such plant")
        if x[0] == 102: ctypes.string_at(0)
        if x[0] == 103: os._exit(3)
        if x[0] == 104: sys.exit(4)
        if x[0] == 105: time.sleep(1000)
        if x[0] == 106: ctypes.PyDLL(None).sleep(1000)  # holds the GIL
        if x[0] == 107: raise MemoryError
    if os.path.exists(BRAKE): time.sleep(0.03)
    return SCALE * (x - target)

target = np.loadtxt("tar" + "get.csv")
problem = Problem(F, [1.0], jacobian=lambda x: [[SCALE]])
"""
POISONED = {
    101: ("model_error", "KeyError: 'no such plant' (model.py, line 12"),
    102: ("crashed", "signal 11, Segmentation fault (model.py, line 13)"),
    103: ("crashed", "exit code 3"),
    104: ("model_error", "SystemExit"),
    105: ("time_limit", "did not return within the time limit (model.py, line 16)"),
    106: ("time_limit", "did not return within the time limit (model.py, line 17)"),
    107: ("model_error", "MemoryError"),
}
# The command line, with batches and commits that come soon, so that it is soon under way.
HURRIED = """
import runpy
from runner.execution import sizing
from runner.storage import writer

sizing.BATCH_SECONDS, writer.COMMIT_SECONDS = 0.5, 0.2
runpy.run_module("runner", run_name="__main__")
"""
JOB = ["problem=user/model.py", "starts=user/starts.csv", "solver.time_limit=1", "out=out"]


def write_model(folder, poison=False, target=3):
    """The model is slow for as long as the folder holds a file named .brake."""
    (folder / "user/parts").mkdir(parents=True, exist_ok=True)
    (folder / "user/model.py").write_text(MODEL.format(brake=str(folder / ".brake"), poison=poison))
    padding = np.random.default_rng(0).bytes(2**13).hex()  # too large to travel in every task
    (folder / "user/parts/costs.py").write_text(f"SCALE = 2.0  # {padding}\n")
    (folder / "user/target.csv").write_text(f"{target}\n")
    starts = [101 + i // 50 if i % 50 == 7 and i < 350 else i / 10 for i in range(COUNT)]
    (folder / "user/starts.csv").write_text("\n".join(map(str, starts)))


def finish(process, code=0):
    out, error = process.communicate(timeout=120)
    assert process.returncode == code and "Traceback" not in error, out + error
    return error


def cluster_of(processes, workers=2):
    scheduler = processes.scheduler()
    started = [processes.worker(scheduler) for _ in range(workers)]
    with Client(scheduler.address, set_as_default=False) as client:
        client.wait_for_workers(workers, timeout=60)
    return scheduler, started, f"cluster.address={scheduler.address}"


@pytest.fixture(scope="module")
def cluster(module_processes):
    return cluster_of(module_processes)


@pytest.fixture(scope="module")
def undisturbed(module_processes, cluster):
    write_model(module_processes.folder)
    sweep_here(module_processes, *JOB, cluster[2])
    return [rows(module_processes.folder / "out", dataset) for dataset in ("runs", "history")]


def assert_same(folder, undisturbed):
    assert len(undisturbed[0]) == COUNT and pc.all(undisturbed[0]["solved"]).as_py()
    assert rows(folder / "out").equals(undisturbed[0])
    assert rows(folder / "out", "history").equals(undisturbed[1])


def sweep_here(processes, *arguments, code=0):
    """Runs a sweep in this process, and returns its standard error."""
    with chdir(processes.folder), redirect_stderr(io.StringIO()) as error:
        assert main(list(arguments)) == code, error.getvalue()
    return error.getvalue()


def under_way(processes, *arguments):
    """A slow sweep that has stored some of its runs, and that can be read meanwhile."""
    write_model(processes.folder)
    (processes.folder / ".brake").touch()
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    sweep = processes.start("-c", HURRIED, *JOB, *arguments, **pipes)
    out = processes.folder / "out"
    wait_until(lambda: any(out.glob("runs/part-*")))
    assert 0 < len(rows(out)) < COUNT
    return sweep


def release_brake(processes):
    (processes.folder / ".brake").unlink()


def resume(processes, undisturbed, *arguments):
    """Finishes the sweep, and checks that what was stored was not done again."""
    out = processes.folder / "out"
    before = pq.read_table(out / "runs")
    left = COUNT - len(rows(out))
    release_brake(processes)
    assert f"{left}/{left} runs" in sweep_here(processes, *arguments)
    after = pq.read_table(out / "runs").to_pylist()
    assert all(run in after for run in before.to_pylist())
    assert_same(processes.folder, undisturbed)


def gone(family):
    wait_until(lambda: not any(p.is_running() and p.status() != "zombie" for p in family), 15)


@pytest.mark.parametrize("on_cluster", [True, False])
def test_a_poisoned_start_costs_only_its_own_run(processes, cluster, undisturbed, on_cluster):
    write_model(processes.folder, poison=True)
    sweep_here(processes, *JOB, *[cluster[2]] * on_cluster)
    runs = rows(processes.folder / "out")
    assert runs["run_id"].equals(undisturbed[0]["run_id"])
    assert runs.filter(runs["solved"]).equals(undisturbed[0].filter(runs["solved"]))
    failures = {row["x0"][0]: row for row in runs.to_pylist() if not row["solved"]}
    assert failures.keys() == POISONED.keys()
    for start, (status, words) in POISONED.items():
        assert failures[start]["status"] == status and words in failures[start]["message"]
    causes = {"model_error": "error", "crashed": "crash", "time_limit": "limit", "solved": None}
    assert runs["cause"].to_pylist() == [causes[status] for status in runs["status"].to_pylist()]
    assert all(not psutil.Process(worker.pid).children() for worker in cluster[1])


def test_a_large_input_reaches_each_worker_once_and_goes_with_its_client(cluster):
    def copies(dask_worker):
        log = dask_worker.transfer_incoming_log
        return sum(key.startswith("equisweep-input") for entry in log for key in entry["keys"])

    content = np.random.default_rng(0).bytes(2**20)
    with Client(cluster[0].address, set_as_default=False) as observer:
        before = sum(observer.run(copies).values())
        with Client(cluster[0].address, set_as_default=False) as client:
            workers = Workers(client, same_python=False)
            workers.inputs = {"method/auto": Shipment("auto", "library", content=content)}
            workers.count_threads()
            tasks = [
                workers.submit("call", ["method/auto"], "auto", "load_method") for _ in range(6)
            ]
            assert [kind for kind, _ in client.gather(tasks)] == ["done"] * 6
            assert all(len(keys) >= 3 for keys in client.has_what().values())
            assert sum(observer.run(copies).values()) == before + 1
        wait_until(lambda: not any(observer.has_what().values()))
        Workers(observer, same_python=False)._on_every_worker(f"end_sweep({workers.sweep!r})", 10)


def test_a_sandbox_is_sent_an_input_once_and_again_after_its_death():
    inputs = {"model": b"large"}
    with closing(Sandbox("builtins")) as sandbox:
        assert sandbox.not_yet_sent(inputs) == inputs
        assert sandbox.not_yet_sent(inputs) == {}
        sandbox.process.kill()
        sandbox.process.wait()
        with pytest.raises(SandboxError, match="crashed"):
            sandbox.call("int", restart=False)
        assert sandbox.not_yet_sent(inputs) == inputs


def test_killed_workers_cost_a_retry_and_a_late_one_gets_the_model(processes, undisturbed):
    scheduler, workers, address = cluster_of(processes)
    sweep = under_way(processes, address)
    shutil.rmtree(processes.folder / "user")  # the workers have only what the tasks carry
    sandboxes = [child for worker in workers for child in psutil.Process(worker.pid).children()]
    workers[0].kill()
    psutil.Process(workers[1].pid).children()[0].kill()
    late = processes.worker(scheduler)
    wait_until(psutil.Process(late.pid).children)  # it has been given a chunk
    release_brake(processes)
    finish(sweep)
    gone(sandboxes)
    assert_same(processes.folder, undisturbed)


def test_the_model_outlives_every_worker_that_held_it(processes, undisturbed):
    scheduler, (worker,), address = cluster_of(processes, workers=1)
    sweep = under_way(processes, address, "cluster.timeout=30")
    shutil.rmtree(processes.folder / "user")
    worker.kill()
    release_brake(processes)
    processes.worker(scheduler)
    finish(sweep)
    assert_same(processes.folder, undisturbed)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_local_sweep_leaves_no_process_and_resumes(
    processes, cluster, undisturbed, number
):
    sweep = under_way(processes, "cluster.workers=2")
    family = psutil.Process(sweep.pid).children(recursive=True)
    sockets = [c for p in [*family, psutil.Process(sweep.pid)] for c in p.net_connections()]
    assert {c.laddr.ip for c in sockets if c.status == "LISTEN"} == {"127.0.0.1"}
    assert "in use by another sweep" in sweep_here(processes, *JOB, code=2)
    if number == signal.SIGINT:
        os.killpg(sweep.pid, number)  # as a terminal does
        command = shlex.split(finish(sweep, code=130).split("To resume: ")[1])
        assert command == ["equisweep", *JOB, "cluster.workers=2"]
    else:
        sweep.kill()
        # As if the kill had come between the two renames of a commit.
        history = next((processes.folder / "out/history").glob("part-*"))
        shutil.copy(history, history.with_name("part-orphan.parquet"))
    gone(family)
    resume(processes, undisturbed, *JOB, cluster[2])


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_small_sweep_leaves_no_process_and_resumes(processes, undisturbed, number):
    sweep = under_way(processes)
    family = psutil.Process(sweep.pid).children(recursive=True)
    assert family and not psutil.Process(sweep.pid).net_connections()
    os.killpg(sweep.pid, number)
    finish(sweep, code=130 if number == signal.SIGINT else -number)
    gone(family)
    resume(processes, undisturbed, *JOB)


def test_a_lost_scheduler_stops_the_sweep(processes, cluster, undisturbed):
    scheduler, _, address = cluster_of(processes, workers=1)
    sweep = under_way(processes, address)
    scheduler.kill()
    error = finish(sweep, code=1)
    assert "scheduler was lost" in error and "To resume: equisweep" in error
    resume(processes, undisturbed, *JOB, cluster[2])


def test_a_full_disk_stops_the_sweep(processes, cluster, undisturbed):
    sweep = under_way(processes, cluster[2])
    resource.prlimit(sweep.pid, resource.RLIMIT_FSIZE, (500, 500))
    error = finish(sweep, code=1)
    assert "cannot write to out" in error and "To resume: equisweep" in error
    assert f"{len(rows(processes.folder / 'out'))} of {COUNT} runs are saved" in error
    resume(processes, undisturbed, *JOB, cluster[2])


def test_an_edited_model_is_refused_in_its_folder_and_fresh_in_another(processes, cluster):
    job = [*JOB, "starts.count=3", cluster[2]]
    write_model(processes.folder)
    sweep_here(processes, *job)
    write_model(processes.folder, target=4)
    assert "model has changed in its F" in sweep_here(processes, *job, code=2)
    (processes.folder / "out").rename(processes.folder / "old")
    sweep_here(processes, *job)
    assert rows(processes.folder / "out")["x"].to_pylist() == [[4.0]] * 3


def test_an_unfit_cluster_is_named(processes):
    job = ["problem=billups", "cluster.timeout=1", "out=out"]
    scheduler = processes.scheduler()
    job.append(f"cluster.address={scheduler.address}")
    assert "no workers" in sweep_here(processes, *job, code=1)

    other = processes.folder / "other"
    for package in ("problems", "solvers", "runner"):
        shutil.copytree(ROOT / package, other / package)
    init = other / "runner/__init__.py"
    for text, words in [("__version__ = '9.9'", "has equisweep 9.9"), ("import absent", "lacks")]:
        init.write_text(text)
        worker = processes.worker(scheduler, env=ENVIRONMENT | {"PYTHONPATH": str(other)})
        with Client(scheduler.address, set_as_default=False) as client:
            client.wait_for_workers(1, timeout=60)
            assert words in sweep_here(processes, *job, code=1)
            worker.kill()
            wait_until(lambda: not client.nthreads())
    scheduler.kill()
    assert "cannot reach a Dask scheduler" in sweep_here(processes, *job, code=1)
    assert len(rows(processes.folder / "out")) == 0


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl to make a certificate")
def test_tls_settings_reach_the_client(processes):
    key, cert = processes.folder / "key.pem", processes.folder / "cert.pem"
    request = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=test"]
    subprocess.run([*request, "-keyout", key, "-out", cert], check=True, capture_output=True)
    flags = ["--tls-ca-file", cert, "--tls-cert", cert, "--tls-key", key]
    scheduler = processes.scheduler(*flags)
    processes.worker(scheduler, *flags)
    job = [
        "problem=billups",
        f"cluster.address={scheduler.address}",
        "cluster.timeout=30",
        "out=out",
    ]
    assert "needs cluster.tls_ca_file" in sweep_here(processes, *job, code=2)
    keys = [f"cluster.tls_ca_file={cert}", f"cluster.tls_cert={cert}", f"cluster.tls_key={key}"]
    sweep_here(processes, *job, *keys)
    assert len(rows(processes.folder / "out")) == 3
