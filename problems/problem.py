"""The mixed complementarity problem.

Find x with lower <= x <= upper such that, for each i,

    F_i(x) >= 0 where x_i = lower_i,   F_i(x) = 0 in between,   F_i(x) <= 0 where x_i = upper_i.
"""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any, Self

import numpy as np

from problems import blocks, calls, labels, named, shapes, validation
from problems.arrays import Array
from problems.bounds import Box, scale_of, unit_of
from problems.errors import InputError, InputTypeError
from problems.imaginary import real_values
from problems.outputs import Outputs
from problems.outputs import numbers as output_numbers
from problems.standins import resolved
from problems.tables import is_frame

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

    Dictionaries, Series and DataFrames, given here or returned by F or `jacobian`, are matched by
    their labels to `names`, or without those to the labels of `x0`.

    `outputs` takes one point, and returns numbers or arrays by name, which results then hold.

    The last four keywords are for code that translates models. `layout` places named blocks in x,
    `indices` label their entries, `conditions` name the rows of F in messages, and `equations`
    marks rows that must be 0 even where their variable is at a bound.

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
        outputs: Callable[..., Any] | None = None,
        layout: blocks.Layout | None = None,
        indices: Mapping[str, Sequence[Any]] | None = None,
        conditions: Iterable[str] = (),
        equations: Any = False,
    ) -> None:
        if not callable(F):
            raise InputTypeError(f"F must be a function, not {type(F).__name__}")
        if jacobian is not None and not callable(jacobian):
            raise InputTypeError(f"jacobian must be a function of x, not {type(jacobian).__name__}")
        if outputs is not None and not callable(outputs):
            raise InputTypeError(f"outputs must be a function of x, not {type(outputs).__name__}")
        self.F, self.outputs = F, outputs
        self.jacobian = jacobian
        self.vectorized, self.trace = vectorized, trace
        self.name = "model" if name is None else str(name)
        own = labels.of_start(x0) if names is None else validation.listed_names(names)
        self.n: int = (
            labels.count(x0, own) or validation.as_rows(resolved(self, "x0", x0), "x0").shape[1]
        )
        self.names = validation.checked_names(None if names is None else own, self.n)
        self.labels = labels.Labels(self.names, own, labels.of_bounds(lower, upper))
        self.blocks: dict[str, blocks.Block] = {}
        lower, upper = self.labels.vector(lower, "lower"), self.labels.vector(upper, "upper")
        lower, upper = resolved(self, "lower", lower), resolved(self, "upper", upper)
        self.lower, self.upper = validation.checked_bounds(lower, upper, self.names)
        x0 = resolved(self, "x0", self.labels.rows(x0, "x0"))
        self.starts = validation.checked_starts(x0, self.names, "x0")
        if not len(self.starts):
            raise InputError("x0 holds no start")
        self._dimensions = np.ndim(x0)
        sparsity = self.labels.matrix(sparsity, "sparsity")
        self.sparsity: Any = (
            None if sparsity is None else validation.checked_sparsity(sparsity, self.n)
        )
        self.layout, self.conditions = dict(layout or {}), tuple(conditions)
        self.indices = dict(indices or {})
        self.equations = np.full(self.n, equations, dtype=bool)
        self.surroundings: Surroundings = nullcontext  # entered around calls of F
        self._probed: Any = None  # the jacobian of which we know whether it takes batches
        self._takes_batches = False

    def within(self, surroundings: Surroundings, name: str) -> Self:
        """A copy whose F runs in these surroundings. It takes `name` if it has none of its own."""
        problem = copy.copy(self)
        problem.surroundings = surroundings
        problem.name = name if self.name == "model" else self.name
        return problem

    def with_data(self, F: Callable[[Array], Array], x0: Array, lower: Array, upper: Array) -> Self:
        """A copy with the same names, a vectorised F that returns arrays, and no outputs."""
        problem = copy.copy(self)
        vars(problem).pop("scale", None)
        problem.F, problem.vectorized, problem._dimensions = F, True, 1
        problem.jacobian = problem.sparsity = problem.outputs = None
        problem.starts, problem.lower, problem.upper = x0, lower, upper
        return problem

    @staticmethod
    def from_blocks(
        F: Callable[..., Any],
        variables: Mapping[str, blocks.Block],
        name: str | None = None,
        *,
        outputs: Callable[..., Any] | None = None,
    ) -> "Problem":
        """A problem whose F takes each block as a keyword, and returns a dictionary by block.

        The entry under a block's name has that block's shape, and is complementary to it.
        `outputs` takes the blocks that it names.
        """
        flat = blocks.flat_function(F, variables)
        start, lower, upper = (
            np.concatenate([block.flat(key, setting) for key, block in variables.items()])
            for setting in ("start", "lower", "upper")
        )
        names = [entry for key, block in variables.items() for entry in block.names(key)]
        places = blocks.layout(variables)
        problem = Problem(
            flat,
            start,
            lower,
            upper,
            names=names,
            name=name,
            layout=places,
            outputs=outputs and blocks.taking_blocks(outputs, variables),
        )
        problem.blocks = {key: blocks.Block(*block.axes) for key, block in variables.items()}
        return problem

    def checked_starts(self, value: Any, argument: str) -> Array:
        """One start or several, with labels or without, as finite rows in the order of x.

        What a result or a dictionary does not name keeps its value in the model's first start.
        """
        if isinstance(value, list | tuple) and value and named.is_named(value[0]):
            value = [self.checked_starts(start, argument)[0] for start in value]
        elif named.is_named(value):
            value = named.completed(self, value, argument)
        return validation.checked_starts(self._ordered(value, argument), self.names, argument)

    def _ordered(self, points: Any, argument: str) -> Any:
        if self.blocks and isinstance(points, list | tuple):
            points = [blocks.flat_start(point, self.blocks, argument) for point in points]
        known = self.labels
        if len(self.blocks) == 1 and is_frame(points):
            (block,) = self.blocks.values()
            if len(block.axes) == 1:  # a start in each row, under the block's own labels
                known = labels.Labels(self.names, block.axes[0])
        return known.rows(blocks.flat_start(points, self.blocks, argument), argument)

    def select(self, values: Array, name: str) -> Any:
        """A variable ("price[north]") or block ("price") from values whose last axis is like x."""
        if name in self.layout:
            place, shape = self.layout[name]
            return values[..., place].reshape((*values.shape[:-1], *shape))[()]
        for spelling in (name, name.replace(", ", ",")):
            if spelling in self.names:
                return values[..., self.names.index(spelling)][()]
        if name in (own := [str(label) for label in self.labels.own or ()]):
            return values[..., own.index(name)][()]
        members = [i for i, entry in enumerate(self.names) if entry.startswith(name + "[")]
        if not members:
            known = [*self.layout, *self.names[:10_000]]
            raise KeyError(f"no variable or block {name!r}; {validation.nearest(name, known)}")
        return values[..., members]

    def __repr__(self) -> str:
        return f"Problem({self.name!r}, n={self.n}, starts={len(self.starts)})"

    def evaluate(self, X: Any) -> Array:
        """F at each row of X, (B, n) -> (B, n). A row outside the domain is NaN."""
        X = self._ordered(X, "X")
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
        try:
            values = call(self._F, X, errors)
        except calls.ShapeError:
            self._refuse_matrix()
            raise
        if errors:
            self._refuse_matrix()
        if values.dtype.kind == "c":
            return real_values(values, X, lambda near: call(self._F, near, {}), self.box(), errors)
        return values

    def ordered_value(self, value: Any) -> Any:
        """What F returned, in the order of x."""
        if type(value) is np.ndarray:
            return value
        if self.vectorized and not (self.n == 1 and np.ndim(value) == 1):
            return self.labels.rows(value, "F's value")
        return value if self.vectorized else self.labels.vector(value, "F's value")

    def _F(self, x: Array) -> Any:
        return self.ordered_value(self.F(x if self._dimensions else x.view(shapes.Number)))

    def _jacobian(self, x: Array) -> Any:
        assert self.jacobian is not None
        value = self.jacobian(x if self._dimensions else x.view(shapes.Number))
        if x.ndim == 2 and isinstance(value, list | tuple):
            return [self.labels.matrix(matrix, "jacobian") for matrix in value]
        return value if type(value) is np.ndarray else self.labels.matrix(value, "jacobian")

    def _refuse_matrix(self) -> None:
        """When F first fails, see whether it wants all of x0 rather than a row."""
        if self._dimensions == 2 and not self.vectorized:
            shapes.refuse_matrix(self._F, self.F, self.starts)
            self._dimensions = 1

    def jacobians(self, X: Array, errors: calls.Errors) -> calls.Jacobians:
        """The same for the model's own `jacobian`."""
        jacobian = self.jacobian
        assert jacobian is not None
        if self.vectorized and self._probed is not jacobian:
            start = np.clip(self.starts[:1], self.lower, self.upper)
            self._takes_batches, self._probed = calls.takes_batches(self._jacobian, start), jacobian
        if self.vectorized and self._takes_batches:
            return calls.jacobians_by_batch(self._jacobian, X, errors)
        return calls.jacobians_by_point(self._jacobian, X, errors)

    def outputs_at(self, x: Array) -> Outputs:
        if self.outputs is None:
            return Outputs()
        return output_numbers(
            self.outputs(x.copy() if self._dimensions else x.copy().view(shapes.Number))
        )

    def box(self) -> Box:
        return Box(self.lower, self.upper, self.equations, self.scale)

    @cached_property
    def scale(self) -> Array:
        """Each variable's size in the model's first start; if that is 0, its range up to 1."""
        return scale_of(self.starts[0], self.lower, self.upper)

    def unit(self, x: Array) -> Array:
        """What a change in x is measured against: |x|, or near 0 the variable's scale up to 1."""
        return unit_of(x, self.scale)
