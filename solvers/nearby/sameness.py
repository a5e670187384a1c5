"""The one rule by which `find_all` and a sweep's views tell solutions apart.

Two located points are the same if each variable agrees to within the larger of their blurs,
relative to its own size. Points that such steps join are one solution. Zero equals only zero,
which is why points are located first: see `location`.
"""

import numpy as np

from problems.arrays import Array

SAME = 1e-5  # the least blur
ZERO = 1e-150  # the floor of located points: a smaller size counts as this


def groups(x: Array, blur: Array, floor: Array | float = ZERO) -> Array:
    """For each point, the index of the first that is the same solution."""
    from scipy.sparse import coo_array  # SciPy is slow to import
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    if not len(x):
        return np.zeros(0, dtype=int)
    u = _logarithms(x, floor)
    cells = np.column_stack([np.round(u / SAME) + 0.0, blur])  # most points repeat
    _, one, cell = np.unique(cells, axis=0, return_index=True, return_inverse=True)
    near = KDTree(u[one]).query_ball_point(u[one], blur[one], p=np.inf)
    ends = np.repeat(np.arange(len(one)), list(map(len, near))), np.concatenate(near)
    graph = coo_array((np.ones(len(ends[0])), ends), shape=(len(one),) * 2)
    label = connected_components(graph, directed=False)[1][cell]
    return np.unique(label, return_index=True)[1][label]


def same(a: Array, b: Array, blur: Array) -> Array:
    """Whether each row of `a` is the same solution as that row of `b`."""
    return np.all(np.abs(_logarithms(a, ZERO) - _logarithms(b, ZERO)) <= blur[:, None], axis=1)


def _logarithms(x: Array, floor: Array | float) -> Array:
    """Signed, so that their differences are relative ones above the floor."""
    return np.sign(x) * (np.log(np.abs(x) + floor) - np.log(floor))
