"""Why a model is not square, in the modeller's own blocks and indices."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.errors import NotSquare
from problems.problem import Problem
from problems.sampling import nearby, probes, scatter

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


SMALLEST = 1e-12  # singular value that counts, after scaling
MOST_ENTRIES = 20_000_000  # of the null vectors


def surplus_rows(problem: Problem, equalities: Array, count: int) -> Array | None:
    """`count` of these rows, without which the others still determine every variable.

    None if even all the rows do not, at any of a few points.
    """
    from scipy import linalg, sparse
    from scipy.sparse.linalg import splu

    if count * problem.n > MOST_ENTRIES:
        raise ValueError(
            f"the model has {count:,} surplus equations among {problem.n:,} rows; the limit on "
            f"the product of the two is {MOST_ENTRIES:,}"
        )
    if not (moving := problem.lower < problem.upper).any():
        return equalities
    for x in [nearby(problem, problem.starts[0], 0.01)[0], *probes(problem)[1:]]:
        A = _scaled_jacobian(problem, x, moving)
        (m, n), eye = A.shape, sparse.eye_array
        lu = splu(sparse.block_array([[SMALLEST * eye(m), A], [A.T, -SMALLEST * eye(n)]]).tocsc())
        if SMALLEST * np.abs(lu.solve(np.r_[np.zeros(m), scatter(n)])[m:]).max() > 1e-4:
            continue
        if not count:
            return equalities[:0]
        sides = np.zeros((m + n, count))
        sides[equalities] = np.random.RandomState(0).normal(size=(len(equalities), count))
        null = linalg.qr(lu.solve(sides)[equalities], mode="economic")[0]
        return equalities[linalg.qr(null.T, mode="r", pivoting=True)[1][:count]]
    return None


def _scaled_jacobian(problem: Problem, x: Array, moving: Array) -> Any:
    """A complementarity condition also holds its own variable, whatever its row."""
    from scipy import sparse

    (matrix,) = problem.jacobians(x[None], {})
    kept = [sparse.diags_array(1.0 * mask) for mask in (moving | problem.equations, moving)]
    A = kept[0] @ sparse.csr_array(matrix) @ kept[1]
    A.data = np.nan_to_num(A.data, posinf=0.0, neginf=0.0)
    for axis in (1, 0, 1):
        sizes = abs(A).max(axis=axis).toarray()
        scale = sparse.diags_array(1 / np.where(sizes > 1e-300, sizes, 1))
        A = scale @ A if axis else A @ scale
    loose = (np.isinf(problem.lower) & np.isinf(problem.upper) | problem.equations) & moving
    return (A + sparse.diags_array(~loose * (1 + scatter(problem.n)))).tocsr()[:, moving]
