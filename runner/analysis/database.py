"""One or more results folders as a DuckDB database of views."""

import re
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, Self, cast

import duckdb
import pyarrow as pa

from problems.errors import InputError, InputTypeError
from runner.analysis import solutions
from runner.analysis.statistics import COSTS, profile_sql
from runner.places import Place, absolute, place
from runner.storage import columns
from runner.storage.manifest import Variables
from runner.storage.reader import Reader, sweeps_in

Folders = str | PathLike[str] | Iterable[str | PathLike[str]]
VIEWS: tuple[str, ...] = (
    "runs",
    "history",
    "summary",
    "levels",
    "solutions",
    "solution_levels",
    "reached",
)
VIEWS += ("profiles",)


def literal(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


class Database:
    """A snapshot: files that a running sweep adds later are not seen."""

    def __init__(self, folders: Folders, memory: str | None = None) -> None:
        self.folders = _variants(folders)
        self.readers = {variant: Reader(path) for variant, path in self.folders.items()}
        self.manifests = {variant: reader.manifest for variant, reader in self.readers.items()}
        self.scratch = tempfile.TemporaryDirectory(prefix="equisweep-")
        settings: dict[str, Any] = {"temp_directory": self.scratch.name}
        settings |= {"autoinstall_known_extensions": False} | (
            {"memory_limit": memory} if memory else {}
        )
        self.connection = duckdb.connect(config=settings)
        self.connection.execute("SET enable_progress_bar = false")
        self.made: set[str] = set()
        self._dataset("runs", "_runs")
        self._dataset("history", "history")
        names = self.columns("_runs")
        self.axes = [identifier(name) for name in names if name.startswith("solver_")]
        words = [
            f"{literal(a[8:-1] + '=')} || regexp_replace({a}::TEXT, '\\.0$', '')" for a in self.axes
        ]
        self.connection.execute(
            f"""CREATE VIEW _set AS
            SELECT *, concat_ws(' ', {", ".join([*words, "NULL"])}) AS setting FROM _runs;
            CREATE VIEW runs AS FROM _set"""
        )
        cases = (case for found in self.manifests.values() for case in found["cases"].values())
        keys = ["variant", "problem", *["scenario"] * any("scenarios" in case for case in cases)]
        self.keys = ", ".join([*keys, *(identifier(c) for c in names if c.startswith("param_"))])
        self.connection.execute(
            f"""CREATE VIEW summary AS
            SELECT {", ".join([self.keys, "method", *self.axes])}, count(*) AS runs,
                count(*) FILTER (solved) AS solved,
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

    def variables(self, variant: str, case: str) -> Variables:
        """The names and bounds of a case."""
        return self.readers[variant].variables(case)

    def prepare(self, sql: str) -> None:
        """Make the views that cost something, if this SQL mentions them."""
        words = set(re.findall(r"\w+", sql.lower()))
        words |= set(VIEWS) if words & {"tables", "information_schema"} else set()
        if words & {"solutions", "solution_levels", "reached"} and "solutions" not in self.made:
            self.made.add("solutions")
            solutions.create(self.connection, self.manifests, self.keys)
        if "profiles" in words and "profiles" not in self.made:
            self.made.add("profiles")
            keys = ", ".join(["variant", "method", "setting", *self.axes])
            each = (f"SELECT '{c}' AS cost, * FROM ({profile_sql(c, keys)})" for c in COSTS)
            self.connection.execute(
                f"CREATE VIEW profiles AS {' UNION ALL '.join(each)} ORDER BY ALL"
            )
        if "levels" in words:
            self._levels("levels", "runs", "run_id, method, start, solved", ["x0", "x", "f"])
        if "solution_levels" in words:
            self._levels("solution_levels", "_solutions", "solution, runs, isolated", ["x", "f"])

    def _levels(self, view: str, source: str, scalars: str, vectors: list[str]) -> None:
        """`source` with one row per variable."""
        if not self.made & {"levels", "solution_levels"}:
            cases = [
                {"variant": variant, "case_id": case, **self.variables(variant, case)}
                for variant, described in self.manifests.items()
                for case in described["cases"]
            ]
            self.connection.register("_variables", pa.Table.from_pylist(cases))
        self.made.add(view)
        self.connection.execute(
            f"""CREATE OR REPLACE VIEW {view} AS
            SELECT {self.keys}, {scalars}, name, nullif(lower[position], '-inf'::DOUBLE) AS lower,
                nullif(upper[position], 'inf'::DOUBLE) AS upper,
                {", ".join(f"{vector}[position] AS {vector}" for vector in vectors)}
            FROM (
                SELECT s.*, generate_subscripts(coalesce(own_names, names), 1) AS position,
                    unnest(coalesce(own_names, names)) AS name,
                    coalesce(own_lower, v.lower::DOUBLE[]) AS lower,
                    coalesce(own_upper, v.upper::DOUBLE[]) AS upper
                FROM {source} s JOIN _variables v USING (variant, case_id)
            )"""
        )

    def _source(self, reader: Reader, files: list[str], schema: pa.Schema, alias: str) -> str:
        """Arrow reads an object store, for which DuckDB would download an extension."""
        if isinstance(reader.folder.path, str):
            from pyarrow.dataset import dataset

            self.connection.register(alias, dataset(files, schema, filesystem=reader.folder.system))
            return alias
        # Brackets and stars would be wildcards, and a folder named method=x a partition.
        listed = ", ".join(literal(re.sub(r"[\[*?]", r"[\g<0>]", file)) for file in files)
        return f"read_parquet([{listed}], hive_partitioning = false)"

    def _dataset(self, name: str, view: str) -> None:
        """A view of all its files. A column that a file lacks has its declared missing value."""
        declared = columns.declared(name)
        self.connection.register(f"_no_{name}", columns.table(declared, {}, 0))
        self.connection.register(f"_missing_{name}", columns.table(declared, {}, 1))
        selects = [f"SELECT *, '' AS variant FROM _no_{name}"]
        for variant, reader in self.readers.items():
            for schema, files in reader.layouts(name):
                addresses = [reader.folder.address(f"{name}/{file}") for file in files]
                source = self._source(reader, addresses, schema, f"_{name}_{len(selects)}")
                absent = "".join(
                    f", (SELECT {identifier(c)} FROM _missing_{name}) AS {identifier(c)}"
                    for c in declared
                    if c not in schema.names
                )
                selects.append(f"SELECT *{absent}, {literal(variant)} AS variant FROM {source}")
        union = " UNION ALL BY NAME ".join(selects)
        with reading():
            self.connection.execute(
                f"CREATE VIEW {view} AS SELECT * EXCLUDE (variant), variant FROM ({union})"
            )


@contextmanager
def reading() -> Iterator[None]:
    """Around SQL of our own: a file that DuckDB cannot read is bad input, and bad SQL is not."""
    try:
        yield
    except (duckdb.ParserException, duckdb.BinderException, duckdb.CatalogException):
        raise
    except duckdb.Error as error:
        raise InputError(f"cannot read the results: {str(error).splitlines()[0]}") from None


def paths(folders: Folders) -> list[Place]:
    several = isinstance(folders, Iterable) and not isinstance(folders, str)
    names: list[Any] = list(cast(Iterable[Any], folders)) if several else [folders]
    for name in names:
        if not isinstance(name, str | PathLike):
            raise InputTypeError(f"a results folder is named by a path, not {type(name).__name__}")
    if not names:
        raise InputError("no results folder is named")
    return list(map(place, names))


def _variants(folders: Folders) -> dict[str, Place]:
    """Each folder by the shortest end of its path that tells them apart."""
    found: dict[Path, Place] = {}
    for folder in paths(folders):
        for path in sweeps_in(folder):
            found.setdefault(Path(absolute(path)), path)
    depth = 1
    while len({path.parts[-depth:] for path in found}) < len(found):
        depth += 1
    return {"/".join(path.parts[-depth:]): given for path, given in found.items()}
