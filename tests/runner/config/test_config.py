import contextlib

import pytest
from helpers import PAPER
from hypothesis import given
from hypothesis import strategies as st

from runner.cli import main
from runner.config import arguments
from runner.config import compose as config
from solvers.methods import DEFAULT, METHODS
from solvers.options import resolve


def settings(*words):
    return config.settings_from(arguments.pairs(list(words)))


def test_the_defaults():
    chosen = settings()
    assert (len(chosen.problem), chosen.method, chosen.starts.kind) == (15, [DEFAULT], "listed")


@pytest.mark.parametrize(
    ("text", "methods"),
    [
        ("all", list(METHODS)),
        ("paper", PAPER),
        ("[paper,semismooth]", PAPER),
        ("[filled_rational, semismooth]", ["filled_rational", "semismooth"]),
        ("filled_rational,semismooth,semismooth", ["filled_rational", "semismooth"]),
    ],
)
def test_ways_to_name_methods(text, methods):
    assert settings(f"method={text}").method == methods


def test_a_preset_and_a_setting_combine_in_either_order():
    assert settings("solver.tol=1e-8", "solver=printed").solver == resolve("printed", {"tol": 1e-8})


@pytest.mark.parametrize("out", ["1e3", "true", "a b/模型 (1),x=${y}", "C:\\a\\${b}", "~/[x]"])
def test_a_path_stays_text(out):
    assert settings(f"out={out}").out == out


@pytest.mark.parametrize(
    ("argument", "words"),
    [
        ("method=tunel", "did you mean 'tunneling_"),
        ("method=[]", "no method is named"),
        ("problem=[billups,colvdul]", "did you mean 'colvdual'"),
        ("solver.tool=1", "did you mean 'solver.tol'"),
        ("+solver.tool=1", "did you mean 'solver.tol'"),
        ("methd=all", "did you mean 'method'"),
        ("solver.tol=abc", "solver.tol"),
        ("solver.tol=nan", "solver.tol must be a positive number"),
        ("solver.tol=1e-3,1e-4", "add -m"),
        ("starts=randm", "did you mean 'random'"),
        ("starts.count=0", "starts.count must be"),
        ("seed=-1", "seed must be"),
        ("history=al", "history must be one of"),
        ("experiment=none.yaml", "does not exist"),
        ("lst", "did you mean 'list'"),
        ("--fast", "unknown flag"),
    ],
)
def test_a_mistake_gets_one_line(argument, words, capsys):
    assert main([argument]) == 2
    error = capsys.readouterr().err
    assert words in error and error.count("\n") == 1


def test_an_experiment_file_chooses_groups_and_the_command_line_wins(tmp_path):
    path = tmp_path / "my exp.yaml"
    path.write_text(
        "\ufeffdefaults:\n  - override /solver: printed\nmethod: [semismooth, filled_rational]\n"
        "problem: billups\nstarts: {kind: random, count: 7}\nsolver: {tol: 1e-8}\nseed: 3\n"
        "params: {tax: 'range(0,1,0.5)'}\n"
    )
    chosen = settings(f"experiment={path}", "seed=4", "starts=sobol")
    assert (chosen.problem, chosen.method) == (["billups"], ["semismooth", "filled_rational"])
    assert (chosen.starts.kind, chosen.starts.count, chosen.seed) == ("sobol", 7, 4)
    assert chosen.params == {"tax": [0, 0.5]}
    assert chosen.solver == resolve("printed", {"tol": 1e-8})


def test_the_printed_config_is_an_experiment_file(tmp_path, capsys):
    words = ["method=paper", "solver=printed", "starts=sobol", "starts.count=1e3"]
    assert main([words[0], "--cfg", "job", *words[1:]]) == 0
    (tmp_path / "e.yaml").write_text(capsys.readouterr().out)
    assert settings(f"experiment={tmp_path / 'e.yaml'}") == settings(*words)
    assert settings(f"experiment={tmp_path / 'e.yaml'}", "solver=default").solver.strict


def test_multirun_makes_one_job_per_combination():
    jobs = arguments.multirun({"method": "[a,b],c", "seed": "range(2)", "out": "x,y"})
    assert list(jobs.values()) == [
        {"method": method, "seed": seed, "out": "x,y"} for method in ("[a,b]", "c") for seed in "01"
    ]
    assert not any("=" in name for name in jobs)


@given(st.text("[](){},'\"\\$ a1.e-", max_size=12))
def test_any_value_is_read_or_refused(text):
    with contextlib.suppress(ValueError):
        assert isinstance(arguments.values("key", text), list)
