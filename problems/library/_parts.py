"""What the library's models share: their data files, variable names and Jacobian assembly."""

import json
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.labels.blocks import Block


def read(stem: str) -> dict[str, Any]:
    """The file `stem`.json of this folder, with its lists of numbers as float arrays."""
    data = json.loads(Path(__file__).with_name(f"{stem}.json").read_text(encoding="utf-8"))
    for key, value in data.items():
        if isinstance(value, list) and not isinstance(value[0], str):
            data[key] = np.array(value, dtype=float)
    return data


def labels(symbol: str, *axes: int | Iterable[object]) -> list[str]:
    """Names such as `y[3,wheat]`, the last axis running fastest. An integer k means 1..k."""
    ranges = [range(1, axis + 1) if isinstance(axis, int) else axis for axis in axes]
    return Block(*ranges).names(symbol)


def positions(*sizes: int) -> list[Array]:
    """The indices of consecutive blocks of variables with these sizes."""
    return np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])


def constant_jacobian(matrix: Array) -> Callable[[Array], Array]:
    """The Jacobian of an affine F: a read-only view of `matrix` for each row."""
    return lambda X: np.broadcast_to(matrix, (len(X), *matrix.shape))


class Template:
    """The constant entries of a Jacobian, and the places of those that vary.

    A place is a pair (rows, columns) of indices that broadcast together: two vectors make a
    diagonal, a column and a vector make a block.
    """

    def __init__(self, constant: Array, **places: tuple[Any, Any]) -> None:
        self._n = len(constant)
        self._flat = constant.ravel()
        self._places = {
            key: _as_slice(np.asarray(rows * self._n + columns))
            for key, (rows, columns) in places.items()
        }

    def fill(self, count: int, **values: Array) -> Array:
        """A fresh (count, n, n) array with each value, batch axis first, written at its place.

        Where places overlap, the last value given stands.
        """
        J = np.empty((count, self._flat.size))
        J[:] = self._flat
        for key, value in values.items():
            J[:, self._places[key]] = value
        return J.reshape(count, self._n, self._n)


def _as_slice(index: Array) -> Array | slice:
    """An evenly rising index as a slice, which NumPy assigns to faster; any other unchanged."""
    if index.ndim == 1 and len(index) > 1:
        steps = np.diff(index)
        if steps[0] > 0 and (steps == steps[0]).all():
            return slice(int(index[0]), int(index[-1]) + 1, int(steps[0]))
    return index
