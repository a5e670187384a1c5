"""Writing a modelling language's scalar expressions to a tape, together with their domain.

An importer meets its operations one at a time, but a tape is quick only if its steps are whole
arrays. So the operations are collected first, and all those of one kind and depth become one step.

A row is undefined wherever any part of it is. Its value does not show that: CasADi simplifies
sqrt(x)^2 to x and 0 log(x) to 0, 1/(1/x) is 0 at 0, and max and comparisons swallow NaN. So each
expression has a second node, its *fault*, which is true where an operation that it needs has
operands outside its domain. The row is NaN where its fault is true. Most faults are the constant
ZERO, and cost nothing.
"""

from array import array
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from problems.arrays import Array
from problems.evaluation.tracing.elementwise import numeric
from problems.evaluation.tracing.tape import ONE, ZERO, Tape

# These hide a NaN among their operands, such as overflow leaves in inf - inf.
_HIDE_NAN = {"minimum", "maximum", "equal", "not_equal", "logical_not"}
_HIDE_NAN |= {"less", "less_equal", "greater", "greater_equal"}
# In these, the first operand decides which of the others are needed.
_CONDITIONAL = {"where", "logical_and", "logical_or"}


class Expressions:
    """Scalar expressions, known by their numbers. Those below `inputs` are the inputs.

    An expression may be an operand of many others, and is still computed once.
    """

    def __init__(self, inputs: int) -> None:
        self.inputs = inputs
        self.depths = array("i", [0]) * inputs  # of each expression
        self.constants: dict[float, int] = {}
        # By depth, function and count of operands: each result followed by its operands.
        self._groups: dict[tuple[int, str, int], array[int]] = defaultdict(_no_numbers)

    def constant(self, value: float) -> int:
        if value not in self.constants:
            self.constants[value] = len(self.depths)
            self.depths.append(0)
        return self.constants[value]

    def apply(self, name: str, *operands: int) -> int:
        """Return the number of a new expression. `name` is one of NumPy's elementwise functions."""
        number = len(self.depths)
        depth = 1 + max(map(self.depths.__getitem__, operands))
        self.depths.append(depth)
        self._groups[depth, name, len(operands)].extend((number, *operands))
        return number

    def reduce(self, name: str, operands: list[int]) -> int:
        """Combine one or more operands in pairs, so that a long sum is a shallow tree."""
        while len(operands) > 1:
            pairs = zip(operands[::2], operands[1::2], strict=False)
            odd = operands[len(operands) // 2 * 2 :]
            operands = [self.apply(name, a, b) for a, b in pairs] + odd
        return operands[0]

    def write(
        self, tape: Tape, inputs: Array, wanted: Sequence[int], check_domain: bool = True
    ) -> Array:
        """Write the expressions to the tape, on these nodes as inputs. Return the wanted nodes."""
        nodes = np.zeros(len(self.depths), dtype=int)
        nodes[: self.inputs] = inputs
        nodes[list(self.constants.values())] = tape.constants(np.array(list(self.constants)))
        faults = np.full_like(nodes, ZERO)
        domain = _Domain(tape)
        with np.errstate(all="ignore"):
            for (_, name, count), numbers in sorted(self._groups.items()):
                table = np.array(numbers).reshape(-1, 1 + count).T
                results, operands = table[0], table[1:]
                nodes[results] = tape.apply(name, *nodes[operands])
                if check_domain:
                    faults[results] = domain.faults(name, nodes[operands], faults[operands])
        rows, faults = nodes[list(wanted)], faults[list(wanted)]
        at_risk = faults != ZERO
        rows[at_risk] = tape.apply("undefined_if", rows[at_risk], faults[at_risk])
        return rows


def _no_numbers() -> "array[int]":
    return array("i")


class _Domain:
    """Writes faults to a tape. Truth values that are known beforehand are ZERO or ONE."""

    def __init__(self, tape: Tape) -> None:
        self.tape = tape

    def faults(self, name: str, operands: Array, inherited: Array) -> Array:
        """Return the faults of one step, from the nodes and the faults of its operands.

        Both arguments have a row for each operand.
        """
        total, *later = inherited
        if name in _CONDITIONAL:
            skipped = np.full_like(total, ZERO)
            if name == "logical_and":
                later = [later[0], skipped]
            elif name == "logical_or":
                later = [skipped, later[0]]
            at_risk = (later[0] != ZERO) | (later[1] != ZERO)
            later = [self._test("where", operands[0], *later, only=at_risk)]
        for fault in (*later, *self._outside(name, operands)):
            total = self._either(total, fault)
        return np.asarray(total)

    def _outside(self, name: str, operands: Array) -> list[Array]:
        """Return the tests, any of which puts the function's own operands outside its domain."""
        a, b = operands[0], operands[-1]
        match name:
            case "divide" | "fmod":
                return [self._test("equal", b, ZERO)]
            case "sqrt":
                return [self._test("below", a, ZERO)]
            case "log" | "log10":
                return [self._test("below", a, ZERO), self._test("equal", a, ZERO)]
            case "power":  # a root of a negative number, or a negative power of 0
                return [
                    self._base_test(self._test("fractional", b), "below", a),
                    self._base_test(self._test("below", b, ZERO), "equal", a),
                ]
            case "arcsin" | "arccos":
                return [self._test("below", ONE, self.tape.apply("square", a))]
            case "arctanh":
                square = self.tape.apply("square", a)
                return [self._test("below", ONE, square), self._test("equal", square, ONE)]
            case "arccosh":
                return [self._test("below", a, ONE)]
        if name not in _HIDE_NAN and name not in _CONDITIONAL:
            return []
        lowest = self.tape.constants(np.array(-np.inf))  # only NaN counts as below it
        return [self._test("below", x, lowest) for x in (operands if name in _HIDE_NAN else [a])]

    def _base_test(self, exponent_test: Array, name: str, base: Array) -> Array:
        """Return where the test of the exponent holds, and so does `name`(base, 0)."""
        holds = self._test(name, base, ZERO, only=exponent_test != ZERO)
        unsure = (exponent_test != ZERO) & (exponent_test != ONE)
        return np.where(unsure, self._test("logical_and", exponent_test, holds, only=unsure), holds)

    def _either(self, a: Array, b: Array) -> Array:
        both = (a != ZERO) & (b != ZERO) & (a != b)
        either = np.where(a == ZERO, b, a)
        if both.any():
            either[both] = self._test("logical_or", a[both], b[both])
        return either

    def _test(self, name: str, *operands: Array | int, only: Array | bool = True) -> Array:
        """Return the truth of a function of nodes where `only` says so, and ZERO elsewhere."""
        tape, table = self.tape, np.array(np.broadcast_arrays(*operands))
        truth = np.full(table.shape[1], ZERO)
        constant = (tape.owner[table] < 0).all(axis=0)
        known, unknown = only & constant, only & ~constant
        if known.any():
            truth[known] = np.where(numeric(name)(*tape.value[table[:, known]]), ONE, ZERO)
        if unknown.any():
            truth[unknown] = tape.apply(name, *table[:, unknown])
        return truth
