import ast
import subprocess
import sys

import pytest
from helpers import ENVIRONMENT, ROOT

HEAVY = {"hydra", "omegaconf", "dask", "distributed", "pyarrow", "duckdb", "matplotlib"}


def imports(package):
    for path in (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


def loaded_by(code):
    code += "; import sys; print(*sys.modules, file=sys.stderr)"
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True, env=ENVIRONMENT
    )
    return set(done.stderr.split())


def test_imports_run_from_runner_to_solvers_to_problems():
    assert not {name.split(".")[0] for name in imports("problems")} & {*HEAVY, "solvers", "runner"}
    assert not {name.split(".")[0] for name in imports("solvers")} & {*HEAVY, "runner"}


def test_the_solver_knows_no_particular_problem():
    assert not [n for n in imports("solvers") if n.startswith("problems.library")]


@pytest.mark.parametrize(
    "code",
    [
        "import solvers",
        "import runner",
        "from runner.cli import main; main(['list'])",
        "from runner.cli import main; main(['--help'])",
        "from runner.cli import main; main(['solve', 'kojshin'])",
    ],
)
def test_light_paths_load_nothing_heavy(code):
    assert not loaded_by(code) & {*HEAVY, "casadi"}
