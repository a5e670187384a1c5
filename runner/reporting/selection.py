"""Which runs a report shows, at what cost, and under which names."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from problems.errors import InputError
from problems.validation import nearest
from runner.analysis.database import Database, literal
from runner.analysis.statistics import COSTS


@dataclass(frozen=True)
class Selection:
    methods: list[str] = field(default_factory=list)  # each a name, or a name with some options
    problems: list[str] = field(default_factory=list)
    costs: list[str] = field(default_factory=list)
    labels: dict[str, str] = field(default_factory=dict)  # of methods, settings, folders, problems

    def apply(self, database: Database) -> None:
        """Narrow the view `runs`, in which a method's name is then followed by its setting."""
        named = "trim(method || ' ' || setting)"
        found = database.execute(f"SELECT DISTINCT {named}, problem FROM runs").fetchall()
        contenders, problems = ({row[i] for row in found} for i in range(2))
        known = contenders | {contender.split()[0] for contender in contenders}
        _check("cost", self.costs, COSTS)
        _check("problem", self.problems, problems)
        _check("method", [name for name in self.methods if not _matching(name, contenders)], known)
        _check("name", self.labels, known | problems | {*database.folders})
        kept = {contender for name in self.methods for contender in _matching(name, contenders)}
        tests = [
            f"{sql} IN ({', '.join(map(literal, names))})"
            for sql, names in ((named, kept), ("problem", self.problems))
            if names
        ]
        database.connection.execute(
            f"""CREATE OR REPLACE VIEW runs AS
            SELECT * REPLACE ({named} AS method) FROM _set WHERE {" AND ".join(["true", *tests])}"""
        )


def _matching(wanted: str, contenders: set[str]) -> list[str]:
    """Those that have all its words: "filled_r=1" is every method with that setting."""
    return [contender for contender in contenders if {*wanted.split()} <= {*contender.split()}]


def _check(what: str, given: Iterable[str], known: Iterable[str]) -> None:
    for name in given:
        if name not in known:
            raise InputError(f"the results have no {what} {name!r}; {nearest(name, sorted(known))}")
