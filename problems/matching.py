"""Giving the columns of a sparse matrix a row each."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import maximum_flow

from problems.arrays import Array


def matched_rows(pattern: Any) -> Array:
    """For each column of a CSR array, a row in which it has an entry; or -1, as seldom as can be.

    As a maximum flow, since SciPy's own matching can take exponential time on a grid.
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
