"""Weights for the rows of F and units for the variables, fixed per run from one Jacobian."""

from dataclasses import dataclass

import numpy as np

from problems.arrays import Array
from solvers.batch_problem import BatchProblem
from solvers.linalg.matrix import Matrix


@dataclass
class Scaling:
    row_weights: Array | None  # a row for each run of the batch, set for those scaled; None is 1
    column_units: Array | None

    @staticmethod
    def at(model: BatchProblem, kind: str, runs: Array, x: Array, f: Array) -> "Scaling":
        """Scale at x, where F is f.

        "rows" makes each row's largest slope 1. "relative" first measures each variable in units
        of its own size, and also keeps each scaled |F_i| within 1.
        """
        if kind == "none":
            return Scaling(None, None)
        weights, units = np.empty(model.shape), None
        if kind == "relative":
            units = np.empty(model.shape)
            units[runs] = model.box(runs).unit(x)
        for part, jacobian in model.jacobians(runs, x, f):
            if units is None:
                weights[runs[part]] = inverse(jacobian.row_sizes())
            else:
                weights[runs[part]] = relative_weights(jacobian, units[runs[part]], f[part])
        return Scaling(weights, units)

    def weights(self, runs: Array) -> Array | None:
        return None if self.row_weights is None else self.row_weights.take(runs, axis=0)

    def units(self, runs: Array) -> Array | None:
        return None if self.column_units is None else self.column_units.take(runs, axis=0)


def relative_weights(jacobian: Matrix, unit: Array, f: Array) -> Array:
    return inverse(np.maximum(jacobian.row_sizes(unit), np.abs(f)))


def inverse(size: Array) -> Array:
    """1 / size, or 1 where there is none."""
    return 1 / np.where(size > 1e-280, size, 1.0)


def equilibrate(jacobian: Matrix, moving: Array) -> Array:
    """The d for which each row and column of diag(d) J diag(d) has a largest entry of about 1.

    It is 0 where `moving` is.
    The same factors on both sides keep a monotone problem monotone. D. Ruiz, "A scaling algorithm
    to equilibrate both rows and columns norms in matrices".
    """
    d = np.array(moving, dtype=float)
    for _ in range(10):
        scaled = jacobian.scaled(d, d)
        d *= np.sqrt(inverse(np.maximum(scaled.row_sizes(), scaled.column_sizes())))
    return d
