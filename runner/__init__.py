"""How many runs, where, and what came out. The names here are imported when first used."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import _equisweep_moved  # noqa: F401
import _equisweep_names

if TYPE_CHECKING:
    from runner.analysis.database import query
    from runner.api import sweep
    from runner.reporting.build import report

__version__ = "0.2.0"
__all__ = ["query", "report", "sweep"]
_HOMES = {"query": "analysis.database", "report": "reporting.build", "sweep": "api"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'runner' has no attribute {name!r}")
    _equisweep_names.check("problems", "solvers")
    return getattr(import_module(f"runner.{_HOMES[name]}"), name)
