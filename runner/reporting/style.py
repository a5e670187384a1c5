"""One look for every figure. Colours are colour-blind safe, and a method keeps its own."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from runner.reporting.page import Report, Solver
from runner.terminal import printable
from solvers.methods import METHODS

SETTINGS: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "figure.constrained_layout.wspace": 0.06,
    "figure.constrained_layout.hspace": 0.06,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # journals refuse Type 3
    "savefig.dpi": 150,
}
WIDTH = 8.0  # inches

# Okabe and Ito's palette for methods; Tol's muted one, with a marker each, for everything else.
_PALETTE = ["#000000", "#56B4E9", "#0072B2", "#E69F00", "#CC79A7", "#009E73", "#D55E00"]
COLOURS = dict(zip(METHODS, _PALETTE, strict=False))
GREY = "#888888"
_OTHERS = ["#332288", "#CC6677", "#117733", "#DDCC77", "#882255", "#44AA99", "#999933", "#AA4499"]
MARKS: list[dict[str, Any]] = [
    {"color": c, "marker": m} for c, m in zip(_OTHERS, "os^Dv<>P", strict=True)
]
_DASHES = ["-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1))]


def line(report: Report, solver: Solver) -> dict[str, Any]:
    """A colour for the method, and dashes for the variant."""
    dashes = _DASHES[list(report.database.folders).index(solver[0]) % len(_DASHES)]
    return {"color": COLOURS.get(solver[1], GREY), "linestyle": dashes}


def label(text: str, most: int = 40) -> str:
    """A user's text as it is, never as mathematics, and short enough to fit."""
    text = printable(text)
    return (text if len(text) <= most else text[: most - 1] + "\u2026").replace("$", r"\$")


def panels(
    count: int, across: int, height: float, extra: float = 0.0, **shared: Any
) -> tuple[Figure, list[Axes]]:
    """A figure with a grid of `count` panels, and `extra` inches for a legend."""
    across = min(across, count)
    down = -(-count // across)
    figure = Figure(
        figsize=(WIDTH if across > 1 else 0.8 * WIDTH, down * height + extra), layout="constrained"
    )
    axes = list(figure.subplots(down, across, squeeze=False, **shared).flat)
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def legend(figure: Figure, entries: dict[str, Any], across: int) -> None:
    figure.legend(list(entries.values()), list(entries), loc="outside lower center", ncols=across)
