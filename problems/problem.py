"""The mixed complementarity problem.

Find x with lower <= x <= upper such that, for each i,

    F_i(x) >= 0 where x_i = lower_i,   F_i(x) = 0 in between,   F_i(x) <= 0 where x_i = upper_i.
"""

import copy
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any, Self

import numpy as np

from problems import blocks, calls, validation
from problems.arrays import Array
from problems.bounds import Box, unit_of
from problems.errors import InputError, InputTypeError

Surroundings = Callable[[], AbstractContextManager[Any]]


class Problem:
    """A function F, its bounds and its starts.

    F takes one point and returns n values; with `vectorized=True` it maps (B, n) to (B, n).
    NaN, infinity, ValueError and ArithmeticError from F mean "outside the domain".
    `x0` is one start, or several as rows. Bounds are scalars or arrays, and `lower == upper`
    fixes a variable. `jacobian` returns a dense or SciPy sparse (n, n) matrix; with
    `vectorized=True` it may instead take (B, n) and return (B, n, n). Without it, F is traced for
    exact derivatives, or failing that differenced, with few calls if `sparsity` marks the entries
    of the Jacobian that may not be zero. `trace=False` shows F only numbers, never symbols.

    The last three keywords are for code that translates models. `layout` places named blocks in x,
    `conditions` name the rows of F in messages, and `equations` marks rows that must be 0 even
    where their variable is at a bound.

    Raises InputError, naming the variable, for malformed arguments.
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
        layout: blocks.Layout | None = None,
        conditions: Iterable[str] = (),
        equations: Any = False,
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
        self.layout, self.conditions = dict(layout or {}), tuple(conditions)
        self.equations = np.broadcast_to(np.asarray(equations, dtype=bool), self.n).copy()
        self.surroundings: Surroundings = nullcontext  # entered around calls of F
        self._probed: Any = None  # the jacobian of which we know whether it takes batches
        self._takes_batches = False

    def within(self, surroundings: Surroundings, name: str) -> Self:
        """A copy whose F runs in these surroundings. It takes `name` if it has none of its own."""
        problem = copy.copy(self)
        problem.surroundings = surroundings
        problem.name = name if self.name == "model" else self.name
        return problem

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
        places = blocks.layout(variables)
        return Problem(flat, start, lower, upper, names=names, name=name, layout=places)

    def select(self, values: Array, name: str) -> Any:
        """A variable ("price[north]") or block ("price") from values whose last axis is like x."""
        if name in self.layout:
            place, shape = self.layout[name]
            return values[..., place].reshape((*values.shape[:-1], *shape))[()]
        for spelling in (name, name.replace(", ", ",")):
            if spelling in self.names:
                return values[..., self.names.index(spelling)][()]
        members = [i for i, entry in enumerate(self.names) if entry.startswith(name + "[")]
        if not members:
            known = [*self.layout, *self.names[:10_000]]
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
        """`evaluate` without its checks, and with exceptions left in `errors` by row."""
        if not len(X):
            return X.copy()
        call = calls.values_by_batch if self.vectorized else calls.values_by_point
        return call(self.F, X, errors)

    def jacobians(self, X: Array, errors: calls.Errors) -> calls.Jacobians:
        """The same for the model's own `jacobian`."""
        jacobian = self.jacobian
        assert jacobian is not None
        if self.vectorized and self._probed is not jacobian:
            start = np.clip(self.starts[:1], self.lower, self.upper)
            self._takes_batches, self._probed = calls.takes_batches(jacobian, start), jacobian
        if self.vectorized and self._takes_batches:
            return calls.jacobians_by_batch(jacobian, X, errors)
        return calls.jacobians_by_point(jacobian, X, errors)

    def box(self) -> Box:
        return Box(self.lower, self.upper, self.equations, self.scale)

    @cached_property
    def scale(self) -> Array:
        """Each variable's size in the model's first start; if that is 0, its range up to 1."""
        size = np.abs(np.clip(self.starts[0], self.lower, self.upper))
        width = np.where(self.lower < self.upper, self.upper - self.lower, 1.0)
        return np.where(size > 1e-13, size, np.minimum(width, 1.0))

    def unit(self, x: Array) -> Array:
        """What a change in x is measured against: |x|, or near 0 the variable's scale up to 1."""
        return unit_of(x, self.scale)
