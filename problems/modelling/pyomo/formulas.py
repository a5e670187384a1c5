"""Pyomo's expressions as a NumPy function that can be traced.

Operations of one kind and depth are done together, so a model of any size takes few NumPy calls.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from pyomo.core import expr as pyomo

from problems.errors import InputError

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
        builder = _Builder(leaves)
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


class _Builder:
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
