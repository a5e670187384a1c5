"""Experiment files, their defaults lists, and config folders."""

import pytest

from problems.errors import InputError
from runner.config.compose import settings_from
from solvers.options import resolve


@pytest.fixture
def folder(tmp_path):
    """Writes files into a folder whose name Hydra's grammar would refuse."""
    home = tmp_path / "é (1),a=b"

    def write(**files):
        for name, text in files.items():
            path = home / f"{name.replace('__', '/')}.yaml"
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text, encoding="utf-8")
        return home

    return write


@pytest.mark.parametrize(
    ("order", "seed", "method"),
    [("base", 2, "proximal"), ("base, _self_", 2, "proximal"), ("_self_, base", 1, "semismooth")],
)
def test_the_last_of_a_defaults_list_wins(folder, order, seed, method):
    home = folder(
        base="seed: 1\nmethod: semismooth\nparams: {zone: NO}\nout: r${seed}",
        study=f"defaults: [{order}]\nseed: 2\nmethod: proximal",
    )
    chosen = settings_from({"experiment": str(home / "study.yaml")})
    assert (chosen.seed, chosen.method, chosen.out) == (seed, [method], f"r{seed}")
    assert chosen.params == {"zone": "NO"}


def test_a_config_folder_adds_options_and_groups(folder):
    home = folder(
        study="defaults:\n- config\n- solver: tight\n- policy: low\n- _self_\nproblem: billups",
        solver__tight="defaults: [printed]\ntol: 1e-9",
        cluster__slurm="factory: {walltime: 12:00:00}",
        method__pair="# @package _global_\ndefaults: [semismooth, auto]",
        problem__mine="# @package _global_\nproblem: [nash, kojshin]\nseed: 5",
        policy__low="# @package _global_\nparams.tax: 1e-3",
        policy__high="# @package _global_\nparams.tax: 2",
        experiment__wide="# @package _global_\ndefaults:\n- override /starts: sobol\nseed: 7",
    )
    chosen = settings_from({}, str(home), "study")
    assert (chosen.problem, chosen.params) == (["billups"], {"tax": 0.001})
    assert chosen.solver == resolve("printed", {"tol": 1e-9})

    keys = {"policy": "high", "method": "pair", "cluster": "slurm", "experiment": "wide"}
    chosen = settings_from(keys, str(home), "study.yaml")
    assert (chosen.params, chosen.method) == ({"tax": 2}, ["semismooth", "auto"])
    assert (chosen.starts.kind, chosen.seed) == ("sobol", 7)
    assert chosen.cluster.factory == {"walltime": "12:00:00"}

    chosen = settings_from({"problem": "mine", "policy": "high"}, str(home))
    assert (chosen.problem, chosen.seed, chosen.params) == (["nash", "kojshin"], 5, {"tax": 2})


def test_files_are_found_beside_the_file_that_names_them(folder):
    home = folder(
        base="problem: m.py\nstarts: s.csv\nplugins: p.py",
        sub__study="defaults: [../base]\nstarts.count: 1e1",
    )
    for name in ("m.py", "s.csv", "p.py"):
        (home / name).touch()
    chosen = settings_from({"experiment": str(home / "sub" / "study.yaml")})
    found = [*chosen.problem, chosen.starts.file, *chosen.plugins]
    assert found == [str(home / name) for name in ("m.py", "s.csv", "p.py")]
    assert chosen.starts.count == 10


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "is empty"),
        ("# seed: 1\n---\n", "is empty"),
        ("- seed", "key: value"),
        ("seed: 1\nseed: 2", "line 2: the key seed is given twice"),
        ("params:\n  a: 1\n  a: 1", "params.a is given twice"),
        ("solver.tol: 1\nsolver: {tol: 2}", "solver.tol is given twice"),
        ("params:\n  a: " + "[" * 21 + "1" + "]" * 21, "more than 20 levels"),
        ("params: &a {b: *a}", "more than 20 levels"),
        ("params: {a: range(0,1,0.5)}", "quote a range"),
        ("params:\n  a: range(1e15)", "more than 100,000 values"),
        ("defaults: [study]", "in a circle"),
        ("defaults: [none]", "Could not load 'none'"),
        ("defaults: [{solver: prnted}]", "did you mean 'printed'"),
        ("defaults: base", "must be a list"),
        ("sead: 1", "did you mean 'seed'"),
        ("seed: [1, 2]", "seed"),
        ("params: 3", "params"),
    ],
)
def test_a_bad_file_names_the_cause(folder, text, words):
    with pytest.raises(InputError, match=words):
        settings_from({"experiment": str(folder(study=text) / "study.yaml")})
