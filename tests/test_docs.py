"""The manual's `sh` and `python` blocks run as they are written, page by page."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from unittest.mock import patch

import pytest
from helpers import ENVIRONMENT, ROOT

from runner.cli import main
from solvers.methods.registry import METHODS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(p, id=p.name, marks=[pytest.mark.draws] * (p.stem == "laboratory"))
        for p in PAGES
    ],
)
def test_the_commands_run_and_the_links_lead_somewhere(
    page, tmp_path, on_path, in_empty_folder, capsys
):
    text = page.read_text()
    for link in re.findall(r"\]\((?!http)([^)#]+)", re.sub(r"```.*?```", "", text, flags=re.S)):
        assert (page.parent / link).exists(), link

    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    with patch.dict(METHODS):
        for line in "".join(re.findall(r"```sh\n(.*?)```", text, re.S)).splitlines():
            if "pip install" not in line:  # which is for CI to check
                command, *arguments = shlex.split(line)
                assert command == "equisweep" and main(arguments) == 0, line
    assert "warning" not in capsys.readouterr().err

    script = "\n".join(re.findall(r"```python\n(.*?)```", text, re.S))
    environment = ENVIRONMENT | {"PATH": os.environ["PATH"]}
    done = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0 and "Warning" not in done.stderr, done.stdout + done.stderr
