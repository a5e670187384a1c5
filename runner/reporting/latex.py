"""The summary as a LaTeX table, and users' text within LaTeX."""

from runner.output import printable, shown
from runner.reporting.page import Links, Report

DASH = "\u2013"
ACROSS = 6  # columns of numbers that fit a page
_TEX = {c: "\\" + c for c in "&%$#_{}"} | {c: "{" + c + "}" for c in "[]*"}
_TEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_TEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho"
_GREEK += " varsigma sigma tau upsilon phi chi psi omega"
_TEX |= {chr(0x3B1 + i): f"$\\{name}$" for i, name in enumerate(_GREEK.split()) if name != "o"}


def tex(text: str) -> str:
    return "".join(_TEX.get(c, c) for c in printable(text)).replace(DASH, "--")


def summary(report: Report) -> Links:
    """Runs solved, with a row for each problem or each method, whichever are more."""
    found = report.database.execute(
        """SELECT problem, variant, method, count(*) FILTER (solved), count(*),
            median(k_total) FILTER (solved)
        FROM runs GROUP BY variant, method, ROLLUP (problem) ORDER BY problem NULLS LAST"""
    ).fetchall()
    cells, lines = {row[:3]: row[3:] for row in found}, []
    for problem in dict.fromkeys(row[0] for row in found):
        own = [cells.get((problem, *contender)) for contender in report.contenders]
        name = "total" if problem is None else report.selection.labels.get(problem, problem)
        lines.append([tex(name), *_marked([c and (-c[0] / c[1], f"{c[0]}/{c[1]}") for c in own])])
    totals = (cells[None, *contender][2] for contender in report.contenders)
    medians = [None if median is None else (median, shown(median)) for median in totals]
    lines.append(["median iterations", *_marked(medians)])
    lines.insert(0, ["problem", *(tex(report.contender_name(c)) for c in report.contenders)])
    if turned := len(report.contenders) > len(lines) - 3:
        lines[0][0] = "method"
        lines = list(map(list, zip(*lines, strict=True)))
    tables = [
        _table([[line[0], *line[first : first + ACROSS]] for line in lines], 0 if turned else 2)
        for first in range(1, len(lines[0]), ACROSS)
    ]
    about = "% Needs \\usepackage{booktabs,longtable}. Runs solved; the best is bold.\n"
    (report.files / "summary.tex").write_text(about + "".join(tables), "utf-8")
    return Links(["summary.tex"])


def _marked(cells: list[tuple[float, str] | None]) -> list[str]:
    """The text of each; bold for those with the least score."""
    best = min((cell[0] for cell in cells if cell), default=None)
    return ["--" if not c else rf"\textbf{{{c[1]}}}" if c[0] == best else c[1] for c in cells]


def _table(lines: list[list[str]], totals: int) -> str:
    rows = [" & ".join(line) + r" \\" for line in lines]
    if totals:
        rows.insert(-totals, r"\midrule")
    columns = "l" + "r" * (len(lines[0]) - 1)
    rows = [
        rf"\begin{{longtable}}{{{columns}}}",
        r"\toprule",
        rows[0],
        r"\midrule\endhead",
        *rows[1:],
    ]
    return "{\\footnotesize\n" + "\n".join([*rows, r"\bottomrule", r"\end{longtable}"]) + "}\n"
