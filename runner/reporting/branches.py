"""For a parameter sweep: every solution found, against the parameter."""

from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib.lines import Line2D

from runner.output import shown
from runner.reporting import style
from runner.reporting.equilibria import telling_variables
from runner.reporting.page import Element, Picture, Report, Text
from runner.storage.manifest import CaseEntry

FIGURES, PANELS = 6, 4
ENTRIES = 2_000_000  # numbers fetched for one figure
Cases = dict[str, CaseEntry]


def branches(report: Report) -> list[Element]:
    sweeps = []
    for variant, manifest in report.database.manifests.items():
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
        _figure(report, f"parameter-{i + 1}", *sweep) for i, sweep in enumerate(sweeps[:FIGURES])
    ]
    elements: list[Element] = [picture for picture in pictures if picture]
    return elements or [Text("Nothing was solved, so there is nothing to plot.")] * bool(sweeps)


def _figure(
    report: Report, name: str, variant: str, cases: Cases, parameter: str, others: list[str]
) -> Picture | None:
    n = max(case["n"] for case in cases.values())
    found = report.database.records(
        """SELECT case_id, isolated, x FROM solutions WHERE variant = ?
            AND list_contains(?, case_id)
        ORDER BY solution, case_id LIMIT ?""",
        variant,
        list(cases),
        max(len(cases), ENTRIES // (n + 100)),
    )
    if not found:
        return None
    # A parameter may change the variables, so match them by name, and show those that all share.
    files = {cases[s["case_id"]]["variables"]: s["case_id"] for s in found}
    places = {
        file: {v: i for i, v in enumerate(report.database.variables(variant, key)["names"])}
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

    chosen = telling_variables(report, names, x)[: max(PANELS, len(report.variables))]
    figure, plots = style.panels(len(chosen), 2, 2.3, 0.2 * -(-len(kinds) // 3))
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
    model = next(iter(cases.values()))["problem"] + f" ({variant})" * report.compares
    caption = f"Each solution of {model} that was found, against {parameter}."
    caption += f" All values of {', '.join(others)} are drawn together." * bool(
        others and not entries
    )
    caption += " A hollow mark is one point of a continuum." * (not isolated.all())
    return report.picture(name, figure, caption + " Choose the variables with --variables.")
