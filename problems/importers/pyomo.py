"""Translating a Pyomo model once, with its mutable Params left as parameters."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core import expr
from pyomo.core import expr as pyomo
from pyomo.core.expr import MaxExpression, MinExpression
from pyomo.mpec import Complementarity
from scipy import sparse

from problems.arrays import Array
from problems.errors import InputError, NotSquare
from problems.evaluation.evaluator import evaluator
from problems.importers import UNSCALED
from problems.importers.squareness import not_square, surplus_rows
from problems.labels.blocks import Block, Layout
from problems.labels.tables import is_labelled
from problems.matching import matched_rows
from problems.problem import Problem

CHOOSES = "the objective {} has something to choose; remove it, or state its optimality conditions"
DEPENDENT = "the equations depend on each other, and leave some variables undetermined; "
DEPENDENT += "fix a numeraire, or add the rows that are missing"


@dataclass
class _Variable:
    name: str
    data: Any  # Pyomo's
    row: Row | None = None
    equation: bool = False


def translation(model: Any, name: str) -> PyomoModel:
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


def _translated(model: Any, name: str, found: Conditions, variables: list[_Variable]) -> PyomoModel:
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
    return PyomoModel(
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


@dataclass
class PyomoModel:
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


FUNCTIONS = {
    name: name
    for name in [
        "exp",
        "log",
        "log10",
        "sqrt",
        "sin",
        "cos",
        "tan",
        "sinh",
        "cosh",
        "tanh",
        "ceil",
        "floor",
    ]
}
FUNCTIONS |= {f"a{f}": f"arc{f}" for f in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}
FUNCTIONS |= {"abs": "absolute", "neg": "negative", "div": "divide", "pow": "power"}
FUNCTIONS |= {"prod": "multiply", "mon": "multiply", "Expr_if": "where"}
JOINED = {"sum": "add", "max": "maximum", "min": "minimum"}  # of any number of operands


class Formulas:
    """From a vector of the `leaves`, which are variables and parameters, to the expressions."""

    def __init__(self, expressions: Iterable[Any], leaves: Iterable[Any]) -> None:
        builder = _Walker(leaves)
        self.results = np.array(list(map(builder.walk, expressions)), dtype=int)
        self.rest = np.zeros(len(builder.depths) - builder.leaves)
        self.rest[[k - builder.leaves for k in builder.constants.values()]] = list(
            builder.constants
        )
        self.steps = [
            (name, np.array(nodes).T) for (_, name), nodes in sorted(builder.groups.items())
        ]

    def __call__(self, leaves: Any) -> Any:
        values = np.concatenate([leaves, self.rest])
        for name, (nodes, *operands) in self.steps:
            values[nodes] = getattr(np, name)(*(values[operand] for operand in operands)) * 1.0
        return values[self.results]


def variables_in(expression: Any) -> list[Any]:
    return list(pyomo.identify_variables(expression, include_fixed=True))


class _Walker:
    def __init__(self, leaves: Iterable[Any]) -> None:
        self.known = {id(leaf): k for k, leaf in enumerate(leaves)}
        self.leaves, self.depths = len(self.known), [0] * len(self.known)
        self.constants: dict[float, int] = {}
        self.groups: dict[tuple[int, str], list[tuple[int, ...]]] = {}
        self.alive: list[Any] = []  # so that no id is used again

    def walk(self, root: Any) -> int:
        """Without recursion, since a sum that is built in a loop may be deep."""
        stack = [root]
        while stack:
            node = stack[-1]
            if id(node) in self.known:
                stack.pop()
            elif not getattr(node, "is_expression_type", bool)():
                self._keep(node, self._constant(float(pyomo.value(node))))
            elif waiting := [a for a in node.args if id(a) not in self.known]:
                stack += waiting
            else:
                self._keep(node, self._operation(node, [self.known[id(a)] for a in node.args]))
        return self.known[id(root)]

    def _keep(self, node: Any, number: int) -> None:
        self.known[id(node)] = number
        self.alive.append(node)

    def _constant(self, value: float) -> int:
        if value not in self.constants:
            self.constants[value] = len(self.depths)
            self.depths.append(0)
        return self.constants[value]

    def _node(self, name: str, *operands: int) -> int:
        self.depths.append(1 + max(self.depths[k] for k in operands))
        self.groups.setdefault((self.depths[-1], name), []).append(
            (len(self.depths) - 1, *operands)
        )
        return len(self.depths) - 1

    def _operation(self, node: Any, operands: list[int]) -> int:
        if node.is_named_expression_type():
            return operands[0]
        if isinstance(node, pyomo.EqualityExpression):
            return self._node("equal", *operands)
        if isinstance(node, pyomo.InequalityExpression | pyomo.RangedExpression):
            strict = np.broadcast_to(node.strict, len(operands) - 1)
            steps = zip(strict, operands, operands[1:], strict=False)
            tests = [self._node("less" if s else "less_equal", a, b) for s, a, b in steps]
            return tests[0] if len(tests) == 1 else self._node("multiply", *tests)
        name = (
            "an external function"
            if isinstance(node, pyomo.ExternalFunctionExpression)
            else node.getname()
        )
        if name in FUNCTIONS:
            return self._node(FUNCTIONS[name], *operands)
        if name not in JOINED:
            raise InputError(f"the model uses {name}, which is not supported")
        while len(operands) > 1:  # in pairs, so that a long sum is shallow
            pairs = zip(operands[::2], operands[1::2], strict=False)
            odd = operands[len(operands) // 2 * 2 :]
            operands = [self._node(JOINED[name], a, b) for a, b in pairs] + odd
        return operands[0] if operands else self._constant(0.0)
