import base64
import html
import json
import os
import re
import shlex
import shutil
import subprocess
from collections import Counter

import pandas as pd
import pytest
from helpers import ROOT

from problems import Problem
from runner import report, sweep
from runner.cli import main
from runner.output import tex
from solvers.methods.registry import METHODS, method

# The report runs no script, so a page around it tells us what the browser made of it.
VIEWER = """<iframe src="report.html" width="1000" height="700" onload="
const page = this.contentDocument;
document.body.textContent = JSON.stringify({
  images: [...page.images].map(image => image.complete && image.naturalWidth),
  rows: [...page.querySelector('#methods tbody').rows].map(r => [...r.cells].map(c => c.innerText)),
  bottom: page.querySelector('#methods').getBoundingClientRect().bottom,
  solutions: [...page.querySelectorAll('table.solutions')].map(t => t.rows[1].innerText),
})"></iframe>"""


def text_of(page):
    return html.unescape(re.sub(r"<[^>]*>", " ", page.read_text()))


def drawings(page):
    return [
        base64.b64decode(code).decode() for code in re.findall(r'base64,([^"]*)"', page.read_text())
    ]


@pytest.fixture(scope="module")
def folder(client, tmp_path_factory):
    out = tmp_path_factory.mktemp("report") / "a b"
    return sweep(["kojshin", "billups"], ["semismooth", "auto"], 60, out, client=client)


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on PATH")
@pytest.mark.draws
def test_a_browser_shows_the_figures_and_the_right_numbers(folder, tmp_path):
    page = report(folder)
    assert not re.search(r"(src|href)=\"(?!data:|#|report-files/)", page.read_text())
    (folder / "viewer.html").write_text(VIEWER)
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update", "--dump-dom"]
    flags += ["--allow-file-access-from-files", f"--user-data-dir={tmp_path}"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = ["chromium", *flags, (folder / "viewer.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    seen = json.loads(html.unescape(re.search(r"<body>(.*)</body>", dom, re.S)[1]))

    pdfs = list((folder / "report-files").glob("*.pdf"))
    assert len(seen["images"]) == len(pdfs) == 5 and min(seen["images"]) > 300
    assert all(path.read_bytes().startswith(b"%PDF") for path in pdfs) and seen["bottom"] < 700
    runs = pd.read_parquet(folder / "runs")
    assert [row[0] for row in seen["rows"]] == ["semismooth", "auto"]
    for name, count, solved, share, _, iterations, _ in seen["rows"]:
        own = runs[runs.method == name]
        assert (int(count), int(solved), share) == (
            120,
            own.solved.sum(),
            f"{own.solved.mean():.1%}",
        )
        assert float(iterations) == own.k_total[own.solved].median()
    third = runs[runs.solved & (runs.problem == "kojshin")].x.str[2]
    assert sorted(map(int, seen["solutions"][0].split()[1:])) == sorted((third > 1).value_counts())


@pytest.mark.draws("profiles")
def test_any_number_of_outside_methods_are_told_apart(client, tmp_path, request):
    names = [f"own_{i}" for i in range(10)]
    for name in names:
        method(name)(lambda problem, x0: [2.0])
        request.addfinalizer(lambda name=name: METHODS.pop(name))
    problem = Problem(lambda x: x - 2, [1.0])
    page = report(sweep(problem, ["auto", *names], out=tmp_path, client=client))
    (profiles,) = [drawing for drawing in drawings(page) if "multiple of the best" in drawing]
    legend = profiles[profiles.index('id="legend') :]
    assert re.findall(r"<!-- (.*?) -->", legend) == ["auto", *names]
    assert len(set(re.findall(r"stroke: (#\w+)", legend))) == len(names) + 1


def test_the_replay_command_repeats_the_failure(folder, tmp_path, monkeypatch, capsys):
    command = shlex.split(
        html.unescape(re.search(r"<pre>(.*?)</pre>", report(folder).read_text())[1])
    )
    monkeypatch.chdir(tmp_path)
    assert main(command[1:]) == 1
    run = pd.read_parquet(folder / "runs").set_index("run_id").loc[int(command[5])]
    printed = capsys.readouterr()
    assert run.message in printed.out and not printed.err
    assert len(pd.read_csv(command[-1])) == run.k_total + 1


@pytest.mark.draws("run-", "starts-1")
def test_a_run_and_variables_on_request(folder):
    run_id = pd.read_parquet(folder / "runs").run_id[0]
    page = report(folder, [run_id], ["x[2]", "x[1]"])
    assert (folder / f"report-files/run-{run_id}.pdf").exists()
    assert any("start: x[2]" in drawing for drawing in drawings(page))
    with pytest.raises(ValueError, match="no run with"):
        report(folder, [5])
    with pytest.raises(ValueError, match="did you mean"):
        report(folder, variables=["x[9]"])


@pytest.mark.draws
def test_users_names_stay_text(client, tmp_path):
    names = ["<script>alert(1)</script>", "$\\bad{$ & 50%_'\""]

    def model(tag="=cmd()", tax=0.0):
        return Problem(lambda x: x**2 - 1 - tax, [1, 2], names=names)

    model.__name__ = "<b>$\\x$_#1"
    page = report(sweep(model, starts=6, params={"tax": [0, 1]}, out=tmp_path, client=client))
    assert "<script" not in page.read_text() and "<b>" not in page.read_text()
    assert all(name in text_of(page) for name in names) and "against tax" in text_of(page)
    assert tex(model.__name__) == r"\textless{}b\textgreater{}\$\textbackslash{}x\$\_\#1"
    assert tex(model.__name__) in (tmp_path / "report-files/runs.tex").read_text()
    assert set(pd.read_csv(tmp_path / "report-files/runs.csv").param_tag) == {"'=cmd()"}


def test_nothing_solved_no_history_unfinished_and_compared(client, tmp_path, folder):
    out = sweep("billups", "semismooth", out=tmp_path / "b", history="none", client=client)
    text = text_of(report(out))
    assert "No run was solved" in text and "history=none" in text and "unfinished" not in text
    assert "semismooth (a b)" in text_of(report([out, folder]))
    for path in out.glob("runs/part-*"):
        path.unlink()
    assert "unfinished: 0 of 3" in text_of(report(out))


def test_abandoned_starts_are_left_out_of_the_solutions(client, tmp_path):
    problem = Problem(lambda x: x - 3 if x[0] < 2e4 else [-1.0], [[1e5], [1], [2]])
    text = " ".join(text_of(report(sweep(problem, out=tmp_path, client=client))).split())
    assert "runs 2 share of starts 100.0%" in text


@pytest.mark.draws("parameter")
def test_a_parameter_sweep_shows_all_branches(client, tmp_path):
    game, params = ROOT / "examples/stag_hunt.py", {"stag": [1.5, 3, 4]}
    page = report(sweep(game, starts=30, params=params, out=tmp_path, client=client))
    (drawing,) = [d for d in drawings(page) if "<!-- stag -->" in d]
    marks = Counter(re.findall(r'<use xlink:href="(#\w+)"[^>]*fill: ', drawing))
    assert list(marks.values()) == [2 * (1 + 3 + 3)]  # two variables of each solution
