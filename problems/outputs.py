"""What the modeller wants to know of a solution, such as welfare or emissions, by name."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from problems.calls import ShapeError
from problems.errors import nearest
from problems.labels.names import entry_name
from problems.labels.tables import as_series, contents, is_labelled


class Outputs(dict[str, Any]):
    """Numbers or arrays by name. Those of several runs have the runs as their first axis.

    A labelled output has a key for each label, as in "cost[coal]". Its plain name, "cost", gives
    all those entries along the last axis.
    """

    def __missing__(self, name: str) -> Any:
        if entries := [value for key, value in self.items() if key.startswith(f"{name}[")]:
            return np.stack(entries, axis=-1)
        raise KeyError(f"no output {name!r}; {nearest(str(name), self)}")

    def row(self, i: int) -> "Outputs":
        """Return the outputs of run i."""
        return Outputs({k: v[i].item() if v.ndim == 1 else v[i].copy() for k, v in self.items()})

    def scalars(self, axes: int = 0) -> dict[str, Any]:
        """Return a key for each number of an array, as in "q[0]". The first `axes` are kept."""
        return {
            entry_name(name, index) if index else name: np.asarray(value)[(..., *index)][()]
            for name, value in self.items()
            for index in np.ndindex(np.shape(value)[axes:])
        }

    @staticmethod
    def stacked(runs: Sequence[Mapping[str, Any]]) -> "Outputs":
        """Join the outputs of single runs, with NaN for any output or entry that a run lacks."""
        stack = Outputs()
        for name in {name: None for run in runs for name in run}:
            held = [(i, np.asarray(run[name])) for i, run in enumerate(runs) if name in run]
            shapes = {value.shape for _, value in held}
            axes = max(map(len, shapes))
            shape = np.max([(1,) * (axes - len(s)) + s for s in shapes], axis=0).astype(int)
            stack[name] = values = np.full((len(runs), *shape), np.nan)
            for i, value in held:
                own = (1,) * (axes - value.ndim) + value.shape
                values[i : i + 1][tuple(map(slice, (1, *own)))] = value
        return stack


def entries(outputs: Any) -> Iterator[tuple[str, Any]]:
    """Yield the names and values of what a model's `outputs` returned."""
    if not is_labelled(outputs):
        raise ShapeError(f"outputs must return a dictionary, not {type(outputs).__name__}")
    for name, value in outputs.items():
        if is_labelled(value):
            for label, entry in zip(*as_series(*contents(value)), strict=True):
                yield entry_name(name, label), entry
        else:
            yield str(name), value


def checked_outputs(outputs: Any) -> Outputs:
    """Return what a model's `outputs` returned, as floats."""
    found = Outputs()
    for name, value in entries(outputs):
        try:
            found[name] = np.array(value, dtype=float)[()]
        except (TypeError, ValueError):
            raise ShapeError(f"the output {name!r} must be a number or an array of them") from None
    return found
