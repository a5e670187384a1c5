"""A Pyomo model as a model of ours. Pyomo is imported only when the user has brought one."""

import sys
from typing import Any


def is_pyomo(model: Any) -> bool:
    block = sys.modules.get("pyomo.core.base.block")
    return block is not None and isinstance(model, block.BlockData)


def translate(model: Any, name: str) -> Any:
    """A function from the values of its mutable Params to a Problem, with their `parameters`."""
    from problems.modelling.pyomo.model import translation

    return translation(model, name)
