"""One look for every figure. A method keeps its colour, and the first 15 are colour-blind safe."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from matplotlib.axes import Axes
from matplotlib.colors import hsv_to_rgb, to_hex
from matplotlib.figure import Figure
from matplotlib.layout_engine import TightLayoutEngine

from solvers.figures import COLOURS
from solvers.figures import GREY as GREY
from solvers.figures import SETTINGS as SETTINGS
from solvers.figures import WIDTH as WIDTH
from solvers.figures import label as label
from solvers.methods.registry import BUILT_IN

if TYPE_CHECKING:  # it imports DuckDB
    from runner.reporting.page import Contender, Page

# These save time. A fixed title is not fitted at each drawing, and a true minus sign would make a
# PDF file embed its font twice.
REPORT_SETTINGS = SETTINGS | {"axes.titley": 1.0, "axes.unicode_minus": False}

# Okabe and Ito's palette for methods; Tol's muted one, with a marker each, for everything else.
_PALETTE = ["#000000", "#56B4E9", "#0072B2", "#E69F00", "#CC79A7", "#009E73", "#D55E00"]
_BUILT_IN_COLOURS = dict(zip(BUILT_IN, _PALETTE, strict=False))
_OTHERS = COLOURS[:8]
MARKS: list[dict[str, Any]] = [
    {"color": c, "marker": m} for c, m in zip(_OTHERS, "os^Dv<>P", strict=True)
]
_DASHES = ["-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1))]


def colour(page: "Page", method: str) -> str:
    """Return a method's colour. A built-in method has the same one in every report."""
    if method in _BUILT_IN_COLOURS:
        return _BUILT_IN_COLOURS[method]
    place = list(dict.fromkeys(m for _, m in page.contenders if m not in _BUILT_IN_COLOURS)).index(
        method
    )
    if place < len(_OTHERS):
        return _OTHERS[place]
    # Steps of the golden angle keep any number of hues apart.
    return to_hex(tuple(hsv_to_rgb((place * 0.381966 % 1, 0.8, 0.5 + place * 0.754878 % 1 * 0.4))))


def line(page: "Page", contender: "Contender") -> dict[str, Any]:
    """Return a contender's line style: the colour tells the method, and dashes the variant.

    With many methods in one folder, the dashes help to tell the methods apart instead.
    """
    place = list(page.database.folders).index(contender[0])
    if not page.compares and len(page.contenders) > len(BUILT_IN):
        place = page.contenders.index(contender) % len(_DASHES)
    dashes = _DASHES[place] if place < len(_DASHES) else (0, (5, 1, *(1, 1) * (place - 2)))
    return {"color": colour(page, contender[1]), "linestyle": dashes}


def single(inches: tuple[float, float]) -> tuple[Figure, Axes]:
    """Return a figure with one Axes. Its layout takes half the time of a constrained one."""
    figure = Figure(figsize=inches, layout=TightLayoutEngine(pad=0.4))
    return figure, figure.subplots()


def panels(
    count: int, across: int, height: float, extra: float = 0.0, **shared: Any
) -> tuple[Figure, list[Axes]]:
    """Return a figure and its `count` panels, each `height` inches, with `extra` for a legend."""
    across = min(across, count)
    down = math.ceil(count / across)
    figure = Figure(
        figsize=(WIDTH if across > 1 else 0.8 * WIDTH, down * height + extra), layout="constrained"
    )
    axes = list(figure.subplots(down, across, squeeze=False, **shared).flat)
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def legend(figure: Figure, entries: Iterable[tuple[str, Any]], across: int) -> None:
    labels, handles = zip(*entries, strict=True)
    figure.legend(handles, labels, loc="outside lower center", ncols=across)
