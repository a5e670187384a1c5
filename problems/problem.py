"""The mixed complementarity problem.

Find x with lower <= x <= upper such that, for each i,

    F_i(x) >= 0 where x_i = lower_i,   F_i(x) = 0 in between,   F_i(x) <= 0 where x_i = upper_i.
"""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from problems import calls, validation
from problems.arrays import Array
from problems.bounds import Box, scale_of, unit_of
from problems.calls import real_values
from problems.errors import InputError, InputTypeError, nearest
from problems.labels import blocks
from problems.labels.names import Matcher
from problems.labels.tables import is_frame
from problems.labels.variables import (
    Labels,
    complete_start,
    count_variables,
    is_named,
    labels_of_bounds,
    labels_of_start,
)
from problems.outputs import Outputs, checked_outputs
from problems.trace_context import resolved
from problems.tracebacks import describe

if TYPE_CHECKING:
    from problems.players.player import Player

Surroundings = Callable[[], AbstractContextManager[Any]]


class Objection(NamedTuple):
    """Why a point that solves a problem is still no answer to the model behind it."""

    reason: str
    start: Array | None = None  # from which the search may go on


class _NumberOrVector(np.ndarray):
    """A vector of one entry that also serves as a number, as in `math.exp(x)`."""

    def __float__(self) -> float:
        return float(self.item())

    def __int__(self) -> int:
        return int(self.item())

    def __round__(self, digits: int | None = None) -> Any:
        return round(self.item(), digits)

    def __format__(self, spec: str) -> str:
        return format(self.item(), spec) if spec else str(self)


@lru_cache(maxsize=2)
def _box(vectors: bytes) -> Box:
    """Return a read-only box. It is kept by its values, since a user may change them in place."""
    lower, upper, equations, scale = np.frombuffer(vectors).reshape(4, -1)
    return Box(lower, upper, equations != 0, scale)


class Problem:
    """A mixed complementarity problem: a function F, its bounds and its starts.

    A solution x lies within the bounds. F_i(x) is at least 0 where x_i is at its lower bound, 0 in
    between, and at most 0 at its upper bound. So pair a quantity with cost minus price, and a price
    with supply minus demand.

    >>> def F(x):
    ...     quantity, price = x
    ...     return [1 + quantity - price, quantity - 12 / price]
    >>> problem = eq.Problem(F, x0=[1, 1], lower=0, names=["quantity", "price"])
    >>> print(eq.solve(problem)["price"].round(3))
    4.0

    - `F` takes one point and returns n values. If it is `vectorized`, it maps (runs, n) to (runs,
      n). NaN, infinity, ValueError and ArithmeticError from F mean "outside the domain".
    - `x0` is one start, or several as rows. It also tells the solver the size of each variable.
    - `lower` and `upper` are numbers or arrays. Equal bounds fix a variable.
    - `jacobian` returns a dense or SciPy sparse (n, n) matrix; if F is vectorised, it may instead
      take (runs, n) and return (runs, n, n). Without it, F is traced: it is called once on symbols,
      which gives exact derivatives. If that fails, or `trace` is false, finite differences are
      used. They need few calls if `sparsity` marks the Jacobian's possible nonzeros.
    - `names` are those of the variables, and `name` is that of the problem.
    - `outputs` takes a solution, and returns numbers or arrays by name, which results then hold.
    - The last four are for code that translates models. `layout` places named blocks in x,
      `indices` label their entries, `conditions` name the rows of F in messages, and `equations`
      marks rows that must be 0 even where their variable is at a bound.

    Dictionaries, Series and DataFrames, given here or returned by F or `jacobian`, are matched by
    their labels to `names`, or without those to the labels of `x0`.

    A problem keeps its arguments as attributes, with the starts as the rows of `starts`, and `n` is
    its number of variables. `from_blocks` and `from_players` build larger models more easily.
    Raises InputError, naming the variable, for malformed arguments.
    """

    # Where F holds only necessary conditions, this is asked about each point that the verdict has
    # accepted. It takes the problem, x, F at x and the Jacobian there.
    objection: Callable[["Problem", Array, Array, Any], Objection | None] | None = None
    # Where the model's function divided by zero as it built this problem, as from `users_line`.
    division_in_build: str | None = None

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
        own = labels_of_start(x0) if names is None else validation.listed_names(names)
        self.n: int = (
            count_variables(x0, own)
            or validation.as_points(resolved(self, "x0", x0), "x0").shape[1]
        )
        self.names = validation.checked_names(None if names is None else own, self.n)
        self.labels = Labels(self.names, own, labels_of_bounds(lower, upper))
        self.blocks: dict[str, blocks.Block] = {}
        lower, upper = self.labels.vector(lower, "lower"), self.labels.vector(upper, "upper")
        lower, upper = resolved(self, "lower", lower), resolved(self, "upper", upper)
        self.lower, self.upper = validation.checked_bounds(lower, upper, self.names)
        x0 = resolved(self, "x0", self.labels.points(x0, "x0"))
        self.starts = validation.checked_starts(x0, self.names, "x0")
        if not len(self.starts):
            raise InputError("x0 holds no start")
        self._dimensions = np.ndim(x0)  # 0 if x0 was a plain number, and 2 if it was a matrix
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
        """Return a problem whose `variables` are a dictionary of `Block` by name.

        `F` takes each block as a keyword, and returns a dictionary. The entry under a block's name
        has that block's shape, and is complementary to it. `outputs` takes the blocks that it
        names, and `name` is that of the problem. `help(eq.Block)` has an example.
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
        problem.blocks = {key: block.bare() for key, block in variables.items()}
        return problem

    @staticmethod
    def from_players(
        players: Iterable["Player"],
        variables: Mapping[str, blocks.Block],
        name: str | None = None,
        *,
        conditions: Callable[..., Any] | None = None,
        shared: Callable[..., Any] | None = None,
        outputs: Callable[..., Any] | None = None,
    ) -> "Problem":
        """Return the problem whose solutions are the equilibria of these `players`.

        `variables` is a dictionary of `Block` by name. `conditions` returns F, by block, for what
        nobody controls, such as prices. `shared` returns constraints by name, each at least 0,
        which bind all players with one common multiplier. `outputs` and `name` are as for
        `Problem`. Every function takes the blocks that it names. `help(eq.Player)` has an example.

        Each constraint's multiplier is a block under its name, which `variables` may declare in
        order to give it labels or a start.

        Raises InputError, naming the variable or the function, if the model is malformed.
        """
        from problems.players.assembly import assemble  # it needs the tracer, which needs us

        return assemble(players, variables, name, conditions, shared, outputs)

    def checked_starts(self, value: Any, argument: str) -> Array:
        """Return one start or several, with labels or without, as a finite (starts, n) array.

        What a result or a dictionary does not name keeps its value in the model's first start.
        """
        if isinstance(value, list | tuple) and value and is_named(value[0]):
            value = [self.checked_starts(start, argument)[0] for start in value]
        elif is_named(value):
            value = complete_start(self, value, argument)
        return validation.checked_starts(self._ordered(value, argument), self.names, argument)

    def _ordered(self, points: Any, argument: str) -> Any:
        if self.blocks and isinstance(points, list | tuple):
            points = [blocks.flat_start(point, self.blocks, argument) for point in points]
        known = self.labels
        if len(self.blocks) == 1 and is_frame(points):
            (block,) = self.blocks.values()
            if len(block.axes) == 1:  # a start in each row, under the block's own labels
                known = Labels(self.names, block.axes[0])
        return known.points(blocks.flat_start(points, self.blocks, argument), argument)

    def select(self, values: Array, name: str) -> Any:
        """Pick a variable ("price[north]") or a block ("price") from values of shape (..., n)."""
        if name in self.layout:
            place, shape = self.layout[name]
            return values[..., place].reshape((*values.shape[:-1], *shape))[()]
        for matcher in self._matchers:
            if found := matcher.matches(name):
                return values[..., found[0]][()]
        members = [i for i, entry in enumerate(self.names) if entry.startswith(name + "[")]
        if not members:
            known = [*self.layout, *self.names]
            raise KeyError(f"no variable or block {name!r}; {nearest(name, known)}")
        return values[..., members]

    @cached_property
    def _matchers(self) -> tuple[Matcher, Matcher]:
        return Matcher(self.names), Matcher(self.labels.own or ())

    def __repr__(self) -> str:
        return f"Problem({self.name!r}, n={self.n}, starts={len(self.starts)})"

    def evaluate(self, X: Any) -> Array:
        """Return F at each point of X, (B, n) -> (B, n), with NaN outside the domain."""
        X = self._ordered(X, "X")
        points = validation.as_points(X, "X")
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
        """As `evaluate`, but X is not checked, and exceptions are left in `errors` by position."""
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
        """Return what F returned, in the order of x if it has labels."""
        if type(value) is np.ndarray:
            return value
        if self.vectorized and not (self.n == 1 and np.ndim(value) == 1):
            return self.labels.points(value, "F's value")
        return value if self.vectorized else self.labels.vector(value, "F's value")

    def _argument(self, x: Array) -> Array:
        """Return x as the user's functions get it: where x0 was a number, it serves as one too."""
        return x if self._dimensions else x.view(_NumberOrVector)

    def _F(self, x: Array) -> Any:
        value = self.F(self._argument(x))
        return value if type(value) is np.ndarray else self.ordered_value(value)

    def _jacobian(self, x: Array) -> Any:
        assert self.jacobian is not None
        value = self.jacobian(self._argument(x))
        if type(value) is np.ndarray:
            return value
        if x.ndim == 2 and isinstance(value, list | tuple):
            return [self.labels.matrix(matrix, "jacobian") for matrix in value]
        return self.labels.matrix(value, "jacobian")

    def _refuse_matrix(self) -> None:
        """Raise if x0 was meant as one matrix of variables, and not as several starts.

        That is so if F fails on each row of x0, but takes all of it and returns as many values.
        """
        if self._dimensions != 2 or self.vectorized:
            return
        if not self._takes_rows() and self._takes_matrix():
            rows, columns = self.starts.shape
            raise calls.ShapeError(
                f"x0 has shape {self.starts.shape}, which means one start in each row, but F takes "
                f"the whole matrix; use Problem.from_blocks with Block({rows}, {columns}), or pass "
                "x0.ravel() and reshape x in F"
            )
        self._dimensions = 1  # so that this is asked only once

    def _takes_rows(self) -> bool:
        try:
            return bool(np.isfinite(calls.values_by_point(self._F, self.starts[:20], {})).any())
        except calls.ShapeError:
            return False

    def _takes_matrix(self) -> bool:
        try:
            value = np.asarray(self.F(self.starts.copy()), dtype=float)
        except Exception:  # the user's code raises what it likes
            return False
        return value.size == self.starts.size and bool(np.isfinite(value).all())

    def jacobians(self, X: Array, errors: calls.Errors) -> calls.Jacobians:
        """Return the model's own `jacobian` at each point of X; exceptions are left in `errors`."""
        jacobian = self.jacobian
        assert jacobian is not None
        if self.vectorized and self._probed is not jacobian:
            start = np.clip(self.starts[:1], self.lower, self.upper)
            self._takes_batches, self._probed = calls.takes_batches(self._jacobian, start), jacobian
        if self.vectorized and self._takes_batches:
            return calls.jacobians_by_batch(self._jacobian, X, errors)
        return calls.jacobians_by_point(self._jacobian, X, errors)

    def outputs_at(self, x: Array) -> Outputs:
        """Return the model's outputs at one point."""
        if self.outputs is None:
            return Outputs()
        return checked_outputs(self.outputs(self._argument(x.copy())))

    def box(self) -> Box:
        vectors = np.array([self.lower, self.upper, self.equations, self.scale], dtype=float)
        return _box(vectors.tobytes())

    @cached_property
    def scale(self) -> Array:
        """Each variable's size in the model's first start; if that is 0, its range up to 1."""
        return scale_of(self.starts[0], self.lower, self.upper)

    def unit(self, x: Array) -> Array:
        """Return what a change in x is measured against; see `unit_of`."""
        return unit_of(x, self.scale)


def outputs_of(problem: Problem, x: Array, raise_bugs: bool) -> tuple[Outputs, str]:
    """Return the model's outputs at x, and what to add to the run's message if they raised."""
    try:
        return problem.outputs_at(x), ""
    except (Exception, SystemExit) as error:
        if isinstance(error, calls.ShapeError) or (
            raise_bugs and not isinstance(error, calls.DOMAIN_ERRORS)
        ):
            raise
        return Outputs(), f"; its outputs raised {describe(error)}"
