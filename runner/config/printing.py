"""The settings as an experiment file that reads back the same."""

import re
from dataclasses import asdict
from typing import Any

import yaml

from runner.config import syntax
from runner.config.parameters import plain
from runner.config.settings import Settings
from runner.places import redacted

_WORD = re.compile(r"(?!(true|false|null|inf|nan)\Z)[a-z_][\w./-]*", re.IGNORECASE)


class _Dumper(yaml.SafeDumper):
    """Quotes all text but plain words, since YAML's idea of a number is not Hydra's."""

    def represent_str(self, data: str) -> yaml.ScalarNode:
        style = None if _WORD.fullmatch(data) else "'" if data.isprintable() else '"'
        return self.represent_scalar("tag:yaml.org,2002:str", data, style)

    def resolve(self, kind: Any, value: Any, implicit: Any) -> Any:
        """Text such as 'range(3)' needs its tag !!str, or it would be read as a range."""
        if kind is yaml.ScalarNode and value.startswith("range("):
            return None
        return super().resolve(kind, value, implicit)


_Dumper.add_representer(str, _Dumper.represent_str)


def to_yaml(settings: Settings) -> str:
    content = asdict(settings)
    content["solver"] |= content.pop("axes")
    content = _escaped("", content)
    return redacted(yaml.dump(content, Dumper=_Dumper, sort_keys=False, allow_unicode=True))


def _escaped(key: str, value: Any) -> Any:
    if isinstance(value, dict):
        return {_key(k): _escaped(f"{key}.{k}".lstrip("."), v) for k, v in value.items()}
    value = value if isinstance(value, list) else plain(value)
    if isinstance(value, list):
        return [_escaped(key, entry) for entry in value]
    if not isinstance(value, str):
        return value
    is_path = key in (*syntax.PATH_KEYS, *syntax.NAME_KEYS)
    return syntax.written_path(str(value)) if is_path else syntax.escaped(str(value))


def _key(name: Any) -> Any:
    return name if type(name) in (int, float, bool) else str(name)
