"""Outputs over scenarios: against each parameter, their spread, and the scenarios that failed."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from runner.analysis.database import identifier
from runner.output import save, shown
from runner.reporting import style
from runner.reporting.page import Element, Links, Picture, Report, Table, Text, shortened
from runner.storage import columns

STUDIES, OUTPUTS, PARAMETERS, ROWS = 6, 12, 8, 30
POINTS = 3000  # drawn of the solved scenarios, and as many of the failed
SAVED = 100_000  # rows of the CSV file
SHARES = (0, 0.05, 0.5, 0.95, 1)
SOLVED, FAILED = style.MARKS[0]["color"], "#D55E00"


@dataclass
class Study:
    """The table `_study` holds a row for each of its scenarios."""

    name: str
    parameters: dict[str, str]  # the SQL of each, by name
    outputs: dict[str, str]
    base: dict[str, float]


def studies(report: Report) -> list[Element]:
    elements: list[Element] = []
    groups = _groups(report)
    for k, (variant, keys) in enumerate(groups[:STUDIES], 1):
        study = _study(report, variant, keys)
        ((count, failed),) = report.database.execute(
            "SELECT count(*), count(*) FILTER (NOT solved) FROM _study"
        ).fetchall()
        if not count:
            continue
        about = f"{count - failed:,} of {count:,} scenarios were solved. Where one has several "
        about += "runs, its first solved start counts here."
        elements += [Text(study.name, "heading"), Text(about), _saved(report, study, k)]
        if failed < count and study.outputs:
            elements += _changes(report, study) if count <= ROWS else _spread(report, study, k)
        if study.parameters and study.outputs and failed < count:
            elements.append(_against(report, study, k))
        elements += _failed(report, study, k, failed) if failed else []
    return elements + shortened("studies", STUDIES, len(groups), "runs")


def _groups(report: Report) -> list[tuple[str, list[str]]]:
    """Each case that has scenarios; and together, the other cases of a model that has outputs."""
    groups: dict[tuple[str, str], list[str]] = {}
    for variant, manifest in report.database.manifests.items():
        for key, case in manifest["cases"].items():
            if "scenarios" in case or (manifest["outputs"] and case["set"]):
                own = key if "scenarios" in case else case["problem"]
                groups.setdefault((variant, own), []).append(key)
    return [(variant, keys) for (variant, own), keys in groups.items() if keys == [own] or keys[1:]]


def _study(report: Report, variant: str, keys: list[str]) -> Study:
    database, case = report.database, report.case(variant, keys[0])
    manifest, entry = database.manifests[variant], case.get("scenarios")
    titles = columns.titles("param_", manifest["parameters"])
    varied = (
        entry["columns"] if entry else {n: 0 for k in keys for n in report.case(variant, k)["set"]}
    )
    parameters = {name: identifier(titles[name]) for name in varied}
    titles = columns.titles("output_", manifest["outputs"])
    outputs = {n: identifier(t) for n, t in titles.items() if manifest["outputs"][n] == "float"}
    names = database.variables(variant, keys[0])["names"]
    for name in report.variables or ([] if outputs else names[:4]):
        if name in names:
            level = f"x[{names.index(name) + 1}]"
            outputs = {name: f"CASE WHEN solved AND own_names IS NULL THEN {level} END"} | outputs
    values = [f"{sql} AS v{i}" for i, sql in enumerate([*parameters.values(), *outputs.values()])]
    database.execute(
        f"""CREATE OR REPLACE TABLE _study AS
        SELECT coalesce(scenario, '') AS scenario, scenario_number, solved, status, message,
            {", ".join([*values, "run_id"])}
        FROM runs SEMI JOIN (
            SELECT arg_min(run_id, (NOT solved, start, method, run_id)) AS run_id FROM runs
            WHERE variant = $1 AND list_contains($2, case_id) GROUP BY case_id, scenario_number
        ) USING (run_id) WHERE variant = $1""",
        [variant, keys],
    )
    places = (f"v{i}" for i in range(len(values)))
    parameters, outputs = ({name: next(places) for name in some} for some in (parameters, outputs))
    name = report.case_name(variant, keys[0]) if entry else case["problem"]
    return Study(name, parameters, outputs, entry["base"] if entry else {})


def _rows(report: Report, wanted: list[str], where: str, most: int) -> list[tuple[Any, ...]]:
    order = ", ".join(["scenario_number", *wanted])
    sql = f"SELECT {', '.join(wanted)} FROM _study WHERE {where} ORDER BY {order} LIMIT {most}"
    return report.database.execute(sql).fetchall()


def _drawn(report: Report, wanted: list[str], where: str) -> list[Any]:
    """The columns of a fair share of the rows."""
    sql = f"SELECT {', '.join(wanted)} FROM _study WHERE {where} ORDER BY run_id LIMIT {POINTS}"
    rows = report.database.execute(sql).fetchall()
    return [_axis([row[i] for row in rows]) for i in range(len(wanted))]


def _axis(values: list[Any]) -> Any:
    if any(isinstance(value, str | bool) for value in values):
        return [style.label(shown(value), 12) for value in values]
    return np.array(values, dtype=float)


def _saved(report: Report, study: Study, k: int) -> Links:
    header = ["scenario", "status", *study.parameters, *study.outputs]
    wanted = ["scenario", "status", *study.parameters.values(), *study.outputs.values()]
    save(report.files / f"scenarios-{k}.csv", header, _rows(report, wanted, "true", SAVED))
    return Links([f"scenarios-{k}.csv"])


def _short(value: Any) -> str:
    return shown(float(f"{value:.5g}") if isinstance(value, float) else value)


def _change(value: float | None, base: float | None) -> str:
    if value is None or base is None:
        return ""
    return f" ({(value - base) / abs(base):+.1%})" if base else f" ({value:+.3g})"


def _changes(report: Report, study: Study) -> list[Element]:
    parameters, outputs = (
        [*study.parameters.items()][:PARAMETERS],
        [*study.outputs.items()][:OUTPUTS],
    )
    wanted, rows = ["scenario", *(sql for _, sql in parameters + outputs)], []
    bases = [None] * (1 + len(parameters)) + [study.base.get(name) for name, _ in outputs]
    for row in _rows(report, wanted, "true", ROWS):
        rows.append([_short(v) + _change(v, base) for v, base in zip(row, bases, strict=True)])
    header = ["scenario", *(name for name, _ in parameters + outputs)]
    if not study.base:
        return [Table(header, rows)]
    about = Text("In brackets: the change from the base case, which has the default parameters.")
    return [Table(header, [["base case", *map(_short, bases[1:])], *rows]), about]


def _spread(report: Report, study: Study, k: int) -> list[Element]:
    outputs, rows = [*study.outputs.items()][:OUTPUTS], []
    figure, plots = style.panels(len(outputs), 3, 1.8)
    for plot, (name, sql) in zip(plots, outputs, strict=True):
        found = report.database.execute(f"SELECT {sql} FROM _study WHERE isfinite({sql})")
        if len(values := found.fetchnumpy()[sql]):
            base, ends = study.base.get(name), np.quantile(values, SHARES).tolist()
            rows.append([name, _short(base), *(_short(v) + _change(v, base) for v in ends)])
            flat = ends[-1] - ends[0] <= 1e-9 * abs(ends[0])
            plot.hist(np.full_like(values, ends[0]) if flat else values, 30, color=SOLVED)
            if base is not None:
                plot.axvline(base, color="black", linestyle=":")
        plot.set(xlabel=style.label(name, 28), ylabel="scenarios")
    caption = "The spread of each output." + " The dotted line is the base case." * bool(study.base)
    header = ["output", "base case", "least", "5%", "median", "95%", "greatest"]
    about = [Text("In brackets: the change from the base case.")] * bool(study.base)
    more = shortened("outputs", len(outputs), len(study.outputs), "runs")
    return [Table(header, rows), *about, *more, report.picture(f"spread-{k}", figure, caption)]


def _against(report: Report, study: Study, k: int) -> Picture:
    parameters, outputs = (
        [*study.parameters.items()][:PARAMETERS],
        [*study.outputs.items()][:OUTPUTS],
    )
    values = _drawn(report, [sql for _, sql in parameters + outputs], "solved")
    missing = _drawn(report, [sql for _, sql in parameters], "NOT solved")
    across = len(parameters) if len(parameters) > 1 else min(2, len(outputs))
    figure, plots = style.panels(len(outputs) * len(parameters), min(across, 4), 2.0)
    size, panels = 4 if len(values[0]) < 100 else 1.5, iter(plots)
    for (output, _), y in zip(outputs, values[len(parameters) :], strict=True):
        for (name, _), x, lost, plot in zip(parameters, values, missing, panels, strict=False):
            plot.plot(x, y, "o", color=SOLVED, markersize=size, rasterized=len(x) > 500)
            if len(lost):
                floor = plot.get_xaxis_transform()
                plot.plot(
                    lost, np.zeros(len(lost)), "|", color=FAILED, transform=floor, rasterized=True
                )
            if output in study.base:
                plot.axhline(study.base[output], color="black", linestyle=":", linewidth=1)
            plot.set(xlabel=style.label(name, 24), ylabel=style.label(output, 24))
    caption = f"Each output against each parameter, for up to {POINTS:,} scenarios."
    caption += " The dotted line is the base case." * bool(study.base)
    caption += " Orange ticks are scenarios that failed." * bool(len(missing[0]))
    return report.picture(f"outputs-{k}", figure, caption + " --variables adds variables.")


def _failed(report: Report, study: Study, k: int, count: int) -> list[Element]:
    parameters = [*study.parameters.items()][:PARAMETERS]
    wanted = ["scenario", *(sql for _, sql in parameters), "status"]
    rows = [list(map(_short, row)) for row in _rows(report, wanted, "NOT solved", ROWS // 2)]
    header = ["failed scenario", *(name for name, _ in parameters), "status"]
    elements: list[Element] = [
        Table(header, rows),
        *shortened("failures", len(rows), count, "runs"),
    ]
    pairs = list(combinations(parameters[:4], 2))
    if pairs:
        figure, plots = style.panels(len(pairs), 3, 2.6)
        for plot, ((a, first), (b, second)) in zip(plots, pairs, strict=True):
            for where, colour, mark in (("solved", "#bbbbbb", "."), ("NOT solved", FAILED, "x")):
                points = _drawn(report, [first, second], where)
                plot.plot(*points, mark, color=colour, markersize=3, rasterized=True)
            plot.set(xlabel=style.label(a, 24), ylabel=style.label(b, 24))
        caption = "Where scenarios failed: orange crosses, among the grey ones that were solved."
        elements.append(report.picture(f"failed-{k}", figure, caption))
    return elements
