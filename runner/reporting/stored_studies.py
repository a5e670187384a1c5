"""Reading the studies of results folders.

A case with scenarios is a study. So are a model's other cases together, if it has outputs.
"""

import math
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from problems.arrays import Array
from problems.labels.names import Label, grouped
from runner.analysis.database import identifier
from runner.reporting.page import Page
from runner.reporting.study import RUN_COLUMNS, Request, Study
from runner.storage import columns
from runner.storage.manifest import CaseEntry
from solvers.answers import Answer, labelled_answer

MAX_NUMBERS = 12_000_000  # that a study holds; beyond that, its scenarios are a random choice
Part = tuple[list[Label], Array, Array]  # labels, (scenarios, entries) values, and the base


def study_cases(page: Page) -> list[tuple[str, list[str]]]:
    """Return the variant and the cases of each study that has selected runs."""
    begun = set(page.database.execute("SELECT DISTINCT variant, case_id FROM runs").fetchall())
    groups: dict[tuple[str, str], list[str]] = {}
    for variant, manifest in page.database.manifests.items():
        for key, case in manifest["cases"].items():
            is_study = "scenarios" in case or (manifest["outputs"] and case["set"])
            if is_study and (variant, key) in begun:
                own = key if "scenarios" in case else case["problem"]
                groups.setdefault((variant, own), []).append(key)
    return [(variant, keys) for (variant, own), keys in groups.items() if keys == [own] or keys[1:]]


def stored_study(page: Page, variant: str, keys: list[str], request: Request) -> Study:
    """Return the study of these cases."""
    manifest, case = page.database.manifests[variant], page.case(variant, keys[0])
    entry = case.get("scenarios")
    varied = (
        entry["columns"] if entry else {n: 0 for k in keys for n in page.case(variant, k)["set"]}
    )
    titles = columns.titles("param_", manifest["parameters"])
    parameters = {name: titles[name] for name in varied}
    outputs = columns.titles("output_", manifest["outputs"])
    present = set(page.database.columns("runs"))
    outputs = {name: title for name, title in outputs.items() if title in present}
    variables = page.database.variables(variant, keys[0])["names"]
    all_blocks = grouped(variables)
    blocks = {stem: all_blocks[stem] for stem in request.stems(list(grouped(outputs)), variables)}

    wanted = ["scenario", *RUN_COLUMNS, *parameters.values(), *outputs.values()]
    lists = [title for name, title in outputs.items() if manifest["outputs"][name] == "list"]
    if blocks:
        wanted, lists = [*wanted, "own_names", "x"], [*lists, "x"]
    rows, count, failed = _one_run_each(page, variant, keys, wanted, lists, [*parameters.values()])
    runs = {name: rows[name].to_numpy() for name in RUN_COLUMNS}
    scenarios = [name or "" for name in rows["scenario"].to_pylist()]
    named = bool(entry) and rows["named"].to_numpy().any()
    values = {name: rows[title].to_numpy() for name, title in parameters.items()}
    sampled = bool(entry and not entry["hash"])
    answers = {}
    for stem, entries in grouped(outputs).items():
        parts = [_output(rows[outputs[key]], key, label, case) for key, label in entries.items()]
        answer = _joined(stem, parts, case)
        # The folder's other models may have outputs that this one lacks.
        if len(manifest["cases"]) == len(keys) or not np.isnan(answer.values).all():
            answers[stem] = answer
    levels = {
        stem: labelled_answer(stem, (), [*entries.values()], _levels(rows, variables, [*entries]))
        for stem, entries in blocks.items()
    }
    planned = [n for key in keys for n in page.case(variant, key)["planned"].values()]
    distributions = {title: case["params"][title] for title in varied} if sampled else {}
    name = page.case_name(variant, keys[0]) if entry else request.label(case["problem"])
    others = [c["params"] for c in manifest["cases"].values() if c["problem"] == case["problem"]]
    for title, text in distributions.items():  # tell it apart from the folder's other samples
        if any(other.get(title) != text for other in others):
            name += f" {title}={text}"
    return Study(
        name=name,
        scenarios=scenarios,
        named=bool(named),
        sampled=sampled,
        parameters=values,
        defaults=entry.get("defaults", {}) if entry else {},
        runs=runs,
        outputs=answers,
        blocks=levels,
        variables=variables,
        count=count,
        failed=failed,
        repeated=sum(planned) > (entry["count"] if entry else len(keys)),
        distributions=distributions,
    )


def _one_run_each(
    page: Page, variant: str, keys: list[str], wanted: list[str], lists: list[str], order: list[str]
) -> tuple[pa.Table, int, int]:
    """Return the `wanted` columns of a run of each scenario, and the counts of all and of failures.

    `lists` are those of the columns that hold arrays. Cases are sorted by the columns `order`.
    """
    database = page.database
    database.execute(
        """CREATE OR REPLACE TABLE _shown AS
        SELECT arg_min(run_id, (NOT solved, start, method, run_id)) AS run_id FROM runs
        WHERE variant = $1 AND list_contains($2, case_id) GROUP BY case_id, scenario_number""",
        [variant, keys],
    )
    shown = "FROM runs SEMI JOIN _shown USING (run_id) WHERE variant = $1"
    lengths = "".join(f" + coalesce(max(len({identifier(title)})), 0)" for title in lists)
    ((count, failed, width),) = database.execute(
        f"SELECT count(*), count(*) FILTER (NOT solved), {len(wanted)}{lengths} {shown}", [variant]
    ).fetchall()
    if count * width > MAX_NUMBERS:  # a run's id is a hash, so this choice is random
        database.execute(
            f"""CREATE OR REPLACE TABLE _shown AS
            FROM _shown ORDER BY run_id LIMIT {max(1, MAX_NUMBERS // width)}"""
        )
    rows = database.connection.sql(
        f"""SELECT {", ".join(map(identifier, wanted))}, scenario != scenario_number::TEXT AS named
        {shown} ORDER BY {", ".join(["scenario_number", *map(identifier, order)])}""",
        params=[variant],
    ).to_arrow_table()
    return rows, count, failed


def _output(column: Any, key: str, outer: Label, case: CaseEntry) -> Part:
    """Read the column of an output, or of its entry with the label `outer`."""
    entry: Any = case.get("scenarios", {})
    axes: Any = case.get("outputs", {})
    labels = [outer]
    if pa.types.is_list(column.type):
        values, base = _padded(column), entry.get("base_arrays", {}).get(key, [])
        shape = axes.get("shapes", {}).get(key)
        if not shape or math.prod(shape) != values.shape[1]:  # scenarios may differ in size
            shape = [values.shape[1]]
        labels = [(*outer, *index) for index in np.ndindex(*shape)]
    else:
        values, base = column.to_numpy()[:, None], [entry.get("base", {}).get(key)]
    if len(stored := axes.get("labels", {}).get(key, [])) == len(labels):
        labels = list(map(tuple, stored))
    if len(base) != len(labels):
        base = [None] * len(labels)
    return labels, values, np.array(base, float)


def _joined(name: str, parts: list[Part], case: CaseEntry) -> Answer:
    """Join the columns of one output."""
    labels, values, bases = zip(*parts, strict=True)
    axes = case["outputs"]["axes"].get(name, ()) if "outputs" in case else ()
    answer = labelled_answer(name, axes, [*chain(*labels)], np.hstack(values))
    base = np.concatenate(bases)
    return answer if np.isnan(base).all() else replace(answer, base=base)


def _padded(column: Any) -> Array:
    """Return a column of lists as one array, with NaN where a list is short or absent."""
    lengths = np.nan_to_num(pc.list_value_length(column).to_numpy())
    values = np.full((len(lengths), max(1, int(lengths.max()))), np.nan)
    values[np.arange(values.shape[1]) < lengths[:, None]] = pc.list_flatten(column).to_numpy()
    return values


def _levels(rows: pa.Table, variables: list[str], wanted: list[str]) -> Array:
    """Return the (scenarios, wanted) levels of solved runs. A run may have variables of its own."""
    x = np.pad(_padded(rows["x"]), ((0, 0), (0, len(variables))), constant_values=np.nan)

    def places(names: list[str]) -> list[int]:
        place = {name: i for i, name in enumerate(names)}
        return [place.get(name, -1) for name in wanted]  # the last column is NaN

    levels = x[:, places(variables)]
    for i in np.flatnonzero(rows["own_names"].is_valid().to_numpy()):
        levels[i] = x[i, places(rows["own_names"][i].as_py())]
    return np.where(rows["solved"].to_numpy()[:, None], levels, np.nan)
