"""Making an imported model square, or saying in the modeller's own names why it is not.

A modelling language lets equalities go without a variable. `match_equalities` gives them one,
`surplus_rows` chooses those to set aside when there are too many, and `not_square` explains what
is missing when there are too few. SciPy is imported only where a model needs it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.calls import multiplied_out
from problems.errors import InputError, NotSquare
from problems.evaluation.evaluator import evaluator
from problems.problem import Problem
from problems.sampling import nearby, probes, scatter

LISTED = 12  # names in a message
SMALLEST = 1e-12  # singular value that counts, after scaling
NULL_SHARE = 1e-4  # of a vector: a larger projection on the null space shows that there is one
MAX_ENTRIES = 20_000_000  # of the null vectors
UNDETERMINED = (
    "equations depend on each other and leave some variables undetermined; "
    "fix a numeraire, or add the rows that are missing"
)

Blocks = dict[str, dict[str, None]]  # the indices of each block, such as "[north]", in order


def match_equalities(
    term_rows: Array, term_variables: Array, rows: list[int], variables: list[int]
) -> dict[int, int]:
    """Give as many of `variables` as possible one of `rows` in which they occur.

    The first two arguments list where each variable occurs. Any pairing has the same solutions, but
    messages read best with each variable in its own row.
    """
    if not rows or not variables:
        return {}
    if len(rows) == len(variables) == 1:  # there is no choice, and so no need of SciPy
        return {variables[0]: rows[0]}
    from scipy.sparse import csr_array

    from problems.matching import matched_rows

    shape = 1 + term_rows.max(initial=max(rows)), 1 + term_variables.max(initial=max(variables))
    pattern = csr_array((np.ones(len(term_rows)), (term_rows, term_variables)), shape)
    partners = matched_rows(pattern[rows][:, variables])
    return {j: rows[k] for j, k in zip(variables, partners, strict=True) if k >= 0}


def surplus_rows(problem: Problem, count: int) -> Array | None:
    """Return `count` of the problem's equations without which the rest determine every variable.

    Returns None if even all the rows do not, at any of a few points. Rows of the Jacobian A can go
    without loss of rank exactly if its left null vectors are independent in those rows. One sparse
    factorisation of [[e I, A], [A', -e I]] projects on both null spaces of A, as e falls to 0.
    """
    from scipy import linalg, sparse
    from scipy.sparse.linalg import splu

    if count * problem.n > MAX_ENTRIES:
        raise InputError(
            f"the model has {count:,} surplus equations among {problem.n:,} rows; the limit on "
            f"the product of the two is {MAX_ENTRIES:,}"
        )
    equalities = np.flatnonzero(problem.equations)
    moving = problem.lower < problem.upper
    if not moving.any():
        return equalities
    jacobians = evaluator(problem).jacobians
    for x in [nearby(problem, problem.starts[0], 0.01)[0], *probes(problem)[1:]]:
        with np.errstate(all="ignore"):
            (J,) = jacobians(np.arange(1), x[None], problem.values(x[None], {}), {})
        A = _scaled_jacobian(problem, multiplied_out(J), moving)
        m, n = A.shape
        eye = sparse.eye_array
        lu = splu(sparse.block_array([[SMALLEST * eye(m), A], [A.T, -SMALLEST * eye(n)]]).tocsc())
        if SMALLEST * np.abs(lu.solve(np.r_[np.zeros(m), scatter(n)])[m:]).max() > NULL_SHARE:
            continue
        if not count:
            return equalities[:0]
        sides = np.zeros((m + n, count))
        sides[equalities] = np.random.RandomState(0).normal(size=(len(equalities), count))
        null = linalg.qr(lu.solve(sides)[equalities], mode="economic")[0]
        return equalities[linalg.qr(null.T, mode="r", pivoting=True)[1][:count]]
    return None


def _scaled_jacobian(problem: Problem, matrix: Any, moving: Array) -> Any:
    """Return the equilibrated Jacobian in the `moving` variables, for a test of its rank.

    A complementarity condition also holds its own variable, whatever its row, so it gets an entry
    on the diagonal.
    """
    from scipy import sparse

    kept = [sparse.diags_array(1.0 * mask) for mask in (moving | problem.equations, moving)]
    A = kept[0] @ sparse.csr_array(matrix) @ kept[1]
    A.data = np.nan_to_num(A.data, posinf=0.0, neginf=0.0)
    for axis in (1, 0, 1):
        sizes = abs(A).max(axis=axis).toarray()
        scale = sparse.diags_array(1 / np.where(sizes > 1e-300, sizes, 1))
        A = scale @ A if axis else A @ scale
    loose = (np.isinf(problem.lower) & np.isinf(problem.upper) | problem.equations) & moving
    return (A + sparse.diags_array(~loose * (1 + scatter(problem.n)))).tocsr()[:, moving]


def not_square(variables: Sequence[str], rows: Sequence[str], unpaired: Sequence[str]) -> NotSquare:
    """Return the error for too few rows, with a guess at which are missing.

    The arguments name the modeller's own variables and rows, and the variables that have no row.
    """
    of_variables, of_rows, of_unpaired = _blocks(variables), _blocks(rows), _blocks(unpaired)
    text = (
        f"the model is not square, with {len(variables)} variables ({_counts(of_variables)}) and "
        f"{len(rows)} conditions ({_counts(of_rows)})"
    )
    short = len(variables) - len(rows)
    hints, names = _skipped_rows(of_variables, of_rows, of_unpaired, short)
    if not hints:
        hints, names = _missing_blocks(of_variables, of_rows, of_unpaired, short)
    elif len(names) > short:  # they cannot all be right
        hints = [", or ".join(hints[:3])]
    hints = hints[:3] or [f"no condition is paired with {listed(unpaired)}"]
    return NotSquare("; ".join([text, *hints]), tuple(names or unpaired))


def _skipped_rows(
    variables: Blocks, rows: Blocks, unpaired: Blocks, short: int
) -> tuple[list[str], list[str]]:
    """Find blocks of rows that lack a few indices of a block of variables: hints, and the rows."""
    hints, names = [], []
    of_rows, of_variables = _index_sets(rows), _index_sets(variables)
    for (block, indices), own in zip(rows.items(), of_rows, strict=True):
        if of_rows.count(own) <= of_variables.count(own):
            continue  # there are variables with just these indices
        for other, wanted in unpaired.items():
            whole = variables[other]
            absent = [block + index for index in wanted if index not in indices]
            lacking = len(whole) - len(indices)
            if indices.keys() < whole.keys() and 0 < len(absent) == lacking <= short:
                hints.append(f"{block} has no row {listed(absent)}")
                names += absent
                break
    return hints, names


def _missing_blocks(
    variables: Blocks, rows: Blocks, unpaired: Blocks, short: int
) -> tuple[list[str], list[str]]:
    """Find sets of indices with more blocks of variables than of rows: hints, and the variables."""
    hints, names = [], []
    of_rows, of_variables = _index_sets(rows), _index_sets(variables)
    for own in dict.fromkeys(frozenset(variables[block]) for block in unpaired):
        if len(own) <= short and of_variables.count(own) > of_rows.count(own):
            alike = [block for block in unpaired if frozenset(variables[block]) == own]
            size = "a condition" if "" in own else f"a block of {len(own)} conditions"
            hints.append(f"{size} is missing, for {' or '.join(alike[:LISTED])}")
            names += alike
    return hints, names


def _index_sets(blocks: Blocks) -> list[frozenset[str]]:
    return [frozenset(indices) for indices in blocks.values()]


def _blocks(names: Sequence[str]) -> Blocks:
    """Group names such as "price[north]" by block. A scalar has the one index ""."""
    blocks: Blocks = {}
    for name in names:
        block, bracket, index = name.partition("[")
        blocks.setdefault(block, {})[bracket + index] = None
    return blocks


def _counts(blocks: Blocks) -> str:
    counts = (name if "" in own else f"{len(own)} in {name}" for name, own in blocks.items())
    return listed(list(counts))


def listed(names: Sequence[str]) -> str:
    """Return the first few names, for a message."""
    more = f" and {len(names) - LISTED} more" if len(names) > LISTED else ""
    return ", ".join(names[:LISTED]) + more or "none"
