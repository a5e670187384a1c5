"""Modules of earlier releases that have moved, and where their names are now.

Users' programs import some of them, as the manual once showed, and pickled results name the rest.
Importing this module lets Python find each one, as a module that forwards to the new places. Only
the names in the table are forwarded. New code should import from the new places.
"""

import sys
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each old name, and its new module. If the name has changed too, it follows a colon.
MOVED = {
    # Imported by users' programs.
    "solvers.escapes.attempts.Traps": "solvers.methods.escapes",
    "solvers.escapes.attempts.jump": "solvers.methods.escapes",
    "solvers.escapes.attempts.retry": "solvers.methods.escapes",
    "solvers.system.Point": "solvers.methods.system",
    "solvers.system.System": "solvers.methods.system",
    "runner.storage.drafts.Receipt": "runner.storage.parts",
    # Named by pickled results.
    "solvers.core.history.History": "solvers.results",
    "solvers.core.pickling._left_behind": "solvers.pickling",
    "solvers.core.pickling._unpacked": "solvers.pickling",
    "solvers.core.result.Result": "solvers.results",
    "solvers.core.result.Results": "solvers.results",
    "solvers.distinct.search.Solutions": "solvers.analysis.find_all",
    "solvers.parametric.branches.result.Event": "solvers.analysis.branches",
    "solvers.parametric.branches.result.Points": "solvers.analysis.branches",
    "solvers.parametric.calibration.Calibration": "solvers.analysis.calibration",
    "solvers.parametric.results.ScenarioResults": "solvers.analysis.scenario_tables",
    "solvers.parametric.results._absent": "solvers.analysis.scenario_tables",
    "solvers.parametric.sensitivity.Sensitivity": "solvers.analysis.sensitivity",
    "problems.parametric.columns.Column": "problems.parameters:ParameterEntry",
    # Named by the problem within a pickled result.
    "problems.blocks.Block": "problems.labels.blocks",
    "problems.blocks.Layout": "problems.labels.blocks",
    "problems.blocks._by_name": "problems.labels.blocks",
    "problems.derivatives.compiled.Batched": (
        "problems.evaluation.tracing.compiled:CompiledFunction"
    ),
    "problems.derivatives.compiled.Derivative": (
        "problems.evaluation.tracing.compiled:CompiledJacobian"
    ),
    "problems.modelling.pyomo.formulas.Formulas": "problems.importers.pyomo:PickledFormulas",
    "problems.modelling.pyomo.translation.Translation": "problems.importers.pyomo:PyomoModel",
    "problems.parametric.scenarios.Scenarios": "problems.scenarios",
    "problems.sources.model_file._unpickled": "problems.directory",
    "problems.tables.arranged": "problems.labels.tables",
    "problems.tables.is_labelled": "problems.labels.tables",
}


class MovedModules:
    """The finder and loader of the old modules. Python asks it only for what it cannot find."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if "." in name and any(old.startswith(f"{name}.") for old in MOVED):
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        """Leave the empty module to Python."""

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(forwarded, module.__name__)


def forwarded(module: str, name: str) -> Any:
    """Return what an old module once held under this name."""
    if (home := MOVED.get(f"{module}.{name}")) is None:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    new_module, _, new_name = home.partition(":")
    return getattr(import_module(new_module), new_name or name)


sys.meta_path.append(MovedModules())
