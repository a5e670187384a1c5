"""The manual's `sh` and `python` blocks run as they are written, page by page."""

import os
import re
import shutil
import subprocess
import sys

import pytest
from helpers import ENVIRONMENT, ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_commands_run_and_the_links_lead_somewhere(page, tmp_path, on_path):
    text = page.read_text()
    for link in re.findall(r"\]\((?!http)([^)#]+)", re.sub(r"```.*?```", "", text, flags=re.S)):
        assert (page.parent / link).exists(), link

    def run(*command):
        environment = ENVIRONMENT | {"PATH": os.environ["PATH"]}
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0 and "Warning" not in done.stderr, done.stdout + done.stderr

    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    shell = "\n".join(re.findall(r"```sh\n(.*?)```", text, re.S))
    # Installing is for CI to check, and the tests must not run themselves.
    steps = [step for line in shell.splitlines() for step in line.split(" && ")]
    steps = [step for step in steps if not re.search(r"venv|pip install|pytest", step)]
    alias = f'python() {{ "{sys.executable}" "$@"; }}'
    run("bash", "-ec", "\n".join([alias, *steps]))
    run(sys.executable, "-c", "\n".join(re.findall(r"```python\n(.*?)```", text, re.S)))
