"""The gradient of one weighted sum of nodes, by a pass backwards over the tape.

The gradient is written to the tape as further steps, so it can be differentiated in turn. The pass
visits only the nodes that depend on the chosen variables, and its cost is that of the function.
A total is never multiplied out, so the second derivatives stay sparse or of low rank.

The *adjoint* of a node is the slope of the sum in that node. Each step hands shares of its own
adjoints to its operands, and a node's adjoint is the total of the shares that it has received.
"""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from problems.arrays import Array
from problems.evaluation.tracing.array import nodes_of, wrap
from problems.evaluation.tracing.elementwise import SLOPES
from problems.evaluation.tracing.tape import ZERO, Step, Tape

BRANCHES = {"where", "maximum", "minimum", "fmax", "fmin"}


class _Shares(NamedTuple):
    """The node `targets[k]` receives the number `weights[k]` times the node `sources[k]`."""

    targets: Array
    sources: Array
    weights: Array


def gradient(tape: Tape, steps: list[Step], f: Array, weights: Array, x: Array) -> Array:
    """Return the nodes of the gradient in x of sum(weights * f), with the weights held constant.

    f, `weights` and x are flat arrays of nodes. `steps` are those that lead from x to f, in order.
    """
    return _Pass(tape, steps, x).run(f, weights)


class _Pass:
    def __init__(self, tape: Tape, steps: list[Step], x: Array) -> None:
        self.tape, self.steps, self.x = tape, steps, x
        self.has_branches = any(step.name in BRANCHES for step in steps)
        self.received: dict[int, list[_Shares]] = defaultdict(list)  # by the targets' step
        self.varies = np.zeros(tape.count, dtype=bool)  # whether a node has a slope in x
        self.varies[x] = True
        for step in steps:
            self.varies[step.nodes] = self._varying_results(step).ravel()

    def _varying_results(self, step: Step) -> Array:
        if step.name == "product":
            return np.asarray(abs(step.matrix) @ self.varies[step.operands[0]].astype(float) != 0)
        varies = np.zeros(step.shape, dtype=bool)
        for operand, slope in zip(step.operands, SLOPES[step.name], strict=False):
            if slope is not None:
                varies |= self.varies[operand]
        return varies

    def run(self, f: Array, weights: Array) -> Array:
        varies = self.varies[f]
        self._hand_over(_Shares(f[varies], weights[varies], np.ones(varies.sum())))
        for step in reversed(self.steps):
            if shares := self.received.pop(int(self.tape.owner[step.first]), None):
                nodes, adjoints = self._totals(shares)
                rule = self._through_product if step.name == "product" else self._through_function
                rule(step, nodes - step.first, adjoints)
        slopes = np.full(len(self.x), ZERO)
        if self.received:  # only the variables are left
            nodes, adjoints = self._totals([s for left in self.received.values() for s in left])
            order = np.argsort(self.x)
            slopes[order[np.searchsorted(self.x, nodes, sorter=order)]] = adjoints
        return slopes

    def _hand_over(self, shares: _Shares) -> None:
        for owner, places in self.tape.by_owner(shares.targets):
            self.received[owner].append(_Shares(*(part[places] for part in shares)))

    def _totals(self, shares: list[_Shares]) -> tuple[Array, Array]:
        """Return the nodes that have received these shares, and their adjoints."""
        targets, sources, weights = map(np.concatenate, zip(*shares, strict=True))
        order = np.argsort(targets, kind="stable")
        targets, sources, weights = targets[order], sources[order], weights[order]
        firsts = np.flatnonzero(np.diff(targets, prepend=-1))
        if len(firsts) == len(targets):
            return targets, self._times(sources, self.tape.constants(weights))
        from scipy.sparse import csr_array  # SciPy is slow to import

        matrix = csr_array((weights, np.arange(len(sources)), np.append(firsts, len(sources))))
        return targets[firsts], self.tape.product(matrix, sources[:, None])[:, 0]

    def _times(self, a: Array, b: Array) -> Array:
        for factor, other in ((a, b), (b, a)):
            if self.tape.is_constant(factor) and (self.tape.value[factor] == 1).all():
                return other
        return self.tape.apply("multiply", a, b)

    def _through_product(self, step: Step, places: Array, adjoints: Array) -> None:
        whole = np.full(step.shape, ZERO)
        whole.flat[places] = adjoints
        operand = step.operands[0]
        rows = np.unique(places // step.shape[1])
        columns = np.flatnonzero(self.varies[operand].any(axis=1))
        transposed: Any = step.matrix[rows][:, columns].T
        transposed = transposed.copy() if isinstance(transposed, np.ndarray) else transposed.tocsr()
        sources, targets = self.tape.product(transposed, whole[rows]), operand[columns]
        varies = self.varies[targets]
        self._hand_over(_Shares(targets[varies], sources[varies], np.ones(varies.sum())))

    def _through_function(self, step: Step, places: Array, adjoints: Array) -> None:
        tape = self.tape
        operands = [np.broadcast_to(a, step.shape).flat[places] for a in step.operands]
        for operand, slope in zip(operands, SLOPES[step.name], strict=False):
            varies = self.varies[operand]
            if slope is None or not varies.any():
                continue
            targets, sources = operand[varies], adjoints[varies]
            values = [wrap(tape, nodes[varies]) for nodes in (*operands, step.first + places)]
            # The general slope of a power would hide that the slope of a square is linear.
            is_square = step.name == "power" and self._is_two(operands[1])
            slopes = nodes_of(tape, 2 * values[0] if is_square else slope(*values))
            slopes = np.broadcast_to(slopes, targets.shape)
            if tape.is_constant(slopes):
                self._hand_over(_Shares(targets, sources, tape.value[slopes]))
            else:
                sources = self._chain(sources, slopes)
                self._hand_over(_Shares(targets, sources, np.ones(len(targets))))

    def _is_two(self, nodes: Array) -> bool:
        return self.tape.is_constant(nodes) and bool((self.tape.value[nodes] == 2).all())

    def _chain(self, adjoints: Array, slopes: Array) -> Array:
        """Multiply. A branch that is not taken has the adjoint 0, and its slope may be NaN."""
        product = self._times(adjoints, slopes)
        if not self.has_branches or self.tape.is_constant(adjoints):
            return product
        adjoint, slope = wrap(self.tape, adjoints), wrap(self.tape, slopes)
        counts: Any = (adjoint != 0) | np.isfinite(slope)
        return self.tape.apply("where", counts.nodes, product, np.array(ZERO))
