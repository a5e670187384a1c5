"""Looking at each model before a sweep: its cases, their fingerprints, and the files it needs."""

from contextlib import closing
from dataclasses import replace
from typing import Any

from problems.errors import InputError
from problems.problem import Problem
from problems.sampling import probes
from problems.sources import loading
from problems.sources.loading import Family
from runner.config import parameters
from runner.config.settings import Settings
from runner.planning import methods
from runner.planning.parcels import Parcel
from runner.planning.plan import Case, Plan
from runner.sandbox.process import Failure, Sandbox
from runner.starts import sequences as starts
from runner.starts.files import StartTable
from runner.storage import fingerprint

TIME_LIMIT = 600.0  # seconds for one run of a sweep, unless solver.time_limit is set
PROBE_SECONDS = 20.0


def plan(settings: Settings, sources: list[Any], table: StartTable | None = None) -> Plan:
    """The plan for these library names, files, problems or functions. Raises InputError."""
    if settings.solver.time_limit is None:
        settings = replace(settings, solver=replace(settings.solver, time_limit=TIME_LIMIT))
    families = [loading.family(source) for source in sources]
    names = [family.name for family in families]
    if len(set(names)) < len(names):
        raise InputError(f"two models are named {max(names, key=names.count)!r}; rename one")
    parameters.check_known(settings.params, families)
    table = table or starts.table(settings.starts)
    cases = []
    for source, family in zip(sources, families, strict=True):
        with closing(Sandbox("runner.planning.probing")) as sandbox:
            cases += _Survey(settings, Parcel.of_model(source, family), family, sandbox).cases(
                table
            )
    return Plan(settings, cases, *methods.survey(settings))


class _Survey:
    def __init__(self, settings: Settings, model: Parcel, family: Family, sandbox: Sandbox) -> None:
        self.settings, self.model, self.family, self.sandbox = settings, model, family, sandbox
        self.opened: set[str] = set()
        self.fatal: set[int] = set()  # probes at which the model crashed or hung

    def cases(self, table: StartTable | None) -> list[Case]:
        grid = parameters.grid(self.settings.params, self.family)
        cases = [self._case(params, table) for params in grid]
        model = self.model.packed(self.opened)
        return [replace(case, model=model) for case in cases]

    def _case(self, params: dict[str, Any], table: StartTable | None) -> Case:
        problem, chosen = self.family.build(params), self.settings.starts
        given = None if table is None else table.starts(problem)[: chosen.count]
        values = self.family.parameters | params
        return Case(
            self.model,
            params,
            {name: parameters.plain(value) for name, value in values.items()},
            problem,
            fingerprint.of(problem, self._probe(problem, params)),
            starts.count(chosen, problem) if given is None else len(given),
            given,
        )

    def _probe(self, problem: Problem, params: dict[str, Any]) -> list[Any]:
        """A user's F may crash or hang at a probe as anywhere else, so it runs in the sandbox."""
        points = probes(problem)
        if self.model.kind == "library":
            return [fingerprint.at_probe(problem, x) for x in points]
        limit = min(self.settings.solver.time_limit or PROBE_SECONDS, PROBE_SECONDS)
        summaries: list[Any] = [None] * len(points)
        for i in sorted(set(range(len(points))) - self.fatal):
            try:
                summaries[i], opened = self.sandbox.call("probe", self.model, params, i, limit)
                self.opened |= opened
            except Failure as failure:
                if failure.kind == "exception" and i == 0:
                    raise InputError(f"{self.model.name}: {failure.message}") from None
                self.fatal.add(i)
        return summaries
