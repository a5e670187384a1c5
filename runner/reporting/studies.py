"""Outputs over scenarios: against each parameter, their spread, and the scenarios that failed."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from runner.analysis.database import identifier
from runner.output import save, shown
from runner.reporting import style
from runner.reporting.page import Element, Links, Page, Picture, Table, Text, shortened
from runner.storage import columns

MAX_STUDIES = 6
MAX_OUTPUTS = 12
MAX_PARAMETERS = 8
MAX_LINES = 30  # of a table; more scenarios are shown by their quantiles
POINTS = 3000  # drawn of the solved scenarios, and as many of the failed
SAVED = 100_000  # rows of the CSV file
QUANTILES = (0, 0.05, 0.5, 0.95, 1)
SOLVED, FAILED = style.MARKS[0]["color"], "#D55E00"


@dataclass
class StudyColumns:
    """A set of scenarios. The table `_study` has a row for each, and these are its columns."""

    name: str
    parameters: dict[str, str]  # the SQL of each, by name
    outputs: dict[str, str]
    base: dict[str, float]


def studies(page: Page) -> list[Element]:
    """The section on scenarios, with a part for each study."""
    elements: list[Element] = []
    groups = _groups(page)
    for k, (variant, keys) in enumerate(groups[:MAX_STUDIES], 1):
        study = _study(page, variant, keys)
        ((count, failed),) = page.database.execute(
            "SELECT count(*), count(*) FILTER (NOT solved) FROM _study"
        ).fetchall()
        if not count:
            continue
        about = f"{count - failed:,} of {count:,} scenarios were solved. Where one has several "
        about += "runs, its first solved start counts here."
        elements += [Text(study.name, "heading"), Text(about), _save_csv(page, study, k)]
        if failed < count and study.outputs:
            elements += (
                _table_of_changes(page, study) if count <= MAX_LINES else _spread(page, study, k)
            )
        if study.parameters and study.outputs and failed < count:
            elements.append(_plot_against_parameters(page, study, k))
        elements += _failed(page, study, k, failed) if failed else []
    return elements + shortened("studies", MAX_STUDIES, len(groups), "runs")


def _groups(page: Page) -> list[tuple[str, list[str]]]:
    """Return the variant and the cases of each study.

    A case with scenarios is a study. So are a model's other cases together, if it has outputs.
    """
    groups: dict[tuple[str, str], list[str]] = {}
    for variant, manifest in page.database.manifests.items():
        for key, case in manifest["cases"].items():
            if "scenarios" in case or (manifest["outputs"] and case["set"]):
                own = key if "scenarios" in case else case["problem"]
                groups.setdefault((variant, own), []).append(key)
    return [(variant, keys) for (variant, own), keys in groups.items() if keys == [own] or keys[1:]]


def _study(page: Page, variant: str, keys: list[str]) -> StudyColumns:
    """Fill the table `_study` with one run of each scenario: its first solved one, if any."""
    database, case = page.database, page.case(variant, keys[0])
    manifest, entry = database.manifests[variant], case.get("scenarios")
    titles = columns.titles("param_", manifest["parameters"])
    varied = (
        entry["columns"] if entry else {n: 0 for k in keys for n in page.case(variant, k)["set"]}
    )
    parameters = {name: identifier(titles[name]) for name in varied}
    titles = columns.titles("output_", manifest["outputs"])
    outputs = {n: identifier(t) for n, t in titles.items() if manifest["outputs"][n] == "float"}
    names = database.variables(variant, keys[0])["names"]
    for name in page.variables or ([] if outputs else names[:4]):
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
    name = page.case_name(variant, keys[0]) if entry else case["problem"]
    return StudyColumns(name, parameters, outputs, entry["base"] if entry else {})


def _rows(page: Page, wanted: list[str], where: str, most: int) -> list[tuple[Any, ...]]:
    order = ", ".join(["scenario_number", *wanted])
    sql = f"SELECT {', '.join(wanted)} FROM _study WHERE {where} ORDER BY {order} LIMIT {most}"
    return page.database.execute(sql).fetchall()


def _columns_to_plot(page: Page, wanted: list[str], where: str) -> list[Any]:
    """Return these columns for up to `POINTS` scenarios. Their order, by run id, is random."""
    sql = f"SELECT {', '.join(wanted)} FROM _study WHERE {where} ORDER BY run_id LIMIT {POINTS}"
    rows = page.database.execute(sql).fetchall()
    return [_axis([row[i] for row in rows]) for i in range(len(wanted))]


def _axis(values: list[Any]) -> Any:
    if any(isinstance(value, str | bool) for value in values):
        return [style.label(shown(value), 12) for value in values]
    return np.array(values, dtype=float)


def _save_csv(page: Page, study: StudyColumns, k: int) -> Links:
    header = ["scenario", "status", *study.parameters, *study.outputs]
    wanted = ["scenario", "status", *study.parameters.values(), *study.outputs.values()]
    save(page.files / f"scenarios-{k}.csv", header, _rows(page, wanted, "true", SAVED))
    return Links([f"scenarios-{k}.csv"])


def _short(value: Any) -> str:
    return shown(float(f"{value:.5g}") if isinstance(value, float) else value)


def _change(value: float | None, base: float | None) -> str:
    """Describe the change from the base: in percent, or as a difference if the base is 0."""
    if value is None or base is None:
        return ""
    return f" ({(value - base) / abs(base):+.1%})" if base else f" ({value:+.3g})"


def _table_of_changes(page: Page, study: StudyColumns) -> list[Element]:
    parameters = [*study.parameters.items()][:MAX_PARAMETERS]
    outputs = [*study.outputs.items()][:MAX_OUTPUTS]
    wanted, rows = ["scenario", *(sql for _, sql in parameters + outputs)], []
    bases = [None] * (1 + len(parameters)) + [study.base.get(name) for name, _ in outputs]
    for row in _rows(page, wanted, "true", MAX_LINES):
        rows.append([_short(v) + _change(v, base) for v, base in zip(row, bases, strict=True)])
    header = ["scenario", *(name for name, _ in parameters + outputs)]
    if not study.base:
        return [Table(header, rows)]
    about = Text("In brackets: the change from the base case, which has the default parameters.")
    return [Table(header, [["base case", *map(_short, bases[1:])], *rows]), about]


def _spread(page: Page, study: StudyColumns, k: int) -> list[Element]:
    outputs, rows = [*study.outputs.items()][:MAX_OUTPUTS], []
    figure, plots = style.panels(len(outputs), 3, 1.8)
    for plot, (name, sql) in zip(plots, outputs, strict=True):
        found = page.database.execute(f"SELECT {sql} FROM _study WHERE isfinite({sql})")
        if len(values := found.fetchnumpy()[sql]):
            base, ends = study.base.get(name), np.quantile(values, QUANTILES).tolist()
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
    return [Table(header, rows), *about, *more, page.picture(f"spread-{k}", figure, caption)]


def _plot_against_parameters(page: Page, study: StudyColumns, k: int) -> Picture:
    parameters = [*study.parameters.items()][:MAX_PARAMETERS]
    outputs = [*study.outputs.items()][:MAX_OUTPUTS]
    values = _columns_to_plot(page, [sql for _, sql in parameters + outputs], "solved")
    missing = _columns_to_plot(page, [sql for _, sql in parameters], "NOT solved")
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
    return page.picture(f"outputs-{k}", figure, caption + " --variables adds variables.")


def _failed(page: Page, study: StudyColumns, k: int, count: int) -> list[Element]:
    parameters = [*study.parameters.items()][:MAX_PARAMETERS]
    wanted = ["scenario", *(sql for _, sql in parameters), "status"]
    rows = [list(map(_short, row)) for row in _rows(page, wanted, "NOT solved", MAX_LINES // 2)]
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
                points = _columns_to_plot(page, [first, second], where)
                plot.plot(*points, mark, color=colour, markersize=3, rasterized=True)
            plot.set(xlabel=style.label(a, 24), ylabel=style.label(b, 24))
        caption = "Where scenarios failed: orange crosses, among the grey ones that were solved."
        elements.append(page.picture(f"failed-{k}", figure, caption))
    return elements
