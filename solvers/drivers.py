"""Which parameters drive an output: first-order shares of its variance, from the runs at hand.

With independent parameters X_i, an output is Y = f_0 + sum_i f_i(X_i) + interactions, where
f_i = E[Y | X_i] - f_0. The share of X_i, which is Sobol's first-order index, is Var f_i / Var Y.

All f_i are fitted together by least squares, so that no parameter's effect is noise to another's.
A parameter with few values gets a constant for each value. Any other gets a broken line in its
rank, and a straight line in its value, which follows a long tail. Each fitted coefficient also
picks up 1/N of the residual variance by chance, and that is subtracted. A full grid needs no such
correction: its shares are exact.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import combinations
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse, special

from problems.arrays import Array
from problems.errors import InputError

MIN_SCENARIOS = 32
PER_COEFFICIENT = 4  # the fewest scenarios for each coefficient that is fitted
MAX_PIECES = 64  # of a broken line
MAX_COEFFICIENTS = 2000
CONSTANT = 1e-10  # an output whose range is a smaller share of its size does not vary
CLASSES = 4  # into which each parameter is cut, to test two for independence
UNLIKELY = 1e-7  # the chance that independent parameters fail that test
WEAK = 0.1  # Cramér's V, below which a dependence is ignored
ADVICE = "sample them from distributions, as with scenarios=1024"


def first_order_shares(parameters: Mapping[str, Sequence[Any]], values: Array) -> dict[str, float]:
    """Return each parameter's share of the variance of `values`, the largest first.

    Both hold one entry for each scenario. Scenarios whose value is not finite are left out, so the
    shares then describe the others alone. What is missing from a sum of 1 is due to interactions.

    Raises InputError unless the scenarios are enough, and their parameters vary independently.
    """
    values = np.asarray(values, dtype=float)
    known = np.isfinite(values)
    y, columns = values[known], {title: _Column(own, known) for title, own in parameters.items()}
    varied = {title: column for title, column in columns.items() if column.levels > 1}
    _refuse_unfit(varied, y, len(values))
    levels = [column.levels for column in varied.values()]
    is_grid = len(varied) > 1 and sum(levels) <= MAX_COEFFICIENTS and _is_grid(varied)
    if not is_grid:
        _refuse_dependent(varied, "" if known.all() else " among the scenarios that were solved")

    room = min(len(y) // PER_COEFFICIENT, MAX_COEFFICIENTS) // len(varied)
    pieces = max(1, min(math.isqrt(len(y)) // 2, MAX_PIECES, room - 1))
    most_levels = max(levels) if is_grid else min(2 * pieces, room) + 1
    bases = [column.basis(title, pieces, most_levels) for title, column in varied.items()]
    y = y / np.abs(y).max()
    y = (y - y.mean()) / y.std()
    effects = _fitted(bases, y)

    freedom = np.array([basis.shape[1] - 1 for basis in bases])
    noise = 0.0 if is_grid else np.square(y - sum(effects)).sum() / (len(y) - freedom.sum() - 1)
    found = np.clip([effect.var() for effect in effects] - noise * freedom / len(y), 0, 1)
    shares = dict.fromkeys(parameters, 0.0) | dict(zip(varied, found.tolist(), strict=True))
    return dict(sorted(shares.items(), key=lambda item: -item[1]))


class _Column:
    """One parameter's values in the scenarios that count, coded by their order."""

    def __init__(self, values: Sequence[Any], known: Array) -> None:
        kinds = {values.dtype.type} if isinstance(values, np.ndarray) else set(map(type, values))
        if np.object_ in kinds:
            kinds = set(map(type, values))
        self.is_number = all(issubclass(kind, Real) for kind in kinds)
        if self.is_number:
            self.values = np.asarray(values, dtype=float)[known]
        else:
            self.values = np.array([repr(np.asarray(own).tolist()) for own in values])[known]
        _, self.codes, counts = np.unique(self.values, return_inverse=True, return_counts=True)
        self.levels = len(counts)
        self.ranks = ((counts.cumsum() - counts / 2) / max(1, len(self.codes)))[self.codes]
        self.is_usual = self.codes == (counts.argmax() if self.levels else 0)

    def basis(self, title: str, pieces: int, most_levels: int) -> sparse.csr_array:
        """Return functions of this parameter as columns, with a row for each scenario."""
        count = len(self.codes)
        if self.levels <= most_levels:
            weights, places = [np.ones(count)], [self.codes]
        elif self.is_number:
            piece, along = np.divmod(self.ranks * pieces, 1)
            weights, places = [1 - along, along], [piece, piece + 1]
            if np.isfinite(self.values).all():
                straight = self.values / np.abs(self.values).max()
                weights.append((straight - straight.mean()) / straight.std())
                places.append(np.full(count, pieces + 1))
        else:
            raise InputError(
                f"{title} has {self.levels:,} values that are not single numbers, "
                f"which is too many for {count:,} scenarios"
            )
        rows = np.tile(np.arange(count), len(weights))
        return sparse.csr_array((np.concatenate(weights), (rows, np.hstack(places).astype(int))))

    def classes(self) -> Array:
        return self.codes if self.levels <= CLASSES else (self.ranks * CLASSES).astype(int)


def _fitted(bases: list[sparse.csr_array], y: Array) -> list[Array]:
    """Return each basis's part of the least-squares fit of y. Each holds the constants too."""
    design = sparse.hstack(bases, format="csr")
    coefficients = np.linalg.lstsq((design.T @ design).toarray(), design.T @ y, rcond=1e-11)[0]
    ends = np.cumsum([basis.shape[1] for basis in bases])
    return [basis @ own for basis, own in zip(bases, np.split(coefficients, ends), strict=False)]


def _refuse_unfit(varied: dict[str, _Column], y: Array, total: int) -> None:
    needed = max(MIN_SCENARIOS, 2 * PER_COEFFICIENT * len(varied))
    if 2 * len(y) < total:
        raise InputError(f"only {len(y):,} of the {total:,} scenarios have a value, under half")
    if len(y) < needed:
        raise InputError(
            f"shares of variance need a sample of at least {needed} solved scenarios, not "
            f"{len(y)}; give the parameters distributions, and ask for scenarios=1024"
        )
    if not varied:
        raise InputError(f"no parameter varies over these scenarios; {ADVICE}")
    if np.ptp(y) <= CONSTANT * np.abs(y).max():
        raise InputError("the output is the same in all scenarios, so it has no variance to share")


def _is_grid(varied: dict[str, _Column]) -> bool:
    """Whether every combination of the parameters' values occurs exactly once."""
    codes, shape = [own.codes for own in varied.values()], [own.levels for own in varied.values()]
    count = len(codes[0])
    return math.prod(shape) == count and len(np.unique(np.ravel_multi_index(codes, shape))) == count


def _refuse_dependent(varied: dict[str, _Column], among: str) -> None:
    """Refuse changes of one parameter at a time, and pairs that fail Pearson's chi-squared test."""
    if len(varied) > 1 and np.max(sum(~column.is_usual for column in varied.values())) < 2:
        raise InputError(f"these scenarios change one parameter at a time; {ADVICE}")
    classes = {title: column.classes() for title, column in varied.items()}
    for (first, a), (second, b) in combinations(classes.items(), 2):
        seen = np.bincount(a * CLASSES + b, minlength=CLASSES**2).reshape(CLASSES, CLASSES)
        seen = seen[seen.any(axis=1)][:, seen.any(axis=0)]
        expected = np.outer(seen.sum(axis=1), seen.sum(axis=0)) / len(a)
        statistic = (np.square(seen - expected) / expected).sum()
        rows, columns = np.subtract(seen.shape, 1)
        is_strong = min(rows, columns) and statistic > WEAK**2 * len(a) * min(rows, columns)
        if is_strong and special.chdtrc(rows * columns, statistic) < UNLIKELY:
            raise InputError(
                f"{first} and {second} do not vary independently{among}, "
                "so the variance cannot be shared between them"
            )
