"""Telling what a user has changed in a Pyomo model since it was translated.

Pyomo's expression trees are immutable, except at their leaves and their named Expressions. So a
model is unchanged if its components hold the very same trees, and those leaves and Expressions
are as they were. That is told without walking a tree, in a small part of a translation's time.
"""

import operator
from collections.abc import Iterator
from numbers import Real
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.indexed_component import ActiveIndexedComponent
from pyomo.mpec.complementarity import ComplementarityData

from problems.importers.pyomo import entries_of, number, numbers_of, params_of, unknowns_of


class Snapshot:
    """All that a translation of `model` depends on, as it is now."""

    def __init__(self, model: Any) -> None:
        self.model = model
        self._params = params_of(model)
        self._defaults = {name: numbers_of(param) for name, param in self._params.items()}
        self._entries = [entry for param in self._params.values() for entry in entries_of(param)]
        self._unknowns = unknowns_of(model)
        self._starts = [v.value for v in self._unknowns]

        # These come from the trees, since a block may use parts that are declared outside it.
        parts = list(_mutable_parts(list(_structure(model))))
        inputs = set(map(id, [*self._entries, *self._unknowns]))
        self._named = [part for part in parts if part.is_named_expression_type()]
        self._variables = [part for part in parts if part.is_variable_type()]
        self._constants = [
            part for part in parts if not part.is_expression_type() and id(part) not in inputs
        ]
        self._state = self._present_state()

    def is_outdated(self, with_starts: bool) -> bool:
        """Whether the model has changed in more than the values of its parameters."""
        if with_starts and not _are_same(self._starts, [v.value for v in self._unknowns]):
            return True
        if any(number(entry) is None for entry in self._entries):
            return True
        return not _are_same(self._state, self._present_state())

    def changed_params(self) -> dict[str, Any]:
        """Return the present value of each parameter that has changed."""
        present = {name: numbers_of(param) for name, param in self._params.items()}
        return {name: value for name, value in present.items() if value != self._defaults[name]}

    def _present_state(self) -> list[Any]:
        state = list(_structure(self.model))
        state += [named.expr for named in self._named]
        state += map(number, self._constants)
        for v in self._variables:
            state += v.fixed, v.domain, *_own_bounds(v)
        return state


def _structure(block: Any) -> Iterator[Any]:
    """Yield a block's components, whether each is active, and the trees that they hold."""
    yield block.active
    if isinstance(block, ComplementarityData):
        yield from getattr(block, "_args", ())
        return
    for component in block.component_objects(descend_into=False):
        yield from (component, component.local_name, component.active)
        if component.ctype is pyo.Param:
            yield len(component)
        elif isinstance(component, ActiveIndexedComponent | pyo.Expression):
            for data in component.values():
                yield data
                if isinstance(data, BlockData):
                    yield from _structure(data)
                elif component.ctype in (pyo.Constraint, pyo.Objective, pyo.Expression):
                    yield from (data.active, data.expr)
                else:
                    yield data.active


def _mutable_parts(stack: list[Any]) -> Iterator[Any]:
    """Yield each variable, Param and named Expression in these trees once, and empty the list."""
    seen = {}  # it holds the nodes, so that no id is used again
    while stack:
        node = stack.pop()
        if id(node) in seen or not hasattr(node, "is_expression_type"):
            continue
        seen[id(node)] = node
        if node.is_component_type() and not isinstance(node, pyo.NumericValue):
            continue
        if node.is_expression_type():
            stack += node.args
        elif node.is_variable_type():
            stack += _own_bounds(node)
        if node.is_named_expression_type() or not node.is_expression_type():
            yield node


def _own_bounds(variable: Any) -> tuple[Any, Any]:
    """Return the bounds as they were set. `lower` and `upper` may make a new tree at each call."""
    return variable._lb, variable._ub


def _are_same(old: list[Any], new: list[Any]) -> bool:
    """Compare numbers and names by value, and Pyomo's objects by identity, since they define ==."""
    if len(old) != len(new):
        return False
    return all(map(operator.is_, old, new)) or all(
        a is b or (isinstance(a, Real | str) and isinstance(b, Real | str) and a == b)
        for a, b in zip(old, new, strict=True)
    )
