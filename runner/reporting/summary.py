"""The sections that compare methods: what was run, how much each solved, and at what cost."""

import math
from typing import Any

import numpy as np
from matplotlib.ticker import LogLocator, NullFormatter, PercentFormatter, StrMethodFormatter

from problems.errors import InputError
from runner.analysis.statistics import COSTS, profile, wilson
from runner.output import DASH, shown, tex, tex_row, tex_table
from runner.reporting import style
from runner.reporting.elements import Element, Links, Picture, Table, Text, percent
from runner.reporting.page import Page, shortened

MAX_PROBLEMS = 60  # in the table by problem
LATEX_COLUMNS = 6  # of numbers, that fit across a page
DEFAULT_COSTS = ["k_total", "f_evals"]


def overview(page: Page) -> list[Element]:
    """The summary: what was run, and a table and a figure of the contenders."""
    elements = what_was_run(page)
    if not page.contenders:
        return [*elements, Text("No run has finished yet.")]
    rows = page.database.records(
        """SELECT variant, method, count(*) AS runs, count(*) FILTER (solved) AS solved,
            count(*) FILTER (solved AND NOT kept_start) AS abandoned,
            median(k_total) FILTER (solved) AS iterations, coalesce(sum(seconds), 0) AS seconds
        FROM runs GROUP BY ALL"""
    )
    rows.sort(key=lambda row: page.contenders.index((row["variant"], row["method"])))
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
            page.contender_name((row["variant"], row["method"])),
            f"{row['runs']:,}",
            f"{row['solved']:,}",
            percent(row["solved"] / row["runs"]),
            " to ".join(map(percent, wilson(row["solved"], row["runs"]))),
            shown(row["iterations"]) or DASH,
            shown(float(f"{1e3 * row['seconds'] / row['runs']:.3g}")),
        ]
        for row in rows
    ]
    elements.append(Table(header, cells, name="methods"))
    elements.append(latex_summary(page))
    if not any(row["solved"] for row in rows):
        elements.append(Text("No run was solved. The last section says why.", "warning"))
    if all(row["solved"] == row["runs"] for row in rows):
        elements.append(Text("Every run was solved."))
    abandoned = sum(row["abandoned"] for row in rows)
    if abandoned:
        elements.append(
            Text(f"Solved only after auto abandoned the start: {abandoned:,} of the runs.")
        )
    return [*elements, _plot_shares_and_times(page, rows), *_table_by_problem(page)]


def what_was_run(page: Page) -> list[Element]:
    return [element for variant in page.database.folders for element in _sweep(page, variant)]


def _sweep(page: Page, variant: str) -> list[Element]:
    """Describe one folder's sweep in a paragraph, with a warning if it is unfinished."""
    manifest = page.database.manifests[variant]
    cases, settings = manifest["cases"].values(), manifest["settings"]
    ((stored,),) = page.database.execute(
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
    if page.selection.methods or page.selection.problems:
        elements.append(Text("This report shows a selection of those runs."))
    if stored < planned:
        warning = f"This sweep is unfinished: {stored:,} of {planned:,} planned runs are stored."
        elements.append(Text(warning, "warning"))
    return elements


def _plot_shares_and_times(page: Page, rows: list[dict[str, Any]]) -> Picture:
    figure, (left, right) = style.panels(2, 2, 0.75 + 0.24 * len(rows), sharey=True)
    costs: list[float] = []
    for y, row in enumerate(rows):
        colour = style.line(page, (row["variant"], row["method"]))["color"]
        left.plot(wilson(row["solved"], row["runs"]), [y, y], color=colour)
        left.plot(row["solved"] / row["runs"], y, "o", color=colour, clip_on=False)
        if row["solved"] and row["seconds"]:
            costs.append(1e3 * row["seconds"] / row["solved"])
            right.plot(costs[-1], y, "o", color=colour)
    names = [style.label(page.contender_name((row["variant"], row["method"])), 64) for row in rows]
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
    return page.picture("methods", figure, caption)


def _table_by_problem(page: Page) -> list[Element]:
    found = page.database.execute(
        """SELECT problem, variant, method, format('{:,}/{:,}', count(*) FILTER (solved), count(*))
        FROM runs GROUP BY 1, 2, 3 ORDER BY 1"""
    ).fetchall()
    problems = list(dict.fromkeys(row[0] for row in found))
    cells = {row[:3]: row[3] for row in found}
    if len(problems) < 2:
        return []
    rows = [
        [
            page.selection.labels.get(p, p),
            *(cells.get((p, *contender), "") for contender in page.contenders),
        ]
        for p in problems[:MAX_PROBLEMS]
    ]
    header = [
        "problem",
        *(page.contender_name(s).replace("_", "_\u200b") for s in page.contenders),
    ]
    more = shortened("problems", len(rows), len(problems), "summary")
    return [Text("Runs solved, by problem", "heading"), Table(header, rows, name="problems"), *more]


def latex_summary(page: Page) -> Links:
    """Write summary.tex, with a line for each problem or each method, whichever are more."""
    found = page.database.execute(
        """SELECT problem, variant, method, count(*) FILTER (solved), count(*),
            median(k_total) FILTER (solved)
        FROM runs GROUP BY variant, method, ROLLUP (problem) ORDER BY problem NULLS LAST"""
    ).fetchall()
    problems = list(dict.fromkeys(row[0] for row in found))  # the last is None, for the total
    shares, medians = {}, {}  # each a score, lower for better, and a text
    for problem, variant, method, solved, runs, median in found:
        shares[problem, (variant, method)] = -solved / runs, f"{solved}/{runs}"
        if problem is None and median is not None:
            medians[variant, method] = median, shown(median)

    contenders = page.contenders
    lines = [["problem", *(tex(page.contender_name(c)) for c in contenders)]]
    for problem in problems:
        name = "total" if problem is None else page.selection.labels.get(problem, problem)
        lines.append([tex(name), *_best_in_bold([shares.get((problem, c)) for c in contenders])])
    lines.append(["median iterations", *_best_in_bold([medians.get(c) for c in contenders])])
    transposed = len(contenders) >= len(problems)
    if transposed:
        lines[0][0] = "method"
        lines = list(map(list, zip(*lines, strict=True)))

    text = "% Needs \\usepackage{booktabs,longtable}. Runs solved; the best is bold.\n"
    for first in range(1, len(lines[0]), LATEX_COLUMNS):
        part = [[line[0], *line[first : first + LATEX_COLUMNS]] for line in lines]
        head, *body = map(tex_row, part)
        if not transposed:
            body.insert(-2, r"\midrule")  # above the total and the medians
        text += tex_table(len(part[0]), [head], body)
    (page.files / "summary.tex").write_text(text, "utf-8")
    return Links(["summary.tex"])


def _best_in_bold(cells: list[tuple[float, str] | None]) -> list[str]:
    """Return the text of each (score, text), in bold where the score is the lowest."""
    best = min((cell[0] for cell in cells if cell), default=None)
    return ["--" if not c else rf"\textbf{{{c[1]}}}" if c[0] == best else c[1] for c in cells]


def profiles(page: Page) -> list[Element]:
    """The section of performance profiles, with one panel for each cost."""
    if len(page.contenders) < 2:
        return []
    costs = list(dict.fromkeys(page.selection.costs or DEFAULT_COSTS))
    longest = max(len(page.contender_name(contender)) for contender in page.contenders)
    # As many columns of the legend as fit, reckoned in characters.
    across = min(4, max(1, (125 if len(costs) > 1 else 100) // (min(longest, 100) + 7)))
    figure, axes = style.panels(
        len(costs), 2, 2.9, 0.2 * math.ceil(len(page.contenders) / across), sharey=True
    )
    entries = {}
    for plot, cost in zip(axes, costs, strict=True):
        if page.database.records(f"FROM runs WHERE solved AND {cost} IS NULL LIMIT 1"):
            raise InputError(
                f"some runs predate the column {cost}, so it is empty for them; choose another cost"
            )
        found = profile(page.database.connection, cost)
        if not found.instances:
            return [
                Text("No start has been run by every method and variant, so none can be paired.")
            ]
        end = 1.2 * max(2.0, *(ratios.max(initial=1) for ratios, _ in found.curves.values()))
        for contender in page.contenders:
            ratios, shares = found.curves[contender]
            x = np.r_[1, ratios, end]
            y = np.r_[shares[ratios == 1].sum(), shares, shares.max(initial=0)]
            (line,) = plot.step(x, y, where="post", **style.line(page, contender))
            entries[contender] = style.label(page.contender_name(contender), 100), line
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
    return [page.picture("profiles", figure, caption)]
