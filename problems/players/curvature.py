"""A direction d of negative curvature, d H d < 0, within the cone E d = 0, W d >= 0.

The least curvature of a unit vector in the cone is reached inside one of its faces, and there it is
the least eigenvalue of H on that face's subspace (Kaplan, "A test for copositive matrices", 2000).
So we begin with the whole subspace E d = 0. If its least eigenvalue is not negative, no face has a
negative one. If it is, and neither sign of its eigenvector lies in the cone, we try smaller faces.
There may be exponentially many, so the search stops after MAX_FACES.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.sampling import scatter

DENSE_UP_TO = 200  # variables; beyond this, Lanczos's method finds the eigenvalue
MAX_FACES, MAX_LARGE_FACES = 128, 8
FLAT = 1e-7  # a curvature that is smaller counts as 0; the caller scales H to entries of about 1
OUTSIDE = 1e-8  # a unit vector is outside the cone if it violates a unit row by this much
LANCZOS_TOLERANCE, LANCZOS_RESTARTS = 1e-3, 50
REGULARISATION = 1e-10  # lets a projection be factorised although its rows are dependent

Product = Callable[[Array], Array]  # multiplies H by a matrix


def negative_curvature(
    times_h: Product, rows: Callable[[], tuple[Any, Any]], n: int
) -> Array | None:
    """Return such a direction, or None. `rows()` gives E and W, sparse and with unit rows.

    They are not asked for if H has no negative curvature at all, as for a convex player.
    """
    if _least(times_h, None, n) is None:
        return None
    from scipy import sparse  # SciPy is slow to import

    E, W = rows()
    waiting: list[frozenset[int]] = [frozenset()]  # for each face, the rows of W that are 0 on it
    seen = set(waiting)
    for _ in range(MAX_FACES if n <= DENSE_UP_TO else MAX_LARGE_FACES):
        if not waiting:
            break
        face = waiting.pop()
        d = _least(times_h, sparse.vstack([E, W[sorted(face)]]), n)
        if d is None:
            continue
        slopes = W @ d
        violated = [np.flatnonzero(sign * slopes < -OUTSIDE).tolist() for sign in (1, -1)]
        if not all(violated):
            return -d if violated[0] else d
        # The likeliest faces go last, and so are tried first.
        for added in (*([k] for k in range(min(len(slopes), MAX_FACES))), *violated):
            if (smaller := face.union(added)) not in seen:
                seen.add(smaller)
                waiting.append(smaller)
    return None


def _least(times_h: Product, A: Any, n: int) -> Array | None:
    """Return the unit vector of least curvature with A d = 0, if that curvature is negative."""
    is_free = A is None or not A.shape[0]
    if n > DENSE_UP_TO:
        return _least_by_lanczos(times_h, (lambda v: v) if is_free else _projection(A), n)
    basis = np.eye(n)
    if not is_free:
        from scipy.linalg import null_space

        basis = null_space(A.toarray(), rcond=OUTSIDE)
    values, vectors = np.linalg.eigh(basis.T @ times_h(basis))
    return basis @ vectors[:, 0] if len(values) and values[0] < -FLAT else None


def _least_by_lanczos(times_h: Product, project: Product, n: int) -> Array | None:
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

    def shifted(v: Array) -> Array:  # since the tolerance is relative, and the eigenvalue may be 0
        return np.asarray(project(times_h(project(v)[:, None])[:, 0]) - v)

    try:
        operator, start = LinearOperator((n, n), shifted, dtype=float), scatter(n) - 0.4
        _, vectors = eigsh(
            operator, 1, which="SA", v0=start, tol=LANCZOS_TOLERANCE, maxiter=LANCZOS_RESTARTS
        )
    except ArpackError:
        return None
    d = project(vectors[:, 0])
    return d / np.linalg.norm(d) if d @ times_h(d[:, None])[:, 0] < -FLAT else None


def _projection(A: Any) -> Product:
    """Return the orthogonal projection onto A d = 0."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    m, n = A.shape
    blocks = [[sparse.eye_array(n), A.T], [A, -REGULARISATION * sparse.eye_array(m)]]
    factors = splu(sparse.block_array(blocks, format="csc"))
    return lambda v: factors.solve(np.append(v, np.zeros(m)))[:n]
