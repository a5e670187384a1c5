"""What the modeller wants to know of a solution, such as welfare or emissions, by name."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from problems.calls import ShapeError
from problems.tables import as_series, contents, is_labelled
from problems.validation import nearest


class Outputs(dict[str, Any]):
    """Numbers or arrays. A labelled output has an entry for each label, as in "cost[coal]".

    Its plain name gives all those entries, along the last axis.
    """

    def __missing__(self, name: str) -> Any:
        if entries := [value for key, value in self.items() if key.startswith(f"{name}[")]:
            return np.stack(entries, axis=-1)
        raise KeyError(f"no output {name!r}; {nearest(str(name), self)}")

    def row(self, i: int) -> "Outputs":
        return Outputs({k: v[i].item() if v.ndim == 1 else v[i].copy() for k, v in self.items()})

    def scalars(self, axes: int = 0) -> dict[str, Any]:
        """With an entry for each number of an array too. The first `axes` are those of runs."""
        return {
            indexed(name, index) if index else name: np.asarray(value)[(..., *index)][()]
            for name, value in self.items()
            for index in np.ndindex(np.shape(value)[axes:])
        }

    @staticmethod
    def stacked(rows: Sequence[Mapping[str, Any]]) -> "Outputs":
        """With a leading axis, and NaN for whatever a row lacks."""
        stack = Outputs()
        for name in {name: None for row in rows for name in row}:
            held = [(i, np.asarray(row[name])) for i, row in enumerate(rows) if name in row]
            shapes = {value.shape for _, value in held}
            axes = max(map(len, shapes))
            shape = np.max([(1,) * (axes - len(s)) + s for s in shapes], axis=0).astype(int)
            stack[name] = values = np.full((len(rows), *shape), np.nan)
            for i, value in held:
                own = (1,) * (axes - value.ndim) + value.shape
                values[i : i + 1][tuple(map(slice, (1, *own)))] = value
        return stack


def indexed(name: str, label: Any) -> str:
    return f"{name}[{','.join(map(str, label if isinstance(label, tuple) else (label,)))}]"


def entries(outputs: Any) -> Iterator[tuple[str, Any]]:
    """The names and values of what a model's `outputs` returned."""
    if not is_labelled(outputs):
        raise ShapeError(f"outputs must return a dictionary, not {type(outputs).__name__}")
    for name, value in outputs.items():
        if is_labelled(value):
            for label, entry in zip(*as_series(*contents(value)), strict=True):
                yield indexed(name, label), entry
        else:
            yield str(name), value


def numbers(outputs: Any) -> Outputs:
    found = Outputs()
    for name, value in entries(outputs):
        try:
            found[name] = np.array(value, dtype=float)[()]
        except (TypeError, ValueError):
            raise ShapeError(f"the output {name!r} must be a number or an array of them") from None
    return found
