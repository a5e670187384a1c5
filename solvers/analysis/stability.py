"""The stability of a solution under x' = -F(x). Variables that are not dynamic adjust at once.

Variables that F presses against a bound stay there. The free ones are stable if every finite
eigenvalue of J v = lambda M v has a positive real part. J is their Jacobian, and the diagonal
matrix M has a 1 for each dynamic variable.
"""

from typing import Any

import numpy as np

from problems.arrays import Array
from problems.sampling import scatter
from solvers.analysis.curves import FREE, CurvePoint, determinant_sign

ALL_EIGENVALUES = 150  # the number of free variables up to which every eigenvalue is computed
NEAREST_EIGENVALUES = 12  # beyond that, so many of those nearest to 0
NEUTRAL = 1e-9  # of an eigenvalue's modulus: a real part below this brings no decay
INFINITE = 1e-7  # in the scaled problem, an eigenvalue whose reciprocal is smaller is infinite
INFINITE_BESIDE = 1e-12  # likewise in a large problem, relative to the largest reciprocal
SYMMETRIC = 1e-9  # of the largest entry: an asymmetry that is only round-off


def unstable_directions(point: CurvePoint, dynamic: Array) -> int:
    """Count the directions that do not decay. In a large model the count may be too low."""
    J = point.J.extended(0)
    extra = J.shape[0] - point.n  # rows and columns that stand for a dense part of low rank
    free = np.flatnonzero(np.append(point.cell == FREE, np.ones(extra)))
    dynamic = np.append(dynamic, np.zeros(extra, dtype=bool))[free]
    if not dynamic.any():
        return 0
    J = J[free][:, free]
    if not isinstance(J, np.ndarray):
        if len(free) > ALL_EIGENVALUES:
            return _count_in_large(J.tocsc(), dynamic)
        J = J.toarray()
    if dynamic.all():
        return _count(np.linalg.eigvals(J))

    from scipy.linalg import eigvals  # slow to import

    unit = np.append(point.unit[:-1], np.ones(extra))[free]
    row_scale = 1 / (np.abs(J * unit).max(axis=1) + 1e-300)
    M = np.diag(dynamic * row_scale * unit)
    alpha, beta = eigvals(row_scale[:, None] * J * unit, M / M.max(), homogeneous_eigvals=True)
    finite = np.abs(beta) > INFINITE * np.abs(alpha)
    return _count(alpha[finite] / beta[finite])


def _count(eigenvalues: Array) -> int:
    """Their reciprocals give the same count."""
    return int(np.count_nonzero(eigenvalues.real <= NEUTRAL * np.abs(eigenvalues)))


def _count_in_large(J: Any, dynamic: Array) -> int:
    """Try two proofs, and failing those look at the eigenvalues nearest to 0.

    A positive definite J + J' proves stability, and a negative determinant disproves it.
    """
    from scipy.sparse.linalg import splu

    try:
        negative = _negative_pivots(J)
        if negative == 0:
            return 0
        if negative and dynamic.all() and abs(J - J.T).max() <= SYMMETRIC * abs(J).max():
            return negative  # by Sylvester's law of inertia
        lu = splu(J)
        if dynamic.all() and determinant_sign(lu) < 0:
            return 1
        reciprocals = _reciprocal_eigenvalues(lu, dynamic)
    except RuntimeError:  # a singular matrix, or eigenvalues that did not converge
        return 1
    sizes = np.abs(reciprocals)
    return _count(reciprocals[sizes > INFINITE_BESIDE * sizes.max()])


def _negative_pivots(J: Any) -> int | None:
    """Count the eigenvalues of J + J' that are not positive, if a symmetric LU can tell."""
    from scipy.sparse.linalg import splu

    if not (J.diagonal() > 0).all():
        return None
    lu = splu(J + J.T, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    if (lu.perm_r != lu.perm_c).any():
        return None
    return int(np.count_nonzero(lu.U.diagonal() <= 0))


def _reciprocal_eigenvalues(lu: Any, dynamic: Array) -> Array:
    """Return the largest eigenvalues of the dynamic block of the inverse of J."""
    from scipy.sparse.linalg import LinearOperator, eigs

    def inverse(v: Array) -> Array:
        whole = np.zeros((len(dynamic), *v.shape[1:]))
        whole[dynamic] = v
        return np.asarray(lu.solve(whole)[dynamic])

    size = int(dynamic.sum())
    if size <= ALL_EIGENVALUES:
        return np.linalg.eigvals(inverse(np.eye(size)))
    operator = LinearOperator((size, size), inverse, dtype=float)
    return np.asarray(
        eigs(operator, NEAREST_EIGENVALUES, v0=scatter(size), tol=1e-6, return_eigenvectors=False)
    )
