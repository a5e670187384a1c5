"""The first screen: what was run, and how often and at what cost each method solved it."""

from typing import Any

from matplotlib.ticker import LogLocator, NullFormatter, PercentFormatter, StrMethodFormatter

from runner.analysis.statistics import wilson
from runner.output import shown
from runner.reporting import latex, style
from runner.reporting.page import Element, Picture, Report, Table, Text, shortened

PROBLEMS = 60


def overview(report: Report) -> list[Element]:
    elements = [
        element for variant in report.database.folders for element in _what_was_run(report, variant)
    ]
    if not report.contenders:
        return [*elements, Text("No run has finished yet.")]
    rows = report.database.records(
        """SELECT variant, method, count(*) AS runs, count(*) FILTER (solved) AS solved,
            count(*) FILTER (solved AND NOT kept_start) AS abandoned,
            median(k_total) FILTER (solved) AS iterations, coalesce(sum(seconds), 0) AS seconds
        FROM runs GROUP BY ALL"""
    )
    rows.sort(key=lambda row: report.contenders.index((row["variant"], row["method"])))
    header = [
        "method",
        "runs",
        "solved",
        "share",
        "95% interval",
        "median iterations",
        "ms per run",
    ]
    cells = [
        [
            report.contender_name((row["variant"], row["method"])),
            f"{row['runs']:,}",
            f"{row['solved']:,}",
            percent(row["solved"] / row["runs"]),
            " to ".join(map(percent, wilson(row["solved"], row["runs"]))),
            shown(row["iterations"]) or "\u2013",
            shown(float(f"{1e3 * row['seconds'] / row['runs']:.3g}")),
        ]
        for row in rows
    ]
    elements.append(Table(header, cells, name="methods"))
    elements.append(latex.summary(report))
    if not any(row["solved"] for row in rows):
        elements.append(Text("No run was solved. The last section says why.", "warning"))
    if abandoned := sum(row["abandoned"] for row in rows):
        elements.append(
            Text(f"Solved only after auto abandoned the start: {abandoned:,} of the runs.")
        )
    return [*elements, _shares(report, rows), *_by_problem(report)]


def percent(share: float) -> str:
    """Never 0.0% or 100.0% for a share that is not quite that."""
    text = f"{share:.1%}"
    if 1e-12 < share < 1 - 1e-12:
        return {"0.0%": "<0.1%", "100.0%": ">99.9%"}.get(text, text)
    return text


def _what_was_run(report: Report, variant: str) -> list[Element]:
    manifest = report.database.manifests[variant]
    cases, settings = manifest["cases"].values(), manifest["settings"]
    ((stored,),) = report.database.execute(
        "SELECT count(*) FROM _runs WHERE variant = ?", [variant]
    ).fetchall()
    planned = sum(sum(case["planned"].values()) for case in cases)
    problems = list(dict.fromkeys(case["problem"] for case in cases))
    swept = sorted({name for case in cases for name in case["set"]})
    studies = [case["scenarios"] for case in cases if "scenarios" in case]
    counts = [n for case in cases if "scenarios" not in case for n in case["planned"].values()]
    counts = sorted({*counts, *(study["each"] for study in studies)})
    starts = f"{counts[0]:,}" + f" to {counts[-1]:,}" * (len(counts) > 1)
    tol = "each setting's tol" if "tol" in manifest["axes"] else f"{settings['solver.tol']:g}"
    text = (
        f"{variant}: {stored:,} runs of "
        + (", ".join(problems) if len(problems) <= 6 else f"{len(problems)} problems")
        + f", in {len(cases):,} cases of {', '.join(swept)}" * bool(swept)
        + f", over {sum(study['count'] for study in studies):,} scenarios" * bool(studies)
        + f". Starts per {'scenario' if studies else 'case'}: {starts} ({settings['starts']}), "
        f"seed {settings['seed']}. Solved means "
        f"a natural residual of at most {tol}. "
        f"Run with equisweep {manifest['versions']['equisweep']}."
    )
    if any(name.endswith("_like") for name in problems):
        text += " Library problems whose names end in _like are stand-ins for unpublished models."
    elements: list[Element] = [Text(text)]
    if report.selection.methods or report.selection.problems:
        elements.append(Text("This report shows a selection of those runs."))
    if stored < planned:
        warning = f"This sweep is unfinished: {stored:,} of {planned:,} planned runs are stored."
        elements.append(Text(warning, "warning"))
    return elements


def _shares(report: Report, rows: list[dict[str, Any]]) -> Picture:
    figure, (left, right) = style.panels(2, 2, 0.75 + 0.24 * len(rows), sharey=True)
    costs: list[float] = []
    for y, row in enumerate(rows):
        colour = style.line(report, (row["variant"], row["method"]))["color"]
        left.plot(wilson(row["solved"], row["runs"]), [y, y], color=colour)
        left.plot(row["solved"] / row["runs"], y, "o", color=colour, clip_on=False)
        if row["solved"] and row["seconds"]:
            costs.append(1e3 * row["seconds"] / row["solved"])
            right.plot(costs[-1], y, "o", color=colour)
    names = [
        style.label(report.contender_name((row["variant"], row["method"])), 64) for row in rows
    ]
    left.set_yticks(range(len(rows)), names)
    left.set(xlim=(0, 1.02), ylim=(len(rows) - 0.5, -0.5), xlabel="share solved")
    left.xaxis.set_major_formatter(PercentFormatter(1))
    costs = costs or [1.0]
    right.set(
        xscale="log", xlim=(min(costs) / 3, max(costs) * 3), xlabel="milliseconds per solved run"
    )
    right.xaxis.set_major_locator(
        LogLocator(subs=(1, 3) if max(costs) < 100 * min(costs) else (1,))
    )
    right.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    right.xaxis.set_minor_formatter(NullFormatter())
    caption = (
        "Share solved, with Wilson's 95% interval, which treats the runs as independent; and the "
        "time of all runs, failures included, per solved run."
    )
    return report.picture("methods", figure, caption)


def _by_problem(report: Report) -> list[Element]:
    found = report.database.execute(
        """SELECT problem, variant, method, format('{:,}/{:,}', count(*) FILTER (solved), count(*))
        FROM runs GROUP BY 1, 2, 3 ORDER BY 1"""
    ).fetchall()
    problems, cells = (
        list(dict.fromkeys(row[0] for row in found)),
        {row[:3]: row[3] for row in found},
    )
    if len(problems) < 2:
        return []
    rows = [
        [
            report.selection.labels.get(p, p),
            *(cells.get((p, *contender), "") for contender in report.contenders),
        ]
        for p in problems[:PROBLEMS]
    ]
    header = [
        "problem",
        *(report.contender_name(s).replace("_", "_\u200b") for s in report.contenders),
    ]
    more = shortened("problems", len(rows), len(problems), "summary")
    return [Text("Runs solved, by problem", "heading"), Table(header, rows, name="problems"), *more]
