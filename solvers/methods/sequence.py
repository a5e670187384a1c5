"""Try this, then that: the one way in which a method falls back on another.

A `Sequence` is a list of named stages. Each stage gets the runs that the earlier ones left
unsolved, or those of them that meet its condition. What a stage holds depends on the owner of the
sequence: a whole method for `auto`, a way to begin for `interior`, a first basis for `pivoting`.
It may also hold a further sequence.

So a method is a tree of plain data. `outline` prints that tree, and `without` prunes it:

    print(METHODS["auto"])
    without(METHODS["auto"], "interior/near")
"""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from typing import Any, Generic, TypeVar

import numpy as np

from problems.arrays import Array, any_true
from solvers.batch_problem import BatchProblem
from solvers.methods.method import Method, Starts

Action = TypeVar("Action")
Node = TypeVar("Node")

# Given some facts and the positions of some runs, a condition returns a mask of those runs, or one
# truth value for all of them. Its name is printed, so it should read well after the word "if".
Condition = Callable[[Any, Array], Array | bool]


@dataclass(frozen=True)
class Stage(Generic[Action]):
    """One thing to try, for the runs that meet the condition `when`."""

    name: str
    action: "Action | Sequence[Action]"
    when: Condition | None = None


@dataclass(frozen=True)
class Sequence(Generic[Action]):
    """Stages in order. With `once`, a run skips a stage if it has taken another of that name."""

    stages: tuple[Stage[Action], ...]
    once: bool = False

    def turns(
        self, which: Array, unsolved: Callable[[Array], Array], facts: Any = None
    ) -> Iterator[tuple[str, Action, Array]]:
        """Yield the name and the action of each stage, and the positions of the runs that take it.

        `which` holds positions in the caller's batch, in rising order. The caller carries out each
        action before it asks for the next. `unsolved(positions)` then returns a mask of the runs
        that go on. `facts` is passed to the conditions.
        """
        taken: dict[str, Array] = {}
        for stage in self.stages:
            which = chosen = which[unsolved(which)]
            if not len(which):
                return
            if self.once and stage.name in taken:
                chosen = np.setdiff1d(which, taken[stage.name], assume_unique=True)
            if stage.when is not None and len(chosen):
                meets = stage.when(facts, chosen)
                if meets is not True:
                    chosen = chosen[:0] if meets is False else chosen[meets]
            if not len(chosen):
                continue
            if self.once:
                earlier = taken.get(stage.name)
                taken[stage.name] = chosen if earlier is None else np.append(earlier, chosen)
            if isinstance(stage.action, Sequence):
                yield from stage.action.turns(chosen, unsolved, facts)
            else:
                yield stage.name, stage.action, chosen

    def __str__(self) -> str:
        return outline(self)


class StartFacts:
    """What conditions may ask about a batch of starts. Nothing is computed until they ask."""

    def __init__(self, model: BatchProblem, starts: Starts) -> None:
        self.model = model
        self.starts = starts
        self._linear = np.zeros(len(starts), dtype=bool)
        self._probed = np.zeros(len(starts), dtype=bool)

    def at(self, which: Array) -> Starts:
        """Return the starts at these positions, with no copy if that is all of them."""
        return self.starts if len(which) == len(self.starts) else self.starts.take(which)

    def is_linear(self, which: Array) -> Array:
        """Return a mask of the runs whose F looks linear. Each run is probed at most once."""
        if any_true(unknown := ~self._probed[which]):
            new = which[unknown]
            starts = self.at(new)
            self._linear[new] = self.model.looks_linear(starts.runs, starts.x, starts.f)
            self._probed[new] = True
        return self._linear[which]


def linear(facts: StartFacts, which: Array) -> Array:
    return facts.is_linear(which)


def nonlinear(facts: StartFacts, which: Array) -> Array:
    return ~facts.is_linear(which)


def outline(node: Any) -> str:
    """Return the tree of a method or a sequence as text, with one stage to a line.

    Stages that would print alike share the line of the first, and a subtree is spelt out once.
    """
    lines: list[str] = []
    shown: list[list[str]] = []

    def add(parent: Any, indent: str) -> None:
        stages = list(_stages(parent))
        labels = [_label(stage) for stage in stages]
        for label, count in Counter(labels).items():
            action = stages[labels.index(label)].action
            line = indent + label + (f", {count} times in all" if count > 1 else "")
            below = [_label(stage) for stage in _stages(action)]
            if below in shown:
                lines.append(f"{line}: as above")
                continue
            lines.append(line)
            if len(below) > 1:
                shown.append(below)
            add(action, indent + "    ")

    add(node, "")
    return "\n".join(lines)


def without(node: Node, path: str) -> Node:
    """Return a copy of a method without the stages whose path ends in `path`, such as "a/b"."""
    removed = []

    def prune(here: str, stage: Stage[Any]) -> Stage[Any] | None:
        if f"/{here}".endswith(f"/{path}"):
            removed.append(here)
            return None
        return stage

    pruned = rebuilt(node, prune)
    if not removed:
        raise ValueError(f"no stage is called {path!r}; print the method to see its stages")
    return pruned


def rebuilt(
    node: Node, change: Callable[[str, Stage[Any]], Stage[Any] | None], prefix: str = ""
) -> Node:
    """Return a copy of a tree with `change(path, stage)` for each stage. None removes a stage."""
    parts: dict[str, Any] = {name: rebuilt(part, change, prefix) for name, part in _parts(node)}
    if isinstance(node, Sequence):
        stages = []
        for old in node.stages:
            if (new := change(prefix + old.name, old)) is not None:
                action = rebuilt(new.action, change, f"{prefix}{old.name}/")
                stages.append(replace(new, action=action))
        parts["stages"] = tuple(stages)
    return replace(node, **parts) if parts else node  # type: ignore[type-var]


def _parts(node: Any) -> list[tuple[str, Any]]:
    """Return the fields of a method that hold a sequence or another method, with their names."""
    if not isinstance(node, Method):
        return []
    values = [(field.name, getattr(node, field.name)) for field in fields(node)]
    return [(name, value) for name, value in values if isinstance(value, Sequence | Method)]


def _stages(node: Any) -> Iterator[Stage[Any]]:
    """Yield the stages directly below a method or a sequence."""
    if isinstance(node, Sequence):
        yield from node.stages
    for _, part in _parts(node):
        yield from _stages(part)


def _label(stage: Stage[Any]) -> str:
    label = stage.name
    if isinstance(stage.action, Method):
        label += f" ({stage.action.budget})"
    if stage.when is not None:
        label += " if " + stage.when.__name__.replace("_", " ")
    return label
