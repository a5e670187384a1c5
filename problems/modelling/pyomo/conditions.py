"""A Pyomo model's rows: conditions with their variables, and equalities that have none yet."""

from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyo
from pyomo.core import expr
from pyomo.mpec import Complementarity

from problems.errors import InputError


@dataclass
class Row:
    name: str
    body: Any
    lower: Any = None  # that the condition puts on its variable
    upper: Any = None


@dataclass
class Conditions:
    paired: dict[int, Row] = field(default_factory=dict)  # by the id of the variable
    variables: list[Any] = field(default_factory=list)  # those of the pairs
    helpers: dict[int, tuple[str, Any]] = field(
        default_factory=dict
    )  # each one's name, and meaning
    equalities: list[Row] = field(default_factory=list)


def conditions_of(model: Any) -> Conditions:
    """Raises InputError if the model is no complementarity problem. It is left as it was."""
    if not model.is_constructed():
        raise InputError("the Pyomo model is abstract; pass its create_instance()")
    for kind in (pyo.SOSConstraint, pyo.LogicalConstraint):
        for component in model.component_objects(kind, active=True):
            raise InputError(f"{component.name} is a {kind.__name__}, which is not supported")
    found, loose = Conditions(), []
    for pair in model.component_data_objects(Complementarity, active=True):
        _add(found, pair.name, *(_sides(side) for side in pair._args))
    for row in model.component_data_objects(pyo.Constraint, active=True):
        lower, body, upper = row.to_bounded_expression()
        if row.equality:
            found.equalities.append(Row(row.name, body - lower))
        elif lower is not None or upper is not None:
            loose.append(row.name)
    if loose:
        listed = ", ".join(loose[:8]) + ", ..." * (len(loose) > 8)
        raise InputError(f"{len(loose)} inequalities have no complementary variable: {listed}")
    return found


def _sides(side: Any) -> tuple[Any, ...]:
    """A lower bound, a body and an upper bound; or for an equality, the body alone."""
    if isinstance(side, expr.EqualityExpression):
        return (side.arg(0) - side.arg(1),)
    if isinstance(side, expr.RangedExpression):
        return tuple(side.args)
    if not isinstance(side, expr.InequalityExpression):
        return None, side, None
    small, large = side.args
    if not expr.is_potentially_variable(large):
        return None, small, large
    return (
        (small, large, None)
        if not expr.is_potentially_variable(small)
        else (0, large - small, None)
    )


def _add(found: Conditions, name: str, first: tuple[Any, ...], second: tuple[Any, ...]) -> None:
    if 1 in (len(first), len(second)):
        found.equalities.append(Row(name, min(first, second, key=len)[0]))
        return
    bounds = [sum(end is not None for end in side[::2]) for side in (first, second)]
    if sum(bounds) != 2:
        raise InputError(f"the condition {name} must have exactly two finite bounds")

    def is_free(side: tuple[Any, ...]) -> bool:
        return getattr(side[1], "is_variable_type", bool)() and id(side[1]) not in found.paired

    if bounds[0] == 2 or (bounds[0] == 1 and is_free(first) and not is_free(second)):
        first, second = second, first
    (low, body, high), (lower, variable, upper) = first, second
    if low is not None or high is not None:  # a slack that is at least 0, and F is that or less it
        body = (body - low if high is None else high - body) * (1 if upper is None else -1)
    if not is_free(second):
        meaning, variable = variable, pyo.Var()
        variable.construct()
        found.helpers[id(variable)] = f"{name}.v", meaning
        found.equalities.append(Row(f"{name}.e", variable - meaning))
    found.paired[id(variable)] = Row(name, body, lower, upper)
    found.variables.append(variable)
