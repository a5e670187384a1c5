"""Performance profiles."""

import numpy as np
from matplotlib.ticker import PercentFormatter, StrMethodFormatter

from problems.errors import InputError
from runner.analysis.statistics import COSTS, profile
from runner.reporting import style
from runner.reporting.page import Element, Report, Text

USUAL = ["k_total", "f_evals"]


def profiles(report: Report) -> list[Element]:
    if len(report.contenders) < 2:
        return [Text("A profile compares methods or variants, and this sweep has only one.")]
    costs = list(dict.fromkeys(report.selection.costs or USUAL))
    longest = max(len(report.contender_name(contender)) for contender in report.contenders)
    across = min(4, max(1, (125 if len(costs) > 1 else 100) // (min(longest, 100) + 7)))
    figure, axes = style.panels(
        len(costs), 2, 2.9, 0.2 * -(-len(report.contenders) // across), sharey=True
    )
    entries = {}
    for plot, cost in zip(axes, costs, strict=True):
        if report.database.records(f"FROM runs WHERE solved AND {cost} IS NULL LIMIT 1"):
            raise InputError(f"some runs predate the column {cost}; choose another cost")
        found = profile(report.database.connection, cost)
        if not found.instances:
            return [
                Text("No start has been run by every method and variant, so none can be paired.")
            ]
        end = 1.2 * max(2.0, *(ratios.max(initial=1) for ratios, _ in found.curves.values()))
        for contender in report.contenders:
            ratios, shares = found.curves[contender]
            x, y = (
                np.r_[1, ratios, end],
                np.r_[shares[ratios == 1].sum(), shares, shares.max(initial=0)],
            )
            (line,) = plot.step(x, y, where="post", **style.line(report, contender))
            entries[contender] = style.label(report.contender_name(contender), 100), line
        plot.set_xscale("log", base=2)
        plot.set(
            xlim=(1, end), ylim=(-0.01, 1.02), xlabel=f"{COSTS[cost]}, as a multiple of the best"
        )
        plot.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes[0].set_ylabel("share of starts solved")
    axes[0].yaxis.set_major_formatter(PercentFormatter(1))
    style.legend(figure, entries.values(), across)
    caption = (
        f"Dolan-Mor\u00e9 profiles over the {found.instances:,} starts that every method has "
        "run. The left edge is how often a method was cheapest, and the right edge how often it "
        "solved at all. The view profiles has the numbers."
    )
    return [report.picture("profiles", figure, caption)]
