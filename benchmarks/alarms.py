"""How often `check` and `notes` speak up about sound models: the library, and the corpus.

python benchmarks/alarms.py
"""

import sys
from pathlib import Path

sys.path[0] = str(Path(__file__).resolve().parents[1])

from benchmarks import corpus
from problems import load
from problems.library import ENTRIES
from solvers import check, solve

if __name__ == "__main__":
    groups = {"library": [load(name) for name in ENTRIES]}
    if corpus.FOLDER.is_dir():
        groups["models"] = [load(path) for path in sorted((corpus.FOLDER / "models").glob("*.py"))]
        groups |= {name: some for name, some in corpus.solvable(1).items() if "," not in name}
    for group, problems in groups.items():
        kinds: dict[str, list[str]] = {}
        for problem in problems:
            for kind in {finding.kind for finding in [*check(problem), *solve(problem).notes]}:
                kinds.setdefault(kind, []).append(problem.name)
        kinds.pop("off_at_start", None)
        print(f"{group}, {len(problems)} problems")
        for kind, names in sorted(kinds.items()):
            print(f"    {kind} {len(names)}", *{*names} - {"case"}, flush=True)
