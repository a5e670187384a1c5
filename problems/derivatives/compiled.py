"""CasADi expressions as fast functions on batches, with their exact sparse Jacobian."""

from typing import Any

import casadi as ca
import numpy as np

from problems.arrays import Array
from problems.calls import SPARSE_FROM, Jacobians

WIDTHS = (512, 64, 8, 1)  # points per call


class Batched:
    """The nonzeros of an expression in x, at each row of an array. Threads may share it."""

    def __init__(self, x: Any, expression: Any) -> None:
        self.function = ca.Function("f", [x], [expression])
        self.size = expression.nnz()
        self.buffers: dict[int, list[Any]] = {}  # by width, those that no call is using

    def __call__(self, X: Array) -> Array:
        X = np.ascontiguousarray(X, dtype=float)
        out, at = np.empty((len(X), self.size)), 0
        for width in WIDTHS if self.size else ():
            while len(X) - at >= width:
                try:
                    buffer, evaluate = self.buffers[width].pop()
                except LookupError:
                    buffer, evaluate = self.function.map(width).buffer()
                buffer.set_arg(0, X[at : at + width].data)
                buffer.set_res(0, out[at : at + width].data)
                evaluate()
                self.buffers.setdefault(width, []).append((buffer, evaluate))
                at += width
        return out

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"buffers": {}}


class Derivative:
    """The Jacobian of f at each row of an array: sparse if it is large and mostly zero."""

    def __init__(self, x: Any, f: Any, constant: Any = None, inputs: Any = None) -> None:
        """`constant` is a CasADi matrix to add. `inputs`, if given, are x and other symbols."""
        self.n = f.numel()
        matrix = _jacobian(x, f) if constant is None else _jacobian(x, f) + constant
        transposed = matrix.T  # CasADi stores by column, and we by row
        self.entries = Batched(x if inputs is None else inputs, transposed)
        self.pointers = np.array(transposed.sparsity().colind(), dtype=np.int32)
        self.columns = np.array(transposed.sparsity().row(), dtype=np.int32)
        self.places = np.repeat(np.arange(self.n), np.diff(self.pointers)) * self.n + self.columns

    def __call__(self, X: Array) -> Jacobians:
        n, entries = self.n, self.entries(X)
        if n >= SPARSE_FROM and len(self.columns) < 0.2 * n * n:
            from scipy.sparse import csr_array

            return [csr_array((row, self.columns, self.pointers), (n, n)) for row in entries]
        if len(self.columns) == n * n:
            return entries.reshape(len(X), n, n)
        dense = np.zeros((len(X), n * n))
        dense[:, self.places] = entries
        return dense.reshape(len(X), n, n)


def long_rows(x: Any, f: Any) -> tuple[Array, int]:
    """The rows to differentiate apart from the rest, and about how many sweeps it all takes.

    One sweep through f yields several columns, or several rows, that share no entry. A model with
    both a full row and a full column, as a market price makes, would need n sweeps either way.
    """
    lengths = np.diff(ca.jacobian_sparsity(f, x).T.colind())
    ranked = np.append(np.sort(lengths)[::-1], 0)
    sweeps = np.arange(len(ranked)) + ranked
    return np.flatnonzero(lengths > ranked[sweeps.argmin()]), int(sweeps.min())


def _jacobian(x: Any, f: Any) -> Any:
    if f.numel() < SPARSE_FROM:  # the sweeps repeat each other's work, by half or more
        return ca.cse(ca.jacobian(f, x))
    long = long_rows(x, f)[0]
    if len(long) in (0, f.numel()):
        return ca.jacobian(f, x)
    short = np.setdiff1d(np.arange(f.numel()), long)
    both = ca.vertcat(*(ca.jacobian(f[rows.tolist()], x) for rows in (short, long)))
    return both[np.argsort(np.append(short, long)).tolist(), :]
