"""Named blocks of variables, such as price[region] and flow[plant, market]."""

from collections.abc import Callable, Iterable, Mapping
from itertools import product
from numbers import Integral
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.calls import ShapeError
from problems.errors import InputError, InputTypeError
from problems.validation import nearest, numbers

Layout = dict[str, tuple[slice, tuple[int, ...]]]  # each block's place in x, and its shape


class Block:
    """An array of variables with one axis for each list of labels; with none, a single variable.

    A whole number k stands for the labels 0 to k - 1. `lower`, `upper` and `start` are numbers,
    arrays that broadcast to the block's shape, or dictionaries by label (by tuple, for more axes).
    """

    def __init__(
        self,
        *axes: int | Iterable[Any],
        lower: Any = -np.inf,
        upper: Any = np.inf,
        start: Any = 1.0,
    ) -> None:
        if any(isinstance(axis, str | set | frozenset) for axis in axes):
            raise InputTypeError("each axis of a Block is a list of labels, or a whole number")
        self.axes = [list(range(a) if isinstance(a, Integral) else a) for a in axes]  # type: ignore[arg-type]
        self.shape = tuple(map(len, self.axes))
        self.lower, self.upper, self.start = lower, upper, start

    def names(self, name: str) -> list[str]:
        if not self.axes:
            return [name]
        return [f"{name}[{','.join(map(str, labels))}]" for labels in product(*self.axes)]

    def flat(self, name: str, setting: str) -> Array:
        """The block's `lower`, `upper` or `start`, one number per variable."""
        value, where = getattr(self, setting), f"{setting} of block {name!r}"
        if hasattr(value, "keys") and not hasattr(value, "columns"):  # a dictionary, or a Series
            keys = self.axes[0] if len(self.axes) == 1 else list(product(*self.axes))
            if missing := [key for key in keys if key not in value]:
                raise InputError(f"{where} has no entry for {missing[0]!r}")
            return numbers([value[key] for key in keys], where)
        array = numbers(value, where)
        try:
            return np.broadcast_to(array, self.shape).ravel()
        except ValueError:
            raise InputError(f"{where} has shape {array.shape}, not {self.shape}") from None


def layout(blocks: Mapping[str, Block]) -> Layout:
    if not blocks or not all(isinstance(block, Block) for block in blocks.values()):
        raise InputTypeError("blocks must be a dictionary of Block by name")
    places, first = {}, 0
    for name, block in blocks.items():
        stop = first + int(np.prod(block.shape))
        places[name], first = (slice(first, stop), block.shape), stop
    return places


def flat_function(F: Callable[..., Any], blocks: Mapping[str, Block]) -> Callable[[Array], Any]:
    """F, which takes and returns blocks by name, as a function of the vector x."""
    places = layout(blocks)

    def flat(x: Array) -> Any:
        rows = F(
            **{
                k: x[at].reshape(shape) if shape else x[at.start]
                for k, (at, shape) in places.items()
            }
        )
        if not isinstance(rows, Mapping):
            raise ShapeError(f"F must return a dictionary with the keys {', '.join(places)}")
        for name in rows.keys() - places.keys():
            raise ShapeError(f"F returned the unknown block {name!r}; {nearest(str(name), places)}")
        for name, (_, shape) in places.items():
            if name not in rows:
                raise ShapeError(f"F returned nothing for the block {name!r}")
            if np.shape(rows[name]) != shape:
                raise ShapeError(
                    f"F returned shape {np.shape(rows[name])} for {name!r}, not {shape}"
                )
        return np.concatenate([np.ravel(rows[name]) for name in places])

    return flat
