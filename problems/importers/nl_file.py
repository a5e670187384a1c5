"""Reading AMPL's .nl format, text or binary (D. M. Gay, "Writing .nl Files").

A file is a header of counts, and then segments that each begin with a letter: C has the nonlinear
part of a row, J its linear terms, r the rows' types, b the variables' bounds, and so on. This
module reads them as they stand, and checks that they are whole. `nl` makes a problem of them.
"""

import io
import struct
from array import array
from dataclasses import dataclass, field
from math import inf
from pathlib import Path
from typing import Any

from problems.errors import InputError
from problems.importers.expressions import Expressions

MAX_BYTES = 100 * 2**20
MAX_SIZE = 1_000_000  # variables, and rows
MAX_OPERATIONS = 4_000_000
MAX_DEPTH = 20_000  # of an expression
LONGEST_LINE = 2**20

RANGE, AT_MOST, AT_LEAST, FREE, EQUAL, COMPLEMENTS = "012345"  # the kinds of bound
SOS_SUFFIXES = ("sosno", "ref", "sos", "sosref")  # the modeller's sets, and those that AMPL makes

# The format's operators by their codes, under NumPy's names. Those with a leading dot are spelt out
# by `ExpressionReader._operation`.
_UNARY = {13: "floor", 14: "ceil", 15: "absolute", 16: "negative", 34: "logical_not", 77: "square"}
_UNARY |= {37: "tanh", 38: "tan", 39: "sqrt", 40: "sinh", 41: "sin", 42: "log10", 43: "log"}
_UNARY |= {44: "exp", 45: "cosh", 46: "cos", 47: "arctanh", 49: "arctan", 50: "arcsinh"}
_UNARY |= {51: "arcsin", 52: "arccosh", 53: "arccos"}
_BINARY = {0: "add", 1: "subtract", 2: "multiply", 3: "divide", 4: "fmod", 48: "arctan2"}
_BINARY |= {5: "power", 76: "power", 78: "power", 20: "logical_or", 21: "logical_and"}
_BINARY |= {22: "less", 23: "less_equal", 24: "equal", 28: "greater_equal", 29: "greater"}
_BINARY |= {30: "not_equal", 6: ".excess", 55: ".quotient", 56: ".precision", 57: ".round"}
_BINARY |= {58: ".trunc", 73: ".iff"}
_TERNARY = {35: "where", 72: "where"}
_OPERATORS = {
    code: (name, count)
    for count, names in enumerate((_UNARY, _BINARY, _TERNARY), 1)
    for code, name in names.items()
}
_LISTS = {11: "minimum", 12: "maximum", 54: "add", 70: "logical_and", 71: "logical_or"}
_PIECEWISE = 64


class NlError(InputError):
    """The file is malformed, or holds what we cannot solve."""


class TextScanner:
    """Gives the letters and numbers of a text file. An item is a line, and may end in a comment."""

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
    """The same for a binary file, from the byte `at` on."""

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


def _checked(value: float) -> float:
    if value != value:
        raise NlError("a number is NaN")
    return value


Scanner = TextScanner | BinaryScanner


@dataclass(frozen=True)
class Bound:
    """The bounds of a variable, or those on the body of a row."""

    kind: str
    lower: float = -inf
    upper: float = inf
    partner: int = -1  # the variable of a complementarity row


class NlFile:
    """The contents of a file, and the names from the .col and .row files beside it.

    It has n variables and m rows. The body of row i is the expression `bodies[i]` plus its linear
    `terms`, which list every variable of the row, if only with the coefficient 0.
    """

    def __init__(self, path: Path) -> None:
        """Raises NlError, naming the place, unless the file is whole and well formed."""
        if path.stat().st_size > MAX_BYTES:
            raise NlError(f"the file is larger than {MAX_BYTES >> 20} MB")
        content = path.read_bytes().removeprefix(b"\xef\xbb\xbf")
        if content[:1] == b"g" and b"\n" not in content:
            content = content.replace(b"\r", b"\n")
        text = TextScanner(content)
        self._scanner: Scanner = text
        self.scaled = False  # whether it has the suffix scaling_factor
        try:
            self._header(text, content)
            self.reader = ExpressionReader(self._scanner, self.n)
            self.bodies: dict[int, int] = {}
            self.objectives: set[int] = set()
            self.varying_objectives: set[int] = set()  # those that depend on the variables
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
        for least in (3, 2, 2, 2, 2, 2, 2, 2, 5):  # the counts that each further line must have
            text.item()
            counts = [text.integer() for _ in range(max(least, len(text.fields)))]
            if min(counts) < 0:
                raise NlError("a count is negative")
            lines.append(counts + [0] * 6)
        self.n, self.m, self._objectives = lines[0][:3]
        self.discrete, self._defined = sum(lines[5]), sum(lines[8])
        self._nonzeros = lines[6][:2]
        logical, functions, arithmetic = lines[0][5], lines[4][1], lines[4][2]
        if functions or logical:
            kind = "imported functions" if functions else "logical constraints"
            raise NlError(f"the model has {kind}, which are not supported")
        claim = f"the header claims {self.n:,} variables and {self.m:,} rows"
        if max(self.n, self.m) > MAX_SIZE:
            raise NlError(f"{claim}; the limit is {MAX_SIZE:,}")
        if self.n + self.m > len(content) or not self.n:
            raise NlError(
                f"{claim}, which " + ("the file cannot hold" if self.n else "is no model")
            )
        if form == "b":
            self._scanner = BinaryScanner(content, text.stream.tell(), big_endian=arithmetic == 2)

    def _segment(self, letter: str) -> None:
        scanner = self._scanner
        if letter == "C":
            row = self._once(letter, self._index(self.m, "row"))
            self.bodies[row] = self.reader.read()
        elif letter == "O":
            index = self._once(letter, self._index(self._objectives, "objective"))
            scanner.integer()
            self.reader.read()
            self.objectives.add(index)
            if self.reader.varies:
                self.varying_objectives.add(index)
        elif letter == "V":
            self._define()
        elif letter == "J":
            row = self._once(letter, self._index(self.m, "row"))
            terms = self._pairs(scanner.integer(), self.n)
            if len(dict(terms)) < len(terms):
                raise NlError(f"the segment J{row} lists a variable twice")
            rows, variables, coefficients = self.terms
            for variable, coefficient in terms:
                rows.append(row)
                variables.append(variable)
                coefficients.append(coefficient)
        elif letter == "G":
            index = self._once(letter, self._index(self._objectives, "objective"))
            terms = self._pairs(scanner.integer(), self.n)
            self._gradient_terms += len(terms)
            if any(coefficient for _, coefficient in terms):
                self.varying_objectives.add(index)
        elif letter in "rb":
            self._once(letter, 0)
            bounds, count = (self.rows, self.m) if letter == "r" else (self.bounds, self.n)
            bounds += [self._bound(of_row=letter == "r") for _ in range(count)]
        elif letter == "x":
            self.start |= dict(self._pairs(scanner.integer(), self.n))
        else:
            self._skip(letter)

    def _skip(self, letter: str) -> None:
        """Pass over starting duals, column counts and suffixes, unless they restrict the answer."""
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
        limit = self.n + self._defined
        index = self._once("V", self._index(limit, "defined variable"))
        count = self._scanner.integer()
        if index < self.n:
            raise NlError(f"V{index} redefines a variable")
        self._scanner.integer()  # where it is used
        self.reader.define(index, self._pairs(count, limit))

    def _bound(self, of_row: bool) -> Bound:
        scanner = self._scanner
        kind = scanner.letter()
        if kind == COMPLEMENTS and of_row:
            scanner.integer()  # which bounds are finite; Pyomo gets it wrong, and b says it too
            partner = scanner.integer()
            if not 1 <= partner <= self.n:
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
        """Read `count` items, each an index below `limit` and a number."""
        pairs = []
        for _ in range(count):
            self._scanner.item()
            pairs.append((self._index(limit, "index"), self._scanner.real()))
        return pairs

    def _index(self, limit: int, what: str) -> int:
        index = self._scanner.integer()
        if not 0 <= index < limit:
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
    """Return the lines of a .col or .row file, or None if there is no such file."""
    if not path.is_file():
        return None
    lines = path.read_bytes().removeprefix(b"\xef\xbb\xbf").splitlines()
    names = [line.decode(errors="replace").strip() for line in lines if line.strip()]
    if not least <= len(names) <= most:
        raise NlError(f"{path.name} has {len(names)} names for {least}; is it from another model?")
    return names


@dataclass
class _Pending:
    """An operator that waits for its operands."""

    name: str
    count: int
    is_list: bool = False
    operands: list[int] = field(default_factory=list)


class ExpressionReader:
    """Reads expressions, which are in prefix order, into `expressions`.

    A defined variable is a named subexpression. It stays one expression however often it is used.
    """

    def __init__(self, scanner: Scanner, n: int) -> None:
        self.scanner, self.n = scanner, n
        self.expressions = Expressions(n)
        self.nonlinear: set[int] = set()  # the variables that any expression uses
        self.varies = False  # whether the last expression that was read uses any
        self._defined: dict[int, tuple[int, bool]] = {}  # each one's expression, and its `varies`

    def read(self) -> int:
        """Read one expression, without recursion, and return its number."""
        self.varies = False
        stack: list[_Pending] = []
        while True:
            token = self._token()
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
                if top.is_list:
                    token = self._within_limits(self.expressions.reduce(top.name, top.operands))
                else:
                    token = self._within_limits(self._operation(top.name, top.operands))
            if not stack:
                return token

    def define(self, index: int, linear: list[tuple[int, float]]) -> None:
        """Read the nonlinear part of a defined variable, which also has these linear terms."""
        nonlinear = self.read()
        terms = [self._times(coefficient, self._variable(j)) for j, coefficient in linear]
        total = self._within_limits(self.expressions.reduce("add", [*terms, nonlinear]))
        self._defined[index] = total, self.varies

    def _token(self) -> int | _Pending:
        scanner = self.scanner
        letter = scanner.letter()
        if letter == "v":
            return self._variable(scanner.integer())
        if letter != "o":
            return self.expressions.constant(self._number(letter))
        code = scanner.integer()
        if code in _OPERATORS:
            return _Pending(*_OPERATORS[code])
        if code not in _LISTS and code != _PIECEWISE:
            raise NlError(f"the operator o{code} is not supported")
        scanner.item()
        count = scanner.integer()
        if count < 1:
            raise NlError(f"o{code} has {count} operands")
        if code == _PIECEWISE:
            return self._within_limits(self._piecewise(count))
        return _Pending(_LISTS[code], count, is_list=True)

    def _number(self, letter: str) -> float:
        if letter == "n":
            return self.scanner.real()
        if letter in "sl":
            return float(self.scanner.short() if letter == "s" else self.scanner.integer())
        if letter in "fh":
            raise NlError("imported functions and strings are not supported")
        raise NlError(f"expected a number, a variable or an operator, and found {letter!r}")

    def _variable(self, index: int) -> int:
        if 0 <= index < self.n:
            self.nonlinear.add(index)
            self.varies = True
            return index
        if index not in self._defined:
            raise NlError(f"v{index} is neither one of the {self.n} variables nor defined yet")
        expression, varies = self._defined[index]
        self.varies |= varies
        return expression

    def _operation(self, name: str, operands: list[int]) -> int:
        apply, constant = self.expressions.apply, self.expressions.constant
        if name[0] != ".":
            return apply(name, *operands)
        a, b = operands
        if name == ".excess":  # AMPL's `a less b`
            return apply("maximum", apply("subtract", a, b), constant(0.0))
        if name == ".iff":
            return apply("equal", apply("logical_not", a), apply("logical_not", b))
        if name == ".quotient":
            return self._truncated(apply("divide", a, b))
        if name == ".precision":  # round to b significant digits; 0 gets a finite logarithm
            size = apply("log10", apply("add", apply("absolute", a), constant(1e-200)))
            b = apply("subtract", apply("subtract", b, constant(1.0)), apply("floor", size))
        scale = apply("power", constant(10.0), b)  # round or truncate to b decimal places
        scaled = apply("multiply", a, scale)
        if name != ".trunc":
            scaled = apply("add", scaled, self._times(0.5, apply("sign", a)))
        return apply("divide", self._truncated(scaled), scale)

    def _truncated(self, a: int) -> int:
        apply = self.expressions.apply
        return apply("multiply", apply("sign", a), apply("floor", apply("absolute", a)))

    def _times(self, factor: float, a: int) -> int:
        return self.expressions.apply("multiply", self.expressions.constant(factor), a)

    def _piecewise(self, pieces: int) -> int:
        """Read slopes and breakpoints in turn, and then the variable x.

        The term is the first slope times x, plus a ramp at each breakpoint, less its value at 0.
        """
        scanner, expressions = self.scanner, self.expressions
        numbers = [self._number(scanner.letter()) for _ in range(2 * pieces - 1)]
        if scanner.letter() != "v":
            raise NlError("a piecewise linear term must end in a variable")
        x = self._variable(scanner.integer())
        terms, at_zero = [self._times(numbers[0], x)], 0.0
        for before, point, after in zip(numbers[::2], numbers[1::2], numbers[2::2], strict=False):
            ramp = expressions.apply("maximum", x, expressions.constant(point))
            terms.append(self._times(after - before, ramp))
            at_zero += (after - before) * max(point, 0.0)
        return expressions.reduce("add", [*terms, expressions.constant(-at_zero)])

    def _within_limits(self, expression: int) -> int:
        _check_depth(self.expressions.depths[expression])
        if expression >= MAX_OPERATIONS:
            raise NlError(f"the model has more than {MAX_OPERATIONS:,} operations")
        return expression


def _check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise NlError(f"an expression is nested more than {MAX_DEPTH:,} deep")
