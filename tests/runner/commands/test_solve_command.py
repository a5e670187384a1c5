import csv
import json

import pytest
from helpers import ROOT

from runner.cli import main

MARKET = str(ROOT / "examples/market.py")


def model(tmp_path, body):
    (tmp_path / "m.py").write_text("from problems import Problem\n" + body)
    return str(tmp_path / "m.py")


def test_the_table_shows_levels_and_active_bounds(capsys):
    assert main(["solve", MARKET, "params.tax=4", "--log"]) == 0
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert lines[0][:2] == ["iteration", "phase"] and any(
        line[1:2] == ["solved,"] for line in lines
    )
    assert ["flow[north,cedar]", "0", "0", "inf", "2.5", "lower"] in lines


def test_a_large_table_is_shortened_but_its_file_is_whole(capsys, tmp_path):
    assert main(["solve", "obstacle", "params.size=20", "--output", str(tmp_path / "a.json")]) == 0
    assert len(capsys.readouterr().out.splitlines()) < 50
    assert len(json.loads((tmp_path / "a.json").read_text())) == 400


def test_csv_alone_is_on_standard_output_and_names_stay_text(capsys, tmp_path):
    path = model(tmp_path, "print('hi')\nproblem = Problem(lambda x: x + 2, [0], names=['=1+1'])")
    assert main(["solve", path, "--format", "csv"]) == 0
    (row,) = csv.DictReader(capsys.readouterr().out.splitlines())
    assert (row["name"], row["level"]) == ("'=1+1", "-2.0")


def test_all_solutions(capsys):
    assert main(["solve", "kojshin", "--all", "--format", "json"]) == 0
    assert {row["solution"] for row in json.loads(capsys.readouterr().out)} == {1, 2}


def test_a_failure_prints_its_diagnosis_and_exits_1(capsys, tmp_path):
    path = model(tmp_path, "problem = Problem(lambda p: -5 / (1 + p), [1], 0, names=['price'])")
    assert main(["solve", path, "solver.max_iterations=100"]) == 1
    assert "price grows without bound" in capsys.readouterr().out


def test_a_bug_shows_the_users_line(capsys, tmp_path):
    assert main(["solve", model(tmp_path, "problem = Problem(lambda x: x[5], [1])")]) == 2
    assert "IndexError" in (error := capsys.readouterr().err) and "m.py, line 2" in error


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["kojshn"], "did you mean 'kojshin'"),
        (["absent.py"], "does not exist"),
        ([MARKET, "params.taxes=1"], "did you mean 'tax'"),
        ([MARKET, "params.tax=high"], "must be a number"),
        ([MARKET, "params.tax=[0,1]"], "one value of each parameter"),
        (["kojshin", "--start", "9"], "from 1 to 8"),
        (["obstacle", "params.size=0"], "size must be"),
    ],
)
def test_bad_input_exits_2(arguments, words, capsys):
    assert main(["solve", *arguments]) == 2
    assert words in capsys.readouterr().err
