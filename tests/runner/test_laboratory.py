"""Options as an axis, a selection in the report, and repeating a folder."""

import shutil
import subprocess

import pandas as pd
import pytest
from helpers import ROOT, rows

import equisweep as eq
from runner.cli import main
from runner.config import compose, syntax

JOB = {"problem": ["billups", "kojshin"], "method": "filled_exponential", "quiet": True}


@pytest.fixture(scope="module")
def grid(client, tmp_path_factory):
    """Begun with single values, and extended to lists."""
    out = eq.sweep(**JOB, filled_r=0.1, out=tmp_path_factory.mktemp("grid"), client=client)
    first = rows(out)["run_id"].to_pylist()
    eq.sweep(**JOB, filled_r=[1, 0.1], filled_rho=[1, 10], out=out, client=client)
    eq.sweep(**JOB | {"problem": "billups"}, filled_r=3, out=out, client=client)
    return out, first


def test_each_setting_has_its_runs_once(grid):
    runs = pd.read_parquet(grid[0] / "runs").set_index("run_id")
    counts = runs.groupby(["solver_filled_r", "solver_filled_rho"]).size()
    each = len(grid[1])
    assert dict(counts) == {(r, rho): each for r in (0.1, 1) for rho in (1, 10)} | {(3, 10): 3}
    assert runs.index.is_unique and set(runs.solver_filled_r[grid[1]]) == {0.1}
    assert (runs.cpu_seconds > 0).all()
    alone = eq.solve_many("billups", method="filled_exponential", filled_r=1, filled_rho=1)
    stored = runs.query("problem == 'billups' and solver_filled_r == 1 and solver_filled_rho == 1")
    assert list(stored.sort_values("start").f_evals) == list(alone.f_evals)


def test_the_report_selects_and_labels_and_its_table_compiles(grid, tmp_path):
    labels = ["filled_exponential=\u03b8 & 5%", "filled_exponential filled_r=1 filled_rho=1=plain"]
    flags = ["--methods", "filled_rho=1", "--problems", "billups", "--cost", "cpu_seconds"]
    assert main(["report", str(grid[0]), *flags, "--labels", *labels]) == 0
    page, table = (grid[0] / "report.html").read_text(), grid[0] / "report-files/summary.tex"
    assert "&amp; 5% filled_r=0.1 filled_rho=1<" in page and "filled_rho=10" not in page
    assert r"plain & \textbf{3/3} & \textbf{3/3}" in table.read_text()
    assert main(["report", str(grid[0]), "--methods", "filed"]) == 2
    if shutil.which("pdflatex"):
        document = r"\documentclass{article}\usepackage{booktabs,longtable}\begin{document}"
        (tmp_path / "a.tex").write_text(document + table.read_text() + r"\end{document}")
        subprocess.run(["pdflatex", "-halt-on-error", "a"], cwd=tmp_path, check=True, input=b"")


def test_the_view_of_profiles(grid):
    sql = """SELECT setting, max(share) AS share, min(instances) AS n FROM profiles
        WHERE cost = 'k_total' GROUP BY 1"""
    found = eq.query(grid[0], sql).to_pylist()
    assert len(found) == 5 and {(row["share"], row["n"]) for row in found} == {(1, 3)}


def test_lists_of_options_on_the_command_line(tmp_path, capsys):
    keys = ["solver.filled_r=[0.1,1]", "solver.theta=exponential,rational", "solver.damped=[no,on]"]
    settings = compose.settings_from(syntax.pairs(keys))
    assert settings.axes["damped"] == [False, True]
    (tmp_path / "a.yaml").write_text(syntax.to_yaml(settings))
    assert compose.settings_from({"experiment": str(tmp_path / "a.yaml")}) == settings
    assert main([*keys[:2], "problem=billups", "method=paper", "--dry-run"]) == 0
    out, error = capsys.readouterr()
    assert out.startswith("60 runs") and "theta has no effect on semismooth, tunn" in error
    assert main(["solver.r=1"]) == 2 and "'solver.filled_r'?" in capsys.readouterr().err


def test_extended_and_released_folders_are_repeated(grid, in_empty_folder, tmp_path, capsys):
    shutil.copytree(grid[0], tmp_path / "both/grid")
    shutil.copytree(ROOT / "tests/runner/stored/format-1", tmp_path / "both/old")
    code = main(["rerun", str(tmp_path / "both"), f"out={tmp_path / 'new'}"])
    assert rows(tmp_path / "new/grid").equals(rows(grid[0]))
    assert code == 0 and "The rows agree" in capsys.readouterr().out


def test_a_rerun_needs_its_files_named_and_tells_of_an_edit(
    client, in_empty_folder, tmp_path, capsys
):
    text = "import equisweep as eq\nproblem = lambda t=0.0: eq.Problem(lambda x: x - t - {}, [1.0])"
    (model := tmp_path / "m.py").write_text(text.format(1))
    table, starts = [{"scenario": "a", "t": 1}, {"scenario": "b", "t": 2.5}], [[3.0], [4.0]]
    old = eq.sweep(model, starts=starts, scenarios=table, out=tmp_path / "old", client=client)
    assert main(["rerun", str(old)]) == 2 and f"problem={model}" in capsys.readouterr().err
    assert main(["rerun", str(old), f"problem={model}", f"out={tmp_path / 'same'}"]) == 0
    model.write_text(text.format(2))
    assert main(["rerun", str(old), f"problem={model}", f"out={tmp_path / 'other'}"]) == 1
    assert "another solution" in capsys.readouterr().out
