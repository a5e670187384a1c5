"""The key=value arguments of a command, before Hydra sees them."""

import hashlib
import re
from itertools import product
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import QuotedString
from hydra.errors import HydraException

from problems.errors import InputError
from problems.validation import nearest
from runner.cli import COMMANDS

# Keys whose values are the user's own text, which Hydra's grammar would misread or refuse.
TEXT_KEYS = ["problem", "method", "starts", "starts.file", "experiment", "out", "cluster.address"]
TEXT_KEYS += ["cluster.tls_ca_file", "cluster.tls_cert", "cluster.tls_key"]
MAX_VALUES = 100_000  # of one key


def pairs(arguments: list[str]) -> dict[str, str]:
    """The arguments by key. Hydra's + and ++ make no difference: every key is in the schema."""
    found: dict[str, str] = {}
    for argument in arguments:
        key, equals, value = argument.lstrip("+").partition("=")
        if argument.startswith("-"):
            raise InputError(f"unknown flag {argument!r}; see equisweep --help")
        if not equals or not key:
            hint = nearest(argument, COMMANDS)
            raise InputError(f"{argument!r} is neither key=value nor a command; {hint}")
        if key in found and found[key] != value:
            raise InputError(f"{key} is given twice; for several values write {key}=[a,b]")
        found[key] = value
    return found


def names(text: str) -> list[str]:
    """The entries of `a`, `a,b` or `[a,b]`."""
    if is_file(text):
        return [text]
    if text.startswith("[") and text.endswith("]"):
        text = text[1:-1]
    return [unquoted(entry.strip()) for entry in _split(text) if entry.strip()]


def is_file(text: str) -> bool:
    try:
        return Path(text).expanduser().is_file()
    except (OSError, RuntimeError):  # too long for a file name, or ~ of an unknown user
        return False


def unquoted(text: str) -> str:
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"" else text


def values(key: str, text: str) -> list[Any]:
    """The values that `text` stands for in Hydra's grammar: one, or those of a,b or range(a,b)."""
    try:
        override = OverridesParser.create().parse_override(f"key={text}")
        if not override.is_sweep_override():
            return [override.value()]
        found = []
        for value in override.sweep_iterator():
            value = value.text if isinstance(value, QuotedString) else value
            found.append(float(f"{value:.12g}") if _is_step(override, value) else value)
            if len(found) > MAX_VALUES:
                raise InputError(f"it has more than {MAX_VALUES:,} values")
        return found
    except (HydraException, RecursionError, ValueError) as error:
        reason = str(error).splitlines()[0]
        hint = f"; to pass it as text, write \"{key}='...'\"" * ("token recognition" in reason)
        raise InputError(f"cannot read {key}={text[:80]}: {reason}{hint}") from None


def _is_step(override: Any, value: Any) -> bool:
    """Whether this float came from adding up steps, and so may read 0.30000000000000004."""
    return isinstance(value, float) and bool(override.is_range_sweep())


def multirun(given: dict[str, str]) -> dict[str, dict[str, str]]:
    """Hydra's -m: the arguments of each job, by the name of its subfolder."""
    choices = {key: _choices(key, text) for key, text in given.items()}
    jobs: dict[str, dict[str, str]] = {}
    for chosen in product(*choices.values()):
        job = dict(zip(given, chosen, strict=True))
        label = "_".join(f"{key}-{job[key]}" for key in job if len(choices[key]) > 1) or "job"
        # No "=" in the name: DuckDB would take the folder for a partition and overwrite a column.
        name = re.sub(r"[^\w.+-]+", "-", label).strip("-")[:120]
        if name in jobs and jobs[name] != job:
            name += "-" + hashlib.sha256(label.encode()).hexdigest()[:8]
        jobs[name] = job
        if len(jobs) > MAX_VALUES:
            raise InputError(f"-m would run more than {MAX_VALUES:,} jobs")
    return jobs


def _choices(key: str, text: str) -> list[str]:
    if key == "out" or is_file(text):
        return [text]
    if key not in TEXT_KEYS and re.match(r"\w+\(", text):
        return [repr(value) for value in values(key, text)]
    return _split(text)


def _split(text: str) -> list[str]:
    """Split at the commas outside brackets and quotes."""
    parts, depth = [""], 0
    for token in re.findall(r"""'[^']*'|"[^"]*"|.""", text, flags=re.DOTALL):
        depth += (token in ("[", "(", "{")) - (token in ("]", ")", "}"))
        if token == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += token
    return parts
