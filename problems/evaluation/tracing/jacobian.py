"""A tape's Jacobian on batches, in the form that suits: dense, sparse, or sparse and low-rank."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from problems.arrays import Array
from problems.evaluation.calls import SPARSE_FROM, Jacobians, LowRank
from problems.evaluation.tracing.array import nodes_of, wrap
from problems.evaluation.tracing.elementwise import SLOPES
from problems.evaluation.tracing.program import Program
from problems.evaluation.tracing.tape import ONE, ZERO, Step, Tape, with_room

FULL = 0.2  # of its entries: a matrix with more is treated as dense
WORTH = 10  # times fewer entries, for which U and V are kept apart


class Jacobian:
    """Of the nodes f in the inputs x, at each row of all the inputs."""

    def __init__(self, tape: Tape, f: Array, x: Array) -> None:
        with tape.reopened():
            slopes = Slopes(tape, f, x)
        m, n = len(f), len(x)
        (rows, columns, nodes), k = slopes.outer, len(slopes.hubs)
        own = columns < n
        self.S = S = _Part(tape, Entries(rows[own], columns[own], nodes[own]), (m, n))
        self.U = U = _Part(tape, Entries(rows[~own], columns[~own] - n, nodes[~own]), (m, k))
        self.V = V = _Part(tape, slopes.inner, (k, n))
        self.program = Program(tape, np.concatenate([S.nodes, U.nodes, V.nodes]))
        self.cuts = np.cumsum([len(S.nodes), len(U.nodes)])
        product = min(int(np.diff(V.pointers)[U.columns].sum()), m * n)
        stored, large = self.program.size, min(m, n) >= SPARSE_FROM
        self.apart = large and k <= n / WORTH and product > WORTH * stored
        self.dense = not large or (not self.apart and len(S.nodes) + product > FULL * m * n)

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
        kept = (tape.owner[entries.nodes] >= 0) | (tape.value[entries.nodes] != 0)
        rows, columns, self.nodes = (part[kept] for part in entries)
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


MOST_ENTRIES = 30_000_000  # of all strands; beyond this, differences are quicker
SAVING = 16  # times fewer entries, for which a strand becomes a hub
START, LENGTH, FACTOR = range(3)  # the rows of an array of gradients


class Entries(NamedTuple):
    """A sparse matrix of the tape's nodes, sorted by row and then by column."""

    rows: Array
    columns: Array
    nodes: Array


class Slopes:
    """Of the nodes f in the inputs x. The columns of `outer` are those of S and then of U."""

    def __init__(self, tape: Tape, f: Array, x: Array) -> None:
        self.tape, self.n, self.used, self.spent = tape, len(x), len(x), 0
        self.columns, self.entries = np.arange(self.n), np.full(self.n, ONE)
        self.hubs: dict[int, int] = {}  # the strand of a hub's column, by the strand it stands for
        self.sources = np.empty((3, 0), dtype=int)  # the hubs' own gradients, in x alone
        steps = [step for step in tape.behind(f) if step.name != "input"]
        self.chain = "chain" if any(step.name == "where" for step in steps) else "multiply"
        self.gradients = np.zeros((3, tape.count), dtype=int)
        self.gradients[:, x] = np.arange(self.n), np.ones(self.n), np.full(self.n, ONE)
        for step in steps:
            found = self._product(step) if step.name == "product" else self._elementwise(step)
            self.gradients[:, step.nodes] = found
        self.outer = self._written(self._through_hubs(self.gradients[:, f]))
        self.inner = self._written(self.sources)

    def _elementwise(self, step: Step) -> Array | int:
        tape, terms = self.tape, []
        values = [wrap(tape, a) for a in (*step.operands, np.r_[step.nodes].reshape(step.shape))]
        for operand, slope in zip(step.operands, SLOPES[step.name], strict=False):
            if slope is not None and (own := self.gradients[:, operand])[LENGTH].any():
                parts = np.broadcast_arrays(*own, nodes_of(tape, slope(*values)), values[-1].nodes)
                term = np.array(parts[:4]).reshape(4, -1)
                terms.append(self._scaled(term[:3], term[3]))
        if len(terms) < 2:
            return terms[0] if terms else 0
        a, b = terms
        total, both = np.where(a[LENGTH] > 0, a, b), (a[LENGTH] > 0) & (b[LENGTH] > 0)
        if len(i := np.flatnonzero(both & (a[START] == b[START]))):
            total[FACTOR, i] = tape.apply("add", a[FACTOR, i], b[FACTOR, i])
        if len(i := np.flatnonzero(both & (a[START] != b[START]))):
            pairs = np.stack([a[:, i], b[:, i]], axis=2).reshape(3, -1)
            total[:, i] = self._sums(np.arange(len(i)).repeat(2), self._through_hubs(pairs), len(i))
        return total

    def _product(self, step: Step) -> Array:
        (rows, columns, values), (count, width) = step.entries(), step.shape
        weights = np.where(values == 1, ONE, self.tape.constants(values)).repeat(width)
        terms = self._scaled(self.gradients[:, step.operands[0][columns].ravel()], weights)
        targets = (rows[:, None].astype(int) * width + np.arange(width)).ravel()
        return self._sums(targets, self._through_hubs(terms), count * width)

    def _scaled(self, gradients: Array, by: Array) -> Array:
        gradients[LENGTH, (self.tape.owner[by] < 0) & (self.tape.value[by] == 0)] = 0
        gradients[FACTOR] = self._times(np.where(gradients[LENGTH], by, ONE), gradients[FACTOR])
        return gradients

    def _times(self, a: Array, b: Array) -> Array:
        out, needed = np.where(a == ONE, b, a), (a != ONE) & (b != ONE)
        constant = (self.tape.owner[a] < 0) & (self.tape.owner[b] < 0)
        for which in (needed & constant, needed & ~constant):
            if len(i := np.flatnonzero(which)):
                out[i] = self.tape.apply(self.chain, a[i], b[i])
        return out

    def _places(self, gradients: Array) -> tuple[Array, Array]:
        """For all their entries: whose each is, and its place in the pool."""
        lengths = gradients[LENGTH]
        self.spent += (total := int(lengths.sum()))
        if self.spent > MOST_ENTRIES:
            raise self.tape.refuse("F is too large and dense for symbolic derivatives")
        whose = np.arange(len(lengths)).repeat(lengths)
        return whose, np.arange(total) + (gradients[START] + lengths - lengths.cumsum())[whose]

    def _written(self, gradients: Array) -> Entries:
        whose, places = self._places(gradients)
        nodes = self._times(gradients[FACTOR, whose], self.entries[places])
        return Entries(whose, self.columns[places], nodes)

    def _sums(self, targets: Array, terms: Array, count: int) -> Array:
        """The gradients of `count` sums, to one of which each term belongs."""
        whose, columns, nodes = self._written(terms)
        keys = targets[whose] * (width := self.n + len(self.hubs)) + columns
        order = np.argsort(keys, kind="stable")
        keys, nodes = keys[order], nodes[order]
        firsts = np.flatnonzero(np.diff(keys, prepend=-1))
        sizes, entries = np.diff(firsts, append=len(keys)), nodes[firsts]
        if len(firsts) < len(keys):
            constant = np.logical_and.reduceat(self.tape.owner[nodes] < 0, firsts)
            for which in ((sizes > 1) & constant, (sizes > 1) & ~constant):
                if len(operand := nodes[which.repeat(sizes)]):
                    ones = np.ones(len(operand)), np.arange(len(operand))
                    adder = sparse.csr_array((*ones, np.append(0, sizes[which].cumsum())))
                    entries[which] = self.tape.product(adder, operand[:, None])[:, 0]
        rows, columns = np.divmod(keys[firsts], width)
        lengths = np.bincount(rows, minlength=count)
        starts = self._pooled(columns, entries) + lengths.cumsum() - lengths
        return np.array([starts, lengths, np.where(lengths, ONE, ZERO)])

    def _pooled(self, columns: Array, entries: Array) -> int:
        first, self.used = self.used, self.used + len(columns)
        self.columns, self.entries = (with_room(a, self.used) for a in (self.columns, self.entries))
        self.columns[first : self.used], self.entries[first : self.used] = columns, entries
        return first

    def _through_hubs(self, gradients: Array) -> Array:
        """With a hub's column in place of each long strand that occurs here often."""
        if not len(long := np.flatnonzero(gradients[LENGTH] > SAVING)):
            return gradients
        starts, one, inverse, uses = np.unique(gradients[START, long], True, True, True)
        lengths = gradients[LENGTH, long[one]]
        known = np.isin(starts, list(self.hubs))
        if (new := ~known & (uses * lengths > SAVING * (uses + lengths))).any():
            strands = np.array([starts[new], lengths[new], np.full(new.sum(), ONE)])
            self.sources = np.hstack([self.sources, self._in_x(strands)])
            columns = self.n + len(self.hubs) + np.arange(new.sum())
            first = self._pooled(columns, strands[FACTOR])
            self.hubs |= {start: first + k for k, start in enumerate(starts[new].tolist())}
        if len(i := long[chosen := (known | new)[inverse]]):
            places = np.array([self.hubs.get(start, -1) for start in starts.tolist()])
            gradients[START, i], gradients[LENGTH, i] = places[inverse[chosen]], 1
        return gradients

    def _in_x(self, strands: Array) -> Array:
        """With the gradients of earlier hubs in place of their columns."""
        whose, places = self._places(strands)
        if not len(i := np.flatnonzero(self.columns[places] >= self.n)):
            return strands
        terms = np.array([places, np.ones_like(places), np.full_like(places, ONE)])
        terms[:2, i] = self.sources[:2, self.columns[places[i]] - self.n]
        terms[FACTOR, i] = self.entries[places[i]]
        return self._sums(whose, terms, strands.shape[1])
