"""The sections about single runs: a table of each run, plots of convergence, and the failures."""

from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from runner import output
from runner.locations import absolute
from runner.output import DASH, command_line, tex, tex_row, tex_table
from runner.reporting import style
from runner.reporting.elements import Element, Links, Picture, Table, Text
from runner.reporting.page import Page, shortened

MAX_STARTS_LISTED = 200
PAPER_COLUMNS = ["k_semi", "k_total", "j_global", "residual"]
_TEX_COLUMNS = r"$k_{semi}$ & $k_{total}$ & $j_{global}$ & $\|r\|_\infty$"

# The runs to plot: a title, and the condition on them. Of each kind, we take the median length.
EXAMPLES = {
    "no escape": "solved AND j_global = 0 AND k_total > 0",
    "one escape": "solved AND j_global = 1",
    "several escapes": "solved AND j_global > 1",
    "a failure": "NOT solved AND residual IS NOT NULL",
}
_RUN_COLUMNS = "variant, case_id, scenario, method, run_id, start, status"
_SHADE = "#e4e4e4"
RESIDUAL_FLOOR = 1e-16  # a log scale cannot show 0

MAX_CAUSES = 25  # of failure, that are listed


def run_tables(page: Page) -> list[Element]:
    """The section that lists each run of a small sweep, as the tables of Kanzow's paper do."""
    database = page.database
    ((runs,),) = database.execute("SELECT count(*) FROM runs").fetchall()
    if runs > MAX_STARTS_LISTED * len(page.contenders):
        return [
            Text(f"Each run is listed only in sweeps of up to {MAX_STARTS_LISTED} starts in all.")
        ]
    cursor = database.execute(
        f"""SELECT {database.keys}, n, start, method, status, {", ".join(PAPER_COLUMNS)}, run_id
        FROM runs ORDER BY ALL"""
    )
    output.save(page.files / "runs.csv", [c[0] for c in cursor.description], cursor.fetchall())

    starts: dict[tuple[str, ...], dict[tuple[str, str], list[str]]] = {}
    order = database.keys.removeprefix("variant, ")
    for run in database.records(f"SELECT * EXCLUDE (x0, x, f) FROM runs ORDER BY {order}, start"):
        name = page.run_name(run, with_variant=False)
        cells = [DASH] * 4
        if run["solved"]:
            cells = [*(str(run[column]) for column in PAPER_COLUMNS[:3]), f"{run['residual']:.1e}"]
        by_contender = starts.setdefault((name, str(run["n"]), str(run["start"])), {})
        by_contender[run["variant"], run["method"]] = cells

    tables = []
    for first in range(0, len(page.contenders), 2):  # two methods fit across a printed page
        contenders = page.contenders[first : first + 2]
        rows = [
            [*start, *(cell for contender in contenders for cell in found.get(contender, [""] * 4))]
            for start, found in starts.items()
        ]
        groups = [("", 3), *((page.contender_name(contender), 4) for contender in contenders)]
        tables.append(
            Table(
                ["problem", "n", "start", *PAPER_COLUMNS * len(contenders)],
                rows,
                groups,
                kind="folded",
            )
        )
    preamble = "% Needs \\usepackage{booktabs,longtable}. A dash is a run that was not solved.\n"
    (page.files / "runs.tex").write_text(preamble + "\n".join(map(_latex, tables)), "utf-8")
    about = (
        "Newton iterations, all iterations, escapes and the final residual. A dash is a failure."
    )
    return [Text(about), Links(["runs.tex", "runs.csv"]), *tables]


def _latex(table: Table) -> str:
    names = [name for name, _ in table.groups[1:]]
    head = [
        tex_row(["", "", "", *(rf"\multicolumn{{4}}{{c}}{{{tex(name)}}}" for name in names)]),
        tex_row(["problem", "$n$", "start", *[_TEX_COLUMNS] * len(names)]),
    ]
    body = [tex_row(map(tex, row)) for row in table.rows]
    return tex_table(len(table.header), head, body, r"\setlength{\tabcolsep}{3pt}")


def convergence(page: Page) -> list[Element]:
    """The section that plots the residual by iteration, for typical runs and requested ones."""
    database = page.database
    with_history = [v for v, m in database.manifests.items() if m["settings"]["history"] != "none"]
    elements: list[Element] = []
    examples = {}
    for title, condition in EXAMPLES.items():
        among = f"FROM runs WHERE {condition} AND list_contains($1::TEXT[], variant)"
        for run in database.records(
            f"""SELECT {_RUN_COLUMNS} {among}
            AND k_total = (SELECT quantile_disc(k_total, 0.5) {among})
            ORDER BY run_id LIMIT 1""",
            with_history,
        ):
            examples[title] = run
    if examples:
        elements.append(_convergence_figure(page, "convergence", examples))
    for run_id in page.run_ids:
        run = database.records(f"SELECT {_RUN_COLUMNS} FROM runs WHERE run_id = ?", run_id)[0]
        if run["variant"] in with_history:
            elements.append(_convergence_figure(page, f"run-{run_id}", {"requested": run}))
    if len(with_history) < len(database.manifests):
        elements.append(
            Text("Runs made with history=none have no iterates to plot; replay one to see them.")
        )
    return [*elements, Text("To plot any run, add --run RUN_ID to equisweep report.")]


def _convergence_figure(page: Page, name: str, runs: dict[str, dict[str, Any]]) -> Picture:
    figure, axes = style.panels(len(runs), 2, 2.5, 0.3)
    for plot, (title, run) in zip(axes, runs.items(), strict=True):
        _plot_residuals(page, plot, run)
        case = style.label(page.run_name(run), 30)
        method = style.label(page.contender_name((run["variant"], run["method"])), 44)
        plot.set_title(f"{title}: {case}, start {run['start']}\n{method}, {run['status']}")
    entries = {
        "escape or later rung": Patch(color=_SHADE),
        "jump to a new point": Line2D([], [], color=style.GREY, marker="v", linestyle=""),
        "tolerance": Line2D([], [], color=style.GREY, linestyle=":"),
    }
    style.legend(figure, entries.items(), 3)
    ids = ", ".join(f"{run['run_id']} ({title})" for title, run in runs.items())
    return page.picture(name, figure, f"The natural residual at each iterate. Runs: {ids}.")


def _plot_residuals(page: Page, plot: Axes, run: dict[str, Any]) -> None:
    """Plot one run, shading the iterations that belong to an escape or a later rung."""
    rows = page.database.execute(
        """SELECT iteration, residual,
            phase != 'newton' OR coalesce(rung, 'newton') != 'newton', step
        FROM history WHERE run_id = ? AND variant = ? ORDER BY iteration""",
        [run["run_id"], run["variant"]],
    ).fetchall()
    k, residual, escaping, step = np.array(rows, dtype=float).reshape(-1, 4).T
    residual = np.clip(residual, RESIDUAL_FLOOR, 1e100)
    colour = style.colour(page, run["method"])
    for shaded, stretch in groupby(k, lambda i: escaping[int(i)]):
        if shaded:
            span = list(stretch)
            plot.axvspan(span[0] - 1, span[-1], color=_SHADE, linewidth=0)
    jumps = (step == 0) & (k > 0)
    plot.plot(k, residual, color=colour, marker="." if len(k) < 60 else "", linewidth=1.2)
    plot.plot(k[jumps], residual[jumps], "v", color=style.GREY, markersize=5)
    tol = page.database.manifests[run["variant"]]["settings"]["solver.tol"]
    plot.axhline(tol, color=style.GREY, linestyle=":")
    plot.set(yscale="log", xlabel="iteration", ylabel="residual")
    plot.xaxis.set_major_locator(MaxNLocator(6, integer=True))


def failures(page: Page) -> list[Element]:
    """The section that groups failures by cause, each with a command that replays an example."""
    # Runs are grouped by their cause. For an exception, and in a folder that predates the column
    # `cause`, they are grouped by their message, with its numbers blanked out.
    groups = page.database.records(
        r"""SELECT status, count(*) AS runs, count(*) OVER () AS causes,
            CASE WHEN cause <> 'error' THEN cause ELSE regexp_replace(
                CASE WHEN message NOT LIKE '%: the worst is row %' THEN message
                    WHEN message LIKE '%; %' THEN regexp_extract(message, '.*; (.*)', 1)
                    ELSE split_part(message, ': ', 1) END,
                '(^|[ (=''])-?[0-9]+\.[0-9]+(e[+-]?[0-9]+)?', '\1#', 'g'
            ) END AS reason,
            list(DISTINCT problem) AS problems, list(DISTINCT method) AS methods,
            arg_min({variant: variant, id: run_id, case_id: case_id, method: method,
                scenario: scenario, message: message}, run_id) AS one
        FROM runs WHERE NOT solved GROUP BY status, reason ORDER BY runs DESC, reason LIMIT ?""",
        MAX_CAUSES,
    )
    if not groups:
        return []
    elements: list[Element] = []
    for group in groups:
        one = group["one"]  # an example of these runs
        count = "1 run" if group["runs"] == 1 else f"{group['runs']:,} runs"
        source = page.case(one["variant"], one["case_id"])["source"]
        folder = str(absolute(page.database.folders[one["variant"]]))
        plugin = page.database.manifests[one["variant"]]["methods"].get(one["method"].split()[0])
        keys = [f"plugins={plugin['source'] or 'PLUGIN.py'}"] if plugin else []
        command = ["equisweep", "solve", source or "MODEL.py", *keys]
        command += ["--replay", folder, str(one["id"])]
        problems, methods = (", ".join(sorted(group[key])) for key in ("problems", "methods"))
        example = page.run_name(one)
        elements += [
            Text(f"{count}, {group['status']}: {group['reason']}", "heading"),
            Text(f"In {problems}, with {methods}. For example, {example}: {one['message']}"),
            Text(
                command_line([*command, "--log", "--history", f"history-{one['id']}.csv"]),
                "command",
            ),
        ]
        if not source:
            elements.append(Text("This model was passed from Python: first define it in MODEL.py."))
        if plugin and not plugin["source"]:
            elements.append(Text("This method came from a script: first define it in PLUGIN.py."))
    return elements + shortened("causes", len(groups), groups[0]["causes"], "runs")
