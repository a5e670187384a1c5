"""Why a model is not square, in the modeller's own blocks and indices."""

from collections.abc import Sequence

LISTED = 12


def not_square(variables: Sequence[str], rows: Sequence[str], unpaired: Sequence[str]) -> str:
    """From the names of the modeller's own variables and rows, and the variables with no pair."""
    of_variables, of_rows, open_ = _blocks(variables), _blocks(rows), _blocks(unpaired)
    text = (
        f"the model is not square, with {len(variables)} variables ({_counts(of_variables)}) and "
        f"{len(rows)} conditions ({_counts(of_rows)})"
    )
    short, hints = len(variables) - len(rows), []
    for block, indices in of_rows.items():  # a row that was skipped
        for other, wanted in open_.items():
            whole = of_variables[other]
            missing = [index for index in wanted if index not in indices]
            if (
                indices.keys() < whole.keys()
                and 0 < len(missing) == len(whole) - len(indices) <= short
            ):
                hints.append(f"{block} has no row for {_listed([other + i for i in missing])}")
                break
    if not hints:  # or a whole block that was
        shapes = [frozenset(indices) for indices in of_rows.values()]
        sets = [frozenset(indices) for indices in of_variables.values()]
        for shape in dict.fromkeys(frozenset(of_variables[block]) for block in open_):
            if len(shape) <= short and sets.count(shape) > shapes.count(shape):
                alike = [block for block in open_ if frozenset(of_variables[block]) == shape]
                size = f"a block of {len(shape)} conditions" if "" not in shape else "a condition"
                hints.append(f"{size} is missing, for {' or '.join(alike[:LISTED])}")
    return "; ".join([text, *(hints[:3] or [f"no condition is paired with {_listed(unpaired)}"])])


def _blocks(names: Sequence[str]) -> dict[str, dict[str, None]]:
    """Each block's indices, in order."""
    blocks: dict[str, dict[str, None]] = {}
    for name in names:
        block, bracket, index = name.partition("[")
        blocks.setdefault(block, {})[bracket + index] = None
    return blocks


def _counts(blocks: dict[str, dict[str, None]]) -> str:
    return _listed([f"{block} {len(indices)}" for block, indices in blocks.items()]) or "none"


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:LISTED]) + f" and {len(names) - LISTED} more" * (len(names) > LISTED)
