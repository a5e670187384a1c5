"""Move each threshold of the verdict a hundredfold, both ways, and see whether a test fails.

    python -m benchmarks.thresholds [NAME ...]

A threshold is any constant of a module in solvers/verdict/ that holds numbers. A tuple is moved as
one, and a whole number stays at least 1. The tests are collected once, and run in this process.
The exit code is 1 if some threshold can be moved both ways unnoticed, or if a function holds a
number that has no name.
"""

import ast
import importlib
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pytest
from _pytest.runner import runtestprotocol

ROOT = Path(__file__).resolve().parents[1]
SOURCES = sorted((ROOT / "solvers/verdict").glob("[a-z]*.py"))
TESTS = [ROOT / "tests/solvers/verdict/test_points.py"]
FACTOR = 100
# A limit on time changes an outcome only on a slow machine or a huge problem, so no quick and
# repeatable test can notice it.
EXEMPT = {"MAX_SECONDS"}
# Signs, halves and squares are arithmetic. Other whole numbers up to 10 index or format.
PLAIN_NUMBERS = range(11)


def is_numeric(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(is_numeric, value))
    return isinstance(value, int | float)


def moved(value: Any, factor: float) -> Any:
    if isinstance(value, tuple):
        return tuple(moved(float(v) if isinstance(v, int) else v, factor) for v in value)
    return max(1, round(value * factor)) if isinstance(value, int) else value * factor


def thresholds() -> Iterator[tuple[str, str, Any]]:
    """Yield the module, the name and the value of each threshold, where it is defined."""
    for path in SOURCES:
        module = importlib.import_module(f"solvers.verdict.{path.stem}")
        for node in ast.parse(path.read_text()).body:
            if isinstance(node, ast.Assign | ast.AnnAssign):
                name = ast.unparse(node.targets[0] if isinstance(node, ast.Assign) else node.target)
                if is_numeric(value := getattr(module, name)):
                    yield path.stem, name, value


def unnamed_numbers() -> Iterator[str]:
    """Yield the place of each number that is written out inside a function or a class."""
    for path in SOURCES:
        for definition in ast.parse(path.read_text()).body:
            if isinstance(definition, ast.FunctionDef | ast.ClassDef):
                for node in ast.walk(definition):
                    if not isinstance(node, ast.Constant) or not is_numeric(node.value):
                        continue
                    if node.value not in PLAIN_NUMBERS:
                        yield f"{path.name}:{node.lineno}: {node.value!r} has no name"


def first_failure(tests: list[pytest.Item]) -> str | None:
    for test in tests:
        test._initrequest()  # type: ignore[attr-defined]  # pytest expects to run a test only once
        if any(report.failed for report in runtestprotocol(test, log=False)):
            return test.name
    return None


def failure_with(tests: list[pytest.Item], name: str, value: Any, factor: float) -> str | None:
    """Return the first test that fails once the threshold is moved, wherever it is imported."""
    with pytest.MonkeyPatch.context() as patch:
        for path in SOURCES:
            module = sys.modules[f"solvers.verdict.{path.stem}"]
            if getattr(module, name, None) is value:
                patch.setattr(module, name, moved(value, factor))
        return first_failure(tests)


class Mutations:
    """A pytest plugin that runs the collected tests once for each move."""

    def __init__(self, names: list[str]) -> None:
        self.names = names

    def pytest_runtestloop(self, session: pytest.Session) -> bool:
        if not session.items or (failure := first_failure(session.items)):
            pytest.exit(f"the tests must pass first: {failure if session.items else 'none'}", 2)
        faults = list(unnamed_numbers())
        print(f"\n| module | threshold | / {FACTOR} | x {FACTOR} |\n|---|---|---|---|")
        for module, name, value in thresholds():
            if self.names and name not in self.names:
                continue
            failures = [failure_with(session.items, name, value, f) for f in (1 / FACTOR, FACTOR)]
            cells = " | ".join("fails" if failure else "passes" for failure in failures)
            print(f"| {module} | {name} | {cells} |", flush=True)
            if not any(failures) and name not in EXEMPT:
                faults.append(f"no test notices {name}")
        pytest.exit("; ".join(faults) or "every threshold that can be is tested", int(bool(faults)))


if __name__ == "__main__":
    options = ["-q", "-s", "--tb=no", "-p", "no:cacheprovider", *map(str, TESTS)]
    sys.exit(pytest.main(options, plugins=[Mutations(sys.argv[1:])]))
