"""Aligned tables. Entries are text, never markup, and are never cut short or wrapped."""

import io
import sys
from collections.abc import Iterable, Sequence

from rich.box import Box
from rich.console import Console
from rich.table import Table
from rich.text import Text

_RULE_UNDER_HEADER = Box("    \n    \n -  \n" + "    \n" * 5, ascii=True)


def printable(text: str) -> str:
    """Text on one line, with control characters spelt out, so that it cannot drive the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def note(text: str) -> None:
    print(f"note: {printable(text)}", file=sys.stderr)


def table(header: Sequence[str], rows: Iterable[Sequence[str]], left: Iterable[int] = (0,)) -> str:
    """The columns in `left` are aligned left, and the others right. A header may have two lines."""
    grid = Table(box=_RULE_UNDER_HEADER, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
    on_left = set(left)
    for i, title in enumerate(header):
        heading = Text("\n".join(map(printable, title.rsplit("\n", 1))))
        grid.add_column(heading, justify="left" if i in on_left else "right", no_wrap=True)
    for row in rows:
        grid.add_row(*(Text(printable(entry)) for entry in row))
    page = io.StringIO()
    Console(file=page, width=2**30, height=1, color_system=None, force_jupyter=False).print(grid)
    return "\n".join(line.rstrip() for line in page.getvalue().splitlines())
