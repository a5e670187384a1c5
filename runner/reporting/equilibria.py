"""The distinct solutions by variable name, and a map of which start leads to which."""

from typing import Any

import numpy as np
from matplotlib.lines import Line2D

from problems.arrays import Array
from runner.output import shown
from runner.reporting import style
from runner.reporting.overview import percent
from runner.reporting.page import Element, Picture, Report, Table, Text, shortened

CASES, SOLUTIONS, VARIABLES, MAPS = 16, len(style.MARKS), 20, 4
PANELS = 12
MAP_POINTS = 1500  # per panel
MAP_STARTS = 20  # fewer make no map, unless the user chose variables


def equilibria(report: Report) -> list[Element]:
    if not report.database.records("SELECT 1 FROM runs WHERE scenario IS NULL LIMIT 1"):
        return []
    cases = report.database.records(
        """SELECT variant, case_id, found, kept, starts FROM (
            SELECT variant, case_id, count(*) AS found FROM solutions WHERE kept_start_runs > 0
            GROUP BY ALL
        ) JOIN (
            SELECT variant, case_id, count(*) FILTER (kept_start OR NOT solved) AS kept,
                max(start) AS starts
            FROM runs WHERE scenario IS NULL GROUP BY ALL
        ) USING (variant, case_id)"""
    )
    if not cases:
        return [Text("No run reached a solution from its own start.")]
    cases.sort(key=lambda c: (-c["found"], report.case_name(c["variant"], c["case_id"])))
    if (
        len(cases) > CASES
        and len({report.case(c["variant"], c["case_id"])["problem"] for c in cases}) == 1
    ):
        listed = cases[:4]  # a long parameter sweep, which the next section plots
    else:
        listed = cases[:CASES]
    elements: list[Element] = [
        Text(
            "Runs that were solved only after auto abandoned their start are left out here. "
            "Other solutions may exist."
        )
    ]
    maps = 0
    for case in listed:
        key = case["variant"], case["case_id"]
        found = report.database.records(
            """SELECT solution, kept_start_runs AS runs, isolated, x FROM solutions
            WHERE variant = ? AND case_id = ? AND kept_start_runs > 0 ORDER BY solution LIMIT ?""",
            *key,
            SOLUTIONS,
        )
        names = report.database.variables(*key)["names"]
        order = telling_variables(report, names, np.array([solution["x"] for solution in found]))
        elements += [Text(report.case_name(*key), "heading"), _table(case, found, names, order)]
        elements += shortened(
            "variables", min(len(names), VARIABLES), len(names), "solution_levels"
        )
        elements += shortened("solutions", len(found), case["found"], "solutions")
        varied = len(found) > 1 or found[0]["runs"] < case["kept"] or len(cases) == 1
        asked = bool(set(report.variables) & set(names))
        if maps < MAPS and (asked or (varied and case["starts"] >= MAP_STARTS)):
            maps += 1
            elements.append(_map(report, f"starts-{maps}", key, found, names, order[:2]))
    return elements + shortened(
        "cases, those with the most solutions first", len(listed), len(cases), "solutions"
    )


def telling_variables(report: Report, names: list[str], x: Array) -> list[int]:
    """Those that the user chose, and then those that differ most between the rows of x."""
    chosen = [names.index(name) for name in report.variables if name in names]
    spread = np.round(np.arcsinh(x).std(axis=0), 3)
    return list(dict.fromkeys([*chosen, *np.argsort(-spread, kind="stable").tolist()]))


def _table(
    case: dict[str, Any], found: list[dict[str, Any]], names: list[str], order: list[int]
) -> Table:
    header = [
        "solution",
        *(f"{s['solution']}" + " (a continuum)" * (not s["isolated"]) for s in found),
    ]
    rows = [
        ["runs", *(f"{s['runs']:,}" for s in found)],
        ["share of starts", *(percent(s["runs"] / case["kept"]) for s in found)],
        *(
            [names[i], *(shown(float(f"{s['x'][i]:.6g}")) for s in found)]
            for i in sorted(order[:VARIABLES])
        ),
    ]
    return Table(header, rows, kind="solutions")


def _map(
    report: Report,
    name: str,
    key: tuple[str, str],
    found: list[dict[str, Any]],
    names: list[str],
    axes: list[int],
) -> Picture:
    rows = report.database.execute(
        """SELECT method, coalesce(solution, 0), a, b FROM (
            SELECT variant, run_id, method, x0[$3] AS a,
                CASE WHEN n > 1 THEN x0[$4] ELSE x[1] END AS b
            FROM runs WHERE variant = $1 AND case_id = $2 AND start <= $5
                AND (kept_start OR NOT solved)
        ) LEFT JOIN reached USING (variant, run_id) ORDER BY run_id""",
        [*key, axes[0] + 1, axes[-1] + 1, MAP_POINTS],
    ).fetchall()
    methods = [m for v, m in report.contenders if v == key[0] and any(row[0] == m for row in rows)]
    methods = methods[:PANELS]
    kinds: dict[int, tuple[str, dict[str, Any]]] = {
        s["solution"]: (f"solution {s['solution']}", m)
        for s, m in zip(found, style.MARKS, strict=False)
    }
    kinds |= {-1: ("another solution", {"color": style.GREY, "marker": "."})}
    kinds |= {0: ("not solved", {"color": style.GREY, "marker": "x"})}
    many = len(methods) > 2
    figure, plots = style.panels(
        max(len(methods), 1), 4, 2.2 if many else 3.4, 0.5, sharex=True, sharey=True
    )
    entries = {}
    for plot, method in zip(plots, methods, strict=False):
        solution, a, b = np.array([row[1:] for row in rows if row[0] == method], dtype=float).T
        solution = np.where(np.isin(solution, list(kinds)), solution, -1)
        for number, (words, mark) in kinds.items():
            if (hit := solution == number).any():
                size = 4.0 if len(a) < 200 else 1.8 if many else 2.6
                plot.plot(
                    a[hit],
                    b[hit],
                    linestyle="",
                    markersize=size,
                    markeredgewidth=0.6,
                    rasterized=True,
                    **mark,
                )
                entries[number] = words, Line2D([], [], linestyle="", **mark)
        for values, scale in ((a, plot.set_xscale), (b, plot.set_yscale)):
            if (
                values.min() > 0
                and values.max() > 50 * values.min()
                and np.median(values) < values.max() / 5
            ):
                scale("log")
        plot.set_title(style.label(report.contender_name((key[0], method)), 26))
    figure.supxlabel(f"start: {style.label(names[axes[0]])}", fontsize=9)
    figure.supylabel(
        ("start: " if len(names) > 1 else "end: ") + style.label(names[axes[-1]], 30), fontsize=9
    )
    figure.legend(
        *zip(*(entries[k][::-1] for k in kinds if k in entries), strict=True),
        loc="outside upper center",
        ncols=5 if len(entries) > 6 else 6,
        columnspacing=1.0,
        handletextpad=0.1,
    )
    caption = (
        f"Where the starts of {report.case_name(*key)} lead, for at most the first {MAP_POINTS:,}. "
        f"Choose the axes with --variables."
    )
    return report.picture(name, figure, caption)
