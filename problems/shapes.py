"""Starts that are not vectors: a plain number, and a matrix that is not meant as several starts."""

from collections.abc import Callable
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.calls import ShapeError, values_by_point


class Number(np.ndarray):
    """A vector of one entry that also serves as a number, as in `math.exp(x)`."""

    def __float__(self) -> float:
        return float(self.item())

    def __int__(self) -> int:
        return int(self.item())

    def __round__(self, digits: int | None = None) -> Any:
        return round(self.item(), digits)

    def __format__(self, spec: str) -> str:
        return format(self.item(), spec) if spec else str(self)


def refuse_matrix(by_row: Callable[..., Any], F: Callable[..., Any], starts: Array) -> None:
    """Raise if F fails on the rows of x0, but takes all of it and returns as many values."""
    try:
        if np.isfinite(values_by_point(by_row, starts[:20], {})).any():
            return
    except ShapeError:
        pass
    try:
        value = np.asarray(F(starts.copy()), dtype=float)
    except Exception:
        return
    if value.size == starts.size and np.isfinite(value).all():
        rows, columns = starts.shape
        raise ShapeError(
            f"x0 has shape {starts.shape}, which means one start in each row, but F takes the "
            f"whole matrix; use Problem.from_blocks with Block({rows}, {columns}), or pass "
            "x0.ravel() and reshape x in F"
        )
