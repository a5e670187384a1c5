"""F for a game: each player's first-order conditions, from a trace of the players' functions.

A player minimises its cost c(x), which is minus the objective if it maximises, subject to
g(x) >= 0 or g(x) = 0. With multipliers m, its Lagrangian is L = c - m g. The rows of F are

    dL/dx   for the player's own variables,
    g       for the multipliers, which are at least 0 for inequalities and free for equalities,

and the market conditions for what nobody controls. A shared constraint enters every player's L with
the same multiplier, which gives the variational (or normalised) equilibrium of Rosen (1965).

When F is traced, the players' functions are recorded on that very tape, and their gradients are
written to it. So the model's parameters stay symbols, and F's Jacobian holds exact second
derivatives. On numbers, F runs a tape of its own.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from problems.arrays import Array
from problems.calls import DOMAIN_ERRORS
from problems.errors import InputError
from problems.evaluation.tracing.adjoint import gradient
from problems.evaluation.tracing.array import Traced, nodes_of, wrap
from problems.evaluation.tracing.merging import merged
from problems.evaluation.tracing.program import Program
from problems.evaluation.tracing.rebinding import rebound
from problems.evaluation.tracing.tape import SHARED_UPDATE, ZERO, Tape, Untraceable
from problems.evaluation.tracing.trace import giving_way, recording
from problems.labels.tables import arranged, is_labelled

MANY_PLAYERS = 20  # from here on, it pays to merge the steps of their functions
NOTHING = np.zeros(0, dtype=int)


class PairedVariables(NamedTuple):
    """The variables with which one entry of a function's dictionary is paired."""

    places: Array  # in x, in the shape of the entry
    axes: list[list[Any]]


@dataclass
class Function:
    """One of the user's functions, as a function of x. An objective has no `parts`."""

    title: str
    call: Callable[[Any], Any]
    parts: dict[str, PairedVariables] | None = None
    is_equality: bool = False

    @cached_property
    def rows(self) -> Array:
        """The rows of F that hold this function's values."""
        parts = (self.parts or {}).values()
        return np.concatenate([NOTHING, *(part.places.ravel() for part in parts)])

    def __call__(self, x: Array) -> Array:
        """Return the values at x end to end, from the user's code, with NaN outside its domain."""
        with suppress(*DOMAIN_ERRORS):
            values = np.concatenate([NOTHING, *map(np.ravel, self._entries(self.call(x.copy())))])
            return np.where(values.imag == 0, values.real, np.nan)
        return np.full(1 if self.parts is None else len(self.rows), np.nan)

    def record(self, tape: Tape, x: Array, rebind: bool) -> Array:
        """Return the nodes of the values. Raises Untraceable, with this function's title."""
        call = rebound(self.call, tape) if rebind else self.call
        try:
            with giving_way():
                entries = self._entries(call(wrap(tape, x.copy())))
                nodes = np.concatenate([NOTHING, *(nodes_of(tape, e).ravel() for e in entries)])
            if tape.refusal or tape.stale_arrays:
                raise Untraceable(SHARED_UPDATE)
            if len(nodes) != (1 if self.parts is None else len(self.rows)):
                raise Untraceable("F has another shape when it is traced")
        except Untraceable as error:
            reason = (tape.refusal or str(error)).replace("F ", "it ", 1)
            tape.refusal = f"{self.title} cannot be traced: {reason}"
            raise Untraceable(tape.refusal) from None
        return nodes

    def _entries(self, value: Any) -> list[Any]:
        if self.parts is None:
            return [value]
        return [self.ordered(value, key) for key in self.parts]

    def ordered(self, values: Mapping[str, Any], key: str) -> Any:
        """Return one entry of the function's dictionary, in the order of its variables."""
        assert self.parts is not None
        if not is_labelled(values[key]):
            return values[key]
        entries = arranged(values[key], self.parts[key].axes, f"{key!r} in {self.title}")
        return np.array(entries.tolist())


@dataclass
class Role:
    """A player with its place in the problem."""

    name: str
    own: Array  # the places in x of what it controls
    sign: float  # its cost is this times its objective
    objective: Function
    private: list[Function]  # its constraints and equalities
    shared: list[Function]

    @cached_property
    def rows(self) -> Array:
        """The places of the multipliers of all that binds this player."""
        return np.concatenate([NOTHING, *(g.rows for g in self.private + self.shared)])

    @cached_property
    def is_equality(self) -> Array:
        """A mask of `rows`."""
        masks = [np.full(len(g.rows), g.is_equality) for g in self.private + self.shared]
        return np.concatenate([NOTHING, *masks]).astype(bool)

    def cost(self, x: Array) -> float:
        return self.sign * float(self.objective(x)[0])

    def constraints(self, x: Array) -> Array:
        return np.concatenate([np.zeros(0), *(g(x) for g in self.private + self.shared)])

    def lagrangian(self, x: Array) -> float:
        return self.cost(x) - float(x[self.rows] @ self.constraints(x))

    def moved(self, x: Array, choice: Array) -> Array:
        """Return a copy of x in which this player alone has made another choice."""
        x = x.copy()
        x[self.own] = choice
        return x


@dataclass(eq=False)
class Game:
    """Called with x, as numbers or as a stand-in, this is F."""

    roles: list[Role]
    shared: list[Function]
    conditions: list[Function]
    probe: Array  # an irregular point within the bounds
    _rebind: bool = True  # whether `np.zeros` and its like may make stand-ins
    # The functions' values at `probe` when F was last recorded, and that record.
    _recorded: tuple[bytes, Program] | None = field(default=None, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_recorded": None}

    def __call__(self, x: Any) -> Any:
        if isinstance(x, Traced):
            # New nodes, so that they are distinct whatever x was computed from.
            return wrap(x.tape, self._record(x.tape, x.tape.apply("positive", x.nodes)))
        return self.program()(np.asarray(x, dtype=float)[None])[0]

    @property
    def row_functions(self) -> list[Function]:
        """The functions whose values are rows of F."""
        return [*(g for role in self.roles for g in role.private), *self.shared, *self.conditions]

    @property
    def functions(self) -> list[Function]:
        return [*(role.objective for role in self.roles), *self.row_functions]

    def forget(self) -> None:
        """Have F recorded again. A change of data that does not show at `probe` needs this."""
        self._recorded = None

    def program(self) -> Program:
        """Return F on numbers. It is recorded again if the data that the players read has changed.

        Raises InputError, naming the function that cannot be traced.
        """
        functions = self.functions
        with np.errstate(all="ignore"):
            values = np.concatenate([function(self.probe) for function in functions]).tobytes()
            recorded = self._recorded
            if recorded is None or recorded[0] != values:
                recorded = self._recorded = values, self._compile(functions)
        return recorded[1]

    def _compile(self, functions: list[Function]) -> Program:
        reasons = []
        for self._rebind in (True, False):
            tape = Tape()
            x = tape.input(self.probe.shape)
            try:
                with recording(tape, self.probe, *(function.call for function in functions)):
                    f = self._record(tape, x)
                return Program(tape, f)
            except Untraceable as reason:
                reasons.append(str(reason))
        raise InputError(reasons[0])

    def _record(self, tape: Tape, x: Array) -> Array:
        """Return the nodes of F at the nodes x."""
        f = np.full(len(x), ZERO)

        def slopes(role: Role | None, constraints: list[Function], own: Array) -> Array:
            """Record some terms of a Lagrangian, and return their gradient in `own`."""
            first = len(tape.steps)
            terms = [g.record(tape, x, self._rebind) for g in constraints]
            for g, values in zip(constraints, terms, strict=True):
                f[g.rows] = values
            weights = [tape.apply("negative", x[g.rows]) for g in constraints]
            if role is not None:
                terms.append(role.objective.record(tape, x, self._rebind))
                weights.append(tape.constants(np.array([role.sign])))
            steps = tape.steps[first:]
            return gradient(tape, steps, np.concatenate(terms), np.concatenate(weights), x[own])

        for role in self.roles:
            f[role.own] = slopes(role, role.private, role.own)
        if self.shared:
            owned = np.concatenate([role.own for role in self.roles])
            f[owned] = tape.apply("add", f[owned], slopes(None, self.shared, owned))
        for condition in self.conditions:
            f[condition.rows] = condition.record(tape, x, self._rebind)
        return merged(tape, f) if len(self.roles) >= MANY_PLAYERS else f
