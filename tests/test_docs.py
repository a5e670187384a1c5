"""The manual's examples run as they are written, page by page, and print what it shows.

A `sh` block holds equisweep commands, and a page's `python` blocks form one script. An `output`
block shows what the block before it prints: `...` stands for any text, and numbers may differ by
round-off. A `console` block needs a shell or a server, and is not run here.
"""

import re
import shlex
import shutil
from unittest.mock import patch

import pytest
from helpers import ROOT

from runner.cli import main
from solvers.methods.registry import METHODS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.S | re.M)
NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"


def shows(shown, printed):
    pieces = re.split(rf"(\.\.\.|{NUMBER})", "".join(f"{word} " for word in shown.split()))
    words = [r"\s*".join(map(re.escape, piece.split())) for piece in pieces[::2]]
    gaps = [".*?" if gap == "..." else rf"(?<![\d.])({NUMBER})(?!\d)" for gap in pieces[1::2]]
    pairs = zip(words, [*gaps, ""], strict=True)
    pattern = r"\s*".join(part for pair in pairs for part in pair if part)
    match = re.fullmatch(pattern, printed.strip(), re.S)
    numbers = [float(gap) for gap in pieces[1::2] if gap != "..."]
    found = list(map(float, match.groups())) if match else None
    return found is not None and found == pytest.approx(numbers, rel=1e-3, abs=1e-5)


def test_the_comparison_allows_round_off_and_nothing_else():
    assert shows("x 1.5 ...\nresidual 1e-12", "x   1.5001\nmore\nresidual 3e-09\n")
    assert not any(shows("x 1.5", printed) for printed in ("x 1.6", "y 1.5", "x 1.5 2", ""))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text()), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!http)([^)]+)\)", BLOCK.sub("", page.read_text())):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists() and (not anchor or anchor in anchors(target)), link


@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(p, id=p.name, marks=[pytest.mark.draws("profiles")] * (p.stem == "laboratory"))
        for p in PAGES
    ],
)
def test_the_examples_print_what_is_shown(page, tmp_path, on_path, in_empty_folder, capsys):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    script, printed, wrong = {"__name__": "__main__"}, None, []
    with patch.dict(METHODS):
        for kind, text in BLOCK.findall(page.read_text()):
            if kind == "output" and printed is not None and not shows(text, printed):
                wrong.append(f"The page shows:\n{text}But the example prints:\n{printed}")
            if kind == "python":
                exec(text, script)
            for line in text.splitlines() if kind == "sh" else ():
                if "pip install" not in line:  # which is for CI to check
                    command, *arguments = shlex.split(line, comments=True)
                    assert command == "equisweep" and main(arguments) == 0, line
            captured = capsys.readouterr()
            assert "warning" not in captured.err
            printed = captured.out if kind in ("python", "sh") else None
    assert not wrong, "\n".join(wrong)
