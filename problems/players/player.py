"""A player, as the user states it."""

from collections.abc import Callable, Iterable
from typing import Any

from problems.errors import InputError, InputTypeError


class Player:
    """Someone who chooses some variables, and takes all the others as given.

    `controls` is a block ("q"), the part of one with some first labels ("q[north]"), or a list of
    those. The player has one objective, to `minimize` or to `maximize`. `constraints` and
    `equalities` return dictionaries by name, of values that must be at least 0 and exactly 0. Each
    function takes, by keyword, the blocks that its signature names. Messages call the player by its
    `name`.

    `Problem.from_players` derives the conditions of an equilibrium, as for these two firms:

    >>> north = eq.Player("q[north]", maximize=lambda q: (90 - q.sum()) * q[0])
    >>> south = eq.Player("q[south]", maximize=lambda q: (60 - q.sum()) * q[1])
    >>> variables = {"q": eq.Block(["north", "south"], lower=0)}
    >>> print(eq.solve(eq.Problem.from_players([north, south], variables))["q"].round(3))
    [40. 10.]
    """

    def __init__(
        self,
        controls: str | Iterable[str],
        *,
        minimize: Callable[..., Any] | None = None,
        maximize: Callable[..., Any] | None = None,
        constraints: Callable[..., Any] | None = None,
        equalities: Callable[..., Any] | None = None,
        name: str | None = None,
    ) -> None:
        is_list = isinstance(controls, Iterable) and not isinstance(controls, str)
        self.controls: list[Any] = list(controls) if is_list else [controls]
        if not self.controls or not all(isinstance(part, str) for part in self.controls):
            raise InputTypeError(
                f'a player controls a block such as "q", a part such as "q[north]", or a list of '
                f"those, and not {controls!r}"
            )
        self.name = ", ".join(self.controls) if name is None else str(name)
        if (minimize is None) == (maximize is None):
            raise InputError(f"player {self.name!r} needs exactly one of minimize and maximize")
        self.minimize, self.maximize = minimize, maximize
        self.constraints, self.equalities = constraints, equalities

    def __repr__(self) -> str:
        return f"Player({self.controls!r}, name={self.name!r})"
