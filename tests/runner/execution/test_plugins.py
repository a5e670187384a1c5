"""Outside methods in sweeps: on the workers, on resuming, and in the report."""

import html
import re
import shlex
import shutil

import pandas as pd
import pytest
from helpers import ROOT, natural_residual, rows

import equisweep as eq
from problems.errors import InputError
from runner.cli import main
from runner.errors import SweepError
from solvers.methods import METHODS, escaping
from solvers.methods.escapes import Traps, retry

PLUGIN = """
import numpy as np
import equisweep as eq

@eq.method("guess")
def guess(problem, x0):
    from parts.scale import SCALE
    problem.F(x0)
    return [SCALE * np.loadtxt("ans" + "wer.csv")]
"""
MODEL = """
import numpy as np
import equisweep as eq
problem = eq.Problem(lambda x: x - np.loadtxt("root.csv"), [1.0], jacobian=lambda x: [[1.0]])
"""
UNRULY = """
import os, time
import equisweep as eq

@eq.method("unruly")
def unruly(problem, x0):
    if x0[0] == 11: os._exit(3)
    if x0[0] == 12: time.sleep(1000)
    if x0[0] == 13: raise KeyError("lost")
    while x0[0] == 14:
        try:
            while True: problem.F(x0)
        except BaseException: pass
    return [6.0]
"""
LINE = eq.Problem(lambda x: x - 6, [1.0])


@pytest.fixture(autouse=True)
def registry():
    before = dict(METHODS)
    yield
    METHODS.clear()
    METHODS.update(before)


@pytest.fixture
def plugin(tmp_path):
    folder = tmp_path / "user/my methods"
    (folder / "parts").mkdir(parents=True)
    (folder / "parts/scale.py").write_text("SCALE = 2\n")
    (folder / "answer.csv").write_text("3\n")
    (folder / "mine.py").write_text(PLUGIN)
    return folder / "mine.py"


def test_scipy_is_swept_beside_auto_and_reported(client, tmp_path):
    example = ROOT / "examples/scipy_method.py"
    eq.sweep("kojshin", ["hybr", "auto"], 20, tmp_path, plugins=example, client=client)
    runs = pd.read_parquet(tmp_path / "runs")
    assert runs.groupby("method").size().to_dict() == {"auto": 20, "hybr": 20}
    solved = runs[runs.solved & (runs.method == "hybr")]
    assert len(solved) and (natural_residual(eq.load("kojshin"), list(solved.x)) <= 1e-6).all()
    assert "hybr" in eq.report(tmp_path).read_text()


def test_a_plugin_and_a_model_each_travel_with_their_files(plugin, client, tmp_path, monkeypatch):
    from runner.execution import execute

    model = tmp_path / "user/models/line.py"
    model.parent.mkdir()
    model.write_text(MODEL)
    model.with_name("root.csv").write_text("6\n")
    run = execute._run

    def without_the_files(*arguments):
        shutil.rmtree(tmp_path / "user")
        run(*arguments)

    monkeypatch.setattr(execute, "_run", without_the_files)
    out = eq.sweep(model, "guess", 3, tmp_path / "out", plugins=plugin, client=client)
    assert rows(out)["solved"].to_pylist() == [True] * 3


def test_an_edited_plugin_is_refused_and_an_unedited_one_resumes(
    plugin, client, tmp_path, monkeypatch
):
    job = {"out": tmp_path / "out", "client": client}
    eq.sweep("billups", "guess", 2, plugins=plugin, **job)
    for name, old, new in [
        ("mine.py", "SCALE *", "SCALE +"),
        ("parts/scale.py", "2", "4"),
        ("answer.csv", "3", "5"),
    ]:
        path = plugin.parent / name
        path.write_text((text := path.read_text()).replace(old, new))
        with pytest.raises(InputError, match=f"the method guess has changed in {name}"):
            eq.sweep("billups", "guess", 4, plugins=plugin, **job)
        path.write_text(text)
    plugin.write_text("# A remark.\n" + PLUGIN)
    plugin.with_name("unrelated.parquet").write_text("")
    monkeypatch.chdir(plugin.parent.rename(tmp_path / "moved"))
    assert len(rows(eq.sweep("billups", "guess", 4, plugins="mine.py", **job))) == 4


def test_a_method_of_the_script_reaches_the_workers_and_its_edit_is_refused(client, tmp_path):
    def swept(answer, count):
        METHODS.pop("fixed", None)
        eq.method("fixed")(lambda problem, x0: [answer])
        return rows(eq.sweep(LINE, "fixed", count, tmp_path, client=client))["solved"].to_pylist()

    assert swept(6.0, 1) == [True] and swept(6.0, 2) == [True] * 2
    with pytest.raises(InputError, match="the method fixed has changed"):
        swept(7.0, 3)


def test_an_escape_of_the_script_is_swept_and_resumed(client, tmp_path):
    def shake(system, trapped):
        return retry(system, Traps.at(system, trapped), trapped.rows, "shake", descend=lambda p: p)

    METHODS["shake"] = escaping(shake, "random restarts near the trap")
    for count in (1, 2):
        runs = rows(eq.sweep("billups", "shake", count=count, out=tmp_path, client=client))
        assert runs["solved"].to_pylist() == [True] * count


@pytest.mark.parametrize("on_cluster", [True, False])
def test_a_method_that_workers_cannot_load_is_refused_before_any_row(
    plugin, client, tmp_path, on_cluster
):
    job = {"out": tmp_path / "out", "plugins": plugin, "client": client if on_cluster else None}
    plugin.write_text(f"assert __file__ == {str(plugin)!r}, 'only here'\n{PLUGIN}")
    with pytest.raises(SweepError, match=r"cannot load the method guess.*only here"):
        eq.sweep("billups", ["auto", "guess"], **job)
    assert len(rows(job["out"])) == 0
    plugin.write_text(PLUGIN)
    assert len(rows(eq.sweep("billups", ["auto", "guess"], **job))) == 6


def test_a_plugin_that_crashes_or_hangs_costs_only_its_run(plugin, client, tmp_path):
    plugin.write_text(UNRULY)
    starts = [[10.0], [11.0], [12.0], [13.0], [14.0], [15.0]]
    job = {"plugins": plugin, "client": client, "time_limit": 0.5}
    runs = rows(eq.sweep(LINE, "unruly", starts, tmp_path / "out", **job)).sort_by("start")
    assert runs["solved"].to_pylist() == [True, False, False, False, False, True]
    status = runs["status"].to_pylist()
    assert (status[1], status[2], status[4]) == ("crashed", "time_limit", "time_limit")
    assert all("the method unruly" in message for message in runs["message"].to_pylist()[1:5])


def test_the_replay_command_loads_the_plugin(plugin, client, tmp_path, monkeypatch, capsys):
    out = eq.sweep("billups", "guess", 1, tmp_path / "out", plugins=plugin, client=client)
    command = html.unescape(re.search(r"<pre>(.*?)</pre>", eq.report(out).read_text())[1])
    del METHODS["guess"]
    monkeypatch.chdir(tmp_path)
    assert main(shlex.split(command)[1:]) == 1
    assert rows(out)["message"][0].as_py() in capsys.readouterr().out
