"""What all commands share: plug-ins, tables, and whose fault an error is."""

import subprocess
import sys

import pytest
from helpers import ENVIRONMENT

from runner.cli import main
from runner.commands import solve
from runner.config.compose import settings_from
from runner.output import table
from solvers.methods.registry import BUILT_IN, METHODS


@pytest.fixture
def plugin(tmp_path):
    path = tmp_path / "my methods.py"
    path.write_text(
        "import equisweep as eq\n@eq.method('guess')\ndef guess(problem, x0):\n"
        "    'Says two.'\n    return [2.0]\n"
    )
    yield path
    METHODS.pop("guess", None)


def test_all_means_the_built_in_methods(plugin):
    for text, extra in [("all", []), ("[all,guess]", ["guess"])]:
        assert settings_from({"method": text, "plugins": str(plugin)}).method == [*BUILT_IN, *extra]


@pytest.mark.parametrize(("root", "code"), [(2, 0), (3, 1)])
def test_solve_judges_the_point_of_a_plugin(plugin, tmp_path, root, code):
    model = tmp_path / "m.py"
    model.write_text(f"import equisweep as eq\nproblem = eq.Problem(lambda x: x - {root}, [0.0])")
    assert main(["solve", str(model), "method=guess", f"plugins={plugin}"]) == code


def test_list_shows_a_plugin_or_its_faulty_line(plugin, capsys):
    assert main(["list", f"plugins={plugin}"]) == 0
    assert "Says two." in capsys.readouterr().out
    plugin.write_text("\n1 / 0\n")
    assert main(["list", f"plugins={plugin}"]) == 2
    assert "my methods.py, line 2" in capsys.readouterr().err


def test_our_own_error_is_blamed_on_neither_user_nor_model(monkeypatch, capsys):
    monkeypatch.setattr(solve, "solve", int)  # raises a TypeError, with no frame of the user's
    assert main(["solve", "billups"]) == 70
    error = capsys.readouterr().err
    assert "a bug in equisweep" in error and "the model raised" not in error


def test_a_table_keeps_text_whole_and_as_it_is():
    entries = ["[bold]a[/bold] :smile:", "wide " * 200 + "end", "模型"]
    lines = table(["name", "n"], [[entry, "1"] for entry in [*entries, "\x1b[2J"]]).splitlines()
    assert [line.removesuffix("1").strip() for line in lines[2:]] == [*entries, "\\x1b[2J"]


def test_the_python_api_needs_no_hydra_and_a_small_sweep_no_cluster(tmp_path):
    code = (
        "import sys, equisweep as eq; eq.sweep('billups', 'paper', quiet=True); "
        "assert not {'hydra', 'omegaconf', 'distributed'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=tmp_path, env=ENVIRONMENT)


def test_piped_output_is_utf8_in_any_locale(equisweep):
    environment = ENVIRONMENT | {"PYTHONIOENCODING": "ascii"}
    done = equisweep("--cfg", "params.city=ü", env=environment, encoding="utf-8")
    assert "city: 'ü'" in done.stdout
