"""Users' SQL over the views."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import duckdb
import pyarrow as pa

from problems.errors import InputError, InputTypeError
from runner.analysis.database import VIEWS, Database, Folders


def query(folders: Folders, sql: str) -> pa.Table:
    """The answer to SQL over one or more results folders, as an Arrow table.

    The views are runs, history, summary, levels, solutions, solution_levels, reached and
    profiles. Raises InputError, listing the columns, if the SQL is wrong.
    """
    with answering(folders, sql) as answer:
        return answer.to_arrow_table()


@contextmanager
def answering(folders: Folders, sql: str) -> Iterator[duckdb.DuckDBPyRelation]:
    if not isinstance(sql, str):
        raise InputTypeError(f"the query must be text, not {type(sql).__name__}")
    if not sql.strip(" ;\t\n"):
        raise InputError(f"the query is empty; the views are {', '.join(VIEWS)}")
    with Database(folders) as database:
        try:
            database.prepare(sql)
            if (answer := database.connection.sql(sql)) is None:
                raise InputError("the SQL holds no statement that gives rows")
            yield answer
        except duckdb.Error as error:
            lines = [str(error).split("\n\n")[0]]
            if not isinstance(error, duckdb.IOException | duckdb.InvalidInputException):
                used = [view for view in VIEWS if re.search(rf"\b{view}\b", sql, re.I)] or ["runs"]
                lines += [f"columns of {v}: {', '.join(database.columns(v))}" for v in used]
                lines += [f"views: {', '.join(VIEWS)}"]
            raise InputError("\n".join(lines)) from None
