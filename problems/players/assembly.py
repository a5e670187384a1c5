"""From players to a Problem: who controls each variable, and which multipliers there are.

Each function is called once on numbers, which shows the names and the shapes of what it returns.
The multipliers that the user has not declared follow the user's blocks in x.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from math import prod
from typing import Any, NamedTuple

import numpy as np

from problems.arrays import Array
from problems.errors import InputError, InputTypeError, nearest
from problems.evaluation.tracing.array import BOOL, dtype_of, holds_traced
from problems.labels.blocks import Block, layout, taking_blocks
from problems.labels.names import Matcher
from problems.labels.tables import is_pandas
from problems.players.deviation import objection
from problems.players.game import Function, Game, PairedVariables, Role
from problems.players.player import Player
from problems.problem import Problem
from problems.sampling import scatter
from problems.trace_context import TRACER, resolved
from problems.tracebacks import describe

UserFunction = Callable[..., Any]


class _Constraint(NamedTuple):
    """One entry of the dictionary that a function of constraints returns."""

    function: Function
    player: Player | None  # None if it is shared
    axes: list[Any]


def assemble(
    players: Iterable[Player],
    variables: Mapping[str, Block],
    name: str | None,
    conditions: UserFunction | None,
    shared: UserFunction | None,
    outputs: UserFunction | None,
) -> Problem:
    """Do the work of `Problem.from_players`."""
    players = _checked_players(players)
    assembly = _Assembly(variables)
    controls = [assembly.controlled_by(player) for player in players]
    private = [assembly.private_constraints(player) for player in players]
    common = assembly.constraints(shared, "the shared constraints", None)
    assembly.add_multipliers()
    roles = [
        Role(p.name, own, 1.0 if p.maximize is None else -1.0, assembly.objective(p), g, common)
        for p, own, g in zip(players, controls, private, strict=True)
    ]
    game = Game(roles, common, assembly.conditions(conditions), assembly.probe)
    assembly.refuse_orphans()

    problem = Problem.from_blocks(game, assembly.blocks, name, outputs=outputs)
    problem.F, problem.objection = game, objection  # the game takes x whole, not block by block
    problem.conditions = tuple(assembly.owners)
    if TRACER.get() is None:  # or else the functions hold symbols, which belong to another tape
        game.program()
    return problem


def _checked_players(players: Any) -> list[Player]:
    listed = list(players) if isinstance(players, Iterable) else [players]
    if not listed or not all(isinstance(player, Player) for player in listed):
        raise InputTypeError("players must be a list of Player, with at least one")
    return listed


class _Assembly:
    def __init__(self, variables: Mapping[str, Block]) -> None:
        self.layout = layout(variables)
        self.blocks = dict(variables)
        self.probe = self._irregular_point()
        self.owners = np.full(len(self.probe), None)  # what each variable is paired with, in words
        self._names: set[str] = set()  # of the players so far
        self._constraints: dict[str, list[_Constraint]] = defaultdict(list)  # by name
        self._matchers: dict[tuple[str, int], Matcher] = {}  # by block and number of labels

    def _irregular_point(self) -> Array:
        """Return a point near the start, off the bounds, where no term vanishes by chance."""

        def numbers(setting: str) -> Array:
            flat = [block.flat(name, setting) for name, block in self.blocks.items()]
            return np.asarray(resolved(self.blocks, setting, np.concatenate(flat)))

        start, lower, upper = map(numbers, ("start", "lower", "upper"))
        with np.errstate(all="ignore"):  # impossible bounds are refused later, by name
            x = np.clip(start, lower, upper)
            room = np.minimum(np.where(x == 0, 1.0, np.abs(x)), upper - lower)
            inwards = np.where(upper - x >= x - lower, 1.0, -1.0)
            return np.asarray(x + 0.01 * inwards * room * (1 + scatter(len(x))))

    # Variables and their owners.

    def controlled_by(self, player: Player) -> Array:
        title = f"player {player.name!r}"
        parts = [self._part(text, f"{title} controls").places.ravel() for text in player.controls]
        for places in parts:
            self._claim(places, title)
        if player.name in self._names:
            raise InputError(f"two players have the name {player.name!r}")
        self._names.add(player.name)
        return np.concatenate(parts)

    def _part(self, text: str, where: str) -> PairedVariables:
        """Find a block, or the part of one that has some first labels."""
        name = text if text in self.blocks else text.partition("[")[0]
        if name not in self.blocks:
            raise InputError(f"{where} the unknown block {name!r}; {nearest(name, self.blocks)}")
        (at, shape), axes = self.layout[name], self.blocks[name].axes
        places = np.arange(at.start, at.stop)
        if text == name:
            return PairedVariables(places.reshape(shape), axes)
        for count in range(1, len(axes) + 1):
            if (name, count) not in self._matchers:
                self._matchers[name, count] = Matcher(Block(*axes[:count]).names(name))
            found = self._matchers[name, count].find(text, f"block {name!r}")
            if found is not None:
                return PairedVariables(places.reshape(-1, *shape[count:])[found, ...], axes[count:])
        hint = nearest(text, Block(*axes[:1]).names(name))
        raise InputError(f"{where} {text!r}, which is no part of the block {name!r}; {hint}")

    def _claim(self, places: Array, owner: str) -> None:
        places = places.ravel()
        for place in places[self.owners[places].astype(bool)][:1]:
            raise InputError(
                f"{self._variable(place)} has two owners: {self.owners[place]} and {owner}"
            )
        self.owners[places] = owner

    def refuse_orphans(self) -> None:
        orphans = np.flatnonzero(~self.owners.astype(bool))
        if len(orphans):
            more = f" (nor have {len(orphans) - 1} more)" if len(orphans) > 1 else ""
            raise InputError(
                f"{self._variable(orphans[0])} has no owner{more}: no player controls it, and "
                "conditions returns nothing for it"
            )

    def _variable(self, place: int) -> str:
        return [entry for name, block in self.blocks.items() for entry in block.names(name)][place]

    # The functions.

    def _tried(self, function: UserFunction, title: str) -> tuple[Function, Any]:
        """Return the user's function as one of x, and what it returns near the start."""
        call = taking_blocks(function, self.blocks, title)
        try:
            with np.errstate(all="ignore"):
                return Function(title, call), call(self.probe.copy())
        except Exception as error:  # the user's code raises what it likes
            raise InputError(f"near the start, {title} raised {describe(error)}") from error

    def _tried_dictionary(self, function: UserFunction, title: str) -> tuple[Function, Any]:
        made, values = self._tried(function, title)
        if not isinstance(values, Mapping) or not all(isinstance(key, str) for key in values):
            raise InputError(f"{title} must return a dictionary whose keys are names")
        made.parts = {}
        return made, values

    def objective(self, player: Player) -> Function:
        title = f"the objective of player {player.name!r}"
        given: Any = player.minimize if player.maximize is None else player.maximize
        function, value = self._tried(given, title)
        if prod(shape := _shape(value, title)) != 1:
            raise InputError(f"{title} must be one number, but it has shape {shape}; sum it")
        return function

    def private_constraints(self, player: Player) -> list[Function]:
        of_player = f"of player {player.name!r}"
        inequalities = self.constraints(player.constraints, f"the constraints {of_player}", player)
        equalities = self.constraints(player.equalities, f"the equalities {of_player}", player)
        for function in equalities:
            function.is_equality = True
        return inequalities + equalities

    def constraints(
        self, given: UserFunction | None, title: str, player: Player | None
    ) -> list[Function]:
        """Return a list of one function or none. `add_multipliers` will fill in its parts."""
        if given is None:
            return []
        function, values = self._tried_dictionary(given, title)
        for name, value in values.items():
            axes = _axes(value, f"{name!r} in {title}")
            self._constraints[name].append(_Constraint(function, player, axes))
        return [function] if values else []

    def conditions(self, given: UserFunction | None) -> list[Function]:
        if given is None:
            return []
        function, values = self._tried_dictionary(given, "conditions")
        function.parts = {key: self._part(key, "conditions returns") for key in values}
        for key, part in function.parts.items():
            self._claim(part.places, "a market condition")
            shape = _shape(function.ordered(values, key), f"{key!r} in conditions")
            if shape != part.places.shape:
                raise InputError(
                    f"conditions returns shape {shape} for {key!r}, not {part.places.shape}"
                )
        return [function]

    # The multipliers.

    def add_multipliers(self) -> None:
        for name, uses in self._constraints.items():
            self.blocks[name] = self._multiplier(name, uses)
        self.layout = layout(self.blocks)
        self.probe = self._irregular_point()
        self.owners = np.append(self.owners, np.full(len(self.probe) - len(self.owners), None))
        for name, uses in self._constraints.items():
            places, axes = self._part(name, "")
            for k, use in enumerate(uses):
                assert use.function.parts is not None
                part = (
                    PairedVariables(places, axes)
                    if len(uses) == 1
                    else PairedVariables(places[k, ...], axes[1:])
                )
                use.function.parts[name] = part
                self._claim(part.places, f"{name!r} in {use.function.title}")

    def _multiplier(self, name: str, uses: list[_Constraint]) -> Block:
        """Return a constraint's block. If several players use its name, each has a first label."""
        first = uses[0]
        lower = -np.inf if first.function.is_equality else 0.0
        for other in uses[1:]:
            is_alike = other.function.is_equality == first.function.is_equality
            if not (is_alike and other.player and _same_axes(other.axes, first.axes)):
                raise InputError(
                    f"{first.function.title} and {other.function.title} both use the name "
                    f"{name!r}, for constraints of different kinds or shapes; rename one"
                )
        by_player = [_labels([use.player for use in uses if use.player])] if uses[1:] else []
        block = Block(*by_player, *first.axes, lower=lower, start=0.0)
        if name not in self.blocks:
            return block

        declared, where = self.blocks[name], f"{name!r} in {first.function.title}"
        if any(self.owners[self.layout[name][0]]):
            raise InputError(f"{where} has the name of a block that a player controls; rename it")
        if declared.shape != block.shape:
            raise InputError(f"{where} has shape {block.shape}, but its block has {declared.shape}")
        if by_player and declared.axes[0] != by_player[0]:
            raise InputError(f"the first axis of the block {name!r} must be {by_player[0]}")
        is_free_above = (declared.flat(name, "upper") == np.inf).all()
        if not (is_free_above and np.isin(declared.flat(name, "lower"), [-np.inf, lower]).all()):
            raise InputError(f"the block {name!r} is the multiplier of {where}, so drop its bounds")
        block = declared.bare()
        block.lower, block.start = lower, declared.start
        return block


def _labels(players: list[Player]) -> list[str]:
    """Label the players by name. One known only as "q[north]" is "north", if that is clear."""
    short = [
        player.name.partition("[")[2].removesuffix("]") if [player.name] == player.controls else ""
        for player in players
    ]
    counts = Counter([*short, *(player.name for player in players)])
    return [s if s and counts[s] == 1 else p.name for s, p in zip(short, players, strict=True)]


def _same_axes(these: list[Any], those: list[Any]) -> bool:
    return Block(*these).axes == Block(*those).axes


def _axes(value: Any, where: str) -> list[Any]:
    """Return the labels of a constraint's entries, or the lengths of its axes if it has none."""
    if isinstance(value, Mapping):
        inner = [_axes(entry, where) for entry in value.values()] or [[]]
        if not all(_same_axes(axes, inner[0]) for axes in inner):
            raise InputError(f"the entries of {where} differ in their shapes or labels")
        return [list(value), *inner[0]]
    shape = _shape(value, where)
    return list(value.axes if is_pandas(value) else shape)


def _shape(value: Any, where: str) -> tuple[int, ...]:
    """Return the shape of a value, which must be made of numbers."""
    try:
        shape = np.shape(value)
        is_numeric = holds_traced(value) or np.asarray(value).dtype.kind in "biufc"
    except ValueError:
        raise InputError(f"{where} has parts of different shapes") from None
    if not is_numeric:
        raise InputError(f"{where} must be a number, or numbers, and not {type(value).__name__}")
    if prod(shape) and dtype_of(value) == BOOL:
        raise InputError(f"{where} is a comparison, not a number; for a <= b, write b - a")
    return shape
