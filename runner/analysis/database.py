"""One or more results folders as a DuckDB database of views."""

import json
import os
import re
import tempfile
from collections.abc import Iterable, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, Self

import duckdb
import pyarrow as pa

from problems.errors import InputError
from runner.analysis import solutions
from runner.storage import manifest
from runner.storage.tables import RUNS, history_schema

Folders = str | PathLike[str] | Iterable[str | PathLike[str]]
VIEWS = ("runs", "history", "summary", "levels", "solutions", "solution_levels", "reached")


def literal(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


class Database:
    """A snapshot: files that a running sweep adds later are not seen."""

    def __init__(self, folders: Folders, memory: str | None = None) -> None:
        self.folders = _variants(folders)
        # The files first: a manifest is always at least as new as the runs that it describes.
        parts = {
            v: sorted((folder / "runs").glob("*.parquet")) for v, folder in self.folders.items()
        }
        self.manifests = {v: manifest.read(folder) for v, folder in self.folders.items()}
        self.scratch = tempfile.TemporaryDirectory(prefix="equisweep-")
        settings: dict[str, Any] = {"temp_directory": self.scratch.name}
        settings |= {"autoinstall_known_extensions": False} | (
            {"memory_limit": memory} if memory else {}
        )
        self.connection = duckdb.connect(config=settings)
        self.connection.execute("SET enable_progress_bar = false")
        self.made: set[str] = set()
        self._dataset("runs", RUNS, parts)
        # History without its runs file is a commit that was cut short.
        beside = {
            v: [p.parent.with_name("history") / p.name for p in ps] for v, ps in parts.items()
        }
        self._dataset("history", history_schema("scalars"), beside)
        columns = self.columns("runs")
        self.keys = ", ".join(
            ["variant", "problem", *(identifier(c) for c in columns if c.startswith("param_"))]
        )
        self.connection.execute(
            f"""CREATE VIEW summary AS
            SELECT {self.keys}, method, count(*) AS runs, count(*) FILTER (solved) AS solved,
                avg(solved::INT) AS share, median(k_total) FILTER (solved) AS median_iterations,
                median(f_evals) FILTER (solved) AS median_f_evals, sum(seconds) AS seconds
            FROM runs GROUP BY ALL ORDER BY ALL"""
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.connection.close()
        self.scratch.cleanup()

    def columns(self, view: str) -> list[str]:
        self.prepare(view)
        return [row[0] for row in self.connection.execute(f"DESCRIBE {view}").fetchall()]

    def execute(self, sql: str, values: Sequence[Any] = ()) -> duckdb.DuckDBPyConnection:
        self.prepare(sql)
        return self.connection.execute(sql, values)

    def records(self, sql: str, *values: Any) -> list[dict[str, Any]]:
        cursor = self.execute(sql, values)
        names = [column[0] for column in cursor.description]
        return [dict(zip(names, row, strict=True)) for row in cursor.fetchall()]

    def variables(self, variant: str, case: str) -> dict[str, list[Any]]:
        """The names and bounds of a case."""
        name = Path(self.manifests[variant]["cases"][case]["variables"]).name
        described: dict[str, list[Any]] = json.loads(
            (self.folders[variant] / "variables" / name).read_bytes()
        )
        return described

    def prepare(self, sql: str) -> None:
        """Make the views that cost something, if this SQL mentions them."""
        words = set(re.findall(r"\w+", sql.lower()))
        words |= set(VIEWS) if words & {"tables", "information_schema"} else set()
        if words & {"solutions", "solution_levels", "reached"} and "solutions" not in self.made:
            self.made.add("solutions")
            solutions.create(self.connection, self.manifests, self.keys)
        if "levels" in words:
            self._levels("levels", "runs", "run_id, method, start, solved", ["x0", "x", "f"])
        if "solution_levels" in words:
            self._levels("solution_levels", "solutions", "solution, runs, isolated", ["x", "f"])

    def _levels(self, view: str, source: str, columns: str, vectors: list[str]) -> None:
        """`source` with one row per variable."""
        if not self.made & {"levels", "solution_levels"}:
            cases = [
                {"variant": variant, "case_id": case} | self.variables(variant, case)
                for variant, described in self.manifests.items()
                for case in described["cases"]
            ]
            self.connection.register("_variables", pa.Table.from_pylist(cases))
        self.made.add(view)
        self.connection.execute(
            f"""CREATE OR REPLACE VIEW {view} AS
            SELECT {self.keys}, {columns}, name, lower, upper,
                {", ".join(f"{vector}[position] AS {vector}" for vector in vectors)}
            FROM {source} JOIN (
                SELECT variant, case_id, generate_subscripts(names, 1) AS position,
                    unnest(names) AS name, unnest(lower)::DOUBLE AS lower,
                    unnest(upper)::DOUBLE AS upper
                FROM _variables
            ) USING (variant, case_id)"""
        )

    def _dataset(self, name: str, schema: pa.Schema, files: dict[str, list[Path]]) -> None:
        self.connection.register(f"_no_{name}", schema.empty_table())
        selects = []
        for variant, paths in files.items():
            # Brackets and stars would be wildcards, and a folder named method=x a partition.
            listed = [re.sub(r"[\[*?]", r"[\g<0>]", str(p.absolute())) for p in paths if p.exists()]
            source = f"read_parquet([{', '.join(map(literal, listed))}], hive_partitioning = false)"
            source = source if listed else f"_no_{name}"
            selects.append(f"SELECT *, {literal(variant)} AS variant FROM {source}")
        try:
            self.connection.execute(f"CREATE VIEW {name} AS " + " UNION ALL BY NAME ".join(selects))
        except duckdb.Error as error:
            raise InputError(f"cannot read the {name}: {str(error).splitlines()[0]}") from None


def _variants(folders: Folders) -> dict[str, Path]:
    """Each folder by the shortest end of its path that tells them apart."""
    found: dict[Path, Path] = {}
    for name in [folders] if isinstance(folders, str | PathLike) else folders:
        folder = Path(name).expanduser()
        jobs = sorted(folder.glob(f"*/{manifest.NAME}"))  # as -m leaves them
        own = (folder / manifest.NAME).exists() or not jobs
        for path in [folder] if own else [job.parent for job in jobs]:
            found.setdefault(Path(os.path.abspath(path)), path)
    if not found:
        raise InputError("no results folder is named")
    depth = 1
    while len({path.parts[-depth:] for path in found}) < len(found):
        depth += 1
    return {"/".join(path.parts[-depth:]): given for path, given in found.items()}
