"""Looking at each model before a sweep: its cases, their fingerprints, and the files it needs."""

from contextlib import closing, suppress
from dataclasses import asdict, replace
from itertools import chain
from typing import Any

from problems.errors import InputError
from problems.origins import describe
from problems.parametric.scenarios import KINDS, Scenarios, chosen, interval, several
from problems.problem import Problem
from problems.sampling import probes
from problems.sources import loading
from problems.sources.loading import Family
from runner.config import parameters, syntax
from runner.config.settings import Settings
from runner.planning import contenders, methods
from runner.planning.parcels import Parcel, sent
from runner.planning.plan import Case, Plan
from runner.planning.studies import Study
from runner.sandbox.process import Failure, Sandbox
from runner.starts import sequences as starts
from runner.starts.files import StartTable
from runner.storage import fingerprint

TIME_LIMIT = 600.0  # seconds for one run of a sweep, unless solver.time_limit is set
PROBE_SECONDS = 20.0
TRIED = 1000  # scenarios, in search of one that the model accepts


def plan(
    settings: Settings, sources: list[Any], table: StartTable | None = None, scenarios: Any = None
) -> Plan:
    """The plan for these library names, files, problems or functions. Raises InputError.

    `table` and `scenarios` are the starts and the scenarios, if they come from Python.
    """
    if settings.solver.time_limit is None:
        settings = replace(settings, solver=replace(settings.solver, time_limit=TIME_LIMIT))
    single = {name: value for name, value in settings.params.items() if not several(value, None)}
    families = [loading.family(source).knowing(settings.params, single) for source in sources]
    names = [family.name for family in families]
    if len(set(names)) < len(names):
        raise InputError(f"two models are named {max(names, key=names.count)!r}; rename one")
    parameters.check_known(settings.params, families)
    table = table or starts.table(settings.starts)
    scenarios = _source(settings) if scenarios is None else scenarios
    cases = []
    for source, family in zip(sources, families, strict=True):
        with closing(Sandbox("runner.planning.probing")) as sandbox:
            model = Parcel.of_model(source, family)
            survey = Survey(settings, model, family, sandbox, table)
            cases += survey.packed(survey.cases(scenarios))
    parcels, outside = methods.survey(settings)
    grid = contenders.grid(settings, parcels)
    return Plan(settings, cases, parcels, outside, grid, settings.solver, list(settings.axes))


def _source(settings: Settings) -> str | None:
    source = settings.scenarios.source
    if any(interval(name, value) for name, value in settings.params.items()):
        if source not in (None, "sobol"):
            raise InputError(f"an interval goes with scenarios=sobol, not with scenarios={source}")
        return "sobol"
    for name, value in settings.params.items():
        if isinstance(value, dict | list) and "'interval(" in repr(value):
            raise InputError(f"an interval stands for a whole parameter, and not within {name}")
    if source is None and settings.scenarios.count:
        raise InputError("scenarios.count needs scenarios=FILE, sobol or grid")
    if source and source not in KINDS and not syntax.is_file(source):
        raise InputError(f"scenarios is a file, sobol or grid, and no file is named {source!r}")
    return source or ("grid" if settings.starts.kind == "base" else None)


class Survey:
    """Of one model."""

    def __init__(
        self,
        settings: Settings,
        model: Parcel,
        family: Family,
        sandbox: Sandbox,
        table: StartTable | None,
    ) -> None:
        self.settings, self.model, self.family, self.sandbox = settings, model, family, sandbox
        self.table = table
        self.limit = min(settings.solver.time_limit or PROBE_SECONDS, PROBE_SECONDS)
        self.opened: set[str] = set()
        self.fatal: set[int] = set()  # probes at which the model crashed or hung

    def cases(self, scenarios: Any) -> list[Case]:
        params = self.settings.params
        if scenarios is None:
            cases = [self._case(one, one) for one in parameters.grid(params, self.family)]
        else:
            params, count = parameters.as_meant(params, self.family), self.settings.scenarios.count
            self.family, table, rest = chosen(
                self.family, scenarios, params, count, self.settings.seed
            )
            cases = [self._study(table, one) for one in parameters.grid(rest, self.family)]
        return cases

    def packed(self, cases: list[Case]) -> list[Case]:
        """With the model as it travels, once it has proved to be the same at each load."""
        if self.model.kind != "library":
            with suppress(Failure):
                known = cases[0].probed, cases[0].fingerprint, self.limit
                if aspect := self.sandbox.call("reloaded", self.model, *known):
                    raise fingerprint.unsteady(self.model.name, aspect)
        model = self.model.packed(self.opened)
        return [replace(case, model=model) for case in cases]

    def _case(self, params: dict[str, Any], probed: dict[str, Any]) -> Case:
        problem, wanted = self.family.build(probed), self.settings.starts
        given = None if self.table is None else self.table.starts(problem)[: wanted.count]
        values = parameters.plain(self.family.parameters) | parameters.labelled(params)
        found, outputs = fingerprint.of(problem, self._probe(problem, sent(probed))), {}
        if problem.outputs is not None and not self.fatal:
            with suppress(Failure):
                outputs = self.sandbox.call("outputs", self.model, sent(probed), self.limit)
        count = starts.count(wanted, problem) if given is None else len(given)
        return Case(self.model, params, values, sent(probed), problem, found, count, given, outputs)

    def _study(self, table: Scenarios, fixed: dict[str, Any]) -> Case:
        """The model is known by its defaults, or else by the first scenario that it accepts."""
        own = [replace(c, whole=fixed.get(c.parameter, c.whole)) for c in table.columns]
        table = replace(table, columns=own)  # an entry is set within this case's own value
        case = self._case(fixed, self._accepted(table, fixed))
        base, outputs = self._base(fixed) if case.outputs or self._from_base else (None, {})
        study = Study(table, case.count, base if self._from_base else None)
        values, count = case.values | study.identity(), len(table) * case.count
        outputs = case.outputs | outputs
        return replace(case, values=values, count=count, outputs=outputs, study=study)

    @property
    def _from_base(self) -> bool:
        return self.settings.starts.kind == "base"

    def _accepted(self, table: Scenarios, fixed: dict[str, Any]) -> dict[str, Any]:
        first, refusals = table.part(0, min(len(table), TRIED)), []
        for params in chain([fixed], (fixed | first.row(i) for i in range(len(first)))):
            try:
                self.family.build(params)
                return params
            except Exception as error:
                refusals.append(str(error) if isinstance(error, InputError) else describe(error))
        raise InputError(f"{self.family.name} rejects each of its first scenarios: {refusals[1]}")

    def _base(self, fixed: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        """The names and levels at the default parameters, and the outputs."""
        limit = self.settings.solver.time_limit if self._from_base else self.limit
        options = asdict(self.settings.solver) | {"seed": self.settings.seed}
        try:
            trouble, *found, outputs = self.sandbox.call(
                "base", self.model, sent(fixed), options, limit
            )
        except Failure as failure:
            trouble = failure.message
        if trouble and self._from_base:
            raise InputError(f"the base case, at the default parameters, was not solved: {trouble}")
        return (None, {}) if trouble else (tuple(found), outputs)

    def _probe(self, problem: Problem, params: bytes) -> list[Any]:
        """A user's F may crash or hang at a probe as anywhere else, so it runs in the sandbox."""
        points = probes(problem)
        if self.model.kind == "library":
            return [fingerprint.at_probe(problem, x) for x in points]
        summaries: list[Any] = [None] * len(points)
        for i in sorted(set(range(len(points))) - self.fatal):
            try:
                summaries[i], opened = self.sandbox.call("probe", self.model, params, i, self.limit)
                self.opened |= opened
            except Failure as failure:
                if failure.kind == "exception" and i == 0:
                    raise InputError(f"{self.model.name}: {failure.message}") from None
                self.fatal.add(i)
        return summaries
