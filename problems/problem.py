"""The mixed complementarity problem.

Find x with lower <= x <= upper such that, for each i,

    F_i(x) >= 0 where x_i = lower_i,   F_i(x) = 0 in between,   F_i(x) <= 0 where x_i = upper_i.
"""

from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any

import numpy as np

from problems import blocks, calls, validation
from problems.arrays import Array
from problems.errors import InputError, InputTypeError


class Problem:
    """A function F, its bounds and its starts.

    F takes one point and returns n values; with `vectorized=True` it maps (B, n) to (B, n).
    NaN, infinity, ValueError and ArithmeticError from F mean "outside the domain".
    `x0` is one start, or several as rows. Bounds are scalars or arrays, and `lower == upper`
    fixes a variable. `jacobian` returns a dense or SciPy sparse (n, n) matrix; with
    `vectorized=True` it may instead take (B, n) and return (B, n, n). Without it, F is traced for
    exact derivatives, or failing that differenced, with few calls if `sparsity` marks the entries
    of the Jacobian that may not be zero. `trace=False` shows F only numbers, never symbols.

    Raises ValueError or TypeError, naming the variable, for malformed arguments.
    """

    def __init__(
        self,
        F: Callable[..., Any],
        x0: Any,
        lower: Any = -np.inf,
        upper: Any = np.inf,
        *,
        jacobian: Callable[..., Any] | None = None,
        names: Iterable[str] | None = None,
        name: str | None = None,
        vectorized: bool = False,
        sparsity: Any = None,
        trace: bool = True,
    ) -> None:
        if not callable(F):
            raise InputTypeError(f"F must be a function, not {type(F).__name__}")
        if jacobian is not None and not callable(jacobian):
            raise InputTypeError(f"jacobian must be a function of x, not {type(jacobian).__name__}")
        self.F = F
        self.jacobian = jacobian
        self.vectorized, self.trace = vectorized, trace
        self.name = "model" if name is None else str(name)
        self.n: int = validation.as_rows(x0, "x0").shape[1]
        self.names = validation.checked_names(names, self.n)
        self.lower, self.upper = validation.checked_bounds(lower, upper, self.names)
        self.starts = validation.checked_starts(x0, self.names, "x0")
        if not len(self.starts):
            raise InputError("x0 holds no start")
        self.sparsity = None if sparsity is None else validation.checked_sparsity(sparsity, self.n)
        self._batched_jacobian: Any = None  # the jacobian, once it is known to take batches
        self.blocks: dict[str, tuple[slice, tuple[int, ...]]] = {}
        # An .nl file names its rows, and may have equalities, which must hold at a bound too.
        self.conditions: tuple[str, ...] = ()
        self.equations = np.zeros(self.n, dtype=bool)
        # Entered around calls of F: a model file reads and imports what lies beside it.
        self.surroundings: Callable[[], AbstractContextManager[Any]] = nullcontext

    @staticmethod
    def from_blocks(
        F: Callable[..., Any], variables: Mapping[str, blocks.Block], name: str | None = None
    ) -> "Problem":
        """A problem whose F takes each block as a keyword, and returns a dictionary by block.

        The entry under a block's name has that block's shape, and is complementary to it.
        """
        flat = blocks.flat_function(F, variables)
        start, lower, upper = (
            np.concatenate([block.flat(key, setting) for key, block in variables.items()])
            for setting in ("start", "lower", "upper")
        )
        names = [entry for key, block in variables.items() for entry in block.names(key)]
        problem = Problem(flat, start, lower, upper, names=names, name=name)
        problem.blocks = blocks.layout(variables)
        return problem

    def select(self, values: Array, name: str) -> Any:
        """A variable ("price[north]") or block ("price") from values whose last axis is like x."""
        if name in self.blocks:
            place, shape = self.blocks[name]
            return values[..., place].reshape((*values.shape[:-1], *shape))[()]
        for spelling in (name, name.replace(", ", ",")):
            if spelling in self.names:
                return values[..., self.names.index(spelling)][()]
        members = [i for i, entry in enumerate(self.names) if entry.startswith(name + "[")]
        if not members:
            known = [*self.blocks, *self.names[:10_000]]
            raise KeyError(f"no variable or block {name!r}; {validation.nearest(name, known)}")
        return values[..., members]

    def __repr__(self) -> str:
        return f"Problem({self.name!r}, n={self.n}, starts={len(self.starts)})"

    def evaluate(self, X: Any) -> Array:
        """F at each row of X, (B, n) -> (B, n). A row outside the domain is NaN."""
        points = validation.as_rows(X, "X")
        if points.shape[1] != self.n:
            raise InputError(f"X has {points.shape[1]} values a row, for {self.n} variables")
        errors: calls.Errors = {}
        with np.errstate(all="ignore"), self.surroundings():
            values = self.values(points, errors)
        for error in errors.values():
            if not isinstance(error, calls.DOMAIN_ERRORS):
                raise error
        return values[0] if np.ndim(X) == 1 else values

    def values(self, X: Array, errors: calls.Errors) -> Array:
        if not len(X):
            return X.copy()
        call = calls.values_by_batch if self.vectorized else calls.values_by_point
        return call(self.F, X, errors)

    @cached_property
    def size(self) -> Array:
        """Each variable's size in the model's first start; if that is 0, its range up to 1."""
        size = np.abs(np.clip(self.starts[0], self.lower, self.upper))
        width = np.where(self.lower < self.upper, self.upper - self.lower, 1.0)
        return np.where(size > 1e-13, size, np.minimum(width, 1.0))

    @cached_property
    def least_unit(self) -> Array:
        return np.clip(self.size, 1e-9, 1.0)

    def unit(self, x: Array) -> Array:
        """What a change in x is measured against: |x|, or near 0 the model's size up to 1."""
        return np.maximum(np.abs(x), self.least_unit)
