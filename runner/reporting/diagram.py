"""The diagram of `follow`: which variables it shows, and its file, with a panel for each."""

import warnings
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np

from problems.errors import InputError
from runner.reporting import style
from solvers import display, figures
from solvers.analysis.branches import Branches

PANELS = 6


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
    among, blocks = np.concatenate(chosen) if chosen else np.arange(problem.n), dict[str, int]()
    for i in display.most_varying(branches, among):
        blocks.setdefault(problem.names[i].partition("[")[0], i)
    return list(blocks.values())[:4]


def save(branches: Branches, shown: list[int], path: Path) -> None:
    """Draw a panel for each of the variables `shown`, and save the figure."""
    with matplotlib.style.context(["default", figures.SETTINGS]), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about glyphs that the font lacks
        figure, plots = style.panels(len(shown), 2, 3.2 if len(shown) == 1 else 2.5, 0.3)
        entries: dict[str, Any] = {}
        for plot, i in zip(plots, shown, strict=True):
            entries |= figures.draw_branches(branches, i, plot)
        if entries:
            style.legend(figure, entries.items(), 5)
        figure.savefig(path)
