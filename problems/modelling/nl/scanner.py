"""The letters, integers and reals of an .nl file, in its text and its binary form."""

import io
import struct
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
