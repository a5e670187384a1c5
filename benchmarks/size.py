"""How much there is to read: modules, lines, and the files that one small solve runs through.

python benchmarks/size.py [FOLDER]    # a checkout, by default this one
"""

import ast
import sys
from pathlib import Path
from types import FrameType
from typing import Any

if __name__ == "__main__":
    sys.path[0] = str(Path(sys.argv[1] if sys.argv[1:] else Path(__file__).parents[1]).resolve())

import equisweep as eq

ROOT = Path(eq.__file__).parents[1]
PACKAGES = ("problems", "solvers", "runner")


def size(path: Path) -> tuple[bool, int, int]:
    """Return whether the file counts as a module, its lines, and the lines of its docstrings."""
    text = path.read_text(encoding="utf-8")
    statements = [node.value for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Expr)]
    docstrings = [node for node in statements if isinstance(node, ast.Constant)]
    explaining = sum((node.end_lineno or 0) - node.lineno + 1 for node in docstrings)
    return path.name != "__init__.py", len(text.splitlines()), explaining


def files_of_a_solve() -> list[str]:
    """Return the files with a function that a solve of `nash` calls, in the order of first use."""
    problem = eq.load("nash")
    called: dict[Path, None] = {}

    def note(frame: FrameType, event: str, argument: Any) -> None:
        called[Path(frame.f_code.co_filename)] = None

    eq.solve(problem)  # so that imports do not count
    sys.setprofile(note)
    eq.solve(problem)
    sys.setprofile(None)
    ours = [path.relative_to(ROOT) for path in called if path.is_relative_to(ROOT)]
    return [path.as_posix() for path in ours if path.parts[0] in PACKAGES]


if __name__ == "__main__":
    sizes = {
        package: [size(path) for path in (ROOT / package).rglob("*.py")] for package in PACKAGES
    }
    sizes["all"] = [counts for package in PACKAGES for counts in sizes[package]]
    for package, counts in sizes.items():
        modules, lines, explaining = map(sum, zip(*counts, strict=True))
        print(f"{package}: {modules} modules, {lines:,} lines, {explaining:,} of them docstrings")
    files = files_of_a_solve()
    print(f"one small solve runs through {len(files)} files:", *files, sep="\n  ")
