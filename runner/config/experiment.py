"""A user's experiment file: YAML with the command line's keys."""

from pathlib import Path
from typing import Any

import yaml

from problems.errors import InputError

GROUPS = ("problem", "method", "starts", "solver", "cluster")
MAX_BYTES = 2**22
MAX_ENTRIES = 500_000  # with YAML's aliases written out


def read(name: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """The file's choices of groups, such as `method: [a, b]`, and the rest of its keys."""
    path = Path(name).expanduser()
    if not path.is_file():
        raise InputError(f"the experiment file {name!r} does not exist")
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"{name} is larger than {MAX_BYTES >> 20} MB")
    try:
        content = yaml.safe_load(path.read_bytes()) or {}
        _check_size(content, name)
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"{name} is not valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(content, dict):
        raise InputError(f"{name} must hold lines of the form key: value")

    choices = {}
    for entry in content.pop("defaults", None) or []:  # Hydra's way: "- override /method: paper"
        for key, choice in entry.items() if isinstance(entry, dict) else ():
            choices[str(key).removeprefix("override").strip(" /")] = choice
    for group in GROUPS:
        if group in content and not isinstance(content[group], dict):
            choices[group] = content.pop(group)
    if unknown := set(choices) - set(GROUPS):
        raise InputError(f"{name}: unknown group {min(unknown)!r}; choose from {', '.join(GROUPS)}")
    return {key: _beside(path, choice) for key, choice in choices.items()}, flattened(content)


def flattened(content: dict[Any, Any], prefix: str = "") -> dict[str, Any]:
    """Nested keys as dotted ones, two levels deep."""
    flat = {}
    for key, value in content.items():
        if isinstance(value, dict) and not prefix:
            flat.update(flattened(value, f"{key}."))
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def _beside(path: Path, choice: Any) -> Any:
    """A file named in the experiment is looked for beside it first."""
    if isinstance(choice, list):
        return [_beside(path, entry) for entry in choice]
    file = path.parent / str(choice)
    return str(file) if file.suffix and file.is_file() else str(choice)


def _check_size(content: Any, name: str) -> None:
    pending, seen = [content], 0
    while pending:
        entry, seen = pending.pop(), seen + 1
        if seen + len(pending) > MAX_ENTRIES:
            raise InputError(f"{name} has more than {MAX_ENTRIES:,} entries")
        if isinstance(entry, dict | list):
            pending += entry.values() if isinstance(entry, dict) else entry
