"""What the names given for `problem`, `method` and `starts` stand for."""

from collections.abc import Iterable
from pathlib import Path

import yaml

from problems.errors import InputError
from problems.library import ENTRIES
from problems.sources.loading import is_file_name
from problems.validation import nearest
from runner.config import syntax
from runner.config.settings import Starts
from solvers.methods import BUILT_IN, METHODS

CONF = Path(__file__).resolve().parents[2] / "conf"  # by path: a user's conf.py may shadow it


def problems(names: Iterable[str]) -> list[str]:
    """The library's problems with their suites written out, and then the model files."""
    names = list(names)
    files = [name for name in names if is_file_name(name)]
    sets: dict[str, list[str]] = {}
    for entry in ENTRIES.values():
        sets.setdefault(entry.suite, []).append(entry.name)
    sets |= {name: [name] for name in [*ENTRIES, *files]}
    return sorted(_members("problem", names, sets), key=is_file_name)


def methods(names: Iterable[str]) -> list[str]:
    """The methods, with `paper` and `all` written out. Load the plug-ins first."""
    sets = {"all": list(BUILT_IN)} | {name: [name] for name in METHODS}
    return _members("method", list(names), sets, " (for your own, add plugins=FILE)")


def starts(name: str) -> Starts:
    """A kind of starts, or a file of them."""
    kinds = options("starts", [CONF])
    if name in kinds:
        return Starts(kind=name)
    if Path(name).suffix or syntax.is_file(name):
        return Starts(kind="file", file=name)
    raise InputError(f"unknown starts {name!r}; {nearest(name, kinds)}")


def options(group: str, folders: Iterable[Path]) -> list[str]:
    """The names of the group's YAML files in these folders."""
    return sorted({path.stem for folder in folders for path in (folder / group).glob("*.yaml")})


def _members(group: str, names: list[str], sets: dict[str, list[str]], hint: str = "") -> list[str]:
    for name in options(group, [CONF]):
        parts = yaml.safe_load((CONF / group / f"{name}.yaml").read_bytes())["defaults"]
        sets = {name: [member for part in parts for member in sets[part]]} | sets
    if not names:
        raise InputError(f"no {group} is named; {nearest('', sets)}")
    for name in names:
        if not isinstance(name, str) or name not in sets:
            raise InputError(f"unknown {group} {name!r}{hint}; {nearest(str(name), sets)}")
    return list(dict.fromkeys(member for name in names for member in sets[name]))
