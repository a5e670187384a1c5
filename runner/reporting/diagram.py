"""The diagram of `follow`: stable parts solid, unstable parts dashed, and the events marked."""

import warnings
from itertools import groupby
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.lines import Line2D

from problems.errors import InputError
from runner.reporting import style
from solvers.analysis.branches import Branches

PANELS = 6
LINES: dict[bool, dict[str, Any]] = {
    True: {"color": "#332288", "linestyle": "-", "label": "stable"},
    False: {"color": "#888888", "linestyle": "--", "label": "unstable"},
}
MARKS: dict[str, dict[str, Any]] = {
    "fold": {"marker": "o", "color": "#D55E00"},
    "crossing": {"marker": "D", "color": "#009E73"},
    "bound": {"marker": "s", "color": "#E69F00"},
}


def variables(branches: Branches, named: list[str], dynamic: list[str]) -> list[int]:
    """Return the positions of the variables to show.

    They are the `named` ones, or else the one that varies most in each of up to four blocks.
    """
    problem = branches.problem
    try:
        chosen = [np.ravel(problem.select(np.arange(problem.n), name)) for name in named or dynamic]
    except KeyError as error:
        raise InputError(error.args[0]) from None
    if named:
        return np.concatenate(chosen)[: 2 * PANELS].tolist()
    spread = np.arcsinh(np.vstack([branch.x for branch in branches])).std(axis=0).round(2)
    among, blocks = np.concatenate(chosen) if chosen else np.arange(problem.n), dict[str, int]()
    for i in among[np.argsort(-spread[among], kind="stable")].tolist():
        blocks.setdefault(problem.names[i].partition("[")[0], i)
    return list(blocks.values())[:4]


def save(branches: Branches, shown: list[int], path: Path) -> None:
    """Draw a panel for each of the variables `shown`, and save the figure."""
    with matplotlib.style.context(["default", style.SETTINGS]), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about glyphs that the font lacks
        figure, plots = style.panels(len(shown), 2, 3.2 if len(shown) == 1 else 2.5, 0.3)
        entries = {}
        for plot, i in zip(plots, shown, strict=True):
            for branch in branches:
                # At an event, stability is in doubt, so a stretch has that of its other end.
                ends = np.where(branch.kinds[:-1] != "", branch.stable[1:], branch.stable[:-1])
                for stable, stretch in groupby(range(len(ends)), ends.item):
                    places = list(stretch)
                    part = slice(places[0], places[-1] + 2)
                    (line,) = plot.plot(branch.values[part], branch.x[part, i], **LINES[stable])
                    entries[LINES[stable]["label"]] = line
            for kind, mark in MARKS.items():
                if points := [(e.value, e.x[i]) for e in branches.events if e.kind == kind]:
                    size = 5 if len(points) < 30 else 2
                    plot.plot(*zip(*points, strict=True), linestyle="", markersize=size, **mark)
                    entries[kind] = Line2D([], [], linestyle="", markersize=5, **mark)
            name = branches.problem.names[i]
            plot.set(xlabel=style.label(branches.parameter), ylabel=style.label(name, 28))
        if entries:
            style.legend(figure, entries.items(), 5)
        figure.savefig(path)
