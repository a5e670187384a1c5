"""A tape's Jacobian on batches, in the form that suits: dense, sparse, or sparse and low-rank."""

from typing import Any

import numpy as np
from scipy import sparse

from problems.arrays import Array
from problems.calls import SPARSE_FROM, Jacobians, LowRank
from problems.derivatives.tracing.program import Program
from problems.derivatives.tracing.slopes import Entries, Slopes
from problems.derivatives.tracing.tape import Tape

FULL = 0.2  # of its entries: a matrix with more is treated as dense
WORTH = 10  # times fewer entries, for which U and V are kept apart


class Jacobian:
    """Of the numbers f in the inputs x, at each row of all the inputs."""

    def __init__(self, tape: Tape, f: Array, x: Array) -> None:
        slopes, m, n = Slopes(tape, f, x), len(f), len(x)
        (rows, columns, numbers), k = slopes.outer, len(slopes.hubs)
        own = columns < n
        self.S = S = _Part(tape, Entries(rows[own], columns[own], numbers[own]), (m, n))
        self.U = U = _Part(tape, Entries(rows[~own], columns[~own] - n, numbers[~own]), (m, k))
        self.V = V = _Part(tape, slopes.inner, (k, n))
        self.program = Program(tape, np.concatenate([S.numbers, U.numbers, V.numbers]))
        self.cuts = np.cumsum([len(S.numbers), len(U.numbers)])
        product = min(int(np.diff(V.pointers)[U.columns].sum()), m * n)
        stored, large = self.program.size, min(m, n) >= SPARSE_FROM
        self.apart = large and k <= n / WORTH and product > WORTH * stored
        self.dense = not large or (not self.apart and len(S.numbers) + product > FULL * m * n)

    def __call__(self, X: Array) -> Jacobians:
        s, u, v = np.split(self.program(X), self.cuts, axis=1)
        if self.dense:
            full = self.S.dense(s)
            return full + self.U.dense(u) @ self.V.dense(v) if u.size else full
        if not u.size:
            return list(map(self.S.sparse, s))
        parts = zip(
            map(self.S.sparse, s), map(self.U.sparse, u), map(self.V.sparse, v), strict=True
        )
        return [LowRank(S, U, V) if self.apart else S + U @ V for S, U, V in parts]


class _Part:
    def __init__(self, tape: Tape, entries: Entries, shape: tuple[int, int]) -> None:
        kept = (tape.owner[entries.numbers] >= 0) | (tape.value[entries.numbers] != 0)
        rows, columns, self.numbers = (part[kept] for part in entries)
        self.shape, self.places, self.columns = shape, rows * shape[1] + columns, np.int32(columns)
        self.pointers = np.int32(np.searchsorted(rows, np.arange(shape[0] + 1)))

    def sparse(self, values: Array) -> Any:
        return sparse.csr_array((values, self.columns, self.pointers), self.shape)

    def dense(self, values: Array) -> Array:
        if len(self.places) == self.shape[0] * self.shape[1]:
            return values.reshape(-1, *self.shape)
        full = np.zeros((len(values), *self.shape))
        full.reshape(len(values), -1)[:, self.places] = values
        return full
