"""Results folders as a DuckDB database, and users' SQL over it.

Nothing is copied: the views read the folders' Parquet files. Each folder is a *variant*, and the
column `variant` tells them apart. docs/reference.md describes the views. Those whose names begin
with an underscore are internal:

    _runs                the stored runs of all folders
    _runs_with_setting   the same, and the column `setting` spells out the swept solver options
    runs                 the same again, or the part that a report selects; the others build on it
"""

import re
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, cast

import duckdb
import pyarrow as pa

from problems.errors import InputError, InputTypeError
from runner.analysis import solutions
from runner.analysis.statistics import COSTS, profile_sql
from runner.errors import SweepError
from runner.locations import Location, absolute, as_location
from runner.storage import columns
from runner.storage.bucket import Bucket
from runner.storage.manifest import Variables
from runner.storage.reader import Reader, sweeps_in

if TYPE_CHECKING:
    from runner.analysis.stored_objects import StoredObjects

Folders = str | PathLike[str] | Iterable[str | PathLike[str]]
VIEWS = (
    "runs",
    "history",
    "summary",
    "levels",
    "solutions",
    "solution_levels",
    "reached",
    "profiles",
)


def literal(text: str) -> str:
    """Quote text as an SQL string."""
    return "'" + text.replace("'", "''") + "'"


def identifier(name: str) -> str:
    """Quote text as the name of an SQL column."""
    return '"' + name.replace('"', '""') + '"'


class Database:
    """The views over some results folders. Files that a running sweep adds later are not seen."""

    def __init__(self, folders: Folders, memory: str | None = None) -> None:
        self.folders = _variants(folders)
        self.readers = {variant: Reader(path) for variant, path in self.folders.items()}
        self.manifests = {variant: reader.manifest for variant, reader in self.readers.items()}
        self.scratch = tempfile.TemporaryDirectory(prefix="equisweep-")
        config: dict[str, Any] = {
            "temp_directory": self.scratch.name,
            "autoinstall_known_extensions": False,
        }
        if memory:
            config["memory_limit"] = memory
        self.connection = duckdb.connect(config=config)
        self.connection.execute("SET enable_progress_bar = false")
        self.made: set[str] = set()  # the views that `prepare` has made
        self._create_dataset_view("runs", "_runs")
        self._create_dataset_view("history", "history")

        names = self.columns("_runs")
        options = [name for name in names if name.startswith("solver_")]
        params = [identifier(name) for name in names if name.startswith("param_")]
        cases = (case for found in self.manifests.values() for case in found["cases"].values())
        scenario = ["scenario"] if any("scenarios" in case for case in cases) else []
        # As SQL: the columns of the swept solver options, and those that tell the cases apart.
        self.axes = list(map(identifier, options))
        self.keys = ", ".join(["variant", "problem", *scenario, *params])
        self._create_runs_and_summary(options)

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
        """Return the answer as one dictionary for each row. `values` fill the placeholders."""
        cursor = self.execute(sql, values)
        names = [column[0] for column in cursor.description]
        return [dict(zip(names, row, strict=True)) for row in cursor.fetchall()]

    def variables(self, variant: str, case: str) -> Variables:
        """Return the names and bounds of a case's variables."""
        return self.readers[variant].variables(case)

    def prepare(self, sql: str) -> None:
        """Create the views that this SQL mentions, if they are among those that take time."""
        words = set(re.findall(r"\w+", sql.lower()))
        if words & {"tables", "information_schema"}:  # the user asks which views there are
            words |= set(VIEWS)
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
            self._create_levels_view(
                "levels", "runs", "run_id, method, start, solved", ["x0", "x", "f"]
            )
        if "solution_levels" in words:
            self._create_levels_view(
                "solution_levels", "_solutions", "solution, runs, isolated", ["x", "f"]
            )

    def _create_runs_and_summary(self, options: list[str]) -> None:
        """`options` are the columns of swept solver options. A setting reads `memory=5 tol=0.1`."""
        words = []
        for column in options:
            name = literal(column.removeprefix("solver_") + "=")
            words.append(f"{name} || regexp_replace({identifier(column)}::TEXT, '\\.0$', '')")
        self.connection.execute(
            f"""CREATE VIEW _runs_with_setting AS
            SELECT *, concat_ws(' ', {", ".join([*words, "NULL"])}) AS setting FROM _runs;
            CREATE VIEW runs AS FROM _runs_with_setting;
            CREATE VIEW summary AS
            SELECT {", ".join([self.keys, "method", *self.axes])}, count(*) AS runs,
                count(*) FILTER (solved) AS solved,
                avg(solved::INT) AS share, median(k_total) FILTER (solved) AS median_iterations,
                median(f_evals) FILTER (solved) AS median_f_evals, sum(seconds) AS seconds
            FROM runs GROUP BY ALL ORDER BY ALL"""
        )

    def _create_levels_view(self, view: str, source: str, scalars: str, vectors: list[str]) -> None:
        """Create a view of `source` with a row for each variable, and its entry of `vectors`."""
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

    @cached_property
    def _objects(self) -> "StoredObjects":
        from runner.analysis.stored_objects import StoredObjects

        objects = StoredObjects()
        self.connection.register_filesystem(objects)
        return objects

    def _sql_for_files(self, reader: Reader, dataset: str, names: list[str]) -> str:
        """Return SQL that reads these files of a dataset, which all have the same schema."""
        folder, sizes = reader.folder, reader.sizes[dataset]
        if isinstance(folder, Bucket):
            files = [self._objects.add(folder, f"{dataset}/{name}", sizes[name]) for name in names]
        else:
            files = [folder.address(f"{dataset}/{name}") for name in names]
        # Brackets and stars would be wildcards, and a folder named method=x a partition.
        listed = ", ".join(literal(re.sub(r"[\[*?]", r"[\g<0>]", file)) for file in files)
        return f"read_parquet([{listed}], hive_partitioning = false)"

    def _create_dataset_view(self, name: str, view: str) -> None:
        """Create a view of all files of `runs` or `history`, in all folders.

        An older file lacks some columns. They get the missing value that `columns` declares.
        """
        declared = columns.declared(name)
        self.connection.register(f"_no_{name}", columns.table(declared, {}, 0))
        self.connection.register(f"_missing_{name}", columns.table(declared, {}, 1))
        selects = [f"SELECT *, '' AS variant FROM _no_{name}"]
        for variant, reader in self.readers.items():
            for schema, files in reader.layouts(name):
                source = self._sql_for_files(reader, name, files)
                absent = "".join(
                    f", (SELECT {identifier(c)} FROM _missing_{name}) AS {identifier(c)}"
                    for c in declared
                    if c not in schema.names
                )
                selects.append(f"SELECT *{absent}, {literal(variant)} AS variant FROM {source}")
        union = " UNION ALL BY NAME ".join(selects)
        with reading_results():
            self.connection.execute(
                f"CREATE VIEW {view} AS SELECT * EXCLUDE (variant), variant FROM ({union})"
            )


@contextmanager
def reading_results() -> Iterator[None]:
    """Report a file that DuckDB cannot read as bad input. A mistake in our SQL remains a bug."""
    try:
        yield
    except (duckdb.ParserException, duckdb.BinderException, duckdb.CatalogException):
        raise
    except duckdb.Error as error:
        _raise_if_store_failed(error)
        raise InputError(f"cannot read the results: {str(error).splitlines()[0]}") from None


def _raise_if_store_failed(error: duckdb.Error) -> None:
    """DuckDB passes on an exception of `StoredObjects` only as text."""
    if found := re.search(r"^SweepError: (.*)", str(error), re.MULTILINE):
        raise SweepError(found[1]) from None
    if re.search(r"^FileNotFoundError: ", str(error), re.MULTILINE):
        raise SweepError("a sweep has replaced a file that was being read; try again") from None


def folder_list(folders: Folders) -> list[Location]:
    """Return one folder, or several, as a checked list."""
    several = isinstance(folders, Iterable) and not isinstance(folders, str)
    names: list[Any] = list(cast(Iterable[Any], folders)) if several else [folders]
    for name in names:
        if not isinstance(name, str | PathLike):
            raise InputTypeError(f"a results folder is named by a path, not {type(name).__name__}")
    if not names:
        raise InputError("no results folder is named")
    return list(map(as_location, names))


def _variants(folders: Folders) -> dict[str, Location]:
    """Return each sweep's folder by its variant: the shortest end of the path that is unique."""
    found: dict[Path, Location] = {}
    for folder in folder_list(folders):
        for path in sweeps_in(folder):
            found.setdefault(Path(absolute(path)), path)
    depth = 1
    while len({path.parts[-depth:] for path in found}) < len(found):
        depth += 1
    return {"/".join(path.parts[-depth:]): given for path, given in found.items()}


def query(folders: Folders, sql: str) -> pa.Table:
    """Run DuckDB's `sql` over one or more results `folders`, and return an Arrow table.

    >>> folder = eq.sweep("nash", starts=4, out="results/b", quiet=True)
    >>> eq.query(folder, "SELECT method, share FROM summary").to_pylist()
    [{'method': 'auto', 'share': 1.0}]

    The table also has `to_pandas()`. "DESCRIBE runs" lists a view's columns, and the views are:

        runs             each run, with its parameters, status, solution and outputs
        history          each iterate of each run
        summary          the share solved and the cost, by problem, parameters and method
        levels           each variable of each run, by name
        solutions        each distinct solution
        solution_levels  each variable of each distinct solution
        reached          which solution each solved run reached
        profiles         the methods' performance profiles

    The column "variant" tells the folders apart. Raises InputError, listing the columns, if the SQL
    is wrong.
    """
    with answering(folders, sql) as answer:
        return answer.to_arrow_table()


@contextmanager
def answering(folders: Folders, sql: str) -> Iterator[duckdb.DuckDBPyRelation]:
    """Yield the answer to a user's SQL, which can be read in batches while the block lasts."""
    if not isinstance(sql, str):
        raise InputTypeError(f"the query must be text, not {type(sql).__name__}")
    if not sql.strip(" ;\t\n"):
        raise InputError(f"the query is empty; the views are {', '.join(VIEWS)}")
    with Database(folders) as database:
        try:
            database.prepare(sql)
            answer = database.connection.sql(sql)
            if answer is None:
                raise InputError("the SQL holds no statement that gives rows; write a SELECT")
            yield answer
        except duckdb.Error as error:
            _raise_if_store_failed(error)
            lines = [str(error).split("\n\n")[0]]
            if not isinstance(error, duckdb.IOException | duckdb.InvalidInputException):
                used = [view for view in VIEWS if re.search(rf"\b{view}\b", sql, re.I)] or ["runs"]
                lines += [f"columns of {v}: {', '.join(database.columns(v))}" for v in used]
                lines += [f"views: {', '.join(VIEWS)}"]
            raise InputError("\n".join(lines)) from None
