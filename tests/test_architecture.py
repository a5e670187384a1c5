"""What the package promises to those who import it. `lint-imports` checks the layers."""

import ast
import re
import subprocess
import sys
from collections import Counter

import pytest
from helpers import ENVIRONMENT, ROOT

import equisweep as eq
import problems
import runner
import solvers
from benchmarks.size import files_of_a_solve

HEAVY = {"hydra", "omegaconf", "dask", "distributed", "pyarrow", "duckdb", "matplotlib"}
SOLVE = "import equisweep as eq; assert eq.solve(eq.load('kojshin')).solved"


def python(code, **keywords):
    command = [sys.executable, "-c", code]
    return subprocess.run(command, capture_output=True, text=True, env=ENVIRONMENT, **keywords)


def test_equisweep_offers_every_public_name():
    homes = {name: home for home in (problems, solvers, runner) for name in home.__all__}
    assert sorted(homes) == sorted(eq.__all__)
    assert all(getattr(eq, name) is getattr(home, name) for name, home in homes.items())
    with pytest.raises(AttributeError, match="equisweep"):
        eq.slove  # noqa: B018


@pytest.mark.parametrize(
    "code",
    [
        SOLVE,
        "import runner",
        "from runner.cli import main; main(['list'])",
        "from runner.cli import main; main(['--help'])",
        "from runner.cli import main; main(['solve', 'kojshin'])",
    ],
)
def test_light_paths_load_nothing_heavy(code):
    loaded = python(code + "; import sys; print(*sys.modules, file=sys.stderr)", check=True).stderr
    assert not set(loaded.split()) & {*HEAVY, "casadi"}


@pytest.mark.parametrize(
    ("name", "code"),
    [
        ("solvers.py", SOLVE),
        ("problems.py", SOLVE),
        ("problems.py", "from solvers import solve"),
        ("solvers.py", "from runner import sweep"),
        ("runner.py", "import equisweep as eq; eq.sweep"),
    ],
)
def test_a_users_file_that_hides_one_of_our_packages_is_named(tmp_path, name, code):
    (tmp_path / name).write_text("raise SystemExit('it ran')")
    assert f"{tmp_path / name} hides" in python(code, cwd=tmp_path).stderr


@pytest.mark.parametrize("first", ["", "eq.solve; "])
def test_so_is_one_that_a_model_file_imports(tmp_path, first):
    (tmp_path / "solvers.py").write_text("mine = 1")
    (tmp_path / "m.py").write_text("from solvers import mine")
    done = python(f"import equisweep as eq; {first}eq.load({str(tmp_path / 'm.py')!r})")
    assert f"m.py cannot import {tmp_path / 'solvers.py'}" in done.stderr


def sources():
    return [
        path for name in ("problems", "solvers", "runner") for path in (ROOT / name).rglob("*.py")
    ]


def test_no_two_classes_share_a_name():
    text = "".join(path.read_text(encoding="utf-8") for path in sources())
    counts = Counter(re.findall(r"^class (\w+)", text, re.M))
    assert [name for name, count in counts.items() if count > 1] == []


def test_the_architecture_names_files_that_exist_and_all_those_of_a_solve():
    named = set(re.findall(r"`([\w/]+\.py)`", (ROOT / "docs/architecture.md").read_text()))
    assert [name for name in named if not (ROOT / name).exists()] == []
    assert set(files_of_a_solve()) - named == set()


@pytest.mark.parametrize("package", ["problems", "solvers", "runner"])
def test_no_package_reads_anothers_private_attributes(package):
    def private(name):
        for path in (ROOT / name).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, ast.Attribute) and node.attr[0] == "_" != node.attr[1:2]:
                    yield node.attr, getattr(node.value, "id", "") == "self"

    others = {"problems", "solvers", "runner"} - {package}
    theirs = {name for other in others for name, own in private(other) if own}
    mine = {name for name, own in private(package) if own}
    assert not {name for name, own in private(package) if not own} & theirs - mine
