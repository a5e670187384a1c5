"""What a written value means, and how -m splits values into several sweeps.

Values follow Hydra's override grammar, on the command line and in files alike. YAML's own guesses
are never used: they would turn the country NO into false and the code 011 into 9.

A range is not written out when it is read, because OmegaConf takes seconds to copy a long list.
It becomes the interpolation `${equisweep.range:start,stop,step}`, which is resolved last.
"""

import hashlib
import json
import math
import re
from decimal import Decimal
from functools import cache
from itertools import product
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import ChoiceSweep, IntervalSweep, QuotedString, RangeSweep
from hydra.errors import HydraException
from omegaconf import OmegaConf

from problems.distributions import is_distribution, is_interval
from problems.errors import InputError
from runner.config import syntax

MAX_VALUES = 100_000  # of one range
MAX_SWEEPS = 100_000  # of one command with -m
MAX_DEPTH = 20  # of lists and dictionaries within a value

# YAML's spellings of special values, and Hydra's.
_YAML_WORDS = {"~": "null", ".inf": "inf", "+.inf": "inf", "-.inf": "-inf", ".nan": "nan"}
# One of those as a whole entry; or quoted text, which is passed over.
_YAML_WORD = re.compile(
    rf"(?<![^\[,: ])(~|[+-]?\.inf|\.nan)(?= *([\]}},]|$))|{syntax.TOKEN.pattern}", re.I | re.DOTALL
)
# A plain number, which needs no parser: Hydra's is slow over a long list in a file.
_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,99})(\.[0-9]+)?([eE][+-]?[0-9]+)?")
# Hydra refuses these outside quotes, as in Zürich. They pass through its parser as %code%.
_FOREIGN = re.compile(r"[^\x00-\x7f]|[%#&!;<>^~`]")


class NotInGrammar(InputError):
    """Hydra's grammar cannot read the text. In a YAML file, the value is then plain text."""


def read(key: str, text: str) -> Any:
    """Return the value of `key=text`. `a,b` gives a list, and a range its interpolation."""
    if key in syntax.PATH_KEYS:
        return None if text in ("null", "~") else syntax.read_path(syntax.unquoted(text))
    is_scipys = not text.startswith("range(") and not is_interval(text) and is_distribution(text)
    if is_scipys and key.startswith("params."):
        return text
    value = json.loads(text) if _NUMBER.fullmatch(text) else _parse(key, text)
    return value if key.startswith("params.") else _whole_numbers_as_int(value)


def _whole_numbers_as_int(value: Any) -> Any:
    """Turn whole floats into integers, so that starts.count=1e6 is a valid count."""
    if isinstance(value, list):
        return list(map(_whole_numbers_as_int, value))
    if isinstance(value, dict):
        return {name: _whole_numbers_as_int(entry) for name, entry in value.items()}
    return int(value) if isinstance(value, float) and value.is_integer() else value


def expanded(value: Any) -> Any:
    """Write out a range that came from `read`. Any other value is returned as it is."""
    is_range = isinstance(value, str) and value.startswith("${equisweep.range:")
    return OmegaConf.create([value])[0] if is_range else value


def _parse(key: str, text: str) -> Any:
    _check_brackets(key, text)
    spelt = _YAML_WORD.sub(lambda match: _YAML_WORDS.get(match[0].lower(), match[0]), text)
    encoded = _FOREIGN.sub(lambda match: f"%{ord(match[0])}%", spelt)
    try:
        return _from_hydra(_parser().parse_override(f"key={encoded}").value())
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
    """Refuse deep nesting and repeated dictionary keys, both of which Hydra would let pass."""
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


def _from_hydra(value: Any) -> Any:
    """Convert what Hydra's parser returned into numbers, text, lists and dictionaries."""
    if isinstance(value, QuotedString):
        value = value.text
    if isinstance(value, str):
        return re.sub(r"%(\d+)%", lambda match: chr(int(match[1])), value)
    if isinstance(value, RangeSweep):
        ends: list[Any] = [value.start, value.stop, value.step]
        # Hydra's sort() moves the ends by a step, and leaves its rounding in them.
        ends = [float(f"{end:.15g}") if isinstance(end, float) else end for end in ends]
        _range_length(*ends)
        return f"${{equisweep.range:{','.join(map(repr, ends))}}}"
    if isinstance(value, IntervalSweep):
        return f"interval({value.start!r},{value.end!r})"
    if isinstance(value, ChoiceSweep):
        value = value.list
    if isinstance(value, list):
        return list(map(_from_hydra, value))
    if isinstance(value, dict):
        return {_from_hydra(name): _from_hydra(entry) for name, entry in value.items()}
    if value is None or isinstance(value, int | float):
        return value
    raise InputError("it has no definite values; write a list or range(start,stop,step)")


def _range_length(start: Any, stop: Any, step: Any) -> int:
    first, last, stride = (Decimal(repr(number)) for number in (start, stop, step))
    if not stride or not all(number.is_finite() for number in (first, last, stride)):
        raise InputError("a range needs finite ends, and a step that is not 0")
    count = math.ceil((last - first) / stride - Decimal("1e-9"))  # rounding must not admit the end
    if count > MAX_VALUES:
        raise InputError(f"it has more than {MAX_VALUES:,} values; take a larger step")
    return count


def _range_values(start: Any, stop: Any, step: Any) -> list[Any]:
    """Return a range's values, computed in decimals: in binary, 3 * 0.3 is below 0.9."""
    if all(isinstance(number, int) for number in (start, stop, step)):
        return list(range(start, stop, step))
    first, stride = Decimal(repr(start)), Decimal(repr(step))
    found = []
    for i in range(_range_length(start, stop, step)):
        exact = float(first + i * stride)
        # Round to twelve digits where that still tells the values apart. Stored runs are
        # identified by these values, so the rule must not change.
        rounded = float(f"{exact:.12g}")
        found.append(rounded if abs(rounded - exact) < abs(step) * 1e-10 else exact)
    return found


OmegaConf.register_new_resolver("equisweep.range", _range_values, replace=True)


def split_multirun(given: dict[str, str]) -> dict[str, dict[str, str]]:
    """Return the arguments of each sweep of `-m`, by the name of the sweep's subfolder.

    There is one sweep for each combination of comma-separated values.
    """
    axes = {key: _alternatives(key, text) for key, text in given.items()}
    count = math.prod(map(len, axes.values()))
    if count > MAX_SWEEPS:
        raise InputError(
            f"-m would run {count:,} sweeps; the limit is {MAX_SWEEPS:,}. Without -m, one sweep "
            "covers lists of parameters, methods and solver options"
        )
    found: dict[str, dict[str, str]] = {}
    for chosen in product(*axes.values()):
        sweep = dict(zip(given, chosen, strict=True))
        label = "_".join(f"{key}-{sweep[key]}" for key in sweep if len(axes[key]) > 1) or "job"
        # No "=" in the name: DuckDB would take the folder for a partition and overwrite a column.
        name = re.sub(r"[^\w.+-]+", "-", label).strip("-")[:120]
        if name in found and found[name] != sweep:
            name += "-" + hashlib.sha256(label.encode()).hexdigest()[:8]
        found[name] = sweep
    return found


def _alternatives(key: str, text: str) -> list[str]:
    """Return the texts that -m gives to `key` in turn."""
    if key == "out" or syntax.is_file(text):
        return [text]
    if key in (*syntax.PATH_KEYS, *syntax.NAME_KEYS, "scenarios") or not re.match(r"\w+\(", text):
        return syntax.split(text)
    found = expanded(read(key, text))
    if found == []:
        raise InputError(f"{key}={text} has no values; note that a range leaves out its end")
    return [repr(value) for value in found] if isinstance(found, list) else [text]
