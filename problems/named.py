"""Starts that are given by name: an earlier result, or a dictionary by variable or block."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from problems.arrays import Array
from problems.blocks import Block
from problems.tables import LabelError
from problems.validation import nearest, numbers

if TYPE_CHECKING:
    from problems.problem import Problem


def is_named(start: Any) -> bool:
    return isinstance(start, Mapping) or {"problem", "x"} <= getattr(start, "__dict__", {}).keys()


def completed(problem: "Problem", start: Any, where: str) -> Array:
    if isinstance(start, Mapping):
        return _from_dictionary(problem, start, where)
    ours, theirs = (
        tuple(map(str, p.labels.own)) if p.labels.own and p.labels.own != p.names else p.names
        for p in (problem, start.problem)
    )
    if ours == theirs:
        return np.asarray(start.x)
    places = {name: i for i, name in enumerate(theirs)}
    found = np.array([places.get(name, -1) for name in ours], dtype=int)
    if not ours or not theirs:
        return problem.starts[0]
    if found.max() < 0:
        raise LabelError(f"{where} is a result with none of these variables, such as {ours[0]!r}")
    return np.where(found < 0, problem.starts[0], start.x[..., found])


def _from_dictionary(problem: "Problem", start: Mapping[Any, Any], where: str) -> Array:
    x, places = problem.starts[0].copy(), _places(problem)
    for key, value in start.items():
        if key in problem.layout:
            at, shape = problem.layout[key]
            axes = [problem.indices[key]] if key in problem.indices else shape
            block = problem.blocks.get(key) or Block(*axes)
            x[at] = block.spread(value, f"block {key!r} of {where}")
        elif (i := places.get(key, places.get(str(key).replace(", ", ",")))) is not None:
            if (number := numbers(value, f"{key} in {where}")).size != 1:
                raise LabelError(f"{where} has {number.size} values for the variable {key!r}")
            x[i] = number.item()
        else:
            known = [*problem.layout, *map(str, (problem.labels.own or problem.names)[:10_000])]
            raise LabelError(f"{where} has the unknown label {key!r}; {nearest(str(key), known)}")
    return x


def _places(problem: "Problem") -> dict[Any, int]:
    """Each variable by its name, and by any label of its own."""
    own = problem.labels.own
    if len(problem.blocks) == 1:
        own = next(iter(problem.blocks.values())).indices()
    labels = range(problem.n) if own is None else own
    spellings = map(str, labels), labels, problem.names
    return {label: i for spelling in spellings for i, label in enumerate(spelling)}
