"""Models written in other languages: AMPL's .nl files (`nl`) and Pyomo models (`pyomo`).

An importer pairs the model's rows with its variables, and writes the rows to a tape
(`expressions`), from which their values and derivatives come as for any traced model.
Nothing heavy is imported until the user brings such a model.
"""

import sys
from typing import Any

UNSCALED = "the suffix scaling_factor is not used; rows and variables are scaled by their own sizes"


def is_pyomo(model: Any) -> bool:
    """Whether this is a Pyomo model, without the cost of importing Pyomo."""
    block = sys.modules.get("pyomo.core.base.block")
    return block is not None and isinstance(model, block.BlockData)


def translate(model: Any, name: str) -> Any:
    """Return a `PyomoModel`: a function from the values of the mutable Params to a Problem."""
    from problems.importers.pyomo import translation

    return translation(model, name)


def snapshot(model: Any) -> Any:
    """Return a `Snapshot`, which tells later what has changed in this Pyomo model."""
    from problems.importers.pyomo_changes import Snapshot

    return Snapshot(model)
