"""Pairing the rows of a sparse matrix with its columns.

`matched_rows` finds any largest pairing. `orientation` chooses the order and signs of the equations
that make F as nearly monotone as it can be.

The equation of a free variable may be negated, and such equations may be swapped, without changing
any solution. But a regularised method adds to the diagonal, so it needs each row to rise with its
own variable. We choose both from the Jacobian alone, so that how they were written does not matter.
The Jacobian of optimality conditions is symmetric in its magnitudes, and skew wherever a multiplier
is involved. If some order of the rows gives that symmetry, we take it. Otherwise we take the order
with the heaviest diagonal.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.csgraph import maximum_flow

from problems.arrays import Array
from problems.calls import SPARSE_FROM

ROUNDS = 200  # of colour refinement
CROWDED = 100  # entries: a bounded variable in more rows than this tells nothing of who is who


def matched_rows(pattern: Any) -> Array:
    """Give as many columns of a CSR array as possible a row of their own, among their entries.

    Returns the row of each column, or -1. It is found as a maximum flow from the rows to the
    columns, since SciPy's own matching can take exponential time on a grid.
    """
    (m, n), entries = pattern.shape, len(pattern.indices)
    source, sink = m + n, m + n + 1
    heads = np.concatenate([pattern.indices + m, np.full(n, sink), np.arange(m)])
    pointers = np.concatenate([pattern.indptr, entries + np.arange(1, n + 1), [len(heads)] * 2])
    edges = np.ones(len(heads), np.int32), heads.astype(np.int32), pointers.astype(np.int32)
    flow = maximum_flow(sparse.csr_array(edges, (sink + 1, sink + 1)), source, sink).flow.tocoo()
    used, rows = (flow.data > 0) & (flow.row < m), np.full(n, -1)
    rows[flow.col[used] - m] = flow.row[used]
    return rows


def orientation(J: Any, others: list[Any], free: Array) -> tuple[Array, Array]:
    """Return `order` and `signs` for the presolved F, signs * F[order]. Only `free` rows move.

    J is the Jacobian near the start. `others` are those nearer the origin, whose slopes count too,
    since where F fades they have the opposite sign to those at the solution. They are all dense or
    all sparse. Small dense ones stay so, since each operation on a sparse array has a high cost.
    """
    order = np.arange(len(free))
    if sparse.issparse(J) or len(free) >= SPARSE_FROM:
        J, others = sparse.csr_array(J, copy=True), list(map(sparse.csr_array, others))
        J.eliminate_zeros()
    if free.sum() > 1:
        symmetric = _symmetric_order(abs(J), free)
        order[free] = _heaviest_order(abs(J), free) if symmetric is None else symmetric
    own = sum(other[order].diagonal() for other in (J, *others))
    return order, _signs(J[order], np.where(free, np.sign(own), 1.0))


def _symmetric_order(sizes: Any, free: Array) -> Array | None:
    """Return the order of the free rows that makes these magnitudes symmetric, or None.

    Each row and column gets a hash, its colour, of its entries and of their partners' colours. That
    is repeated until it tells no more of them apart. A row then goes with the column of its colour.
    """
    if sparse.issparse(sizes):
        weights = sizes.copy()
        weights.data = _hashed(sizes.data)
    else:
        weights = _hashed(sizes) * (sizes > 0)
    known = _mixed(np.arange(len(free), dtype=np.uint64))
    rows, columns, count = known * ~free, known * ~free, 0
    for _ in range(ROUNDS):
        rows, columns = (
            np.where(free, _mixed(rows + weights @ (columns | 1)), known),
            np.where(free, _mixed(columns + weights.T @ (rows | 1)), known),
        )
        by_row, by_column = (np.argsort(c[free], kind="stable") for c in (rows, columns))
        if (rows[free][by_row] != columns[free][by_column]).any():
            return None
        before, count = count, len(np.unique(rows[free]))
        if count in (before, free.sum()):
            break
    order = np.empty(free.sum(), dtype=int)
    order[by_column] = np.flatnonzero(free)[by_row]
    return order


def _hashed(sizes: Array) -> Array:
    """Hash the leading six digits or so of each number."""
    return _mixed(sizes.astype(np.float32).view(np.uint32).astype(np.uint64) >> 4)


def _mixed(bits: Array) -> Array:
    """Hash each 64-bit integer."""
    bits = (bits + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    return (bits ^ (bits >> 29)) * np.uint64(0xBF58476D1CE4E5B9)


def _heaviest_order(sizes: Any, free: Array) -> Array:
    """Return the order of the free rows with the best product of scores.

    A row scores for a variable by its slope in it, and by meeting the same bounded variables.
    """
    i, pattern = np.flatnonzero(free), (sizes > 0) * 1.0
    k = np.flatnonzero(~free & (np.maximum(pattern.sum(axis=0), pattern.sum(axis=1)) < CROWDED))
    shared = _unit_rows(pattern[i][:, k]) @ _unit_rows(pattern[k][:, i].T).T
    slopes = _unit_rows(_unit_rows(_unit_rows(sizes[i][:, i]).T).T)
    identity = sparse.eye_array(len(i)) if sparse.issparse(sizes) else np.eye(len(i))
    scores = slopes + shared**4 + 1e-6 * identity
    highest = scores.max(axis=1)
    if (scores.diagonal() >= (highest.toarray() if sparse.issparse(highest) else highest)).all():
        return i
    scores = sparse.csr_array(scores)
    scores.eliminate_zeros()
    scores.data = np.round(1e4 * (1 - np.log(scores.data / 4)))  # whole numbers match quickly
    return i[csgraph.min_weight_full_bipartite_matching(scores.T.tocsr())[1]]


def _unit_rows(A: Any) -> Any:
    factors = 1 / (np.sqrt((A**2).sum(axis=1)) + 1e-300)
    return sparse.diags_array(factors) @ A if sparse.issparse(A) else factors[:, None] * A


def _signs(J: Any, signs: Array) -> Array:
    """Fill in each sign that is 0, so that J becomes skew along a spanning tree of its entries."""
    if signs.all():
        return signs
    directions = J.sign() if sparse.issparse(J) else np.sign(J)
    pairs = directions * directions.T
    signs = np.where(signs == 0, -np.sign(pairs @ signs), signs)
    if signs.all():
        return signs
    n, J, pairs = len(signs), sparse.csr_array(J), sparse.csr_array(pairs)
    # Where a whole part has no sign yet, any will do. Its first row decides, to be canonical.
    part = csgraph.connected_components(pairs, directed=False)[1]
    for i in np.unique(part, return_index=True)[1][np.bincount(part, signs != 0) == 0]:
        entries = J.data[J.indptr[i] : J.indptr[i + 1]]
        signs[i] = np.sign(entries[np.abs(entries).argmax()]) if len(entries) else 1.0
    root = sparse.csr_array((signs != 0)[None] * 1.0)
    graph = sparse.block_array([[abs(pairs), None], [root, sparse.csr_array((1, 1))]], format="csr")
    visited, parent = csgraph.breadth_first_order(graph, n)
    late = visited[1:][signs[visited[1:]] == 0]
    if len(late):
        for i, link in zip(late.tolist(), pairs[late, parent[late]].tolist(), strict=True):
            signs[i] = -link * signs[parent[i]]
    return signs
