"""Failures by cause, each with the command that replays one such run."""

import shlex

from runner.places import absolute
from runner.reporting.page import Element, Report, Text, shortened

GROUPS = 25


def failures(report: Report) -> list[Element]:
    # An exception is its own cause. So is the end of the message in a run that predates `cause`.
    groups = report.database.records(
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
        GROUPS,
    )
    if not groups:
        return [Text("Every run was solved.")]
    elements: list[Element] = []
    for group in groups:
        one, count = group["one"], f"{group['runs']:,} run" + "s" * (group["runs"] > 1)
        source = report.case(one["variant"], one["case_id"])["source"]
        folder = str(absolute(report.database.folders[one["variant"]]))
        plugin = report.database.manifests[one["variant"]]["methods"].get(one["method"].split()[0])
        keys = [f"plugins={plugin['source'] or 'PLUGIN.py'}"] if plugin else []
        command = ["equisweep", "solve", source or "MODEL.py", *keys]
        command += ["--replay", folder, str(one["id"])]
        problems, methods = (", ".join(sorted(group[key])) for key in ("problems", "methods"))
        example = report.run_name(one)
        elements += [
            Text(f"{count}, {group['status']}: {group['reason']}", "heading"),
            Text(f"In {problems}, with {methods}. For example, {example}: {one['message']}"),
            Text(
                shlex.join([*command, "--log", "--history", f"history-{one['id']}.csv"]), "command"
            ),
        ]
        if not source:
            elements.append(Text("This model was passed from Python: first define it in MODEL.py."))
        if plugin and not plugin["source"]:
            elements.append(Text("This method came from a script: first define it in PLUGIN.py."))
    return elements + shortened("causes", len(groups), groups[0]["causes"], "runs")
