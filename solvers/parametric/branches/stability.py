"""Stability under x' = -F(x), where variables that are not dynamic adjust at once.

Variables that F presses against a bound stay there. The others are stable if every finite
eigenvalue of J v = lambda M v has a positive real part, where M marks the dynamic ones.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.sampling import scatter
from solvers.parametric.branches.cells import FREE, Point
from solvers.parametric.branches.factors import determinant_sign

DENSE = 150  # free variables, up to which all eigenvalues are computed
NEAREST = 12  # to 0, which are computed beyond that
NEUTRAL = 1e-9


def unstable(point: Point, dynamic: Array) -> int:
    """The number of directions that do not decay; in a large model, perhaps fewer."""
    J, free = point.J.extended(0), point.cell == FREE
    extra = J.shape[0] - len(free)
    i = np.flatnonzero(np.append(free, np.ones(extra)))
    if not (moving := np.append(dynamic, np.zeros(extra, dtype=bool))[i]).any():
        return 0
    J = J[i][:, i]
    if not isinstance(J, np.ndarray) and len(i) > DENSE:
        return _of_large(J.tocsc(), moving)
    J = J if isinstance(J, np.ndarray) else J.toarray()
    if moving.all():
        return _count(np.linalg.eigvals(J))
    from scipy.linalg import eigvals  # slow to import

    unit = np.append(point.unit[:-1], np.ones(extra))[i]
    rows = 1 / (np.abs(J * unit).max(axis=1) + 1e-300)
    M = np.diag(moving * rows * unit)
    alpha, beta = eigvals(rows[:, None] * J * unit, M / M.max(), homogeneous_eigvals=True)
    finite = np.abs(beta) > 1e-7 * np.abs(alpha)
    return _count(alpha[finite] / beta[finite])


def _count(eigenvalues: Array) -> int:
    return int(np.count_nonzero(eigenvalues.real <= NEUTRAL * np.abs(eigenvalues)))


def _of_large(J: Any, moving: Array) -> int:
    """A positive definite J + J' proves stability, and a negative determinant disproves it."""
    from scipy.sparse.linalg import LinearOperator, eigs, splu

    with suppress(RuntimeError):
        if (J.diagonal() > 0).all():
            lu = splu(
                J + J.T, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
            )
            if (lu.perm_r == lu.perm_c).all():
                negative = int(np.count_nonzero(lu.U.diagonal() <= 0))
                if not negative or (moving.all() and abs(J - J.T).max() <= 1e-9 * abs(J).max()):
                    return negative
        lu, size = splu(J), int(moving.sum())
        if moving.all() and determinant_sign(lu) < 0:
            return 1

        def inverse(v: Array) -> Array:
            whole = np.zeros((len(moving), *v.shape[1:]))
            whole[moving] = v
            return np.asarray(lu.solve(whole)[moving])

        if size <= DENSE:
            found = np.linalg.eigvals(inverse(np.eye(size)))
        else:
            operator = LinearOperator((size, size), inverse, dtype=float)
            found = eigs(operator, NEAREST, v0=scatter(size), tol=1e-6, return_eigenvectors=False)
        return _count(found[np.abs(found) > 1e-12 * np.abs(found).max()])
    return 1
