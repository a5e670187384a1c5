import pytest
from helpers import PAPER

from runner.cli import main
from runner.config import compose as config
from runner.config import syntax, values
from solvers.methods.registry import BUILT_IN, DEFAULT
from solvers.options import resolve


def settings(*words):
    return config.settings_from(syntax.pairs(list(words)))


def test_the_defaults():
    chosen = settings()
    assert (len(chosen.problem), chosen.method, chosen.starts.kind) == (15, [DEFAULT], "listed")


@pytest.mark.parametrize(
    ("text", "methods"),
    [
        ("all", list(BUILT_IN)),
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
        ("method=hybr", "plugins=FILE"),
        ("plugins=none.py", "does not exist"),
        ("out=r${sed}", "did you mean 'seed'"),
        ("seed=${seed}", "seed"),
        ("params.a=${none}", "'none' not found"),
        ("params.a={b:1,c:{b:1},b:2}", "has the key b twice"),
        ("params.a=" + "[" * 5000 + "]" * 5000, "more than 20 levels"),
        ("params.a=range(1e15)", "more than 100,000 values"),
        ("params.a=shuffle(range(1000000000000000))", "more than 100,000 values"),
        ("params.a=range(0,1,0)", "step that is not 0"),
        ("params.a=glob(*)", "no definite values"),
        ("--config-dir=none", "does not exist"),
        ("--config-name=none", "no config 'none'"),
        ("-cn", "expected one argument"),
        ("method=[]", "no method is named"),
        ("problem=[billups,colvdul]", "did you mean 'colvdual'"),
        ("solver.tool=1", "did you mean 'solver.tol'"),
        ("+solver.tool=1", "did you mean 'solver.tol'"),
        ("methd=all", "did you mean 'method'"),
        ("solver.tol=abc", "solver.tol"),
        ("solver.tol=nan", "solver.tol must be a positive number"),
        ("seed=1,2", "add -m"),
        ("starts=randm", "did you mean 'random'"),
        ("starts.count=0", "starts.count must be"),
        ("seed=-1", "seed must be"),
        ("history=al", "history must be one of"),
        ("experiment=none.yaml", "does not exist"),
        ("lst", "did you mean 'list'"),
        ("--fast", "unknown flag"),
    ],
    ids=lambda text: text[:40],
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


def test_multirun_makes_one_sweep_per_combination():
    sweeps = values.split_multirun({"method": "[a,b],c", "seed": "range(2)", "out": "x,y"})
    assert list(sweeps.values()) == [
        {"method": method, "seed": seed, "out": "x,y"} for method in ("[a,b]", "c") for seed in "01"
    ]
    assert not any("=" in name for name in sweeps)


def test_multirun_past_its_limit_is_refused(capsys):
    assert main(["-m", "seed=range(1000)", "params.a=range(1000)"]) == 2
    assert "1,000,000 sweeps" in capsys.readouterr().err


@pytest.mark.parametrize(
    "words",
    ["--cfg seed=3", "seed=3 -c job", "--cfg=job seed=3", "--cfg --resolve all seed=3 -m"],
)
def test_flags_stand_anywhere(words, capsys):
    assert main(words.split()) == 0
    assert "\nseed: 3\n" in capsys.readouterr().out


def test_one_key_may_use_another(tmp_path, monkeypatch):
    monkeypatch.setenv("STUDY", "s")
    keys = ["seed=3", "method=paper", "out=${oc.env:STUDY}/${method}${seed}", "params.a=${seed}"]
    chosen = settings(*keys, "starts=from${seed}.csv")
    assert (chosen.out, chosen.params, chosen.starts.file) == ("s/paper3", {"a": 3}, "from3.csv")
    (tmp_path / "r${seed}").mkdir()
    assert settings(f"out={tmp_path}/r${{seed}}").out == f"{tmp_path}/r${{seed}}"
