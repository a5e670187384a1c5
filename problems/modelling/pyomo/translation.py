"""A translated Pyomo model: a problem for any values of its mutable Params."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.blocks import Block, Layout
from problems.errors import InputError
from problems.problem import Problem
from problems.tables import is_labelled


@dataclass
class Translation:
    name: str
    parameters: dict[str, Any]  # their defaults: a number, or a dictionary by index
    indexed: dict[str, Block]
    rows: Callable[[Any], Any]  # of the variables, and then the parameters
    bounds: Callable[[Any], Any]  # of the parameters: lower and upper, for each variable in turn
    outputs: Callable[[Any], Any]
    output_names: list[str]
    start: Array
    names: list[str]
    conditions: list[str]
    equations: list[bool]
    layout: Layout
    indices: dict[str, list[Any]]

    def __call__(self, given: Mapping[str, Any]) -> Problem:
        p = np.concatenate([np.zeros(0), *(self._numbers(k, given) for k in self.parameters)])

        def outputs(x: Array) -> dict[str, Any]:
            return dict(zip(self.output_names, self.outputs(np.concatenate([x, p])), strict=True))

        bounds = self.bounds(p)
        return Problem(
            lambda x: self.rows(np.concatenate([x, p])),
            self.start,
            bounds[::2],
            bounds[1::2],
            names=self.names,
            name=self.name,
            outputs=outputs if self.output_names else None,
            layout=self.layout,
            indices=self.indices,
            conditions=self.conditions,
            equations=self.equations,
        )

    def _numbers(self, name: str, given: Mapping[str, Any]) -> Any:
        """An indexed Param takes a number, an array, or a dictionary or Series of some entries."""
        default = self.parameters[name]
        value = given.get(name, default)
        if name in self.indexed and is_labelled(value):
            changes = dict((value if np.ndim(value) < 2 else value.stack()).items())
            for label in changes.keys() - default.keys():
                raise InputError(f"{name} has no entry {label!r}")
            value = list((default | changes).values())
        return self.indexed.get(name, Block()).spread(value, f"the parameter {name}")
