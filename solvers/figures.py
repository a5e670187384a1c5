"""Figures of answers, for `plot` and for reports. Importing this module imports Matplotlib.

`draw` picks the figure that suits an answer, and draws it on one Axes. Nothing here changes
Matplotlib's settings, and pyplot is used only to make an Axes where the caller has none.
"""

import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import groupby, pairwise
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, PercentFormatter

from problems.arrays import Array
from problems.errors import InputError, nearest, printable
from solvers.answers import Answer, brief

if TYPE_CHECKING:
    from solvers.analysis.branches import Branches

SETTINGS: Any = {  # for figures that are written to files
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
WIDTH, HEIGHT = 8.0, 3.8  # inches
LINE = 0.18  # the height of a line of text, in inches

# Paul Tol's muted palette, which is safe for the colour-blind, and one orange.
COLOURS = ["#332288", "#CC6677", "#117733", "#DDCC77", "#882255", "#44AA99", "#999933", "#AA4499"]
COLOURS += ["#88CCEE", "#EE7733"]
GREY, FAILED = "#888888", "#D55E00"
DASHES = ["-", "--", "-."]  # their number is prime to that of the colours

MAX_COMPARED = 2 * len(COLOURS)  # scenarios that a legend tells apart
MAX_ROWS = 40  # of bars, ranges or a heat map
MAX_BARS = 200  # in groups
MAX_PANELS, PANELS_ACROSS = 12, 3
MAX_WRITTEN = 12  # columns of a heat map whose numbers are written into the cells
MAX_POINTS = 3000
MAX_MARKED = 15  # a line through more points has no markers
NAME_WIDTH, LEGEND_WIDTH = 34, 26  # characters, before a name is wrapped
MAX_NAME = 100  # characters, before it loses its middle
TICK_ROOM = 64  # characters that fit side by side under a figure
QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
ROUNDOFF = 1e-9  # of the largest value: a smaller one is written as 0
SAME_AS_BASE, NEAR_BASE = 1e-5, 0.25  # relative changes between which bars start at the base case

BASE_LINE: dict[str, Any] = {"color": "black", "linestyle": ":", "linewidth": 1.2}
STABILITY: dict[bool, dict[str, Any]] = {
    True: {"color": COLOURS[0], "linestyle": "-", "label": "stable"},
    False: {"color": GREY, "linestyle": "--", "label": "unstable"},
}
EVENTS: dict[str, dict[str, Any]] = {
    "fold": {"marker": "o", "color": "#D55E00"},
    "crossing": {"marker": "D", "color": "#009E73"},
    "bound": {"marker": "s", "color": "#E69F00"},
}

Legend = list[tuple[str, Any]]  # users' texts, each with its handle


def label(text: str, most: int = 40) -> str:
    """Prepare a user's text for a figure: at most `most` characters, never mathematics."""
    return _shortened(text, most).replace("$", r"\$")


def wrapped(
    text: str,
    width: int = NAME_WIDTH,
) -> str:
    """As `label`, on several lines."""
    parts = textwrap.wrap(_shortened(text, MAX_NAME), width)
    return "\n".join(parts).replace("$", r"\$")


def _shortened(text: str, most: int) -> str:
    text = printable(text)
    if len(text) > most:  # names of a family often differ only at their ends
        text = text[: most - most // 3 - 1] + "\u2026" + text[-(most // 3) :]
    return text


def new_axes(inches: tuple[float, float]) -> Axes:
    """Return the Axes of a new figure, which a notebook shows once, and a script on `show()`."""
    from matplotlib import pyplot

    return pyplot.subplots(figsize=inches, layout="constrained")[1]


def kind_of(answer: Answer) -> str:
    """Return the kind of figure that suits this answer."""
    count, entries = answer.values.shape
    if not answer.axes:
        if answer.sampled:
            return "histogram"
        if answer.scenarios is None and _curve_parameter(answer):
            return "curve"
        return "bars" if count <= MAX_ROWS else "histogram"
    if answer.time_axis is not None:
        return "paths" if len(answer.axes) == 1 or _lines_are_entries(answer) else "panels"
    if _is_summarised(answer):
        is_listed = not answer.sampled and answer.scenarios is not None and count <= MAX_ROWS
        return "heat_map" if is_listed else "ranges"
    if count == 1:
        return "heat_map" if _is_matrix(answer) else "bars"
    return "grouped_bars" if count * entries <= MAX_BARS and entries <= MAX_ROWS else "heat_map"


def draw(
    answer: Answer,
    ax: Axes | None = None,
    label: str | None = None,
    kind: str | None = None,
    against: str | None = None,
) -> Axes:
    """Draw an answer under the title `label`. `against` names a parameter for the x axis."""
    if not answer.labels:
        raise InputError(f"{answer.name} has no entries")
    kind = kind or ("curve" if against else kind_of(answer))
    _check(answer, kind, against)
    ax = _styled(ax or new_axes(size(answer, kind)))
    title = answer.name if label is None else label
    if not np.isfinite(answer.values).any():
        ax.text(0.5, 0.5, "no solved run has a value", ha="center", transform=ax.transAxes)
        ax.set(xticks=[], yticks=[])
    else:
        answer = replace(answer, values=np.where(np.isinf(answer.values), np.nan, answer.values))
        remark = _curve(answer, ax, against) if kind == "curve" else KINDS[kind](answer, ax)
        title += f" ({remark})" if remark else ""
    ax.set_title(wrapped(title, 64), pad=22 if kind == "panels" else None)
    return ax


def size(answer: Answer, kind: str | None = None) -> tuple[float, float]:
    """Return the inches that the figure needs, with Matplotlib's constrained layout."""
    kind, count = kind or kind_of(answer), len(answer.values)
    titles = answer.titles() if count <= MAX_ROWS else []
    entries = _entry_texts(answer)[:MAX_ROWS]
    height = HEIGHT
    if kind in ("bars", "ranges"):
        return WIDTH, _rows_height(entries if answer.axes else titles)
    if kind == "heat_map":
        rows, columns, _, _ = _heat_table(answer)
        return WIDTH, _rows_height(rows) + (0.2 if _fit_side_by_side(columns) else 1.2)
    if kind == "grouped_bars" and not _fit_side_by_side(entries):
        height = max(_rows_height(entries), 0.9 + len(entries) * (0.085 * count + 0.14))
    if kind == "panels":
        panels = min(len(_series(answer)), MAX_PANELS)
        height = 0.8 + 1.55 * math.ceil(panels / PANELS_ACROSS)
    if kind in ("grouped_bars", "paths", "panels") and not _is_summarised(answer):
        names = list(_series(answer)) if _lines_are_entries(answer) else titles
        lines = sum(wrapped(name, LEGEND_WIDTH).count("\n") + 1.45 for name in names)
        height = max(height, 1.0 + 0.155 * lines)
    return WIDTH, height


def caption(answer: Answer, kind: str | None = None) -> str:
    """Return a sentence or two on how to read the figure."""
    kind = kind or kind_of(answer)
    text = {
        "bars": "A bar for each entry." if answer.axes else "A bar for each scenario.",
        "grouped_bars": "Each group has a bar for each scenario, in the order of the legend.",
        "paths": "A line for each scenario." if len(answer.axes) == 1 else "A line for each entry.",
        "panels": "A panel for each entry, with a line for each scenario.",
        "heat_map": "A darker cell is further from 0. Red is below it, and blue above.",
        "curve": "The value in each scenario, against the parameter.",
        "histogram": "The spread over the scenarios that were solved.",
        "ranges": "The median over the scenarios, their middle half, and their middle 90%.",
    }[kind]
    if kind == "bars" and _origin(answer):
        return "A bar for each scenario, from the base case to its level."
    if kind in ("paths", "panels") and _is_summarised(answer):
        return "The median over the scenarios, in bands that hold their middle 50% and 90%."
    return text


def _check(answer: Answer, kind: str, against: str | None) -> None:
    if kind not in KINDS:
        raise InputError(f"there is no figure {kind!r}; {nearest(str(kind), KINDS)}")
    if against is not None and against not in answer.parameters:
        raise InputError(f"{against!r} is not varied; {nearest(against, answer.parameters)}")
    count = len(answer.values)
    if answer.axes and (kind in ("curve", "histogram") or (kind == "bars" and count > 1)):
        raise InputError(f"{kind} shows one number; name an entry, as {answer.entry_names()[0]!r}")
    if kind == "panels" and len(answer.axes) == 1:
        raise InputError(f"panels need two axes, and {answer.name} has one")
    if not answer.axes and kind not in ("bars", "curve", "histogram"):
        raise InputError(f"{answer.name} is one number, and {kind} needs several")
    if kind == "curve" and not answer.parameters:
        raise InputError("a curve needs scenarios that vary a parameter")
    most = {"bars": MAX_ROWS, "heat_map": MAX_ROWS, "grouped_bars": MAX_COMPARED}.get(kind, count)
    if count > most:
        raise InputError(f"{kind} shows up to {most} scenarios, not {count:,}")


# Each kind of figure returns a remark for its title, on what it has left out.


def _bars(answer: Answer, ax: Axes) -> str:
    """Draw a bar for each scenario of a number, or for each entry of one scenario."""
    answer, remark = _largest(answer, MAX_ROWS)
    names = _entry_texts(answer) if answer.axes else answer.titles()
    values = answer.values.ravel()
    _labelled_bars(ax, names, values, _numbers(values), _origin(answer))
    if answer.base is not None and _is_worth_drawing(answer):
        if answer.axes:
            (mark,) = ax.plot(answer.base, range(len(names)), "k|", markersize=12)
            _legend(ax, [("base case", mark)])
        else:
            line = "bars start at" if _origin(answer) else "the dotted line is"
            ax.axvline(answer.base[0], zorder=0.9, **BASE_LINE)
            ax.set_xlabel(f"{line} the base case, {_numbers(answer.base)[0]}")
    return remark


def _origin(answer: Answer) -> float:
    """Return where bars start: at 0, or at the base case if from 0 they would all look alike."""
    if answer.axes or answer.base is None:
        return 0.0
    base = float(answer.base[0])
    change = np.fmax.reduce(np.abs(answer.values[:, 0] - base))
    return base if SAME_AS_BASE * abs(base) < change < NEAR_BASE * abs(base) else 0.0


def _labelled_bars(
    ax: Axes, names: list[str], values: Array, texts: list[str], origin: float = 0.0
) -> None:
    lengths = np.nan_to_num(values - origin)
    bars = ax.barh(range(len(names)), lengths, 0.7, left=origin, color=COLOURS[0])
    clear = {"facecolor": "white", "edgecolor": "none", "pad": 1.5}
    ax.bar_label(bars, texts, padding=4, fontsize="small", bbox=clear)
    ax.axvline(origin, color="black", linewidth=0.8)
    ax.use_sticky_edges = not lengths.min() < 0 <= lengths.max()
    ax.margins(x=0.3)  # for the texts
    ax.locator_params(axis="x", nbins=5)
    _name_rows(ax, names)


def _grouped_bars(answer: Answer, ax: Axes) -> str:
    answer, remark = _largest(answer, MAX_ROWS)
    names, count = _entry_texts(answer), len(answer.values)
    is_upright, places, width = _fit_side_by_side(names), np.arange(len(names)), 0.8 / count
    legend: Legend = []
    for i, (title, values) in enumerate(zip(_legend_titles(answer), answer.values, strict=True)):
        look: dict[str, Any] = {"facecolor": COLOURS[i % len(COLOURS)], "linewidth": 0}
        if i >= len(COLOURS):
            look |= {"hatch": "////", "edgecolor": "white"}
        (ax.bar if is_upright else ax.barh)(places - 0.4 + (i + 0.5) * width, values, width, **look)
        legend.append((title, Patch(**look)))
    if answer.base is not None and _is_worth_drawing(answer):
        across = ax.hlines if is_upright else ax.vlines
        across(answer.base, places - 0.45, places + 0.45, **BASE_LINE)
        legend.append(("base case", Line2D([], [], **BASE_LINE)))
    (ax.axhline if is_upright else ax.axvline)(0, color="black", linewidth=0.8)
    if is_upright:
        ax.set_xticks(places, map(label, names))
        ax.set_xticks(places[1:] - 0.5, minor=True)
        ax.tick_params(axis="x", which="both", length=0)
        ax.grid(axis="x", which="minor", color="#e4e4e4")
        ax.set_xlim(-0.5, len(names) - 0.5)
        _grid(ax, "y")
    else:
        _name_rows(ax, names)
    _legend(ax, legend)
    return remark


def _paths(answer: Answer, ax: Axes) -> str:
    """Draw a line over time for each scenario, or for each entry if there is one scenario."""
    if len(answer.axes) == 1:
        legend = _lines(answer, ax)
    elif _lines_are_entries(answer):
        series, times = _series(answer), [(time,) for time in answer.levels(_along(answer))]
        values = np.vstack([own.values_at(times) for own in series.values()])
        legend = _lines(Answer("", (answer.axes[_along(answer)],), times, values, [*series]), ax)
    else:
        return _panels(answer, ax)
    ax.set_xlabel(_axis_title(answer, _along(answer)))
    _legend(ax, legend)
    return _failures(answer) if _is_summarised(answer) else ""


def _panels(answer: Answer, ax: Axes) -> str:
    """Divide the Axes into panels of paths on one scale: one for each sector, say."""
    series = _series(answer)
    sizes = np.array([_interest(own).max() for own in series.values()])
    shown = [list(series)[k] for k in _top(sizes, MAX_PANELS)]
    across = min(PANELS_ACROSS, len(shown))
    down = math.ceil(len(shown) / across)
    ax.set_axis_off()
    panels: list[Axes] = []
    for k, name in enumerate(shown):
        row, column = divmod(k, across)
        box = column / across, 1 - (row + 0.76) / down, 0.92 / across, 0.76 / down
        shared: dict[str, Any] = {"sharex": panels[0], "sharey": panels[0]} if panels else {}
        panels.append(panel := _styled(ax.inset_axes(box, **shared)))
        legend = _lines(series[name], panel, is_small=True)
        panel.set_title(label(name, 22), fontsize="medium", pad=3)
        panel.tick_params(labelsize="small", labelleft=not column)
        panel.tick_params(labelbottom=k + across >= len(shown))
    _legend(ax, legend)
    if len(shown) < len(series):
        return f"the {len(shown)} of {len(series):,} that vary most"
    return _failures(answer) if _is_summarised(answer) else ""


def _lines(answer: Answer, ax: Axes, is_small: bool = False) -> Legend:
    """Draw the paths of an answer with one axis, or bands around their median if they are many."""
    x = _positions(ax, [own[0] for own in answer.labels], ticks=3 if is_small else 8)
    order = np.argsort(x)
    x, values = x[order], answer.values[:, order]
    legend: Legend = []
    if _is_summarised(answer):
        low, lower, median, upper, high = _quantiles(values)
        wide = ax.fill_between(x, low, high, color=COLOURS[0], alpha=0.15, linewidth=0)
        narrow = ax.fill_between(x, lower, upper, color=COLOURS[0], alpha=0.3, linewidth=0)
        (line,) = ax.plot(x, median, color=COLOURS[0])
        legend += [("median", line), ("middle 50%", narrow), ("middle 90%", wide)]
    else:
        for i, title in enumerate(_legend_titles(answer)):
            look = _line_look(i, len(values), len(x))
            look |= {"linewidth": 1, "markersize": 1} if is_small else {}
            legend.append((title, ax.plot(x, values[i], **look)[0]))
    if answer.base is not None:
        legend.append(("base case", ax.plot(x, answer.base[order], **BASE_LINE)[0]))
    _grid(ax, "y")
    return legend


def _heat_map(answer: Answer, ax: Axes) -> str:
    rows, columns, values, remark = _heat_table(answer)
    reach = np.nanmax(np.abs(values)) or 1.0
    image = ax.imshow(values, "RdBu", vmin=-reach, vmax=reach, aspect="auto")
    bar = ax.figure.colorbar(image, cax=ax.inset_axes((1.02, 0, 0.025, 1)))
    bar.ax.set_ylim(-reach * (np.nanmin(values) < 0), reach * (np.nanmax(values) >= 0))
    if len(columns) <= MAX_WRITTEN:
        texts = _numbers(values.ravel(), digits=3, missing="")
        for (i, j), text in zip(np.ndindex(values.shape), texts, strict=True):
            colour = "white" if abs(values[i, j]) > 0.6 * reach else "black"
            ax.text(j, i, text, ha="center", va="center", fontsize="x-small", color=colour)
    ax.set_yticks(range(len(rows)), map(wrapped, rows))
    slanted: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    names = [label(name, 28) for name in columns]
    ax.set_xticks(range(len(names)), names, **({} if _fit_side_by_side(columns) else slanted))
    return remark


def _heat_table(answer: Answer) -> tuple[list[str], list[str], Array, str]:
    """Return the names of the rows and of the columns, the cells, and a remark."""
    if _is_matrix(answer):
        rows, columns = answer.levels(0), answer.levels(1)
        values = answer.values_at([(row, column) for row in rows for column in columns])
        return [*map(brief, rows)], [*map(brief, columns)], values.reshape(len(rows), -1), ""
    answer, remark = _largest(answer, MAX_ROWS)
    titles, entries = _legend_titles(answer), _entry_texts(answer)
    # Rows have more room for names, but numbers are written only into a few columns.
    has_longer_titles = max(map(len, titles)) > max(map(len, entries))
    if len(entries) <= len(titles) or (has_longer_titles and len(entries) <= MAX_WRITTEN):
        return titles, entries, answer.values, remark
    return entries, titles, answer.values.T, remark


def _ranges(answer: Answer, ax: Axes) -> str:
    answer, remark = _largest(answer, MAX_ROWS)
    low, lower, median, upper, high = _quantiles(answer.values)
    places = np.arange(len(median))
    wide = ax.hlines(places, low, high, color=COLOURS[0], linewidth=1)
    narrow = ax.hlines(places, lower, upper, color=COLOURS[0], linewidth=5)
    (dots,) = ax.plot(median, places, "o", color=COLOURS[0], markerfacecolor="white")
    legend: Legend = [("median", dots), ("middle 50%", narrow), ("middle 90%", wide)]
    if answer.base is not None:
        legend.append(("base case", ax.plot(answer.base, places, "k|", markersize=12)[0]))
    _name_rows(ax, _entry_texts(answer))
    _legend(ax, legend)
    return "; ".join(filter(None, [remark, _failures(answer)]))


def _histogram(answer: Answer, ax: Axes) -> str:
    values = answer.values[np.isfinite(answer.values)]
    if np.ptp(values) <= ROUNDOFF * np.abs(values).max():
        half = 0.05 * abs(values[0]) or 0.5
        edges = np.linspace(values[0] - half, values[0] + half, 22)
    else:
        edges = np.histogram_bin_edges(values, min(40, max(5, math.isqrt(len(values)))))
    ax.hist(values, edges.tolist(), color=COLOURS[0], edgecolor="white", linewidth=0.4)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    ax.set_ylabel("scenarios" if answer.parameters else "runs")
    if answer.base is not None:
        _legend(ax, [("base case", ax.axvline(answer.base[0], **BASE_LINE))])
    return _failures(answer)


def _curve(answer: Answer, ax: Axes, against: str | None = None) -> str:
    """Draw a number against a parameter: a line for each setting of the others, or else points."""
    against = against or _curve_parameter(answer) or next(iter(answer.parameters))
    x, y = _positions(ax, answer.parameters[against]), answer.values[:, 0]
    settings = {} if answer.sampled else _other_settings(answer, against)
    legend: Legend = []
    remark = ""
    if 0 < len(settings) <= min(MAX_COMPARED, len(y) // 2):
        for i, (title, own) in enumerate(settings.items()):
            order = np.array(own)[np.argsort(x[own], kind="stable")]
            (line,) = ax.plot(x[order], y[order], **_line_look(i, len(settings), len(own)))
            legend += [(title, line)] if title else []
    else:
        some = np.random.default_rng(0).permutation(len(y))[:MAX_POINTS]
        ax.plot(x[some], y[some], "o", color=COLOURS[0], markersize=4 if len(y) < 200 else 1.5)
        remark = f"{MAX_POINTS:,} of {len(y):,} scenarios" if len(y) > MAX_POINTS else ""
    if len(lost := x[np.isnan(y)][:MAX_POINTS]):
        floor = ax.get_xaxis_transform()
        (marks,) = ax.plot(lost, np.full(len(lost), 0.02), "|", color=FAILED, transform=floor)
        legend.append(("not solved", marks))
    if answer.base is not None:
        legend.append(("base case", ax.axhline(answer.base[0], **BASE_LINE)))
    ax.set_xlabel(label(against, 60))
    _grid(ax, "y")
    _legend(ax, legend, always=True)
    return remark


KINDS: dict[str, Callable[[Answer, Axes], str]] = {
    "bars": _bars,
    "grouped_bars": _grouped_bars,
    "paths": _paths,
    "panels": _panels,
    "heat_map": _heat_map,
    "ranges": _ranges,
    "histogram": _histogram,
    "curve": _curve,
}


def draw_shares(shares: Mapping[str, float], ax: Axes | None = None, label: str = "") -> Axes:
    """Draw parameters' shares of an output's variance, and what they leave to interactions."""
    rows = _share_rows(shares)
    ax = _styled(ax or new_axes(shares_size(shares)))
    values = np.array([share for _, share in rows])
    _labelled_bars(ax, [name for name, _ in rows], values, [f"{share:.0%}" for share in values])
    ax.patches[-1].set_facecolor(GREY)
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.set(xlim=(0, 1.08), xlabel="share of the variance", title=wrapped(label, 64))
    return ax


def shares_size(shares: Mapping[str, float]) -> tuple[float, float]:
    return WIDTH, 0.2 + _rows_height([name for name, _ in _share_rows(shares)])


def _share_rows(shares: Mapping[str, float]) -> list[tuple[str, float]]:
    rows, rest = list(shares.items())[:MAX_COMPARED], list(shares.values())[MAX_COMPARED:]
    if rest:
        rows.append((f"{len(rest):,} more parameters", sum(rest)))
    return [*rows, ("interactions", max(0.0, 1 - sum(shares.values())))]


def draw_branches(branches: "Branches", i: int, ax: Axes) -> dict[str, Any]:
    """Draw variable i against the parameter, and return the entries for a legend.

    Stable parts are solid, unstable parts are dashed, and the events are marked.
    """
    entries = {}
    for branch in branches:
        # At an event, stability is in doubt, so a stretch has that of its other end.
        ends = np.where(branch.kinds[:-1] != "", branch.stable[1:], branch.stable[:-1])
        for stable, stretch in groupby(range(len(ends)), ends.item):
            places = list(stretch)
            part = slice(places[0], places[-1] + 2)
            (line,) = ax.plot(branch.values[part], branch.x[part, i], **STABILITY[stable])
            entries[STABILITY[stable]["label"]] = line
    for kind, mark in EVENTS.items():
        if points := [(event.value, event.x[i]) for event in branches.events if event.kind == kind]:
            marker_size = 5 if len(points) < 30 else 2
            ax.plot(*zip(*points, strict=True), linestyle="", markersize=marker_size, **mark)
            entries[kind] = Line2D([], [], linestyle="", markersize=5, **mark)
    ax.set(xlabel=label(branches.parameter), ylabel=label(branches.problem.names[i], 28))
    return entries


def draw_diagram(branches: "Branches", i: int, ax: Axes | None) -> Axes:
    """As `draw_branches`, as a figure with its own legend."""
    ax = _styled(ax or new_axes((WIDTH, HEIGHT)))
    _legend(ax, list(draw_branches(branches, i, ax).items()), always=True)
    return ax


# What an answer is like


def _is_summarised(answer: Answer) -> bool:
    """Whether the scenarios are shown by their quantiles, and not each by itself."""
    return answer.sampled or len(answer.values) > MAX_COMPARED


def _is_matrix(answer: Answer) -> bool:
    """Whether this is one scenario's table with two axes, small and at least half full."""
    if len(answer.values) > 1 or len(answer.axes) != 2:
        return False
    shape = len(answer.levels(0)), len(answer.levels(1))
    return min(shape) > 1 and max(shape) <= MAX_ROWS and math.prod(shape) <= 2 * len(answer.labels)


def _along(answer: Answer) -> int:
    """Return the axis along which paths run."""
    return answer.time_axis or 0


def _series(answer: Answer) -> dict[str, Answer]:
    """Split an answer into paths, one for each combination of labels on the other axes."""
    k = _along(answer)
    times = [(time,) for time in answer.levels(k)]
    members: dict[tuple[Any, ...], list[int]] = {}
    for j, own in enumerate(answer.labels):
        members.setdefault(own[:k] + own[k + 1 :], []).append(j)
    series = {}
    for others, places in members.items():
        labels = [answer.labels[j][k : k + 1] for j in places]
        path = replace(
            answer, axes=(answer.axes[k],), labels=labels, values=answer.values[:, places]
        )
        base = None
        if answer.base is not None:
            base = replace(path, values=answer.base[None, places]).values_at(times)[0]
        name = ", ".join(map(brief, others))
        series[name] = replace(path, labels=times, values=path.values_at(times), base=base)
    return series


def _lines_are_entries(answer: Answer) -> bool:
    if len(answer.values) > 1 or len(answer.axes) < 2:
        return False
    return len(_series(answer)) <= MAX_COMPARED


def _curve_parameter(answer: Answer) -> str | None:
    """Return the numeric parameter with the most values, if the others leave few enough lines."""
    counts = {
        title: len(set(own))
        for title, own in answer.parameters.items()
        if all(isinstance(value, Real) for value in own)
    }
    title = max(counts, key=counts.__getitem__, default=None)
    if title is None or counts[title] < 3 or counts[title] * MAX_COMPARED < len(answer.values):
        return None
    lines = len(_other_settings(answer, title))
    return title if lines <= MAX_COMPARED and 3 * lines <= len(answer.values) else None


def _other_settings(answer: Answer, against: str) -> dict[str, list[int]]:
    """Return the scenarios that share each setting of the other parameters."""
    others = {title: own for title, own in answer.parameters.items() if title != against}
    settings: dict[str, list[int]] = {}
    for i in range(len(answer.values)):
        text = ", ".join(f"{title}={brief(own[i])}" for title, own in others.items())
        settings.setdefault(text, []).append(i)
        if len(settings) > MAX_COMPARED:
            break
    return settings


def _interest(answer: Answer) -> Array:
    """Return each entry's range over the scenarios, or with one scenario its size."""
    if len(answer.values) == 1:
        return np.nan_to_num(np.abs(answer.values[0]))
    return np.nan_to_num(np.fmax.reduce(answer.values) - np.fmin.reduce(answer.values))


def _top(sizes: Array, most: int) -> list[int]:
    return sorted(np.argsort(-sizes, kind="stable")[:most].tolist())


def _largest(answer: Answer, most: int) -> tuple[Answer, str]:
    """Return at most so many entries, in their order, and a remark if any are left out."""
    if len(answer.labels) <= most:
        return answer, ""
    kept = _top(_interest(answer), most)
    base = None if answer.base is None else answer.base[kept]
    labels = [answer.labels[j] for j in kept]
    which = "are largest" if len(answer.values) == 1 else "vary most"
    remark = f"the {most} of {len(answer.labels):,} entries that {which}"
    return replace(answer, labels=labels, values=answer.values[:, kept], base=base), remark


def _quantiles(values: Array) -> Array:
    found = np.full((len(QUANTILES), values.shape[1]), np.nan)
    known = ~np.isnan(values).all(axis=0)
    if known.any():
        found[:, known] = np.nanquantile(values[:, known], QUANTILES, axis=0)
    return found


def _is_worth_drawing(answer: Answer) -> bool:
    """Whether the base case can be told from the line at 0, from which bars rise."""
    assert answer.base is not None
    return bool((np.abs(answer.base) > 1e-3 * np.nanmax(np.abs(answer.values))).any())


# Texts and axes


def _failures(answer: Answer) -> str:
    count = np.isnan(answer.values).all(axis=1).sum()
    return f"without {count:,} of {len(answer.values):,} that have no value" if count else ""


def _entry_texts(answer: Answer) -> list[str]:
    return [", ".join(map(brief, own)) for own in answer.labels]


def _legend_titles(answer: Answer) -> list[str]:
    are_missing = [np.isnan(own).all() for own in answer.values]
    pairs = zip(answer.titles(), are_missing, strict=True)
    return [f"{title} (no value)" if is_missing else title for title, is_missing in pairs]


def _axis_title(answer: Answer, k: int) -> str:
    return "" if answer.axes[k] in ("label", f"label_{k + 1}") else label(answer.axes[k])


def _numbers(values: Array, digits: int = 4, missing: str = "no value") -> list[str]:
    """Write numbers with the same decimals, so that round-off beside larger ones shows as 0."""
    reach = np.nanmax(np.abs(values))
    if not 1e-3 <= reach < 1e9:
        shown = np.where(np.abs(values) < ROUNDOFF * reach, 0, values)
        return [missing if np.isnan(value) else f"{value + 0.0:.3g}" for value in shown]
    decimals = max(0, digits - 1 - max(math.floor(math.log10(reach)), 0 if reach > 0.1 else -9))
    return [missing if np.isnan(value) else f"{value:z,.{decimals}f}" for value in values]


def _fit_side_by_side(names: list[str]) -> bool:
    return len(names) * (max(map(len, names), default=0) + 1) <= TICK_ROOM


def _rows_height(names: list[str]) -> float:
    """Rows are evenly spaced, so each gets the room that the two tallest neighbours need."""
    lines = [wrapped(name).count("\n") + 1 for name in names]
    needed = max(((a + b) / 2 for a, b in pairwise(lines)), default=1)
    return 0.9 + max(2, len(names)) * (LINE * needed + 0.07)


def _positions(ax: Axes, levels: Sequence[Any], ticks: int = 8) -> Array:
    """Return places on the x axis: numbers stand at their values, and other labels in turn."""
    kinds = set(map(type, levels))
    if all(issubclass(kind, Real) and kind is not bool for kind in kinds):
        x = np.array(levels, dtype=float)
        are_whole = bool((x == x.round()).all())
        ax.xaxis.set_major_locator(MaxNLocator(ticks, integer=are_whole, steps=[1, 2, 5, 10]))
        return x
    texts = list(map(brief, levels))
    place = {text: k for k, text in enumerate(dict.fromkeys(texts))}
    room = max(2, ticks * 7 // (min(max(map(len, place)), 16) + 2))
    shown = list(place)[:: math.ceil(len(place) / room)]
    ax.set_xticks([place[text] for text in shown], [label(text, 16) for text in shown])
    return np.array([place[text] for text in texts], dtype=float)


def _line_look(i: int, lines: int, points: int) -> dict[str, Any]:
    """Return the style of line i. Dashes help where colours are many, or printed in grey."""
    dashes = DASHES[i % len(DASHES)] if lines > 4 else "-"
    marker = "o" if points <= MAX_MARKED else ""
    colour = COLOURS[i % len(COLOURS)]
    return {"color": colour, "linestyle": dashes, "marker": marker, "markersize": 3}


def _styled(ax: Axes) -> Axes:
    ax.spines[["top", "right"]].set_visible(False)
    for axis in (ax.xaxis, ax.yaxis):
        if hasattr(formatter := axis.get_major_formatter(), "set_useOffset"):
            formatter.set_useOffset(False)
    return ax


def _grid(ax: Axes, axis: Any) -> None:
    ax.grid(axis=axis, color="#e4e4e4")
    ax.set_axisbelow(True)


def _name_rows(ax: Axes, names: list[str]) -> None:
    ax.set_yticks(range(len(names)), map(wrapped, names))
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    _grid(ax, "x")


def _legend(ax: Axes, legend: Legend, always: bool = False) -> None:
    """Put a legend beside the Axes. One scenario by itself needs none."""
    if legend and (always or len(legend) > 1 or legend[0][0] == "base case"):
        texts = [wrapped(text, LEGEND_WIDTH) for text, _ in legend]
        handles = [handle for _, handle in legend]
        ax.legend(handles, texts, loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
