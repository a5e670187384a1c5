"""CasADi expressions as fast functions on batches, with their exact sparse Jacobian."""

import math
from bisect import bisect_right
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from problems.arrays import Array
from problems.evaluation.calls import SPARSE_FROM, Jacobians
from problems.evaluation.tracing.tape import Step, Tape

WIDTHS = (512, 64, 8, 1)  # points per call


class CompiledFunction:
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


class CompiledJacobian:
    """The Jacobian of f at each row of an array: sparse if it is large and mostly zero."""

    def __init__(self, x: Any, f: Any, constant: Any = None, inputs: Any = None) -> None:
        """`constant` is a CasADi matrix to add. `inputs`, if given, are x and other symbols."""
        self.n = f.numel()
        matrix = _jacobian(x, f) if constant is None else _jacobian(x, f) + constant
        transposed = matrix.T  # CasADi stores by column, and we by row
        self.entries = CompiledFunction(x if inputs is None else inputs, transposed)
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


_SAME = "exp expm1 log log10 log1p sqrt sin cos tan sinh cosh tanh floor ceil sign erf hypot"
_SAME += " fmax fmin fmod arcsin arccos arctan arctan2 arcsinh arccosh arctanh"
TAIL = 3.5  # standard deviations; beyond it, 1 + erf has lost three digits


def expressions(tape: Tape, *wanted: Array) -> list[Any]:
    """A column of CasADi's expressions for each array of nodes."""
    symbols, places = Symbols(), np.zeros(tape.count, dtype=int)

    def column(nodes: Array) -> Any:
        flat = nodes.ravel()
        if len(constants := flat[tape.owner[flat] < 0]):
            places[constants] = symbols.constants(tape.value[constants])
        return symbols.column(places[flat])

    for step in tape.behind(np.concatenate([nodes.ravel() for nodes in wanted])):
        if not (size := math.prod(step.shape)):
            continue
        if step.name == "input":
            made = ca.SX.sym("x", size)
        elif step.name == "product":
            made = _product(step, column(step.operands[0]))
        else:
            spread = (a if a.size == 1 else np.broadcast_to(a, step.shape) for a in step.operands)
            made = _SYMBOLIC[step.name](*map(column, spread))
        places[step.nodes] = symbols.add(made, (size,))
    return [column(nodes) for nodes in wanted]


def _product(step: Step, operand: Any) -> Any:
    """The matrix's zeros leave no mark in the Jacobian. CasADi's order is the transpose of ours."""
    rows, columns, values = step.entries()
    inner, (outer, width) = step.matrix.shape[1], step.shape
    constant = ca.DM.triplet(columns.tolist(), rows.tolist(), ca.DM(values), inner, outer)
    return ca.vec(ca.densify(ca.mtimes(ca.reshape(operand, width, inner), constant)))


def _expit(a: Any) -> Any:
    small = ca.exp(ca.if_else(a < 0, a, -a))  # not fabs, whose slope at 0 is 0
    return ca.if_else(a < 0, small, 1) / (1 + small)


def _ndtr(a: Any) -> Any:
    """CasADi has no erfc, so the lower tail is Laplace's continued fraction for Mills's ratio."""
    t = ca.fmin(ca.fmax(-a, 1.0), 40.0)  # finite slopes even where the tail is not used
    fraction = t * t + 61
    for k in range(15, 0, -1):
        fraction = t * t + (4 * k - 3) - 2 * k * (2 * k - 1) / fraction
    tail = t * ca.exp(-t * t / 2) / (math.sqrt(2 * math.pi) * fraction)
    return ca.if_else(a < -TAIL, tail, (1 + ca.erf(a / math.sqrt(2))) / 2)


_SYMBOLIC: dict[str, Callable[..., Any]] = {name: getattr(ca, name) for name in _SAME.split()}
_SYMBOLIC |= {
    "add": ca.plus,
    "subtract": ca.minus,
    "multiply": ca.times,
    "divide": ca.rdivide,
    "power": ca.power,
    "absolute": ca.fabs,
    "maximum": ca.fmax,
    "minimum": ca.fmin,
    "less": ca.lt,
    "less_equal": ca.le,
    "greater": ca.gt,
    "greater_equal": ca.ge,
    "equal": ca.eq,
    "not_equal": ca.ne,
    "logical_and": ca.logic_and,
    "logical_or": ca.logic_or,
    "logical_not": ca.logic_not,
    "where": ca.if_else,
    "negative": lambda a: -a,
    "positive": lambda a: a,
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1 / a,
    "cbrt": lambda a: ca.sign(a) * ca.fabs(a) ** (1 / 3),
    "exp2": lambda a: 2.0**a,
    "log2": lambda a: ca.log(a) / math.log(2),
    "logaddexp": lambda a, b: ca.fmax(a, b) + ca.log1p(ca.exp(-ca.fabs(a - b))),
    "expit": _expit,
    "ndtr": _ndtr,
    "erfc": lambda a: 2 * _ndtr(-math.sqrt(2) * a),
}


class Symbols:
    def __init__(self) -> None:
        self.blocks: list[Any] = [ca.SX(0.0)]  # number 0 is the constant 0
        self.firsts, self.count = [0], 1

    def add(self, column: Any, shape: tuple[int, ...]) -> Array:
        """Numbers, in this shape, for a dense column of expressions."""
        nodes = np.arange(self.count, self.count + np.prod(shape, dtype=int)).reshape(shape)
        if nodes.size:
            self.blocks.append(column)
            self.firsts.append(self.count)
            self.count += nodes.size
        return nodes

    def constants(self, values: Array) -> Array:
        return self.add(ca.SX(ca.DM(values.astype(float).ravel())), values.shape)

    def column(self, nodes: Array) -> Any:
        """The expressions with these nodes, in C order."""
        flat = nodes.ravel()
        if len(flat) == 1:
            block = bisect_right(self.firsts, flat[0]) - 1
            return self.blocks[block].nz[int(flat[0]) - self.firsts[block]]
        order = np.argsort(flat, kind="stable")
        ordered, parts, at = flat[order], [], 0
        while at < len(flat):
            block = bisect_right(self.firsts, ordered[at]) - 1
            end = self.firsts[block + 1] if block + 1 < len(self.firsts) else self.count
            stop = int(np.searchsorted(ordered, end))
            parts.append(self.blocks[block].nz[(ordered[at:stop] - self.firsts[block]).tolist()])
            at = stop
        return ca.vec(ca.veccat(*parts).nz[np.argsort(order).tolist()]) if parts else ca.SX(0, 1)
