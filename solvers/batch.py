"""State with one row per live run, and the few ways in which rows come and go."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from problems.arrays import Array


@dataclass
class Batch:
    """Base of dataclasses whose fields all have the same leading axis."""

    runs: Array  # the run that each row belongs to

    @property
    def rows(self) -> Array:
        """The released name of `runs`, which users' escapes read."""
        return self.runs

    def __len__(self) -> int:
        return len(self.runs)

    def take(self, which: Array | slice) -> Self:
        """The rows picked by a mask, indices or a slice. May share memory with this batch."""
        if isinstance(which, slice):
            return type(self)(*[field[which] for field in vars(self).values()])
        if which.dtype == bool:
            which = which.nonzero()[0]
            if len(which) == len(self.runs):
                return self
        return type(self)(*[field.take(which, axis=0) for field in vars(self).values()])

    def put(self, where: Array, other: Self) -> None:
        """Overwrite the rows at `where` with `other`, which holds the same runs."""
        for name, theirs in vars(other).items():
            if name != "runs":  # the same runs, and often an array that others share
                getattr(self, name)[where] = theirs

    def copy(self) -> Self:
        return type(self)(*[field.copy() for field in vars(self).values()])

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        return cls(*map(np.concatenate, zip(*[vars(part).values() for part in parts], strict=True)))
