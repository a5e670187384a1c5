"""Which equations can be set aside, when there are more rows than variables.

Rows can go without loss of rank exactly if, in them, the left null vectors are independent. One
sparse factorisation of [[e I, A], [A', -e I]] projects on both null spaces of A, as e falls to 0.
"""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from problems.arrays import Array
from problems.problem import Problem
from problems.sampling import nearby, probes, scatter

SMALLEST = 1e-12  # singular value that counts, after scaling
MOST_ENTRIES = 20_000_000  # of the null vectors


def surplus_rows(problem: Problem, equalities: Array, count: int) -> Array | None:
    """`count` of these rows, without which the others still determine every variable.

    None if even all the rows do not, at any of a few points.
    """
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


def _scaled_jacobian(problem: Problem, x: Array, moving: Array) -> sparse.csr_array:
    """A complementarity condition also holds its own variable, whatever its row."""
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
