"""The letters, integers and reals of an .nl file, in its text and its binary form."""

from __future__ import annotations

import io
import struct
from array import array
from dataclasses import dataclass, field
from math import inf
from pathlib import Path
from typing import Any

from problems.errors import InputError

LONGEST_LINE = 2**20


class NlError(InputError):
    """The file is malformed, or holds what we cannot solve."""


class TextScanner:
    """Each item is one line, and may end in a comment."""

    def __init__(self, content: bytes) -> None:
        self.stream, self.number = io.BytesIO(content), 0
        self.fields: list[bytes] = []

    def where(self) -> str:
        return f"line {self.number}"

    def at_end(self) -> bool:
        """Whether only blank lines and comments are left."""
        while True:
            at, line = self.stream.tell(), self.stream.readline(LONGEST_LINE)
            if not line or line.partition(b"#")[0].strip():
                self.stream.seek(at)
                return not line
            self.number += 1

    def item(self) -> None:
        """Move to the next item."""
        line = self.stream.readline(LONGEST_LINE)
        self.number += 1
        if not line.endswith(b"\n"):  # a last number without its newline may have lost digits
            raise NlError(
                "the line is too long"
                if len(line) == LONGEST_LINE
                else "the file is cut short: no newline ends it"
            )
        self.fields = line.partition(b"#")[0].split()[::-1]

    def letter(self) -> str:
        """Move to the next item, and take its first character."""
        self.item()
        first = self._field("a letter")
        if len(first) > 1:
            self.fields.append(first[1:])
        return chr(first[0])

    def integer(self) -> int:
        field = self._field("an integer")
        if len(field) > 11 or not field.removeprefix(b"-").isdigit():
            raise NlError(f"expected an integer, and found {field[:20].decode('latin-1')!r}")
        return int(field)

    short = integer

    def real(self) -> float:
        field = self._field("a number")
        try:
            return _checked(float(field.replace(b"_", b"?")))
        except ValueError:
            raise NlError(
                f"expected a number, and found {field[:20].decode('latin-1')!r}"
            ) from None

    def name(self) -> str:
        return self._field("a name").decode(errors="replace")

    def _field(self, wanted: str) -> bytes:
        if not self.fields:
            raise NlError(f"expected {wanted}")
        return self.fields.pop()


class BinaryScanner:
    def __init__(self, content: bytes, at: int, big_endian: bool) -> None:
        self.content, self.at, self.order = content, at, ">" if big_endian else "<"

    def where(self) -> str:
        return f"byte {self.at}"

    def at_end(self) -> bool:
        return self.at == len(self.content)

    def item(self) -> None:
        """Items have no separators."""

    def letter(self) -> str:
        return chr(self._take("B"))

    def integer(self) -> int:
        return int(self._take("i"))

    def short(self) -> int:
        return int(self._take("h"))

    def real(self) -> float:
        return _checked(self._take("d"))

    def name(self) -> str:
        return str(self._take(f"{max(self.integer(), 0)}s").decode(errors="replace"))

    def _take(self, code: str) -> Any:
        try:
            (value,) = struct.unpack_from(self.order + code, self.content, self.at)
        except struct.error:
            raise NlError("the file is cut short") from None
        self.at += struct.calcsize(self.order + code)
        return value


Scanner = TextScanner | BinaryScanner


def _checked(value: float) -> float:
    if value != value:
        raise NlError("a number is NaN")
    return value


MAX_BYTES = 100 * 2**20
MAX_SIZE = 1_000_000  # variables, and rows
RANGE, AT_MOST, AT_LEAST, FREE, EQUAL, COMPLEMENTS = "012345"
SOS_SUFFIXES = ("sosno", "ref", "sos", "sosref")  # the modeller's sets, and those that AMPL makes


@dataclass(frozen=True)
class Bound:
    kind: str
    lower: float = -inf
    upper: float = inf
    partner: int = -1  # the variable of a complementarity row


class NlFile:
    """The body of row i is its node in `graph` plus its linear terms."""

    def __init__(self, path: Path) -> None:
        """Raises NlError, naming the place, unless the file is whole and well formed."""
        if path.stat().st_size > MAX_BYTES:
            raise NlError(f"the file is larger than {MAX_BYTES >> 20} MB")
        content = path.read_bytes().removeprefix(b"\xef\xbb\xbf")
        if content[:1] == b"g" and b"\n" not in content:
            content = content.replace(b"\r", b"\n")
        text = TextScanner(content)
        self._scanner: Scanner = text
        self.scaled = False  # whether it has that suffix
        try:
            self._header(text, content)
            self.graph = Graph(self.n)
            self.bodies: dict[int, int] = {}
            self.objectives: dict[int, int] = {}
            self.linear_objectives: set[int] = set()  # those with a term that is not zero
            self.rows: list[Bound] = []
            self.bounds: list[Bound] = []
            self.start: dict[int, float] = {}
            self.terms = array("i"), array("i"), array("d")  # row, variable and coefficient
            self._gradient_terms, self._seen = 0, set[tuple[str, int]]()
            while not self._scanner.at_end():
                self._segment(self._scanner.letter())
        except NlError as error:
            raise NlError(f"{self._scanner.where()}: {error}") from None
        self._check_whole()
        self.variable_names = _names(path.with_suffix(".col"), self.n, self.n)
        self.row_names = _names(path.with_suffix(".row"), self.m, self.m + self._objectives)

    def _header(self, text: TextScanner, content: bytes) -> None:
        if content[:1] not in (b"g", b"b"):
            raise NlError("this is no .nl file, which would begin with g or b")
        form = text.letter()
        self.options = [text.integer() for _ in range(text.integer() if text.fields else 0)]
        self.vbtol = text.real() if self.options[1:2] == [3] else None
        lines = []
        for least in (3, 2, 2, 2, 2, 2, 2, 2, 5):
            text.item()
            counts = [text.integer() for _ in range(max(least, len(text.fields)))]
            if min(counts) < 0:
                raise NlError("a count is negative")
            lines.append(counts + [0] * 6)
        self.n, self.m, self._objectives = lines[0][:3]
        self.discrete, self._defined = sum(lines[5]), sum(lines[8])
        self._nonzeros = lines[6][:2]
        if lines[4][1] or lines[0][5]:
            kind = "imported functions" if lines[4][1] else "logical constraints"
            raise NlError(f"the model has {kind}, which are not supported")
        claim = f"the header claims {self.n:,} variables and {self.m:,} rows"
        if max(self.n, self.m) > MAX_SIZE:
            raise NlError(f"{claim}; the limit is {MAX_SIZE:,}")
        if self.n + self.m > len(content) or not self.n:
            raise NlError(
                f"{claim}, which " + ("the file cannot hold" if self.n else "is no model")
            )
        if form == "b":
            self._scanner = BinaryScanner(content, text.stream.tell(), big_endian=lines[4][2] == 2)

    def _segment(self, letter: str) -> None:
        scanner, graph = self._scanner, self.graph
        if letter == "C":
            row = self._once(letter, self._index(self.m, "row"))
            self.bodies[row] = graph.read(scanner)
        elif letter == "O":
            index = self._once(letter, self._index(self._objectives, "objective"))
            scanner.integer()
            self.objectives[index] = graph.read(scanner)
        elif letter == "V":
            self._define()
        elif letter == "J":
            row = self._once(letter, self._index(self.m, "row"))
            terms = self._pairs(scanner.integer(), self.n)
            if len(dict(terms)) < len(terms):
                raise NlError(f"the segment J{row} lists a variable twice")
            for variable, coefficient in terms:
                for column, value in zip(self.terms, (row, variable, coefficient), strict=True):
                    column.append(value)  # type: ignore[attr-defined]
        elif letter == "G":
            index = self._once(letter, self._index(self._objectives, "objective"))
            terms = self._pairs(scanner.integer(), self.n)
            self._gradient_terms += len(terms)
            self.linear_objectives |= {index for _, coefficient in terms if coefficient}
        elif letter in "rb":
            self._once(letter, 0)
            bounds, count = (self.rows, self.m) if letter == "r" else (self.bounds, self.n)
            bounds += [self._bound(of_row=letter == "r") for _ in range(count)]
        elif letter == "x":
            self.start |= dict(self._pairs(scanner.integer(), self.n))
        else:
            self._skip(letter)

    def _skip(self, letter: str) -> None:
        """Starting duals, column counts and suffixes, unless they restrict the answer."""
        scanner = self._scanner
        if letter == "d":
            self._pairs(scanner.integer(), self.m)
        elif letter in "kK":
            for _ in range(scanner.integer()):
                scanner.item()
                scanner.integer()
        elif letter == "S":
            kind, count, name = scanner.integer(), scanner.integer(), scanner.name()
            for _ in range(count):
                scanner.item()
                scanner.integer()
                value = (scanner.real if kind & 4 else scanner.integer)()
                self.scaled |= name == "scaling_factor"
                if value and name in SOS_SUFFIXES:
                    raise NlError(
                        f"the model has special ordered sets (SOS, in the suffix {name}), "
                        "which are not supported"
                    )
        else:
            raise NlError(f"expected a segment, and found {letter!r}")

    def _define(self) -> None:
        graph, limit = self.graph, self.n + self._defined
        index, count = (
            self._once("V", self._index(limit, "defined variable")),
            self._scanner.integer(),
        )
        if index < self.n:
            raise NlError(f"V{index} redefines a variable")
        self._scanner.integer()
        terms = [
            graph.node(MULTIPLY, graph.constant(coefficient), graph.variable(variable))
            for variable, coefficient in self._pairs(count, limit)
        ]
        graph.defined[index] = graph.joined(ADD, [*terms, graph.read(self._scanner)])

    def _bound(self, of_row: bool) -> Bound:
        scanner = self._scanner
        kind = scanner.letter()
        if kind == COMPLEMENTS and of_row:
            scanner.integer()  # which bounds are finite; Pyomo gets it wrong, and b says it too
            if not 1 <= (partner := scanner.integer()) <= self.n:
                raise NlError(f"a complementarity row names variable {partner} of {self.n}")
            return Bound(kind, partner=partner - 1)
        if kind not in "01234":
            raise NlError(f"expected a kind of bound, and found {kind!r}")
        lower = scanner.real() if kind in (RANGE, AT_LEAST, EQUAL) else -inf
        upper = scanner.real() if kind in (RANGE, AT_MOST) else lower if kind == EQUAL else inf
        return Bound(
            EQUAL if lower == upper else FREE if upper == -lower == inf else kind, lower, upper
        )

    def _pairs(self, count: int, limit: int) -> list[tuple[int, float]]:
        pairs = []
        for _ in range(count):
            self._scanner.item()
            pairs.append((self._index(limit, "index"), self._scanner.real()))
        return pairs

    def _index(self, limit: int, what: str) -> int:
        if not 0 <= (index := self._scanner.integer()) < limit:
            raise NlError(f"{what} {index} is out of range: the header allows {limit}")
        return index

    def _once(self, letter: str, index: int) -> int:
        if (letter, index) in self._seen:
            raise NlError(f"a segment {letter} is repeated")
        self._seen.add((letter, index))
        return index

    def _check_whole(self) -> None:
        """A file that ends between two segments holds less than its header promises."""
        for what, found, promised in [
            ("row expressions", len(self.bodies), self.m),
            ("objectives", len(self.objectives), self._objectives),
            ("row types", len(self.rows), self.m),
            ("variable bounds", len(self.bounds), self.n),
            ("Jacobian entries", len(self.terms[0]), self._nonzeros[0]),
            ("objective terms", self._gradient_terms, self._nonzeros[1]),
        ]:
            if found != promised:
                raise NlError(
                    f"the file is cut short or damaged: it has {found} of {promised} {what}"
                )


def _names(path: Path, least: int, most: int) -> list[str] | None:
    if not path.is_file():
        return None
    lines = path.read_bytes().removeprefix(b"\xef\xbb\xbf").splitlines()
    names = [line.decode(errors="replace").strip() for line in lines if line.strip()]
    if not least <= len(names) <= most:
        raise NlError(f"{path.name} has {len(names)} names for {least}; is it from another model?")
    return names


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
