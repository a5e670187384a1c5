"""TEMPORARY: use problems.parameters.find_entry and ParameterEntry.entries."""

# ruff: noqa
from typing import Any
from problems.parameters import ParameterEntry as Column, find_entry

entries_of = Column.entries


def column_of(title: str, family: Any, fixed: Any) -> Column:
    return find_entry(title, family.parameters | fixed, family.name)
