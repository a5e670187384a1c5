"""The sparse Jacobian of a tape, by forward differentiation of whole arrays.

The entries of the Jacobian are written to the tape as further steps, and a `Program` evaluates
them. Entries that are constants are worked out here, once. Since the entries are nodes like any
other, they can be differentiated in turn.

The gradient of each node is stored as a factor times a *strand*: a stretch of (column, entry) pairs
in one pool. An array of gradients has the three rows START, LENGTH and FACTOR. So the chain rule
for a function of one operand changes only the factor, and never touches an entry. Only a sum of
different strands makes a new one.

A long strand that feeds many rows, as a total does, would fill the matrix. It becomes a *hub*: an
extra variable with a column of its own. The Jacobian is then S + U V, where S holds the slopes in
x, U the slopes in the hubs, and V the hubs' gradients in x.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from problems.arrays import Array
from problems.calls import DENSE_SHARE, SPARSE_FROM, Jacobians, LowRank
from problems.evaluation.tracing.array import nodes_of, wrap
from problems.evaluation.tracing.elementwise import SLOPES
from problems.evaluation.tracing.program import Program
from problems.evaluation.tracing.tape import ONE, TOO_LARGE, ZERO, Step, Tape, with_room

MAX_ENTRIES = 30_000_000  # of all strands; beyond this, differences are quicker
HUB_SAVING = 16  # a strand becomes a hub if that takes this many times fewer entries
LOW_RANK_SAVING = 10  # U and V are kept apart if their product has this many times more entries
START, LENGTH, FACTOR = range(3)


class NodeMatrix(NamedTuple):
    """A sparse matrix whose entries are nodes, sorted by row and then by column."""

    rows: Array
    columns: Array
    nodes: Array


class Jacobian:
    """The Jacobian of the nodes f in the inputs x, as a function of a batch of all the inputs.

    It returns a dense array (runs, len(f), len(x)), or for each run a sparse matrix or a `LowRank`.
    Raises Untraceable if there are too many entries.
    """

    def __init__(self, tape: Tape, f: Array, x: Array) -> None:
        with tape.reopened():
            gradients = Gradients(tape, f, x)
        m, n, hubs = len(f), len(x), len(gradients.hubs)
        rows, columns, nodes = gradients.of_f
        in_x = columns < n
        self.S = _Layout(tape, NodeMatrix(rows[in_x], columns[in_x], nodes[in_x]), (m, n))
        self.U = _Layout(tape, NodeMatrix(rows[~in_x], columns[~in_x] - n, nodes[~in_x]), (m, hubs))
        self.V = _Layout(tape, gradients.of_hubs, (hubs, n))
        self.program = Program(tape, np.concatenate([self.S.nodes, self.U.nodes, self.V.nodes]))
        self.cuts = np.cumsum([len(self.S.nodes), len(self.U.nodes)])

        in_product = min(int(np.diff(self.V.pointers)[self.U.columns].sum()), m * n)
        large = min(m, n) >= SPARSE_FROM
        saves = hubs <= n / LOW_RANK_SAVING and in_product > LOW_RANK_SAVING * self.program.size
        full = len(self.S.nodes) + in_product > DENSE_SHARE * m * n
        self.low_rank = large and saves
        self.dense = not large or (full and not saves)

    def __call__(self, X: Array) -> Jacobians:
        entries, (first, second) = self.program(X), self.cuts
        s, u, v = entries[:, :first], entries[:, first:second], entries[:, second:]
        if self.dense:
            full = self.S.dense(s)
            return full + self.U.dense(u) @ self.V.dense(v) if u.size else full
        if not u.size:
            return list(map(self.S.sparse, s))
        parts = zip(
            map(self.S.sparse, s), map(self.U.sparse, u), map(self.V.sparse, v), strict=True
        )
        return [LowRank(S, U, V) if self.low_rank else S + U @ V for S, U, V in parts]


class _Layout:
    """Where the values of a `NodeMatrix` go. Entries that are always 0 are left out."""

    def __init__(self, tape: Tape, matrix: NodeMatrix, shape: tuple[int, int]) -> None:
        kept = (tape.owner[matrix.nodes] >= 0) | (tape.value[matrix.nodes] != 0)
        rows, columns = matrix.rows[kept], matrix.columns[kept]
        self.shape, self.nodes = shape, matrix.nodes[kept]
        self.places = rows * shape[1] + columns  # in the flattened dense matrix
        self.columns = columns.astype(np.int32)
        self.pointers = np.searchsorted(rows, np.arange(shape[0] + 1)).astype(np.int32)

    def sparse(self, values: Array) -> Any:
        """Return the CSR matrix of one run."""
        return sparse.csr_array((values, self.columns, self.pointers), self.shape)

    def dense(self, values: Array) -> Array:
        """Return the matrices of a whole batch."""
        if len(self.places) == self.shape[0] * self.shape[1]:
            return values.reshape(-1, *self.shape)
        full = np.zeros((len(values), *self.shape))
        full.reshape(len(values), -1)[:, self.places] = values
        return full


class Gradients:
    """One pass forwards over the tape. It gives [S, U] as `of_f`, and V as `of_hubs`."""

    def __init__(self, tape: Tape, f: Array, x: Array) -> None:
        self.tape = tape
        self.n = n = len(x)
        # The pool begins with the strands of x itself, and is filled up to `used`.
        self.columns, self.entries, self.used = np.arange(n), np.full(n, ONE), n
        self.work = 0  # entries handled so far
        self.hubs: dict[int, int] = {}  # from the START of a long strand to that of its hub's
        self.hub_gradients = np.empty((3, 0), dtype=int)  # in x alone
        steps = [step for step in tape.needed_steps(f) if step.name != "input"]
        # A branch that is not taken has the factor 0, and may have NaN slopes.
        has_branches = any(step.name in ("where", "fmax", "fmin") for step in steps)
        self.multiply = "chain" if has_branches else "multiply"

        self.gradients = np.zeros((3, tape.count), dtype=int)  # of every node
        self.gradients[:, x] = np.arange(n), np.ones(n), np.full(n, ONE)
        for step in steps:
            rule = self._of_product if step.name == "product" else self._of_elementwise
            self.gradients[:, step.nodes] = rule(step)
        self.of_f = self._as_matrix(self._through_hubs(self.gradients[:, f]))
        self.of_hubs = self._as_matrix(self.hub_gradients)

    def _of_elementwise(self, step: Step) -> Array | int:
        """Apply the chain rule. No function has a slope in more than two operands."""
        tape, terms = self.tape, []
        results = np.r_[step.nodes].reshape(step.shape)
        values = [wrap(tape, nodes) for nodes in (*step.operands, results)]
        for operand, slope in zip(step.operands, SLOPES[step.name], strict=False):
            inner = self.gradients[:, operand]
            if slope is not None and inner[LENGTH].any():
                *parts, _ = np.broadcast_arrays(*inner, nodes_of(tape, slope(*values)), results)
                term = np.array(parts).reshape(4, -1)
                terms.append(self._scaled(term[:3], term[3]))
        if len(terms) < 2:
            return terms[0] if terms else 0
        a, b = terms
        total = np.where(a[LENGTH] > 0, a, b)
        both = (a[LENGTH] > 0) & (b[LENGTH] > 0)
        same = np.flatnonzero(both & (a[START] == b[START]))
        if len(same):  # one strand: only the factors add
            total[FACTOR, same] = tape.apply("add", a[FACTOR, same], b[FACTOR, same])
        mixed = np.flatnonzero(both & (a[START] != b[START]))
        if len(mixed):
            pairs = np.stack([a[:, mixed], b[:, mixed]], axis=2).reshape(3, -1)
            targets = np.arange(len(mixed)).repeat(2)
            total[:, mixed] = self._sums(targets, self._through_hubs(pairs), len(mixed))
        return total

    def _of_product(self, step: Step) -> Array:
        rows, columns, values = step.entries()
        height, width = step.shape
        weights = np.where(values == 1, ONE, self.tape.constants(values)).repeat(width)
        terms = self._scaled(self.gradients[:, step.operands[0][columns].ravel()], weights)
        targets = (rows[:, None].astype(int) * width + np.arange(width)).ravel()
        return self._sums(targets, self._through_hubs(terms), height * width)

    def _scaled(self, gradients: Array, by: Array) -> Array:
        """Multiply gradients by nodes, in place. The constant 0 empties a gradient."""
        gradients[LENGTH, (self.tape.owner[by] < 0) & (self.tape.value[by] == 0)] = 0
        gradients[FACTOR] = self._times(np.where(gradients[LENGTH], by, ONE), gradients[FACTOR])
        return gradients

    def _times(self, a: Array, b: Array) -> Array:
        """Multiply nodes, with no step for a factor of 1 or for two constants."""
        out = np.where(a == ONE, b, a)
        needed = (a != ONE) & (b != ONE)
        constant = (self.tape.owner[a] < 0) & (self.tape.owner[b] < 0)
        for group in (needed & constant, needed & ~constant):
            if group.any():
                out[group] = self.tape.apply(self.multiply, a[group], b[group])
        return out

    def _places(self, gradients: Array) -> tuple[Array, Array]:
        """Return, for every entry of these gradients, whose it is and its place in the pool."""
        lengths = gradients[LENGTH]
        total = int(lengths.sum())
        self.work += total
        if self.work > MAX_ENTRIES:
            raise self.tape.refuse(TOO_LARGE)
        whose = np.arange(len(lengths)).repeat(lengths)
        return whose, np.arange(total) + (gradients[START] + lengths - lengths.cumsum())[whose]

    def _as_matrix(self, gradients: Array) -> NodeMatrix:
        """Multiply out the factors, and return a row for each gradient."""
        whose, places = self._places(gradients)
        nodes = self._times(gradients[FACTOR, whose], self.entries[places])
        return NodeMatrix(whose, self.columns[places], nodes)

    def _sums(self, targets: Array, terms: Array, count: int) -> Array:
        """Return `count` gradients with new strands: term k is added to the sum `targets[k]`."""
        whose, columns, nodes = self._as_matrix(terms)
        width = self.n + len(self.hubs)
        keys = targets[whose] * width + columns  # entries with one key are added up
        order = np.argsort(keys, kind="stable")
        keys, nodes = keys[order], nodes[order]
        firsts = np.flatnonzero(np.diff(keys, prepend=-1))
        sizes = np.diff(firsts, append=len(keys))
        entries = nodes[firsts]
        if len(firsts) < len(keys):
            constant = np.logical_and.reduceat(self.tape.owner[nodes] < 0, firsts)
            for group in ((sizes > 1) & constant, (sizes > 1) & ~constant):
                if group.any():
                    entries[group] = self._add_up(nodes[group.repeat(sizes)], sizes[group])
        rows, columns = np.divmod(keys[firsts], width)
        lengths = np.bincount(rows, minlength=count)
        starts = self._add_to_pool(columns, entries) + lengths.cumsum() - lengths
        return np.array([starts, lengths, np.where(lengths, ONE, ZERO)])

    def _add_up(self, nodes: Array, sizes: Array) -> Array:
        """Return the sums of consecutive groups of nodes, as one product with a matrix of ones."""
        pointers = np.append(0, sizes.cumsum())
        ones = sparse.csr_array((np.ones(len(nodes)), np.arange(len(nodes)), pointers))
        return self.tape.product(ones, nodes[:, None])[:, 0]

    def _add_to_pool(self, columns: Array, entries: Array) -> int:
        """Return the place of the first new entry."""
        first = self.used
        self.used += len(columns)
        self.columns = with_room(self.columns, self.used)
        self.entries = with_room(self.entries, self.used)
        self.columns[first : self.used] = columns
        self.entries[first : self.used] = entries
        return first

    def _through_hubs(self, gradients: Array) -> Array:
        """Replace each long strand that occurs here often by its hub's single entry, in place."""
        long = np.flatnonzero(gradients[LENGTH] > HUB_SAVING)
        if not len(long):
            return gradients
        starts, example, which, uses = np.unique_all(gradients[START, long])
        lengths = gradients[LENGTH, long[example]]
        known = np.isin(starts, list(self.hubs))
        new = ~known & (uses * lengths > HUB_SAVING * (uses + lengths))
        if new.any():
            strands = np.array([starts[new], lengths[new], np.full(new.sum(), ONE)])
            self.hub_gradients = np.hstack([self.hub_gradients, self._in_x(strands)])
            columns = self.n + len(self.hubs) + np.arange(new.sum())
            first = self._add_to_pool(columns, strands[FACTOR])
            self.hubs |= {start: first + k for k, start in enumerate(starts[new].tolist())}
        chosen = (known | new)[which]
        if chosen.any():
            places = np.array([self.hubs.get(start, -1) for start in starts.tolist()])
            gradients[START, long[chosen]] = places[which[chosen]]
            gradients[LENGTH, long[chosen]] = 1
        return gradients

    def _in_x(self, strands: Array) -> Array:
        """Return these gradients in x alone, by the chain rule through any earlier hubs."""
        whose, places = self._places(strands)
        in_hubs = np.flatnonzero(self.columns[places] >= self.n)
        if not len(in_hubs):
            return strands
        terms = np.array([places, np.ones_like(places), np.full_like(places, ONE)])
        terms[:2, in_hubs] = self.hub_gradients[:2, self.columns[places[in_hubs]] - self.n]
        terms[FACTOR, in_hubs] = self.entries[places[in_hubs]]
        return self._sums(whose, terms, strands.shape[1])
