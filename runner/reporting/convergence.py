"""The residual against the iteration, for a few telling runs and any that the user asked for."""

from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from runner.reporting import style
from runner.reporting.page import Element, Picture, Report, Text

# What each run is to show, and which runs qualify. We take the one of median length.
TELLING = {
    "no escape": "solved AND j_global = 0 AND k_total > 0",
    "one escape": "solved AND j_global = 1",
    "several escapes": "solved AND j_global > 1",
    "a failure": "NOT solved AND residual IS NOT NULL",
}
_COLUMNS = "variant, case_id, scenario, method, run_id, start, status"
_SHADE = "#e4e4e4"
FLOOR = 1e-16


def convergence(report: Report) -> list[Element]:
    database = report.database
    kept = [v for v, m in database.manifests.items() if m["settings"]["history"] != "none"]
    elements: list[Element] = []
    telling = {}
    for title, condition in TELLING.items():
        among = f"FROM runs WHERE {condition} AND list_contains($1::TEXT[], variant)"
        for run in database.records(
            f"""SELECT {_COLUMNS} {among} AND k_total = (SELECT quantile_disc(k_total, 0.5) {among})
            ORDER BY run_id LIMIT 1""",
            kept,
        ):
            telling[title] = run
    if telling:
        elements.append(_figure(report, "convergence", telling))
    for run_id in report.run_ids:
        run = database.records(f"SELECT {_COLUMNS} FROM runs WHERE run_id = ?", run_id)[0]
        if run["variant"] in kept:
            elements.append(_figure(report, f"run-{run_id}", {"requested": run}))
    if len(kept) < len(database.manifests):
        elements.append(
            Text("Runs made with history=none have no iterates to plot; replay one to see them.")
        )
    return [*elements, Text("To plot any run, add --run RUN_ID to equisweep report.")]


def _figure(report: Report, name: str, runs: dict[str, dict[str, Any]]) -> Picture:
    figure, axes = style.panels(len(runs), 2, 2.5, 0.3)
    for plot, (title, run) in zip(axes, runs.items(), strict=True):
        _draw(report, plot, run)
        case = style.label(report.run_name(run), 30)
        method = style.label(report.contender_name((run["variant"], run["method"])), 44)
        plot.set_title(f"{title}: {case}, start {run['start']}\n{method}, {run['status']}")
    entries = {
        "escape or later rung": Patch(color=_SHADE),
        "jump to a new point": Line2D([], [], color=style.GREY, marker="v", linestyle=""),
        "tolerance": Line2D([], [], color=style.GREY, linestyle=":"),
    }
    style.legend(figure, entries.items(), 3)
    ids = ", ".join(f"{run['run_id']} ({title})" for title, run in runs.items())
    return report.picture(name, figure, f"The natural residual at each iterate. Runs: {ids}.")


def _draw(report: Report, plot: Axes, run: dict[str, Any]) -> None:
    rows = report.database.execute(
        """SELECT iteration, residual,
            phase != 'newton' OR coalesce(rung, 'newton') != 'newton', step
        FROM history WHERE run_id = ? AND variant = ? ORDER BY iteration""",
        [run["run_id"], run["variant"]],
    ).fetchall()
    k, residual, away, step = np.array(rows, dtype=float).reshape(-1, 4).T
    residual, colour = np.clip(residual, FLOOR, 1e100), style.colour(report, run["method"])
    for shaded, stretch in groupby(k, lambda i: away[int(i)]):
        if shaded:
            span = list(stretch)
            plot.axvspan(span[0] - 1, span[-1], color=_SHADE, linewidth=0)
    jumps = (step == 0) & (k > 0)
    plot.plot(k, residual, color=colour, marker="." if len(k) < 60 else "", linewidth=1.2)
    plot.plot(k[jumps], residual[jumps], "v", color=style.GREY, markersize=5)
    tol = report.database.manifests[run["variant"]]["settings"]["solver.tol"]
    plot.axhline(tol, color=style.GREY, linestyle=":")
    plot.set(yscale="log", xlabel="iteration", ylabel="residual")
    plot.xaxis.set_major_locator(MaxNLocator(6, integer=True))
