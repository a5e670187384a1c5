"""What the sections of a report on folders share: the selected runs, and their names.

A *variant* is one results folder, a *case* is a problem with values of its parameters, and a
*contender* is a method with its setting in one variant: one line of a comparison.
"""

from dataclasses import dataclass, field
from typing import Any

from runner.analysis.database import Database, literal
from runner.analysis.statistics import COSTS
from runner.output import shown
from runner.reporting.elements import Draft, Element, Text, check_names
from runner.storage.manifest import CaseEntry
from solvers.methods.registry import BUILT_IN

Contender = tuple[str, str]  # a variant, and a method with its setting


@dataclass(frozen=True)
class Selection:
    """Which runs a report shows, which costs it compares, and under which names."""

    methods: list[str] = field(default_factory=list)  # each a name, or a name with some options
    problems: list[str] = field(default_factory=list)
    costs: list[str] = field(default_factory=list)
    labels: dict[str, str] = field(default_factory=dict)  # of methods, settings, folders, problems

    def apply(self, database: Database) -> set[str]:
        """Narrow the view `runs` to the selection, and append each setting to its `method`.

        Returns the names of all methods, settings, problems and folders, selected or not.
        """
        named = "trim(method || ' ' || setting)"
        found = database.execute(f"SELECT DISTINCT {named}, problem FROM runs").fetchall()
        contenders = {method for method, _ in found}
        problems = {problem for _, problem in found}
        known = contenders | {contender.split()[0] for contender in contenders}
        check_names("cost", self.costs, COSTS)
        check_names("problem", self.problems, problems)
        unmatched = [name for name in self.methods if not _matching(name, contenders)]
        check_names("method", unmatched, known)
        kept = {contender for name in self.methods for contender in _matching(name, contenders)}
        tests = [
            f"{sql} IN ({', '.join(map(literal, names))})"
            for sql, names in ((named, kept), ("problem", self.problems))
            if names
        ]
        database.connection.execute(
            f"""CREATE OR REPLACE VIEW runs AS
            SELECT * REPLACE ({named} AS method) FROM _runs_with_setting
            WHERE {" AND ".join(["true", *tests])}"""
        )
        return known | problems | {*database.folders}


def _matching(wanted: str, contenders: set[str]) -> list[str]:
    """Return the contenders that have all its words: "filled_r=1" matches every such method."""
    return [contender for contender in contenders if {*wanted.split()} <= {*contender.split()}]


@dataclass
class Page(Draft):
    """A report on folders in the making: its data, and what the user asked for."""

    database: Database
    variables: list[str]  # that the user asked to see
    run_ids: list[int]
    selection: Selection
    contenders: list[Contender] = field(init=False)
    names: set[str] = field(init=False)  # that a label may replace

    def __post_init__(self) -> None:
        self.names = self.selection.apply(self.database)
        self.contenders = self._ordered_contenders()

    def _ordered_contenders(self) -> list[Contender]:
        """Order by method (the user's choice, then ours, then others), setting and variant."""
        axes = "".join(f", {axis}" for axis in self.database.axes)
        found = self.database.execute(
            f"""SELECT variant, method FROM (SELECT DISTINCT variant, method{axes} FROM runs)
            ORDER BY split_part(method, ' ', 1){axes}"""
        ).fetchall()
        settings = [method for _, method in found]
        methods = [name.split()[0] for name in [*self.selection.methods, *BUILT_IN, *settings]]
        variants = list(self.database.folders)

        def rank(contender: Contender) -> tuple[int, int, int]:
            variant, setting = contender
            method = setting.split()[0]
            return methods.index(method), settings.index(setting), variants.index(variant)

        return sorted(found, key=rank)

    @property
    def compares(self) -> bool:
        """Whether the report covers several folders."""
        return len(self.database.folders) > 1

    def contender_name(self, contender: Contender) -> str:
        variant, method = contender
        labels = self.selection.labels
        first, *setting = method.split()
        name = labels.get(method, " ".join([labels.get(first, first), *setting]))
        return f"{name} ({labels.get(variant, variant)})" if self.compares else name

    def problem_names(self) -> list[str]:
        found = self.database.execute("SELECT DISTINCT problem FROM runs ORDER BY 1").fetchall()
        return [self.selection.labels.get(problem, problem) for (problem,) in found]

    def case(self, variant: str, key: str) -> CaseEntry:
        return self.database.manifests[variant]["cases"][key]

    def case_name(self, variant: str, key: str, with_variant: bool = True) -> str:
        case = self.case(variant, key)
        words = [
            self.selection.labels.get(case["problem"], case["problem"]),
            *(f"{name}={shown(case['params'][name])}" for name in case["set"]),
        ]
        if with_variant and self.compares:
            words.append(f"({variant})")
        return " ".join(words)

    def run_name(self, run: dict[str, Any], with_variant: bool = True) -> str:
        """Return the name of a run's case, and of its scenario if it has one."""
        name = self.case_name(run["variant"], run["case_id"], with_variant)
        return name if run["scenario"] is None else f"{name}, scenario {run['scenario']}"


def shortened(what: str, listed: int, total: int, view: str) -> list[Element]:
    """Return a remark that a list is incomplete and where to find the rest, if it is so."""
    if listed >= total:
        return []
    return [
        Text(
            f"Showing {listed:,} of {total:,} {what}. "
            f"To see them all, run equisweep query with SELECT * FROM {view}."
        )
    ]
