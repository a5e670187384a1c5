"""From settings to a plan, by inspecting each model and each method before the sweep begins.

Of a model we learn its cases, a fingerprint of each, the shapes of its outputs, and the files that
it reads. Of an outside method we learn its files, and hashes that will show an edit. A user's F may
crash or hang here as anywhere else, so it is called only in a sandbox, through `sandboxed`.
"""

import os
import warnings
from contextlib import closing, suppress
from dataclasses import asdict, replace
from itertools import chain, product
from pathlib import Path
from typing import Any

from problems import loading
from problems.distributions import distribution
from problems.errors import InputError
from problems.outputs import Outputs
from problems.parametric_model import ParametricModel
from problems.problem import Problem
from problems.sampling import probes
from problems.scenarios import KINDS, Scenarios, lists_values, make_scenarios, sampled
from problems.tracebacks import describe
from runner.config import hashes, parameters, syntax
from runner.config.settings import Settings, load_plugins
from runner.planning.plan import BaseSolution, Case, CaseScenarios, Contender, Plan
from runner.shipping.sandbox import INSPECTING, Sandbox, SandboxError, claim
from runner.shipping.shipment import Shipment, needed_files, pickle_parameters
from runner.starts import StartTable, count_starts, start_table
from runner.storage import fingerprint
from runner.storage.manifest import MethodEntry
from solvers.methods.outside import Outside
from solvers.methods.registry import BUILT_IN, named
from solvers.running import unused

RUN_SECONDS = 600.0  # the time limit of a run, unless solver.time_limit is set
PROBE_SECONDS = 20.0  # the most that we wait for one call of F
TRIAL_SECONDS = 2.0  # for the trial run of a plug-in's method
SCENARIOS_TRIED = 1000  # in search of one that the model accepts


def make_plan(
    settings: Settings, sources: list[Any], table: StartTable | None = None, scenarios: Any = None
) -> Plan:
    """Return the plan for these library names, files, problems or functions. Raises InputError.

    `table` and `scenarios` are the starts and the scenarios, if they come from Python.
    """
    if settings.solver.time_limit is None:
        settings = replace(settings, solver=replace(settings.solver, time_limit=RUN_SECONDS))
    single = {
        name: value for name, value in settings.params.items() if not lists_values(value, None)
    }
    models = [
        loading.load_model(source).with_pyomo_params(settings.params, single) for source in sources
    ]
    names = [model.name for model in models]
    if len(set(names)) < len(names):
        raise InputError(f"two models are named {max(names, key=names.count)!r}; rename one")
    parameters.check_known(settings.params, models)
    table = table or start_table(settings.starts)
    if scenarios is None:
        scenarios = _scenario_source(settings, models)

    cases = []
    for source, model in zip(sources, models, strict=True):
        with closing(ModelInspector(source, model, settings, table)) as inspector:
            cases += inspector.with_files(inspector.cases(scenarios))
    methods, outside = inspect_methods(settings)
    contenders = _contenders(settings, methods)
    return Plan(settings, cases, methods, outside, contenders, settings.solver, list(settings.axes))


def inspection_sandbox() -> Sandbox:
    return claim(INSPECTING)


def _scenario_source(settings: Settings, models: list[ParametricModel]) -> str | None:
    """Return "sobol", "grid" or a file's name; or None if the sweep has no scenarios."""
    source = settings.scenarios.source
    asked = source == "sobol" or (source is None and bool(settings.scenarios.count))
    found: dict[str, Any] = {}
    for model in models:
        found |= sampled(parameters.as_meant(settings.params, model), model, asked)
    if texts := [distribution(name, value).text for name, value in found.items()]:
        if source not in (None, "sobol"):
            raise InputError(f"{texts[0]} goes with scenarios=sobol, not with scenarios={source}")
        return "sobol"
    for name, value in settings.params.items():
        if isinstance(value, dict | list) and "'interval(" in repr(value):
            raise InputError(f"an interval cannot stand within {name}; give it to {name}[label]")
    if source is None and settings.scenarios.count:
        raise InputError("scenarios.count needs scenarios=FILE, sobol or grid")
    if source and source not in KINDS and not syntax.is_file(source):
        raise InputError(f"scenarios is a file, sobol or grid, and no file is named {source!r}")
    return source or ("grid" if settings.starts.kind == "base" else None)


class ModelInspector:
    """Makes the cases of one model. It owns a sandbox, so it must be closed."""

    def __init__(
        self, source: Any, model: ParametricModel, settings: Settings, table: StartTable | None
    ) -> None:
        self.model = model
        self.shipment = Shipment.of_model(source, model)
        self.settings = settings
        self.start_table = table
        self.sandbox = inspection_sandbox()
        self.seconds = min(settings.solver.time_limit or PROBE_SECONDS, PROBE_SECONDS)
        self.opened_files: set[str] = set()
        self.fatal_probes: set[int] = set()  # at which the model crashed or hung; not tried again

    def close(self) -> None:
        self.sandbox.close()

    def cases(self, scenarios: Any) -> list[Case]:
        """Return a case for each combination of the parameters that no scenario varies."""
        params = self.settings.params
        if scenarios is None:
            return [self._case(one, one) for one in parameters.grid(params, self.model)]
        params = parameters.as_meant(params, self.model)
        self.model, table, rest = make_scenarios(
            self.model,
            scenarios,
            params,
            self.settings.scenarios.count,
            self.settings.seed,
            in_sweep=True,
        )
        return [self._case_with_scenarios(one, table) for one in parameters.grid(rest, self.model)]

    def with_files(self, cases: list[Case]) -> list[Case]:
        """Give the cases their model with all its files. Call this once, after `cases`.

        Each worker loads the model anew, so one that differs at each load is refused.
        """
        if self.shipment.kind != "library":
            first = cases[0]
            with suppress(SandboxError):
                aspect = self._call("change_on_reload", first.inspected_params, first.fingerprint)
                if aspect:
                    raise fingerprint.not_reproducible(self.shipment.name, aspect)
        shipment = self.shipment.with_files(self.opened_files)
        return [replace(case, model=shipment) for case in cases]

    def _call(self, function: str, params: bytes, *arguments: Any) -> Any:
        return self.sandbox.call(function, self.shipment, params, *arguments, self.seconds)

    def _case(self, params: dict[str, Any], inspected: dict[str, Any]) -> Case:
        """Make the case that sets `params`, from the problem at the parameters `inspected`."""
        problem = self.model.build(inspected)
        given = None
        if self.start_table is not None:
            given = self.start_table.starts(problem)[: self.settings.starts.count]
        values = parameters.plain(self.model.parameters) | parameters.labelled(params)
        pickled = pickle_parameters(inspected)
        summaries = self._summaries_at_probes(problem, pickled)
        outputs = Outputs()
        if problem.outputs is not None and not self.fatal_probes:
            with suppress(SandboxError):
                outputs = self._call("output_shapes", pickled)
        return Case(
            model=self.shipment,
            params=params,
            values=values,
            inspected_params=pickled,
            problem=problem,
            fingerprint=fingerprint.of(problem, summaries),
            count=count_starts(self.settings.starts, problem) if given is None else len(given),
            given_starts=given,
            outputs=outputs,
        )

    def _summaries_at_probes(self, problem: Problem, params: bytes) -> list[Any]:
        """Return the summary of F at each probe point, or None where the model fails."""
        points = probes(problem)
        if self.shipment.kind == "library":
            return [fingerprint.at_probe(problem, x) for x in points]
        summaries: list[Any] = [None] * len(points)
        for index in sorted(set(range(len(points))) - self.fatal_probes):
            try:
                summaries[index], opened = self._call("summary_at_probe", params, index)
                self.opened_files |= opened
            except SandboxError as failure:
                if failure.kind == "exception" and index == 0:
                    raise InputError(f"{self.shipment.name}: {failure.message}") from None
                self.fatal_probes.add(index)
        return summaries

    def _case_with_scenarios(self, params: dict[str, Any], table: Scenarios) -> Case:
        # A scenario that sets one entry of a parameter takes the other entries from this case.
        table = table.based_on(self.model.all_values(self.model.resolved(params)))
        case = self._case(params, self._first_accepted(params, table))
        base, outputs = None, Outputs()
        if case.outputs or self._starts_from_base:
            base, outputs = self._solve_base(params)
        scenarios = CaseScenarios(table, case.count, base if self._starts_from_base else None)
        return replace(
            case,
            values=case.values | scenarios.placeholders(),
            count=len(table) * case.count,
            outputs=Outputs(case.outputs | outputs).labelled_like(outputs or case.outputs),
            scenarios=scenarios,
        )

    @property
    def _starts_from_base(self) -> bool:
        return self.settings.starts.kind == "base"

    def _first_accepted(self, params: dict[str, Any], table: Scenarios) -> dict[str, Any]:
        """Return `params` if the model builds with them, or else the first scenario that does."""
        first = table.part(0, min(len(table), SCENARIOS_TRIED))
        refusals = []
        for candidate in chain([params], (params | first.row(i) for i in range(len(first)))):
            try:
                self.model.build(candidate)
                return candidate
            except Exception as error:
                refusals.append(str(error) if isinstance(error, InputError) else describe(error))
        raise InputError(f"{self.model.name} rejects each of its first scenarios: {refusals[1]}")

    def _solve_base(self, params: dict[str, Any]) -> tuple[BaseSolution | None, Outputs]:
        """Return the solution and the outputs of the case without any scenario, if it solves."""
        seconds = self.settings.solver.time_limit if self._starts_from_base else self.seconds
        options = asdict(self.settings.solver) | {"seed": self.settings.seed}
        try:
            trouble, solution, outputs = self.sandbox.call(
                "solve_base", self.shipment, pickle_parameters(params), options, seconds
            )
        except SandboxError as failure:
            trouble = failure.message
        if trouble and self._starts_from_base:
            raise InputError(f"the base case, at the default parameters, was not solved: {trouble}")
        return (None, Outputs()) if trouble else (solution, outputs)


def inspect_methods(settings: Settings) -> tuple[list[Shipment], dict[str, MethodEntry]]:
    """Return a shipment for each method, and the manifest's entry for each outside one."""
    plugin_of = load_plugins(settings.plugins)
    shipments, entries = {}, {}
    for name in settings.method:
        method = named(name)
        if name in BUILT_IN:
            shipments[name] = Shipment(name, "library", name)
        elif name not in plugin_of:
            shipments[name] = Shipment.of_object(name, method, "a file, and name that in plugins=")
            code = hashes.of_object(method.function if isinstance(method, Outside) else method)
            entries[name] = MethodEntry(source="", code=code, files={})
    for path in {plugin_of[name] for name in settings.method if name not in shipments}:
        names = [name for name in settings.method if plugin_of.get(name) == path]
        shipment, entry = _inspect_plugin(path.resolve(), names)
        shipments |= {name: replace(shipment, name=name) for name in names}
        entries |= dict.fromkeys(names, entry)
    return [shipments[name] for name in settings.method], entries


def _inspect_plugin(path: Path, names: list[str]) -> tuple[Shipment, MethodEntry]:
    """Load and try these methods of one plug-in, to see which files they use."""
    read, written = set[str](), set[str]()
    with closing(inspection_sandbox()) as sandbox:
        for name in names:
            shipment = Shipment(name, "file", str(path))
            try:
                seen = sandbox.call("load_method", shipment, suspect=path.name)
            except SandboxError as failure:
                raise InputError(f"cannot load the method {name}: {failure.message}") from None
            with suppress(SandboxError):  # a crash or a hang costs only the runs where it happens
                seen = sandbox.call("try_method", shipment, TRIAL_SECONDS)
            read |= seen[0]
            written |= seen[1]
    files = {
        Path(os.path.relpath(file, path.parent)).as_posix(): hashes.of_file(file)
        for file in sorted(needed_files(path, read))
        if file != path and str(file) not in written  # a log that it writes is no edit
    }
    entry = MethodEntry(source=str(path), code=hashes.of_file(path), files=files)
    return shipment.with_files(read), entry


def _contenders(settings: Settings, methods: list[Shipment]) -> list[Contender]:
    """Pair every method with every choice of options, and warn of options that have no effect."""
    by_label = {}
    ignored_by: dict[str, list[str]] = {}
    for shipment in methods:
        method = named(shipment.name)
        axes = {name: v for name, v in settings.axes.items() if name not in dict(method.fixed)}
        ignored = []  # for each choice, the names of the options without effect
        for values in product(*axes.values()):
            options = replace(settings.solver, **dict(zip(axes, values, strict=True)))
            contender = Contender.of(shipment, options)
            by_label[contender.label(settings.solver)] = contender
            ignored.append(unused(method, options, settings.axes))
        for option in dict.fromkeys(chain(*ignored)):
            if all(option in names for names in ignored):
                ignored_by.setdefault(option, []).append(shipment.name)
    for option, names in ignored_by.items():
        listed = ", ".join(dict.fromkeys(names))
        warnings.warn(f"the option {option} has no effect on {listed}", stacklevel=4)
    return list(by_label.values())
