"""Plain aligned tables. Cells are text, never markup, and are never cut short."""

from collections.abc import Iterable, Sequence

from rich.cells import cell_len


def printable(text: str) -> str:
    """Text on one line, with control characters spelt out, so that it cannot drive the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def table(header: Sequence[str], rows: Iterable[Sequence[str]], left: Iterable[int] = (0,)) -> str:
    """The columns in `left` are aligned left, and the others right. A header may have two lines."""
    tops, _, bottoms = zip(*(title.rpartition("\n") for title in header), strict=True)
    heading = [tops, bottoms] if any(tops) else [bottoms]
    lines = [[printable(cell) for cell in row] for row in [*heading, *rows]]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    lines.insert(len(heading), ["-" * width for width in widths])
    on_left = set(left)

    def padded(i: int, cell: str) -> str:
        gap = " " * (widths[i] - cell_len(cell))
        return cell + gap if i in on_left else gap + cell

    return "\n".join("  ".join(map(padded, range(len(line)), line)).rstrip() for line in lines)
