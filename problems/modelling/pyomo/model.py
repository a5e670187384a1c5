"""Translating a Pyomo model once, with its mutable Params left as parameters."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import MaxExpression, MinExpression
from scipy import sparse

from problems.arrays import Array
from problems.blocks import Block
from problems.derivatives.evaluator import evaluator
from problems.errors import InputError, NotSquare
from problems.matching import matched_rows
from problems.modelling import UNSCALED
from problems.modelling.pyomo.conditions import Conditions, Row, conditions_of
from problems.modelling.pyomo.formulas import Formulas, variables_in
from problems.modelling.pyomo.translation import Translation
from problems.modelling.squareness import not_square
from problems.modelling.surplus import surplus_rows

CHOOSES = "the objective {} has something to choose; remove it, or state its optimality conditions"
DEPENDENT = "the equations depend on each other, and leave some variables undetermined; "
DEPENDENT += "fix a numeraire, or add the rows that are missing"


@dataclass
class _Variable:
    name: str
    data: Any  # Pyomo's
    row: Row | None = None
    equation: bool = False


def translation(model: Any, name: str) -> Translation:
    """Raises InputError if the model is no complementarity problem."""
    found = conditions_of(model)
    variables = _variables(model, found)
    objectives = [
        o.name
        for o in model.component_data_objects(pyo.Objective, active=True)
        if variables_in(o.expr)
    ]
    open_ = [v for v in variables if v.row is None and not _is_fixed(v.data)]
    rows, count = found.equalities, len(found.equalities) - len(open_)
    refusal = CHOOSES.format(objectives[0]) if objectives else ""
    if count < 0:
        raise InputError(refusal) if refusal else _not_square(variables, found, open_)
    made = _translated(model, name, found, _matched(variables, open_, rows))
    if count or objectives:
        problem = made({})
        slopes = evaluator(problem).jacobians
        problem.jacobian = lambda x: slopes(
            np.zeros(1, dtype=int), x[None], problem.values(x[None], {}), {}
        )[0]
        if (spare := surplus_rows(problem, np.flatnonzero(problem.equations), count)) is None:
            raise InputError(refusal or DEPENDENT)
        surplus = {made.conditions[k].removeprefix("condition ") for k in spare}
        made = _translated(model, name, found, _matched(variables, open_, rows, surplus))
    if model.component("scaling_factor"):
        warnings.warn(UNSCALED, stacklevel=2)
    for objective in objectives:
        warnings.warn(
            f"the objective {objective} is ignored, since the rows alone make a square system",
            stacklevel=2,
        )
    return made


def _is_fixed(data: Any) -> bool:
    return bool(
        data.fixed
        or (data.lower is data.upper is not None)
        or (
            type(data.lower) in (int, float)
            and type(data.upper) in (int, float)
            and data.lower == data.upper
        )
    )


def _variables(model: Any, found: Conditions) -> list[_Variable]:
    """Those that any row uses, in the order of their declaration."""
    used = {
        id(v): v
        for row in [*found.paired.values(), *found.equalities]
        for v in variables_in(row.body)
    }
    used |= {id(v): v for v in found.variables}
    declared = {id(v): v for v in model.component_data_objects(pyo.Var) if id(v) in used}
    variables = []
    for key, data in (declared | used).items():
        if not data.is_continuous() and not data.fixed:
            raise InputError(
                f"{data.name} is an integer variable, and a complementarity problem has none"
            )
        variables.append(
            _Variable(found.helpers.get(key, (data.name,))[0], data, found.paired.get(key))
        )
    return variables


def _partners(open_: list[_Variable], rows: list[Row]) -> Array:
    places = {id(v.data): j for j, v in enumerate(open_)}
    entries = [
        (i, places[id(v)])
        for i, row in enumerate(rows)
        for v in variables_in(row.body)
        if id(v) in places
    ]
    where = np.array(entries, dtype=int).reshape(-1, 2).T
    return matched_rows(
        sparse.csr_array((np.ones(len(entries)), tuple(where)), (len(rows), len(open_)))
    )


def _not_square(variables: list[_Variable], found: Conditions, open_: list[_Variable]) -> NotSquare:
    rows = [row.name for row in found.paired.values()]
    rows += [row.name for row in found.equalities if not row.name.endswith(".e")]
    own = [
        v.name
        for v in variables
        if id(v.data) not in found.helpers and (v.row or not _is_fixed(v.data))
    ]
    return not_square(own, rows, [v.name for v in open_])


def _matched(
    variables: list[_Variable],
    open_: list[_Variable],
    rows: list[Row],
    surplus: set[str] | None = None,
) -> list[_Variable]:
    """An equality for each open variable. Any left over go to fixed ones, or else to new slacks."""
    usable = [row for row in rows if row.name not in (surplus or ())]
    chosen = {
        id(v.data): usable[i]
        for v, i in zip(open_, _partners(open_, usable), strict=True)
        if i >= 0
    }
    taken = set(map(id, chosen.values()))
    left = [row for row in rows if row.name in (surplus or ())] + [
        r for r in usable if id(r) not in taken
    ]
    for v in [*open_, *variables]:
        if left and v.row is None and id(v.data) not in chosen:
            chosen[id(v.data)] = left.pop()
    matched = [
        replace(v, row=chosen[id(v.data)], equation=True) if id(v.data) in chosen else v
        for v in variables
    ]
    for row in left:
        slack = pyo.Var(bounds=(0, 0))
        slack.construct()
        matched.append(_Variable(f"slack of {row.name}", slack, row, True))
    return matched


def _translated(
    model: Any, name: str, found: Conditions, variables: list[_Variable]
) -> Translation:
    params = [p for p in model.component_objects(pyo.Param) if p.mutable]
    params = [
        p
        for p in params
        if all(isinstance(pyo.value(p[i], exception=False), int | float) for i in p)
    ]
    entries = [p[i] for p in params for i in p]
    leaves = [*(v.data for v in variables), *entries]
    defaults = {
        p.name: {i: float(pyo.value(p[i])) for i in p} if p.is_indexed() else float(pyo.value(p))
        for p in params
    }
    known = {id(v.data) for v in variables}
    outputs = {
        e.name: e.expr
        for e in model.component_data_objects(pyo.Expression)
        if e.expr is not None
        and all(id(v) in known or v.value is not None for v in variables_in(e.expr))
    }
    start = np.array([v.data.value or 0.0 for v in variables], dtype=float)
    for j, v in enumerate(variables):
        if id(v.data) in found.helpers:
            start[j] = pyo.value(found.helpers[id(v.data)][1], exception=False) or 0.0
    layout, indices = _blocks(variables)
    return Translation(
        name,
        defaults,
        {key: Block(list(value)) for key, value in defaults.items() if isinstance(value, dict)},
        Formulas([v.row.body if v.row else 0.0 for v in variables], leaves),
        Formulas([end for v in variables for end in _bounds(v)], entries),
        Formulas(outputs.values(), leaves),
        list(outputs),
        start,
        [v.name for v in variables],
        [f"condition {v.row.name}" if v.row else "" for v in variables],
        [v.equation for v in variables],
        layout,
        indices,
    )


def _bounds(v: _Variable) -> list[Any]:
    if v.data.fixed:
        return [v.data.value] * 2
    own = (v.row.lower, v.row.upper) if v.row else (None, None)
    ends = []
    for pair, join, absent in zip(
        zip((v.data.lower, v.data.upper), own, strict=True),
        (MaxExpression, MinExpression),
        (-math.inf, math.inf),
        strict=True,
    ):
        given = [end for end in pair if end is not None]
        ends.append(join(tuple(given)) if given else absent)
    return ends


def _blocks(variables: list[_Variable]) -> tuple[dict[str, Any], dict[str, list[Any]]]:
    layout, indices = {}, dict[str, list[Any]]()
    for j, v in enumerate(variables):
        if (parent := v.data.parent_component()).is_indexed():
            (labels := indices.setdefault(parent.name, [])).append(v.data.index())
            layout[parent.name] = slice(j + 1 - len(labels), j + 1), (len(labels),)
    return layout, indices
