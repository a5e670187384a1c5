"""A Pyomo model as a function from its mutable Params to a Problem.

The model is translated once, and left as it was. `conditions_of` reads its complementarity pairs
and its equalities. The equalities are then given to the variables that no pair has, and the rows,
bounds and named Expressions are written to tapes whose inputs are the variables and the Params.
"""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core import expr
from pyomo.mpec import Complementarity

from problems.arrays import Array
from problems.errors import InputError, NotSquare
from problems.evaluation.tracing.array import Traced, wrap
from problems.evaluation.tracing.program import Program
from problems.evaluation.tracing.tape import Tape
from problems.importers import UNSCALED
from problems.importers.expressions import Expressions
from problems.importers.squareness import (
    UNDETERMINED,
    listed,
    match_equalities,
    not_square,
    surplus_rows,
)
from problems.labels.blocks import Block, Layout
from problems.labels.tables import is_labelled
from problems.problem import Problem

CHOOSES = "the objective {} has something to choose; remove it, or state its optimality conditions"

# NumPy's name for each of Pyomo's operations.
_SAME = "exp log log10 sqrt sin cos tan sinh cosh tanh ceil floor"
FUNCTIONS = {name: name for name in _SAME.split()}
FUNCTIONS |= {f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}
FUNCTIONS |= {"abs": "absolute", "neg": "negative", "div": "divide", "pow": "power"}
FUNCTIONS |= {"prod": "multiply", "mon": "multiply", "Expr_if": "where"}
REDUCTIONS = {"sum": "add", "max": "maximum", "min": "minimum"}  # of any number of operands

# One side of a complementarity pair: (lower bound, body, upper bound), or (body,) for an equality.
Side = tuple[Any, ...]


@dataclass
class PyomoModel:
    """A translated model. Call it with values for some of its parameters to get a Problem."""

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


def translation(model: Any, name: str) -> PyomoModel:
    """Raises InputError if the model is no complementarity problem."""
    found = conditions_of(model)
    variables = _variables(model, found)
    active = model.component_data_objects(pyo.Objective, active=True)
    objectives = [objective.name for objective in active if variables_in(objective.expr)]
    unpaired = [v for v in variables if v.row is None and not _is_fixed(v.data)]
    rows = found.equalities
    excess = len(rows) - len(unpaired)
    refusal = CHOOSES.format(objectives[0]) if objectives else ""
    if excess < 0:
        raise InputError(refusal) if refusal else _not_square(variables, found, unpaired)
    made = _translated(model, name, found, _matched(variables, unpaired, rows, set()))
    if excess or objectives:  # then the rank of the rows says what the model means
        spare = surplus_rows(made({}), excess)
        if spare is None:
            raise InputError(refusal or f"the {UNDETERMINED}")
        surplus = {made.conditions[k].removeprefix("condition ") for k in spare}
        made = _translated(model, name, found, _matched(variables, unpaired, rows, surplus))
    if model.component("scaling_factor"):
        warnings.warn(UNSCALED, stacklevel=2)
    for objective in objectives:
        warnings.warn(
            f"the objective {objective} is ignored, since the rows alone make a square system",
            stacklevel=2,
        )
    return made


@dataclass
class PyomoRow:
    """A row of F, as one of Pyomo's expressions."""

    name: str
    body: Any
    lower: Any = None  # that the condition puts on its variable
    upper: Any = None


@dataclass
class Conditions:
    """A model's rows: those that have their variables, and equalities that have none yet."""

    paired: dict[int, PyomoRow] = field(default_factory=dict)  # by the id of the variable
    variables: list[Any] = field(default_factory=list)  # those of the pairs
    # The name and expression of each variable that we add, by its id.
    helpers: dict[int, tuple[str, Any]] = field(default_factory=dict)
    equalities: list[PyomoRow] = field(default_factory=list)


def conditions_of(model: Any) -> Conditions:
    """Read the active pairs and constraints. Raises InputError for those of any other kind."""
    if not model.is_constructed():
        raise InputError("the Pyomo model is abstract; pass its create_instance()")
    for kind in (pyo.SOSConstraint, pyo.LogicalConstraint):
        for component in model.component_objects(kind, active=True):
            raise InputError(f"{component.name} is a {kind.__name__}, which is not supported")
    found, loose = Conditions(), []
    for pair in model.component_data_objects(Complementarity, active=True):
        _add_pair(found, pair.name, *(_side(side) for side in pair._args))
    for row in model.component_data_objects(pyo.Constraint, active=True):
        lower, body, upper = row.to_bounded_expression()
        if row.equality:
            found.equalities.append(PyomoRow(row.name, body - lower))
        elif lower is not None or upper is not None:
            loose.append(row.name)
    if loose:
        raise InputError(
            f"{len(loose)} inequalities have no complementary variable: {listed(loose)}"
        )
    return found


def _side(side: Any) -> Side:
    """Return one argument of `complements` with its constant bounds set apart."""
    if isinstance(side, expr.EqualityExpression):
        return (side.arg(0) - side.arg(1),)
    if isinstance(side, expr.RangedExpression):
        return tuple(side.args)
    if not isinstance(side, expr.InequalityExpression):
        return None, side, None
    small, large = side.args
    if not expr.is_potentially_variable(large):
        return None, small, large
    if not expr.is_potentially_variable(small):
        return small, large, None
    return 0, large - small, None


def _add_pair(found: Conditions, name: str, first: Side, second: Side) -> None:
    """Add `complements(first, second)` as a row with its variable, or as an equality.

    The variable is a side that is a bare variable with no row yet. If there is none, a new one is
    added, with an equality that ties it to that side.
    """
    if 1 in (len(first), len(second)):
        found.equalities.append(PyomoRow(name, min(first, second, key=len)[0]))
        return
    bounds = [sum(end is not None for end in side[::2]) for side in (first, second)]
    if sum(bounds) != 2:
        raise InputError(f"the condition {name} must have exactly two finite bounds")

    def is_available(side: Side) -> bool:
        return getattr(side[1], "is_variable_type", bool)() and id(side[1]) not in found.paired

    if bounds[0] == 2 or (bounds[0] == 1 and is_available(first) and not is_available(second)):
        first, second = second, first
    (low, body, high), (lower, variable, upper) = first, second
    if low is not None or high is not None:  # F >= 0 goes with a lower bound, F <= 0 with an upper
        body = (body - low if high is None else high - body) * (1 if upper is None else -1)
    if not is_available(second):
        meaning, variable = variable, pyo.Var()
        variable.construct()
        found.helpers[id(variable)] = f"{name}.v", meaning
        found.equalities.append(PyomoRow(f"{name}.e", variable - meaning))
    found.paired[id(variable)] = PyomoRow(name, body, lower, upper)
    found.variables.append(variable)


@dataclass
class _Variable:
    """A variable of the problem. `equation` says that its row is an equality, not a pair."""

    name: str
    data: Any  # Pyomo's
    row: PyomoRow | None = None
    equation: bool = False


def _variables(model: Any, found: Conditions) -> list[_Variable]:
    """Return the variables that any row uses, in the order of their declaration."""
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


def variables_in(expression: Any) -> list[Any]:
    return list(expr.identify_variables(expression, include_fixed=True))


def _is_fixed(data: Any) -> bool:
    """Whether a variable is fixed, or has equal bounds whatever the Params are."""
    lower, upper = data.lower, data.upper
    if data.fixed or (lower is upper and lower is not None):
        return True
    return type(lower) in (int, float) and type(upper) in (int, float) and lower == upper


def _matched(
    variables: list[_Variable], unpaired: list[_Variable], rows: list[PyomoRow], surplus: set[str]
) -> list[_Variable]:
    """Return the variables, each unpaired one with an equality that `surplus` does not name.

    Equalities that are left over go to fixed variables, or else to new slacks that are fixed at 0.
    """
    usable = [row for row in rows if row.name not in surplus]
    places = {id(v.data): j for j, v in enumerate(unpaired)}
    terms = [
        (i, places[id(v)])
        for i, row in enumerate(usable)
        for v in variables_in(row.body)
        if id(v) in places
    ]
    term_rows, term_variables = np.array(terms, dtype=int).reshape(-1, 2).T
    pairs = match_equalities(
        term_rows, term_variables, list(range(len(usable))), list(range(len(unpaired)))
    )
    chosen = {id(unpaired[j].data): usable[i] for j, i in pairs.items()}
    taken = set(pairs.values())
    left = [row for row in rows if row.name in surplus]
    left += [row for i, row in enumerate(usable) if i not in taken]
    for v in [*unpaired, *variables]:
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


def _not_square(
    variables: list[_Variable], found: Conditions, unpaired: list[_Variable]
) -> NotSquare:
    """Explain the mismatch, without the variables and equalities that we have added."""
    rows = [row.name for row in found.paired.values()]
    rows += [row.name for row in found.equalities if not row.name.endswith(".e")]
    own = [
        v.name
        for v in variables
        if id(v.data) not in found.helpers and (v.row or not _is_fixed(v.data))
    ]
    return not_square(own, rows, [v.name for v in unpaired])


def _translated(model: Any, name: str, found: Conditions, variables: list[_Variable]) -> PyomoModel:
    """Write the rows, bounds and outputs of a model whose variables all have their rows."""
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
        TapeFunction([v.row.body if v.row else 0.0 for v in variables], leaves, check_domain=True),
        TapeFunction([end for v in variables for end in _bounds(v)], entries),
        TapeFunction(outputs.values(), leaves),
        list(outputs),
        start,
        [v.name for v in variables],
        [f"condition {v.row.name}" if v.row else "" for v in variables],
        [v.equation for v in variables],
        layout,
        indices,
    )


def _bounds(v: _Variable) -> list[Any]:
    """Return a variable's two bounds as expressions: the tighter of its own and its pair's."""
    if v.data.fixed:
        return [v.data.value] * 2
    lower = [end for end in (v.data.lower, v.row and v.row.lower) if end is not None]
    upper = [end for end in (v.data.upper, v.row and v.row.upper) if end is not None]
    return [
        expr.MaxExpression(tuple(lower)) if lower else -math.inf,
        expr.MinExpression(tuple(upper)) if upper else math.inf,
    ]


def _blocks(variables: list[_Variable]) -> tuple[dict[str, Any], dict[str, list[Any]]]:
    """Return the place in x of each indexed variable, and its indices."""
    layout, indices = {}, dict[str, list[Any]]()
    for j, v in enumerate(variables):
        parent = v.data.parent_component()
        if parent.is_indexed():
            labels = indices.setdefault(parent.name, [])
            labels.append(v.data.index())
            layout[parent.name] = slice(j + 1 - len(labels), j + 1), (len(labels),)
    return layout, indices


class TapeFunction:
    """Pyomo expressions as a function of a vector with the values of `leaves`.

    The leaves are variables and Params. On a traced vector, it repeats its steps on that tape.
    """

    def __init__(self, roots: Iterable[Any], leaves: list[Any], check_domain: bool = False) -> None:
        walker = _Walker(leaves)
        wanted = [walker.walk(root) for root in roots]
        self.tape = Tape()
        inputs = self.tape.input((len(leaves),))
        self.nodes = walker.expressions.write(self.tape, inputs, wanted, check_domain)
        self.program = Program(self.tape, self.nodes)

    def __call__(self, leaves: Any) -> Any:
        if isinstance(leaves, Traced):
            return wrap(leaves.tape, leaves.tape.replay(self.tape, self.nodes, leaves.nodes))
        return self.program(leaves[None])[0]


class PickledFormulas:
    """What a Pyomo model pickled by the release 4d6219c holds in place of a TapeFunction."""

    rest: Array  # follows the leaves: the constants, and room for the results of the steps
    steps: list[tuple[str, Array]]  # a NumPy function, and the places of its results and operands
    results: Array

    def __call__(self, leaves: Any) -> Any:
        values = np.concatenate([leaves, self.rest])
        for name, (places, *operands) in self.steps:
            found = getattr(np, name)(*(values[operand] for operand in operands))
            values[places] = found * 1.0  # truth values become numbers
        return values[self.results]


class _Walker:
    """Copies Pyomo's expression trees into `expressions`, and each shared part only once."""

    def __init__(self, leaves: list[Any]) -> None:
        self.expressions = Expressions(len(leaves))
        self.numbers = {id(leaf): k for k, leaf in enumerate(leaves)}  # by id of Pyomo's object
        self.alive: list[Any] = []  # those objects, so that no id is used again

    def walk(self, root: Any) -> int:
        """Return the expression's number. There is no recursion, since a tree may be deep."""
        numbers, stack = self.numbers, [root]
        while stack:
            node = stack[-1]
            if id(node) in numbers:
                stack.pop()
                continue
            if getattr(node, "is_expression_type", bool)():
                waiting = [a for a in node.args if id(a) not in numbers]
                if waiting:
                    stack += waiting
                    continue
                numbers[id(node)] = self._operation(node, [numbers[id(a)] for a in node.args])
            else:
                numbers[id(node)] = self.expressions.constant(float(expr.value(node)))
            self.alive.append(node)
        return numbers[id(root)]

    def _operation(self, node: Any, operands: list[int]) -> int:
        expressions = self.expressions
        if node.is_named_expression_type():
            return operands[0]
        if isinstance(node, expr.EqualityExpression):
            return expressions.apply("equal", *operands)
        if isinstance(node, expr.InequalityExpression | expr.RangedExpression):
            strict = np.broadcast_to(node.strict, len(operands) - 1)
            links = zip(strict, operands, operands[1:], strict=False)
            tests = [expressions.apply("less" if s else "less_equal", a, b) for s, a, b in links]
            return expressions.reduce("multiply", tests)
        external = isinstance(node, expr.ExternalFunctionExpression)
        name = "an external function" if external else node.getname()
        if name in FUNCTIONS:
            return expressions.apply(FUNCTIONS[name], *operands)
        if name not in REDUCTIONS:
            raise InputError(f"the model uses {name}, which is not supported")
        return expressions.reduce(REDUCTIONS[name], operands or [expressions.constant(0.0)])
