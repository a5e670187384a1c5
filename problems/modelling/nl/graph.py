"""The expressions of an .nl file as one graph, which is read without recursion.

A defined variable is one node however often it is used, so the graph is as large as the file.
"""

from array import array
from dataclasses import dataclass, field

from problems.modelling.nl.scanner import NlError, Scanner

MAX_DEPTH = 20_000
MAX_NODES = 4_000_000

VARIABLE, CONSTANT = -1, -2
ADD, MULTIPLY, MIN, MAX, OR, AND, IF = 0, 2, 11, 12, 20, 21, 35
_UNARY = {13, 14, 15, 16, 34, *range(37, 48), *range(49, 54), 77}
_BINARY = {*range(7), *range(20, 25), 28, 29, 30, 48, *range(55, 59), 73, 76, 78}
_OPERANDS = dict.fromkeys(_UNARY, 1) | dict.fromkeys(_BINARY, 2) | {IF: 3, 72: 3}
_LISTS = {MIN: MIN, MAX: MAX, 54: ADD, 70: AND, 71: OR}  # and the operator that joins their entries
_PIECEWISE = 64


@dataclass
class _Pending:
    opcode: int
    count: int
    operands: list[int] = field(default_factory=list)


class Graph:
    """Nodes 0 to n - 1 are the variables. Every other node comes after its operands."""

    def __init__(self, n: int) -> None:
        self.n = n
        self.opcodes, self.depths = array("b", [VARIABLE]) * n, array("i", [0]) * n
        self.operands = array("i", [0]) * (3 * n)  # three for each node
        self.varies = bytearray([1]) * n
        self.constants: dict[float, int] = {}
        self.defined: dict[int, int] = {}  # the nodes of defined variables
        self.nonlinear: set[int] = set()  # variables that any expression uses

    def constant(self, value: float) -> int:
        if value not in self.constants:
            self.constants[value] = self.node(CONSTANT)
        return self.constants[value]

    def variable(self, index: int) -> int:
        if 0 <= index < self.n:
            self.nonlinear.add(index)
            return index
        if index not in self.defined:
            raise NlError(f"v{index} is neither one of the {self.n} variables nor defined yet")
        return self.defined[index]

    def node(self, opcode: int, *operands: int) -> int:
        depth = 1 + max((self.depths[i] for i in operands), default=-1)
        _check_depth(depth)
        if len(self.opcodes) >= MAX_NODES:
            raise NlError(f"the model has more than {MAX_NODES:,} operations")
        self.opcodes.append(opcode)
        self.depths.append(depth)
        self.operands.extend((*operands, -1, -1, -1)[:3])
        self.varies.append(any(self.varies[i] for i in operands))
        return len(self.opcodes) - 1

    def joined(self, opcode: int, nodes: list[int]) -> int:
        """In pairs, so that a long sum is a shallow tree."""
        while len(nodes) > 1:
            pairs = zip(nodes[::2], nodes[1::2], strict=False)
            nodes = [self.node(opcode, a, b) for a, b in pairs] + nodes[len(nodes) // 2 * 2 :]
        return nodes[0]

    def read(self, scanner: Scanner) -> int:
        """One expression in prefix order; returns its node."""
        stack: list[_Pending] = []
        while True:
            token = self._token(scanner)
            if isinstance(token, _Pending):
                stack.append(token)
                _check_depth(len(stack))
                continue
            while stack:
                top = stack[-1]
                top.operands.append(token)
                if len(top.operands) < top.count:
                    break
                stack.pop()
                if top.opcode in _LISTS:
                    token = self.joined(_LISTS[top.opcode], top.operands)
                else:
                    token = self.node(top.opcode, *top.operands)
            else:
                return token

    def _token(self, scanner: Scanner) -> int | _Pending:
        letter = scanner.letter()
        if letter == "v":
            return self.variable(scanner.integer())
        if letter != "o":
            return self.constant(_number(scanner, letter))
        opcode = scanner.integer()
        if opcode in _OPERANDS:
            return _Pending(opcode, _OPERANDS[opcode])
        if opcode not in _LISTS and opcode != _PIECEWISE:
            raise NlError(f"the operator o{opcode} is not supported")
        scanner.item()
        if (count := scanner.integer()) < 1:
            raise NlError(f"o{opcode} has {count} operands")
        return _Pending(opcode, count) if opcode in _LISTS else self._piecewise(scanner, count)

    def _piecewise(self, scanner: Scanner, pieces: int) -> int:
        """The first slope times x, and a ramp at each breakpoint, less the value at 0."""
        numbers = [_number(scanner, scanner.letter()) for _ in range(2 * pieces - 1)]
        if scanner.letter() != "v":
            raise NlError("a piecewise linear term must end in a variable")
        x = self.variable(scanner.integer())
        terms, at_zero = [self.node(MULTIPLY, self.constant(numbers[0]), x)], 0.0
        for before, point, after in zip(numbers[::2], numbers[1::2], numbers[2::2], strict=False):
            ramp = self.node(MAX, x, self.constant(point))
            terms.append(self.node(MULTIPLY, self.constant(after - before), ramp))
            at_zero += (after - before) * max(point, 0.0)
        return self.joined(ADD, [*terms, self.constant(-at_zero)])


def _number(scanner: Scanner, letter: str) -> float:
    if letter in "fh":
        raise NlError("imported functions and strings are not supported")
    if letter not in "nsl":
        raise NlError(f"expected a number, a variable or an operator, and found {letter!r}")
    return float({"n": scanner.real, "s": scanner.short, "l": scanner.integer}[letter]())


def _check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise NlError(f"an expression is nested more than {MAX_DEPTH:,} deep")
