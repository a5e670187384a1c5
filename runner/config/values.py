"""What a value means: Hydra's override grammar, on the command line and in files alike."""

import json
import math
import re
from decimal import Decimal
from functools import cache
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import ChoiceSweep, IntervalSweep, QuotedString, RangeSweep
from hydra.errors import HydraException
from omegaconf import OmegaConf

from problems.errors import InputError
from runner.config import syntax

MAX_VALUES = 100_000  # of one range
MAX_DEPTH = 20  # of lists and dictionaries within a value

_YAML_WORDS = {"~": "null", ".inf": "inf", "+.inf": "inf", "-.inf": "-inf", ".nan": "nan"}
# One of those as a whole entry; or quoted text, which is passed over.
_YAML_WORD = re.compile(
    rf"(?<![^\[,: ])(~|[+-]?\.inf|\.nan)(?= *([\]}},]|$))|{syntax.TOKEN.pattern}", re.I | re.DOTALL
)
_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,99})(\.[0-9]+)?([eE][+-]?[0-9]+)?")
# Hydra refuses these outside quotes, as in Zürich. They pass through its parser as %code%.
_FOREIGN = re.compile(r"[^\x00-\x7f]|[%#&!;<>^~`]")


class NotInGrammar(InputError):
    """Hydra cannot read the text. Where YAML has already told where it ends, it is plain text."""


def read(key: str, text: str) -> Any:
    """The value of `key=text`. `a,b` is a list, and a range is an interpolation that gives one."""
    if key in syntax.PATH_KEYS:
        return None if text in ("null", "~") else syntax.read_path(syntax.unquoted(text))
    value = json.loads(text) if _NUMBER.fullmatch(text) else _parsed(key, text)
    return value if key.startswith("params.") else _counts(value)


def _counts(value: Any) -> Any:
    """With whole numbers as integers, so that starts.count=1e6 is a count."""
    if isinstance(value, list):
        return list(map(_counts, value))
    if isinstance(value, dict):
        return {name: _counts(entry) for name, entry in value.items()}
    return int(value) if isinstance(value, float) and value.is_integer() else value


def expanded(value: Any) -> Any:
    """A range that `read` gave as its list, and any other value as it is."""
    is_range = isinstance(value, str) and value.startswith("${equisweep.range:")
    return OmegaConf.create([value])[0] if is_range else value


def _parsed(key: str, text: str) -> Any:
    _check_brackets(key, text)
    spelt = _YAML_WORD.sub(lambda match: _YAML_WORDS.get(match[0].lower(), match[0]), text)
    encoded = _FOREIGN.sub(lambda match: f"%{ord(match[0])}%", spelt)
    try:
        return _plain(_parser().parse_override(f"key={encoded}").value())
    except InputError as error:
        raise InputError(f"cannot read {key}={text[:80]}: {error}") from None
    except (HydraException, ValueError) as error:  # such as a number of too many digits
        message = f"cannot read {key}={text[:80]}: {str(error).strip().splitlines()[0]}"
        if text.startswith("range("):
            raise InputError(f"{message}; write range(start,stop,step)") from None
        raise NotInGrammar(f"{message}; to pass it as text, write \"{key}='...'\"") from None


@cache
def _parser() -> OverridesParser:
    return OverridesParser.create()


def _check_brackets(key: str, text: str) -> None:
    """Hydra's parser has no limit of nesting, and keeps the last of two equal keys."""
    opened: list[set[str] | None] = []  # for each open dictionary, its keys so far
    word: str | None = ""  # the entry so far, until its first colon
    for token in syntax.TOKEN.findall(text):
        if token in ("[", "(", "{"):
            opened.append(set() if token == "{" else None)
            if len(opened) > MAX_DEPTH:
                raise InputError(f"{key} is nested more than {MAX_DEPTH} levels deep")
        elif token in ("]", ")", "}"):
            del opened[-1:]
        elif token == ":" and word is not None and opened and (keys := opened[-1]) is not None:
            if word.strip() in keys:
                raise InputError(f"{key} has the key {word.strip()} twice")
            keys.add(word.strip())
            word = None
        word = "" if token in ("{", ",") else None if word is None else word + token


def _plain(value: Any) -> Any:
    if isinstance(value, QuotedString):
        value = value.text
    if isinstance(value, str):
        return re.sub(r"%(\d+)%", lambda match: chr(int(match[1])), value)
    if isinstance(value, RangeSweep):
        ends: list[Any] = [value.start, value.stop, value.step]
        # Hydra's sort() moves the ends by a step, and leaves its rounding in them.
        ends = [float(f"{end:.15g}") if isinstance(end, float) else end for end in ends]
        _count(*ends)
        # Written out only at the end: OmegaConf takes seconds to copy a long list.
        return f"${{equisweep.range:{','.join(map(repr, ends))}}}"
    if isinstance(value, IntervalSweep):
        return f"interval({value.start!r},{value.end!r})"
    if isinstance(value, ChoiceSweep):
        value = value.list
    if isinstance(value, list):
        return list(map(_plain, value))
    if isinstance(value, dict):
        return {_plain(name): _plain(entry) for name, entry in value.items()}
    if value is None or isinstance(value, int | float):
        return value
    raise InputError("it has no definite values; write a list or range(start,stop,step)")


def _count(start: Any, stop: Any, step: Any) -> int:
    first, last, stride = (Decimal(repr(number)) for number in (start, stop, step))
    if not stride or not all(number.is_finite() for number in (first, last, stride)):
        raise InputError("a range needs finite ends, and a step that is not 0")
    count = math.ceil((last - first) / stride - Decimal("1e-9"))  # rounding must not admit the end
    if count > MAX_VALUES:
        raise InputError(f"it has more than {MAX_VALUES:,} values")
    return count


def _range(start: Any, stop: Any, step: Any) -> list[Any]:
    """In decimal arithmetic, as written: in binary, 3 * 0.3 is below 0.9."""
    if all(isinstance(number, int) for number in (start, stop, step)):
        return list(range(start, stop, step))
    first, stride = Decimal(repr(start)), Decimal(repr(step))
    exact = (float(first + i * stride) for i in range(_count(start, stop, step)))
    # Twelve digits, where they tell the values apart: stored runs are known by these values.
    return [
        short if abs((short := float(f"{x:.12g}")) - x) < abs(step) * 1e-10 else x for x in exact
    ]


OmegaConf.register_new_resolver("equisweep.range", _range, replace=True)
