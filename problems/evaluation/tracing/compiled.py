"""A tape as CasADi's scalar expressions, with their exact sparse Jacobian.

The expressions are dear to build, but for small arrays nothing evaluates as quickly: a whole batch
takes a few calls into CasADi, where NumPy would take several for each step.
"""

import math
from bisect import bisect_right
from collections.abc import Callable
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from problems.arrays import Array
from problems.calls import DENSE_SHARE, SPARSE_FROM, Jacobians
from problems.evaluation.tracing.tape import Step, Tape

WIDTHS = (512, 64, 8, 1)  # points per call; each width needs a CasADi function of its own
MAX_COPIED = 10_000  # values of one point; more are written straight to their array
TAIL = 3.5  # standard deviations; beyond it, 1 + erf has lost three digits


class CompiledFunction:
    """Maps inputs (runs, inputs) to the nonzeros of an expression. Threads may share it."""

    def __init__(self, x: Any, expression: Any) -> None:
        self.function: Any = ca.Function("f", [x], [expression])
        self.size = expression.nnz()
        self.buffers: dict[int, list[Any]] = {}  # by width, those that no call is using
        self.lone_buffers: list[Any] = []  # likewise for one point, with their own arrays

    def __call__(self, X: Array) -> Array:
        if len(X) == 1 and 0 < self.size <= MAX_COPIED:
            return self._at_one_point(X)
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

    def _at_one_point(self, X: Array) -> Array:
        """Copy to and from arrays that CasADi knows, which is quicker than telling it of others."""
        try:
            buffer, evaluate, argument, result = self.lone_buffers.pop()
        except IndexError:
            buffer, evaluate = self.function.buffer()
            argument, result = np.empty(X.shape), np.empty((1, self.size))
            buffer.set_arg(0, argument.data)
            buffer.set_res(0, result.data)
        argument[:] = X
        evaluate()
        out: Array = result.copy()
        self.lone_buffers.append((buffer, evaluate, argument, result))
        return out

    def __getstate__(self) -> dict[str, Any]:
        return {"function": self.function, "size": self.size}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, buffers={}, lone_buffers=[])


class CompiledJacobian:
    """The Jacobian of f in x, as a function of a batch of inputs, of which x are some.

    It returns a dense array (runs, n, n), or a CSR matrix for each run if f is large and sparse.
    """

    def __init__(self, inputs: Any, x: Any, f: Any) -> None:
        self.n = f.numel()
        transposed = _jacobian(x, f).T  # CasADi stores by column, and we by row
        self.entries = CompiledFunction(inputs, transposed)
        self.pointers = np.array(transposed.sparsity().colind(), dtype=np.int32)
        self.columns = np.array(transposed.sparsity().row(), dtype=np.int32)
        self.places = np.repeat(np.arange(self.n), np.diff(self.pointers)) * self.n + self.columns

    def __call__(self, X: Array) -> Jacobians:
        n, entries = self.n, self.entries(X)
        if n >= SPARSE_FROM and len(self.columns) < DENSE_SHARE * n * n:
            from scipy.sparse import csr_array

            return [csr_array((row, self.columns, self.pointers), (n, n)) for row in entries]
        if len(self.columns) == n * n:
            return entries.reshape(len(X), n, n)
        dense = np.zeros((len(X), n * n))
        dense[:, self.places] = entries
        return dense.reshape(len(X), n, n)


def long_rows(x: Any, f: Any) -> tuple[Array, int]:
    """Return the rows to differentiate apart from the rest, and about how many sweeps all take.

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


def expressions(tape: Tape, *wanted: Array) -> list[Any]:
    """Return a column of CasADi's expressions for each of these arrays of nodes."""
    store = _Expressions()
    places = np.zeros(tape.count, dtype=int)  # of each node in the store

    def column(nodes: Array) -> Any:
        flat = nodes.ravel()
        constants = flat[tape.owner[flat] < 0]
        if len(constants):
            places[constants] = store.add(ca.SX(ca.DM(tape.value[constants])))
        return store.column(places[flat])

    for step in tape.needed_steps(np.concatenate([nodes.ravel() for nodes in wanted])):
        size = math.prod(step.shape)
        if not size:
            continue
        if step.name == "input":
            made = ca.SX.sym("x", size)
        elif step.name == "product":
            made = _product(step, column(step.operands[0]))
        else:
            spread = (a if a.size == 1 else np.broadcast_to(a, step.shape) for a in step.operands)
            made = _SYMBOLIC[step.name](*map(column, spread))
        places[step.nodes] = store.add(made)
    return [column(nodes) for nodes in wanted]


class _Expressions:
    """Columns of expressions, numbered end to end, so that gathering an array takes few calls."""

    def __init__(self) -> None:
        self.blocks: list[Any] = []
        self.firsts = [0]  # the place of each block's first entry, and then the end

    def add(self, column: Any) -> Array:
        """Store a dense column, and return the places of its entries."""
        self.blocks.append(column)
        self.firsts.append(self.firsts[-1] + column.numel())
        return np.arange(*self.firsts[-2:])

    def column(self, places: Array) -> Any:
        """Return the expressions at these places, with one call for each block that has any."""
        if len(places) == 1:
            block = bisect_right(self.firsts, places[0]) - 1
            return self.blocks[block].nz[int(places[0]) - self.firsts[block]]
        order = np.argsort(places, kind="stable")
        ordered, parts, at = places[order], [], 0
        while at < len(places):
            block = bisect_right(self.firsts, ordered[at]) - 1
            stop = int(np.searchsorted(ordered, self.firsts[block + 1]))
            parts.append(self.blocks[block].nz[(ordered[at:stop] - self.firsts[block]).tolist()])
            at = stop
        return ca.vec(ca.veccat(*parts).nz[np.argsort(order).tolist()]) if parts else ca.SX(0, 1)


def _product(step: Step, operand: Any) -> Any:
    """Multiply by the nonzeros alone, so that zeros leave no entry in the Jacobian.

    CasADi's matrices are stored by column, so we form the transpose of our product.
    """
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


def _keeping_nan(extreme: Callable[..., Any], a: Any, b: Any) -> Any:
    """NumPy's maximum or minimum. CasADi's fmax and fmin would drop an operand that is NaN."""
    return extreme(a, b) + ca.if_else(ca.logic_or(a <= b, b <= a), 0, math.nan)


def _skipping_nan(extreme: Callable[..., Any], a: Any, b: Any) -> Any:
    """NumPy's fmax or fmin. CasADi's have the same values, but no slopes beside a NaN."""
    return extreme(ca.if_else(a <= math.inf, a, b), ca.if_else(b <= math.inf, b, a))


_SAME = "exp expm1 log log10 log1p sqrt sin cos tan sinh cosh tanh floor ceil sign erf hypot"
_SAME += " fmod arcsin arccos arctan arctan2 arcsinh arccosh arctanh"
_SYMBOLIC: dict[str, Callable[..., Any]] = {name: getattr(ca, name) for name in _SAME.split()}
_SYMBOLIC |= {
    "add": ca.plus,
    "subtract": ca.minus,
    "multiply": ca.times,
    "divide": ca.rdivide,
    "power": ca.power,
    "absolute": ca.fabs,
    "maximum": partial(_keeping_nan, ca.fmax),
    "minimum": partial(_keeping_nan, ca.fmin),
    "fmax": partial(_skipping_nan, ca.fmax),
    "fmin": partial(_skipping_nan, ca.fmin),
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
    "below": lambda a, b: ca.logic_not(a >= b),
    "fractional": lambda a: ca.ne(a, ca.floor(a)),
    # CasADi would cancel a bare NaN against one in `a`, as it simplifies (x - c) + c to x.
    "undefined_if": lambda a, outside: a + ca.if_else(outside, ca.sign(a) + math.nan, 0),
    "expit": _expit,
    "ndtr": _ndtr,
    "erfc": lambda a: 2 * _ndtr(-math.sqrt(2) * a),
}
