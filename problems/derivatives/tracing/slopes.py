"""The Jacobian of a tape as more steps on it, by sparse forward differentiation.

The gradient of each number is a factor times a *strand*: a run of columns and entries in one pool.
So moving an array, or applying a function to it, never touches an entry. Only sums of different
strands make new ones. Entries that are constants are worked out here, once.

A long strand that feeds many rows, as a total does, would fill the matrix. It becomes a *hub*, with
a column of its own, and the Jacobian is S + U V: U holds the hubs' columns, and V their gradients.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from problems.arrays import Array
from problems.derivatives.tracing.array import numbers_of, wrap
from problems.derivatives.tracing.elementwise import SLOPES
from problems.derivatives.tracing.tape import ONE, ZERO, Step, Tape, with_room

MOST_ENTRIES = 30_000_000  # of all strands; beyond this, differences are quicker
SAVING = 16  # times fewer entries, for which a strand becomes a hub
START, LENGTH, FACTOR = range(3)  # the rows of an array of gradients


class Entries(NamedTuple):
    """A sparse matrix of the tape's numbers, sorted by row and then by column."""

    rows: Array
    columns: Array
    numbers: Array


class Slopes:
    """Of the numbers f in the inputs x. The columns of `outer` are those of S and then of U."""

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
            self.gradients[:, step.numbers] = found
        self.outer = self._written(self._through_hubs(self.gradients[:, f]))
        self.inner = self._written(self.sources)

    def _elementwise(self, step: Step) -> Array | int:
        tape, terms = self.tape, []
        values = [wrap(tape, a) for a in (*step.operands, np.r_[step.numbers].reshape(step.shape))]
        for operand, slope in zip(step.operands, SLOPES[step.name], strict=False):
            if slope is not None and (own := self.gradients[:, operand])[LENGTH].any():
                parts = np.broadcast_arrays(
                    *own, numbers_of(tape, slope(*values)), values[-1].numbers
                )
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
        numbers = self._times(gradients[FACTOR, whose], self.entries[places])
        return Entries(whose, self.columns[places], numbers)

    def _sums(self, targets: Array, terms: Array, count: int) -> Array:
        """The gradients of `count` sums, to one of which each term belongs."""
        whose, columns, numbers = self._written(terms)
        keys = targets[whose] * (width := self.n + len(self.hubs)) + columns
        order = np.argsort(keys, kind="stable")
        keys, numbers = keys[order], numbers[order]
        firsts = np.flatnonzero(np.diff(keys, prepend=-1))
        sizes, entries = np.diff(firsts, append=len(keys)), numbers[firsts]
        if len(firsts) < len(keys):
            constant = np.logical_and.reduceat(self.tape.owner[numbers] < 0, firsts)
            for which in ((sizes > 1) & constant, (sizes > 1) & ~constant):
                if len(operand := numbers[which.repeat(sizes)]):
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
