"""Whether every example in the manuals of the released commits still runs with this checkout.

python benchmarks/manuals.py [--commits 4d6219c] [--pages plugins README]
"""

import os
import re
import subprocess
import sys
from argparse import ArgumentParser
from pathlib import Path
from shutil import copytree
from tempfile import TemporaryDirectory

sys.path[0] = str(ROOT := Path(__file__).resolve().parents[1])

from benchmarks.common import RELEASES, checked_out, target


def fails(page: Path, examples: Path) -> bool:
    """Run a page's `sh` blocks and then its `python` blocks, in an empty folder."""
    text = page.read_text(encoding="utf-8")
    lines = "".join(re.findall(r"```sh\n(.*?)```", text, re.S)).splitlines()
    # Of a line that installs the project, we run what follows, unless that is the tests.
    commands = "\n".join(
        line.rpartition("&& ")[2] if "pip install" in line else line
        for line in lines
        if "pytest" not in line
    )
    script = "\n".join(re.findall(r"```python\n(.*?)```", text, re.S))
    with TemporaryDirectory() as scratch:
        copytree(examples, Path(scratch, "work", "examples"))
        program = Path(scratch, "equisweep")
        program.write_text(f'#!/bin/sh\nexec "{sys.executable}" -m runner "$@"\n')
        program.chmod(0o755)
        path = os.pathsep.join([scratch, str(Path(sys.executable).parent), os.environ["PATH"]])
        environment = os.environ | {"PYTHONPATH": str(ROOT), "PATH": path}
        for command in (["sh", "-ec", commands], [sys.executable, "-c", script]):
            done = subprocess.run(
                command, cwd=Path(scratch, "work"), env=environment, capture_output=True, text=True
            )
            if done.returncode:
                print(done.stdout[-1000:], done.stderr[-2000:], sep="\n")
                return True
    return False


def main(commits: list[str], names: list[str] | None) -> None:
    for commit in commits:
        with checked_out(commit) as release:
            failures = 0
            for page in [release / "README.md", *sorted(release.glob("docs/*.md"))]:
                if names is None or page.stem in names:
                    failed = fails(page, release / "examples")
                    print(f"{commit} {page.name}: {'FAILED' if failed else 'runs'}", flush=True)
                    failures += failed
            target(f"pages of {commit} that fail", failures, "<=", 0)


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--commits", nargs="+", default=list(RELEASES))
    parser.add_argument("--pages", nargs="+", help="by default, all")
    options = parser.parse_args()
    main(options.commits, options.pages)
