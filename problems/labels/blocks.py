"""Named blocks of variables, such as price[region] and flow[plant, market]."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from itertools import product
from math import prod
from numbers import Integral
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.calls import ShapeError
from problems.errors import InputError, InputTypeError, LabelError, nearest
from problems.labels.names import entry_name
from problems.labels.tables import arranged, is_labelled
from problems.trace_context import TRACER
from problems.validation import numbers

Layout = dict[str, tuple[slice, tuple[int, ...]]]  # each block's place in x, and its shape


class Block:
    """An array of variables with labels, for `Problem.from_blocks` and `Problem.from_players`.

    Each of the `axes` is a list of labels, or a whole number k for the labels 0 to k - 1. An axis
    that is a pandas Index with a name keeps that name. With no axes, the block is a single
    variable, and its `shape` is ().

    `lower`, `upper` and `start` are numbers, arrays that broadcast to the block's shape, or
    dictionaries, Series or DataFrames, which are matched by their labels.

    >>> sales = eq.Block(["ash", "birch"], lower=0, upper={"ash": 10, "birch": 2})
    >>> problem = eq.Problem.from_blocks(lambda sales: {"sales": sales - 3}, {"sales": sales})
    >>> result = eq.solve(problem)
    >>> print(result["sales"].round(3), result["sales", "birch"].round(3))
    [3. 2.] 2.0
    """

    titles: tuple[Any, ...] = ()  # the name of each axis, or None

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
        self.titles = tuple(getattr(axis, "name", None) for axis in axes)
        self.lower, self.upper, self.start = lower, upper, start

    def bare(self) -> "Block":
        """Return a block with the same axes, and no bounds or start."""
        block = Block(*self.axes)
        block.titles = self.titles
        return block

    def names(self, name: str) -> list[str]:
        """Return the name of each variable, such as "flow[a,b]", if the block is called `name`."""
        if not self.axes:
            return [name]
        return [entry_name(name, labels) for labels in product(*self.axes)]

    def indices(self) -> list[Any]:
        """Return the label of each variable: a tuple, if there are several axes."""
        return list(self.axes[0] if len(self.axes) == 1 else product(*self.axes))

    def flat(self, name: str, setting: str) -> Array:
        """Return the block's `lower`, `upper` or `start`, one number per variable."""
        return self.spread(getattr(self, setting), f"{setting} of block {name!r}")

    def spread(self, value: Any, where: str) -> Array:
        """Return one number per variable, from a value that may have more labels or fewer axes."""
        if type(value) in (int, float):
            return np.full(prod(self.shape), value, dtype=float)
        if is_labelled(value):
            value = arranged(value, self.axes, where, allow_extra=True)
        tracer = TRACER.get()  # while parameters are traced, the value may hold symbols
        array = tracer.lifted(value) if tracer else None
        if array is None:
            array = numbers(value, where)
        try:
            return np.broadcast_to(array, self.shape).ravel()
        except ValueError:
            raise InputError(f"{where} has shape {array.shape}, not {self.shape}") from None


def layout(blocks: Mapping[str, Block]) -> Layout:
    """Return the place of each block in x, where they stand one after another."""
    if not blocks or not all(isinstance(block, Block) for block in blocks.values()):
        raise InputTypeError("blocks must be a dictionary of Block by name")
    places, first = {}, 0
    for name, block in blocks.items():
        stop = first + prod(block.shape)
        places[name] = slice(first, stop), block.shape
        first = stop
    return places


def flat_start(start: Any, blocks: Mapping[str, Block], where: str) -> Any:
    """Return a start as a vector if it has the labels of the only block, and else unchanged."""
    if len(blocks) == 1 and is_labelled(start):
        (block,) = blocks.values()
        with suppress(LabelError):  # it may be by full name instead, or hold several starts
            values = arranged(start, block.axes, where)
            if values.shape == block.shape:
                return values.ravel()
    return start


def flat_function(F: Callable[..., Any], blocks: Mapping[str, Block]) -> Callable[[Array], Any]:
    """Turn an F that takes and returns blocks by name into a function of the vector x."""
    places = layout(blocks)
    axes = {name: block.axes for name, block in blocks.items()}

    def flat(x: Array) -> Any:
        rows = F(**_by_name(x, places))
        if not isinstance(rows, Mapping):
            raise ShapeError(f"F must return a dictionary with the keys {', '.join(places)}")
        for name in rows.keys() - places.keys():
            raise ShapeError(f"F returned the unknown block {name!r}; {nearest(str(name), places)}")
        rows = dict(rows)
        for name, (_, shape) in places.items():
            if name not in rows:
                raise ShapeError(f"F returned nothing for the block {name!r}")
            if is_labelled(rows[name]):
                entries = arranged(rows[name], axes[name], f"F's value for {name!r}")
                rows[name] = np.array(entries.tolist())
            if np.shape(rows[name]) != shape:
                raise ShapeError(
                    f"F returned shape {np.shape(rows[name])} for {name!r}, not {shape}"
                )
        return np.concatenate([np.ravel(rows[name]) for name in places])

    return flat


def taking_blocks(
    function: Callable[..., Any], blocks: Mapping[str, Block], title: str = "outputs"
) -> Callable[..., Any]:
    """Turn a function of the blocks that its signature names into a function of the vector x."""
    if not callable(function):
        raise InputTypeError(f"{title} must be a function of blocks, not {type(function).__name__}")
    places = layout(blocks)
    taken = inspect.signature(function).parameters
    if not any(p.kind is p.VAR_KEYWORD for p in taken.values()):
        for name, p in taken.items():
            if name not in places and p.default is p.empty:
                raise InputError(
                    f"{title} takes the unknown block {name!r}; {nearest(name, places)}"
                )
        places = {name: place for name, place in places.items() if name in taken}
    return lambda x: function(**_by_name(x, places))


def _by_name(x: Array, places: Layout) -> dict[str, Any]:
    return {k: x[at].reshape(shape) if shape else x[at.start] for k, (at, shape) in places.items()}
