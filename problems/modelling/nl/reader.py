"""Reading an .nl file as it stands: its header, segments and names."""

from array import array
from dataclasses import dataclass
from math import inf
from pathlib import Path

from problems.modelling.nl.graph import ADD, MULTIPLY, Graph
from problems.modelling.nl.scanner import BinaryScanner, NlError, Scanner, TextScanner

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
