"""The paper's tables: k_semi, k_total, j_global and the residual of each run of a small sweep."""

from runner import output
from runner.reporting.latex import DASH, tex
from runner.reporting.page import Element, Links, Report, Table, Text

MOST_STARTS = 200
COLUMNS = ["k_semi", "k_total", "j_global", "residual"]
_TEX_COLUMNS = r"$k_{semi}$ & $k_{total}$ & $j_{global}$ & $\|r\|_\infty$"


def run_tables(report: Report) -> list[Element]:
    database = report.database
    ((runs,),) = database.execute("SELECT count(*) FROM runs").fetchall()
    if runs > MOST_STARTS * len(report.contenders):
        return [Text(f"Each run is listed only in sweeps of up to {MOST_STARTS} starts in all.")]
    cursor = database.execute(
        f"""SELECT {database.keys}, n, start, method, status, {", ".join(COLUMNS)}, run_id
        FROM runs ORDER BY ALL"""
    )
    output.save(report.files / "runs.csv", [c[0] for c in cursor.description], cursor.fetchall())

    starts: dict[tuple[str, ...], dict[tuple[str, str], list[str]]] = {}
    order = database.keys.removeprefix("variant, ")
    for run in database.records(f"SELECT * EXCLUDE (x0, x, f) FROM runs ORDER BY {order}, start"):
        name = report.run_name(run, with_variant=False)
        cells = [DASH] * 4
        if run["solved"]:
            cells = [*(str(run[column]) for column in COLUMNS[:3]), f"{run['residual']:.1e}"]
        starts.setdefault((name, str(run["n"]), str(run["start"])), {})[
            run["variant"], run["method"]
        ] = cells

    tables = []
    for first in range(0, len(report.contenders), 2):  # two methods fit across a printed page
        contenders = report.contenders[first : first + 2]
        rows = [
            [*start, *(cell for contender in contenders for cell in found.get(contender, [""] * 4))]
            for start, found in starts.items()
        ]
        groups = [("", 3), *((report.contender_name(contender), 4) for contender in contenders)]
        tables.append(
            Table(
                ["problem", "n", "start", *COLUMNS * len(contenders)], rows, groups, kind="folded"
            )
        )
    preamble = "% Needs \\usepackage{booktabs,longtable}. A dash is a run that was not solved.\n"
    (report.files / "runs.tex").write_text(preamble + "\n".join(map(_latex, tables)), "utf-8")
    about = (
        "Newton iterations, all iterations, escapes and the final residual. A dash is a failure."
    )
    return [Text(about), Links(["runs.tex", "runs.csv"]), *tables]


def _latex(table: Table) -> str:
    names = [name for name, _ in table.groups[1:]]
    lines = [
        r"\begin{longtable}{l" + "r" * (len(table.header) - 1) + "}",
        r"\toprule",
        "& & " + "".join(rf"& \multicolumn{{4}}{{c}}{{{tex(name)}}} " for name in names) + r"\\",
        " & ".join(["problem & $n$ & start", *[_TEX_COLUMNS] * len(names)]) + r" \\",
        r"\midrule\endhead",
        *(" & ".join(map(tex, row)) + r" \\" for row in table.rows),
        r"\bottomrule",
        r"\end{longtable}",
    ]
    return "{\\footnotesize\\setlength{\\tabcolsep}{3pt}\n" + "\n".join(lines) + "}\n"
