"""Why a model is not square, in the modeller's own blocks and indices."""

from collections.abc import Sequence

from problems.errors import NotSquare

LISTED = 12


def not_square(variables: Sequence[str], rows: Sequence[str], unpaired: Sequence[str]) -> NotSquare:
    """From the names of the modeller's own variables and rows, and the variables with no pair."""
    of_variables, of_rows, open_ = _blocks(variables), _blocks(rows), _blocks(unpaired)
    text = (
        f"the model is not square, with {len(variables)} variables ({_counts(of_variables)}) and "
        f"{len(rows)} conditions ({_counts(of_rows)})"
    )
    short, hints, names = len(variables) - len(rows), [], list[str]()
    shapes = [frozenset(indices) for indices in of_rows.values()]
    sets = [frozenset(indices) for indices in of_variables.values()]
    for (block, indices), own in zip(of_rows.items(), shapes, strict=True):  # a row was skipped
        for other, wanted in open_.items() if shapes.count(own) > sets.count(own) else ():
            whole = of_variables[other]
            missing = [index for index in wanted if index not in indices]
            if (
                indices.keys() < whole.keys()
                and 0 < len(missing) == len(whole) - len(indices) <= short
            ):
                absent = [block + index for index in missing]
                hints.append(f"{block} has no row {_listed(absent)}")
                names += absent
                break
    if not hints:  # or a whole block
        for shape in dict.fromkeys(frozenset(of_variables[block]) for block in open_):
            if len(shape) <= short and sets.count(shape) > shapes.count(shape):
                alike = [block for block in open_ if frozenset(of_variables[block]) == shape]
                size = f"a block of {len(shape)} conditions" if "" not in shape else "a condition"
                hints.append(f"{size} is missing, for {' or '.join(alike[:LISTED])}")
                names += alike
    elif len(names) > short:
        hints = [", or ".join(hints[:3])]
    hints = hints[:3] or [f"no condition is paired with {_listed(unpaired)}"]
    return NotSquare("; ".join([text, *hints]), tuple(names or unpaired))


def _blocks(names: Sequence[str]) -> dict[str, dict[str, None]]:
    """Each block's indices, in order."""
    blocks: dict[str, dict[str, None]] = {}
    for name in names:
        block, bracket, index = name.partition("[")
        blocks.setdefault(block, {})[bracket + index] = None
    return blocks


def _counts(blocks: dict[str, dict[str, None]]) -> str:
    counts = (name if "" in own else f"{len(own)} in {name}" for name, own in blocks.items())
    return _listed(list(counts)) or "none"


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:LISTED]) + f" and {len(names) - LISTED} more" * (len(names) > LISTED)
