"""`equisweep query DIR... SQL`."""

import sys
from itertools import chain, islice

from runner import output
from runner.analysis.database import VIEWS
from runner.analysis.query import answering
from runner.commands.flags import Parser

TABLE_ROWS = 1000


def main(arguments: list[str]) -> int:
    about = f"Run DuckDB SQL over the views {', '.join(VIEWS)}."
    parser = Parser("equisweep query", description=about)
    parser.add_argument("folders", nargs="+", metavar="DIR", help="results folders")
    parser.add_argument("sql", metavar="SQL")
    parser.add_argument("--format", choices=output.FORMATS, default="table")
    flags = parser.parse_intermixed_args(arguments)
    with answering(flags.folders, flags.sql) as answer:
        rows = chain.from_iterable(
            zip(*(column.to_pylist() for column in batch.columns), strict=True)
            for batch in answer.to_arrow_reader(2048)
        )
        shown = islice(rows, TABLE_ROWS) if flags.format == "table" else rows
        output.write(flags.format, answer.columns, shown, sys.stdout)
        if next(rows, None):
            print(f"only the first {TABLE_ROWS:,} rows are shown; --format csv gives all")
    return 0
