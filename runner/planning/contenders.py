"""A contender is a method with one setting of its options."""

import json
import warnings
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

from runner.config import parameters
from runner.config.settings import Settings
from runner.planning.parcels import Parcel
from solvers.methods import named
from solvers.options import Options
from solvers.running import unused


@dataclass(frozen=True)
class Contender:
    method: Parcel
    options: Options
    fixed: dict[str, Any]  # by a variant, as JSON can hold them

    def label(self, shared: Options) -> str:
        """The name of its series, in a folder whose runs otherwise have the options `shared`."""
        own = [(k, v) for k, v in vars(self.options).items() if v != getattr(shared, k)]
        words = (
            f"{k}={json.dumps(parameters.canonical(v))}" for k, v in own if k not in self.fixed
        )
        return " ".join([self.method.name, *words])

    @staticmethod
    def of(method: Parcel, options: Options) -> "Contender":
        return Contender(method, options, parameters.labelled(dict(named(method.name).fixed)))


def parsed(label: str) -> tuple[str, dict[str, Any]]:
    """The method and the options in a label."""
    name, *words = label.split(" ")
    return name, {k: json.loads(v) for k, _, v in (word.partition("=") for word in words)}


def grid(settings: Settings, methods: list[Parcel]) -> list[Contender]:
    """Every method with every setting. Warns of the options that some method ignores."""
    found, idle = {}, dict[str, dict[str, None]]()
    for method in methods:
        fixed = dict(named(method.name).fixed)
        axes = {name: values for name, values in settings.axes.items() if name not in fixed}
        ignored = None
        for values in product(*axes.values()):
            options = replace(settings.solver, **dict(zip(axes, values, strict=True)))
            contender = Contender.of(method, options)
            found[contender.label(settings.solver)] = contender
            now = unused(named(method.name), options, settings.axes)
            ignored = now if ignored is None else [name for name in ignored if name in now]
        for name in ignored or ():
            idle.setdefault(name, {})[method.name] = None
    for name, names in idle.items():
        warnings.warn(f"the option {name} has no effect on {', '.join(names)}", stacklevel=4)
    return list(found.values())
