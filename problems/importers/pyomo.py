"""A Pyomo model as a function from its mutable Params to a Problem.

The model is translated once, and left as it was. `conditions_of` reads its complementarity pairs
and its equalities. The equalities are then given to the variables that no pair has, and the rows,
bounds and named Expressions are written to tapes whose inputs are the variables and the Params.
"""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core import expr
from pyomo.mpec import Complementarity
from pyomo.mpec.complementarity import ComplementarityData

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

# The kinds of component that we read, and those that put no condition on the variables.
KINDS = {pyo.Block, pyo.Var, pyo.Param, pyo.Expression, pyo.Objective, pyo.Constraint}
KINDS |= {Complementarity, pyo.Suffix, pyo.ExternalFunction, pyo.BooleanVar}
KINDS |= {pyo.Set, pyo.SetOf, pyo.RangeSet, pyo.BuildAction, pyo.BuildCheck}
OPTIONAL_KINDS = {"Port", "ContinuousSet"}  # by name, since their packages are slow to import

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
    objectives = _objectives(model)
    known = {id(v.data) for v in variables}
    for objective, chosen in objectives.items():
        if any(id(v) not in known and not _is_fixed(v) for v in chosen):
            raise InputError(CHOOSES.format(objective))
    unpaired = [v for v in variables if v.row is None and not _is_fixed(v.data)]
    rows = found.equalities
    excess = len(rows) - len(unpaired)
    refusal = CHOOSES.format(next(iter(objectives))) if objectives else ""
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
    _check_kinds(model)
    found, loose = Conditions(), []
    # A transformation such as mpec.nl turns each pair into a Block with constraints of its own.
    # The pair still has its two sides, so those are read, and the constraints are not.
    for pair in model.component_data_objects((Complementarity, pyo.Block), active=True):
        if isinstance(pair, ComplementarityData):
            if not hasattr(pair, "_args"):
                raise InputError(f"the condition {pair.name} has no expression")
            _add_pair(found, pair.name, *(_side(side) for side in pair._args))
    for row in model.component_data_objects(pyo.Constraint, active=True):
        if isinstance(row.parent_block(), ComplementarityData):
            continue
        lower, body, upper = row.to_bounded_expression()
        if row.equality:
            found.equalities.append(PyomoRow(row.name, body - lower))
        elif lower is not None or upper is not None:
            loose.append(row.name)
    if loose:
        reasons = [CHOOSES.format(objective) for objective in _objectives(model)][:1]
        reasons.append(f"{len(loose)} inequalities have no complementary variable: {listed(loose)}")
        raise InputError("; ".join(reasons))
    return found


def _check_kinds(model: Any) -> None:
    """Refuse an active component that we would otherwise leave out of the problem."""
    for block in model.block_data_objects(active=True):
        if isinstance(block, ComplementarityData):
            continue
        for component in block.component_objects(active=True, descend_into=False):
            kind = component.ctype
            if kind is pyo.Suffix and component.local_name in ("sosno", "sos") and len(component):
                raise InputError(
                    f"the suffix {component.name} declares special ordered sets, "
                    "which are not supported"
                )
            if kind in KINDS or kind.__name__ in OPTIONAL_KINDS:
                continue
            for data in block.component_data_objects(kind, active=True, descend_into=False):
                raise InputError(f"the {kind.__name__} {data.name} is not supported")


def _objectives(model: Any) -> dict[str, list[Any]]:
    """Return the variables of each active objective that has any."""
    active = model.component_data_objects(pyo.Objective, active=True)
    return {goal.name: used for goal in active if (used := variables_in(goal.expr))}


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
    for end in (*first[::2], *second[::2]):
        if end is not None and not expr.is_fixed(end):
            raise InputError(f"the condition {name} has the bound {end}, which is not constant")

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
    """Return the variables that any row uses, in the order of their declaration.

    The entries of an indexed variable stand together, even if it is declared outside the model.
    """
    used = {
        id(v): v
        for row in [*found.paired.values(), *found.equalities]
        for v in variables_in(row.body)
    }
    used |= {id(v): v for v in found.variables}
    parents = [*model.component_objects(pyo.Var), *(v.parent_component() for v in used.values())]
    owners = {id(parent): parent for parent in parents if not parent.is_reference()}
    declared = {id(v): v for owner in owners.values() for v in owner.values() if id(v) in used}
    variables = []
    for key, data in (declared | used).items():
        if data.fixed and data.value is None:
            raise InputError(f"{data.name} is fixed, but has no value")
        if not data.is_continuous() and not data.fixed:
            raise InputError(
                f"{data.name} is an integer variable, and a complementarity problem has none"
            )
        variables.append(
            _Variable(found.helpers.get(key, (data.name,))[0], data, found.paired.get(key))
        )
    return variables


def unknowns_of(model: Any) -> list[Any]:
    """Return the model's variables whose values are only a start."""
    return [v.data for v in _variables(model, conditions_of(model)) if not v.data.fixed]


def params_of(model: Any) -> dict[str, Any]:
    """Return the Params that are parameters, by name: each is one entry, or a dictionary of them.

    They are the mutable ones that hold numbers. A Reference is only a second name for some of them.
    """
    found = {}
    for param in model.component_objects(pyo.Param):
        if param.is_reference() or not param.mutable:
            continue
        entries = {i: param[i] for i in param if number(param[i]) is not None}
        if entries:
            found[param.name] = entries if param.is_indexed() else param
    return found


def entries_of(param: Any) -> list[Any]:
    """Return the entries of one of `params_of`."""
    return list(param.values()) if isinstance(param, dict) else [param]


def numbers_of(param: Any) -> Any:
    """Return the present value of one of `params_of`: a number, or a dictionary by index."""
    if isinstance(param, dict):
        return {index: number(entry) for index, entry in param.items()}
    return number(param)


def number(expression: Any) -> float | None:
    """Return Pyomo's value of an expression, or None if that is no real number."""
    try:
        value = expr.value(expression, exception=False)
        return None if isinstance(value, str) else float(value)
    except (ArithmeticError, TypeError, ValueError):
        return None


def variables_in(expression: Any) -> list[Any]:
    return list(expr.identify_variables(expression, include_fixed=True))


def _is_fixed(data: Any) -> bool:
    """Whether a variable is fixed, or has equal bounds whatever the Params are."""
    lower, upper = data.lower, data.upper
    if data.fixed or (lower is upper and lower is not None):
        return True
    return isinstance(lower, Real) and isinstance(upper, Real) and lower == upper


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
    params = params_of(model)
    entries = [entry for param in params.values() for entry in entries_of(param)]
    leaves = [*(v.data for v in variables), *entries]
    defaults = {key: numbers_of(param) for key, param in params.items()}
    outputs = _outputs(model, leaves)
    start = np.array([v.data.value or 0.0 for v in variables], dtype=float)
    for j, v in enumerate(variables):
        if id(v.data) in found.helpers:
            start[j] = number(found.helpers[id(v.data)][1]) or 0.0
    layout, indices = _blocks(variables)
    return PyomoModel(
        name,
        defaults,
        {key: Block(list(value)) for key, value in defaults.items() if isinstance(value, dict)},
        TapeFunction([v.row.body if v.row else 0.0 for v in variables], leaves, check_domain=True),
        TapeFunction([end for v in variables for end in _bounds(v)], entries),
        TapeFunction(outputs.values(), leaves, check_domain=True),
        list(outputs),
        start,
        [v.name for v in variables],
        [f"condition {v.row.name}" if v.row else "" for v in variables],
        [v.equation for v in variables],
        layout,
        indices,
    )


def _outputs(model: Any, leaves: list[Any]) -> dict[str, Any]:
    """Return the named Expressions, without those that cannot be translated.

    One that lacks a value or calls an external function does no harm, unless a row uses it.
    """
    outputs, trial = {}, _Walker(leaves)
    for named in model.component_data_objects(pyo.Expression):
        with suppress(InputError):
            trial.walk(named)
            outputs[named.name] = named
    return outputs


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
                if node.is_named_expression_type() and node.expr is None:
                    raise InputError(f"the model uses {node.name}, which has no expression")
                waiting = [a for a in node.args if id(a) not in numbers]
                if waiting:
                    stack += waiting
                    continue
                numbers[id(node)] = self._operation(node, [numbers[id(a)] for a in node.args])
            elif (value := number(node)) is not None:
                numbers[id(node)] = self.expressions.constant(value)
            else:
                name = getattr(node, "name", repr(node))
                raise InputError(f"the model uses {name}, which has no number as its value")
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
