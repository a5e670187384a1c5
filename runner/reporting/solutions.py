"""The sections about solutions: their values, which starts lead where, and how they move."""

import math
from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib.lines import Line2D

from problems.arrays import Array
from runner.output import shown
from runner.reporting import style
from runner.reporting.elements import Element, Picture, Table, Text, percent
from runner.reporting.page import Page, shortened
from runner.storage.manifest import CaseEntry

Cases = dict[str, CaseEntry]

# How much a page shows, so that it stays readable and quick to make.
MAX_CASES = 16
MAX_SOLUTIONS = len(style.MARKS)
MAX_VARIABLES = 20
MAX_MAPS = 4
MAX_PARAMETER_FIGURES = 6
PARAMETER_PANELS = 4
MAX_NUMBERS = 2_000_000  # fetched for one figure
MAP_PANELS = 12
MAP_POINTS = 1500  # per panel
MAP_STARTS = 20  # fewer make no map, unless the user chose variables


def distinct_solutions(page: Page) -> list[Element]:
    """The section that lists each case's solutions by variable name, with maps of the starts."""
    if not page.database.records("SELECT 1 FROM runs WHERE scenario IS NULL LIMIT 1"):
        return []
    cases = page.database.records(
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
    cases.sort(key=lambda c: (-c["found"], page.case_name(c["variant"], c["case_id"])))
    if (
        len(cases) > MAX_CASES
        and len({page.case(c["variant"], c["case_id"])["problem"] for c in cases}) == 1
    ):
        listed = cases[:4]  # a long parameter sweep, which the next section plots
    else:
        listed = cases[:MAX_CASES]
    elements: list[Element] = [
        Text(
            "Runs that were solved only after auto abandoned their start are left out here. "
            "Other solutions may exist."
        )
    ]
    maps = 0
    for case in listed:
        key = case["variant"], case["case_id"]
        found = page.database.records(
            """SELECT solution, kept_start_runs AS runs, isolated, x FROM solutions
            WHERE variant = ? AND case_id = ? AND kept_start_runs > 0 ORDER BY solution LIMIT ?""",
            *key,
            MAX_SOLUTIONS,
        )
        names = page.database.variables(*key)["names"]
        order = _variables_to_show(page, names, np.array([solution["x"] for solution in found]))
        elements += [
            Text(page.case_name(*key), "heading"),
            _solutions_table(case, found, names, order),
        ]
        elements += shortened(
            "variables", min(len(names), MAX_VARIABLES), len(names), "solution_levels"
        )
        elements += shortened("solutions", len(found), case["found"], "solutions")
        varied = len(found) > 1 or found[0]["runs"] < case["kept"] or len(cases) == 1
        asked = bool(set(page.variables) & set(names))
        if maps < MAX_MAPS and (asked or (varied and case["starts"] >= MAP_STARTS)):
            maps += 1
            elements.append(_map_of_starts(page, f"starts-{maps}", key, found, names, order[:2]))
    return elements + shortened(
        "cases, those with the most solutions first", len(listed), len(cases), "solutions"
    )


def _variables_to_show(page: Page, names: list[str], x: Array) -> list[int]:
    """Order the variables: the user's choice, then by their spread over x, shape (solutions, n)."""
    chosen = [names.index(name) for name in page.variables if name in names]
    spread = np.round(np.arcsinh(x).std(axis=0), 3)
    return list(dict.fromkeys([*chosen, *np.argsort(-spread, kind="stable").tolist()]))


def _solutions_table(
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
            for i in sorted(order[:MAX_VARIABLES])
        ),
    ]
    return Table(header, rows, kind="solutions")


def _map_of_starts(
    page: Page,
    name: str,
    key: tuple[str, str],
    found: list[dict[str, Any]],
    names: list[str],
    axes: list[int],
) -> Picture:
    """Plot each start in the colour of the solution that it led to, with a panel for each method.

    `key` is the variant and the case, and `axes` are the positions of the plotted variables. With
    one variable, the start is plotted against the end.
    """
    rows = page.database.execute(
        """SELECT method, coalesce(solution, 0), a, b FROM (
            SELECT variant, run_id, method, x0[$3] AS a,
                CASE WHEN n > 1 THEN x0[$4] ELSE x[1] END AS b
            FROM runs WHERE variant = $1 AND case_id = $2 AND start <= $5
                AND (kept_start OR NOT solved)
        ) LEFT JOIN reached USING (variant, run_id) ORDER BY run_id""",
        [*key, axes[0] + 1, axes[-1] + 1, MAP_POINTS],
    ).fetchall()
    methods = [m for v, m in page.contenders if v == key[0] and any(row[0] == m for row in rows)]
    methods = methods[:MAP_PANELS]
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
            hit = solution == number
            if hit.any():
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
            if _suits_log_scale(values):
                scale("log")
        plot.set_title(style.label(page.contender_name((key[0], method)), 26))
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
        f"Where the starts of {page.case_name(*key)} lead, for at most the first {MAP_POINTS:,}. "
        f"Choose the axes with --variables."
    )
    return page.picture(name, figure, caption)


def _suits_log_scale(values: Array) -> bool:
    """Whether the values are positive, span a wide range, and crowd at its lower end."""
    low, high = values.min(), values.max()
    return bool(low > 0 and high > 50 * low and np.median(values) < high / 5)


def against_parameters(page: Page) -> list[Element]:
    """The section that plots every solution against each parameter that was swept."""
    sweeps = []
    for variant, manifest in page.database.manifests.items():
        models: dict[str, Cases] = defaultdict(dict)
        for key, case in manifest["cases"].items():
            if "scenarios" not in case:
                models[case["problem"]][key] = case
        for cases in models.values():
            values = {
                name: {repr(case["params"].get(name)) for case in cases.values()}
                for name in manifest["parameters"]
            }
            swept = sorted(
                (name for name in values if len(values[name]) > 1), key=lambda k: -len(values[k])
            )
            sweeps += [(variant, cases, name, [k for k in swept if k != name]) for name in swept]
    pictures = [
        _parameter_figure(page, f"parameter-{i + 1}", *sweep)
        for i, sweep in enumerate(sweeps[:MAX_PARAMETER_FIGURES])
    ]
    elements: list[Element] = [picture for picture in pictures if picture]
    if sweeps and not elements:
        return [Text("Nothing was solved, so there is nothing to plot.")]
    return elements


def _parameter_figure(
    page: Page, name: str, variant: str, cases: Cases, parameter: str, others: list[str]
) -> Picture | None:
    """Plot the solutions of one model against `parameter`, with the `others` told by markers."""
    n = max(case["n"] for case in cases.values())
    found = page.database.records(
        """SELECT case_id, isolated, x FROM solutions WHERE variant = ?
            AND list_contains(?, case_id)
        ORDER BY solution, case_id LIMIT ?""",
        variant,
        list(cases),
        max(len(cases), MAX_NUMBERS // (n + 100)),
    )
    if not found:
        return None
    # A parameter may change the variables, so match them by name, and show those that all share.
    files = {cases[s["case_id"]]["variables"]: s["case_id"] for s in found}
    places = {
        file: {v: i for i, v in enumerate(page.database.variables(variant, key)["names"])}
        for file, key in files.items()
    }
    names = [v for v in next(iter(places.values())) if all(v in place for place in places.values())]
    if not names:
        return None
    index = {file: [place[v] for v in names] for file, place in places.items()}
    x = np.array([np.take(s["x"], index[cases[s["case_id"]]["variables"]]) for s in found])
    params = [cases[s["case_id"]]["params"] for s in found]
    along: list[Any] = [p.get(parameter) for p in params]
    if not all(type(value) in (int, float) for value in along):
        along = [style.label(shown(value), 12) for value in along]
    rest = [tuple(p.get(k) for k in others) for p in params]
    labels = np.array(
        [", ".join(f"{k}={shown(v)}" for k, v in zip(others, r, strict=True)) for r in rest]
    )
    kinds = sorted(set(labels.tolist()))
    if len(kinds) > len(style.MARKS):
        kinds, labels = [""], np.full(len(labels), "")
    isolated = np.array([s["isolated"] for s in found])

    chosen = _variables_to_show(page, names, x)[: max(PARAMETER_PANELS, len(page.variables))]
    figure, plots = style.panels(len(chosen), 2, 2.3, 0.2 * math.ceil(len(kinds) / 3))
    entries = {}
    for plot, i in zip(plots, chosen, strict=True):
        for kind, mark in zip(kinds, style.MARKS, strict=False):
            for alone, fill in ((True, "full"), (False, "none")):
                hit = (labels == kind) & (isolated == alone)
                look: dict[str, Any] = {
                    "linestyle": "",
                    "markersize": 3.5,
                    "rasterized": len(x) > 500,
                    **mark,
                }
                if hit.any():
                    plot.plot(np.array(along)[hit], x[hit, i], fillstyle=fill, **look)
            if kind:
                entries[style.label(kind)] = Line2D([], [], linestyle="", **mark)
        plot.set(xlabel=style.label(parameter), ylabel=style.label(names[i], 28))
    if entries:
        style.legend(figure, entries.items(), 3)
    model = next(iter(cases.values()))["problem"] + f" ({variant})" * page.compares
    caption = f"Each solution of {model} that was found, against {parameter}."
    if others and not entries:
        caption += f" All values of {', '.join(others)} are drawn together."
    if not isolated.all():
        caption += " A hollow mark is one point of a continuum."
    return page.picture(name, figure, caption + " Choose the variables with --variables.")
