"""Merging many narrow steps of a tape into few wide ones.

A thousand functions that are recorded one by one may each take the same total, and then do alike
things with it. The Jacobian would see a thousand totals, and be dense. Here whatever is repeated is
computed once, and steps of one kind that lie equally deep become one step. The total is then one
node that feeds many rows, which the Jacobian keeps as a term of low rank.
"""

from collections import defaultdict
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.evaluation.tracing.tape import Step, Tape


def merged(tape: Tape, f: Array) -> Array:
    """Write the steps behind the nodes f again, merged, and return the new nodes of f."""
    depths = np.zeros(len(tape.steps) + 1, dtype=int)  # the last entry is for constants
    groups: dict[tuple[int, str], list[Step]] = defaultdict(list)
    for step in tape.needed_steps(f):
        if step.name != "input":
            index = tape.owner[step.first]
            depths[index] = 1 + max(depths[tape.owner[a]].max(initial=0) for a in step.operands)
            groups[depths[index], step.name].append(step)
    for step in tape.steps:
        step.is_replaced = step.name != "input"

    new = _with_equal_constants_merged(tape)
    for (_, name), steps in sorted(groups.items()):
        (_merge_products if name == "product" else _merge_functions)(tape, steps, new)
    return new[f]


def _with_equal_constants_merged(tape: Tape) -> Array:
    """Return for each node the first that is known to be equal to it."""
    new = np.arange(tape.count)
    constants = np.flatnonzero(tape.owner[: tape.count] < 0)
    _, firsts, which, _ = np.unique_all(tape.value[constants].view(np.int64))
    new[constants] = constants[firsts[which]]
    return new


def _merge_functions(tape: Tape, steps: list[Step], new: Array) -> None:
    """Apply one elementwise function once to each distinct tuple of operands, and update `new`."""
    operands = np.hstack(
        [[np.broadcast_to(new[a], step.shape).ravel() for a in step.operands] for step in steps]
    )
    distinct, which = np.unique(operands, axis=1, return_inverse=True)
    results = np.concatenate([np.r_[step.nodes] for step in steps])
    new[results] = tape.apply(steps[0].name, *distinct)[which.ravel()]


def _merge_products(tape: Tape, steps: list[Step], new: Array) -> None:
    """Form the distinct products as one, with a block diagonal matrix, and update `new`."""
    from scipy.sparse import csr_array  # SciPy is slow to import

    first_rows: dict[Any, int] = {}  # of each distinct product, in the merged one
    blocks, rows_of_steps, height = [], [], 0
    for step in steps:
        rows, columns, values = step.entries()
        operand, width = new[step.operands[0]], step.shape[1]
        key = step.shape, *(a.tobytes() for a in (rows, columns, values, operand))
        if key not in first_rows:
            first_rows[key] = height
            targets = height + rows[:, None].astype(int) * width + np.arange(width)
            blocks.append((targets.ravel(), operand[columns].ravel(), values.repeat(width)))
            height += step.shape[0] * width
        rows_of_steps.append(first_rows[key] + np.arange(step.shape[0] * width))
    targets, sources, weights = map(np.concatenate, zip(*blocks, strict=True))
    matrix = csr_array((weights, (targets, np.arange(len(sources)))), (height, len(sources)))
    results = tape.product(matrix, sources[:, None])[:, 0]
    for step, rows in zip(steps, rows_of_steps, strict=True):
        new[step.nodes] = results[rows]
