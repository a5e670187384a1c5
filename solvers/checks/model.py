"""Checks of a model that need no solve. They look at F and its slopes at and around the start."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from problems.arrays import Array, finite_per_run
from problems.calls import DOMAIN_ERRORS, Errors, ShapeError
from problems.errors import NotSquare
from problems.loading import problem_of
from problems.problem import Problem
from problems.sampling import probes
from problems.tracebacks import describe
from solvers.checks.finding import (
    Finding,
    batch_problem_of,
    blocks_of,
    largest_first,
    listed,
    listed_rows,
    names_of,
    row_names,
)
from solvers.options import check as check_option
from solvers.verdict.special_cases import RESIDUE

# Slopes that differ by this factor usually come from a mistake in units.
FAR_APART = 1e9
# Finite differences cannot tell less than this share of a row's largest slope from 0.
FAINT = 1e-7
# Besides the usual probes, we look at points at this relative distance from the start.
NEAR = 0.3


def check(model: Any, x0: Any = None, *, params: Any = None, tol: float = 1e-6) -> list[Finding]:
    """Look for mistakes in a model without solving it, and return a list of findings.

    >>> flipped = eq.Problem(lambda q: 10 - q, [10.0], lower=0, names=["sales"])
    >>> [(finding.kind, finding.names) for finding in eq.check(flipped)]
    [('falling', ['sales'])]

    `model` is anything that `solve` takes, and `params` sets its parameters. `x0` replaces its
    first start. Each finding has a `message`, the `names` of the variables concerned, and a `kind`:

        off_at_start  the start violates rows by more than `tol`; this matters only if calibrated
        falling       a row falls as its own variable rises, so its sign may be flipped
        empty_row     a row depends on no variable
        unused        a variable moves no row
        not_finite    F is undefined at the start
        scales        slopes differ by a factor above 1e9, so the units may be wrong
        not_square    the conditions and the variables do not pair up

    A finding is a hint, and no proof of a mistake.
    """
    check_option("tol", tol)
    try:
        problem = problem_of(model, params)
        start = problem.starts[0] if x0 is None else problem.checked_starts(x0, "x0")[0]
        with np.errstate(all="ignore"), problem.surroundings():
            return list(_findings(problem, start, tol)) if problem.n else []
    except ValueError as error:
        return [refusal(error)]


def refusal(error: ValueError) -> Finding:
    """Return the finding for a model that failed to build because it is not square.

    Raises `error` again if it has any other cause.
    """
    cause: BaseException | None = error
    while cause and not isinstance(cause, NotSquare | ShapeError):
        cause = cause.__context__
    if cause is None:
        raise error
    return Finding("not_square", list(getattr(cause, "names", ())), str(cause))


@dataclass
class _Slopes:
    """A summary of the Jacobians at those of some points where F is defined."""

    rows: Array  # (points, n): the largest slope in each row
    columns: Array  # (points, n): the largest slope in each column
    falls: Array  # (n,): a mask of the rows that fall as their own variable rises, at every point
    terms: Array  # (n,): the size of each row's terms at the first point


def _slopes_at(problem: Problem, points: Array) -> _Slopes | None:
    """Return the slopes at these points, or None if F is defined at none of them."""
    model, runs = batch_problem_of(problem, len(points)), np.arange(len(points))
    f = model.probe(runs, points)
    defined = finite_per_run(f)
    if not defined.any():
        return None
    points, parts = points[defined], []
    for part, jacobian in model.jacobians(runs[defined], points, f[defined]):
        diagonals = [jacobian.plain(k).diagonal() for k in range(len(points[part]))]
        terms = jacobian.row_sizes(np.abs(points[part]))
        parts.append((jacobian.row_sizes(), jacobian.column_sizes(), diagonals, terms))
    rows, columns, diagonal, terms = map(np.vstack, zip(*parts, strict=True))
    falls = (diagonal < -FAINT * rows).all(axis=0)
    return _Slopes(rows, columns, falls, terms[0])


def _findings(problem: Problem, start: Array, tol: float) -> Iterator[Finding]:
    x, errors = problem.box().clip(start), Errors()
    f = problem.values(x[None], errors)[0]
    if errors and not isinstance(errors[0], DOMAIN_ERRORS):
        yield Finding("not_finite", [], f"F raises {describe(errors[0])}")
        return
    yield from _not_finite(problem, f, errors)
    slopes = _slopes_at(problem, np.vstack([x, probes(problem, NEAR)[1:], probes(problem)[1:]]))
    yield from _off_at_start(problem, x, f, tol + (RESIDUE * slopes.terms if slopes else 0))
    if slopes is not None:
        yield from _falling(problem, slopes)
        yield from _without_slopes(problem, slopes, np.isfinite(f))
        yield from _scales(problem, slopes)


def _not_finite(problem: Problem, f: Array, errors: Errors) -> Iterator[Finding]:
    """Find the rows that are undefined at the start."""
    if len(i := np.flatnonzero(~np.isfinite(f))):
        detail = f"it raises {describe(errors[0])}" if errors else listed(row_names(problem, i))
        names = [] if errors else names_of(problem, i)
        yield Finding("not_finite", names, f"F is not finite at the start: {detail}")


def _off_at_start(problem: Problem, x: Array, f: Array, limit: Array | float) -> Iterator[Finding]:
    """Find the rows that the start violates. The row of a fixed variable should balance too."""
    box = problem.box()
    violation = np.abs(np.where(box.moving, box.violations(x, f), f))
    if len(i := largest_first(np.flatnonzero(violation > limit), f)):
        text = (
            f"the start violates {len(i):,} of {problem.n:,} rows, "
            f"the largest first: {listed_rows(problem, i, f)}"
        )
        yield Finding("off_at_start", names_of(problem, i), text)


def _falling(problem: Problem, slopes: _Slopes) -> Iterator[Finding]:
    """Find the rows whose sign seems to be flipped. It matters only if the variable has a bound."""
    box = problem.box()
    sign_matters = box.moving & (box.has_lower | box.has_upper) & ~problem.equations
    for i in blocks_of(problem, slopes.falls & sign_matters).values():
        where = listed(row_names(problem, i))
        text = (
            f"the F of {where} falls as its own variable rises; "
            "is the sign flipped? Write cost minus price, or supply minus demand"
        )
        yield Finding("falling", names_of(problem, i), text)


def _without_slopes(problem: Problem, slopes: _Slopes, defined: Array) -> Iterator[Finding]:
    """Find the rows that depend on no variable, and the variables on which no row depends."""
    moving = problem.box().moving
    if len(i := np.flatnonzero(moving & defined & ~slopes.rows.any(axis=0))):
        text = f"no variable appears in the row of {listed(row_names(problem, i))}"
        yield Finding("empty_row", names_of(problem, i), text)
    if len(i := np.flatnonzero(moving & ~slopes.columns.any(axis=0))):
        names = names_of(problem, i)
        yield Finding("unused", names, f"no row depends on {listed(names)}")


def _scales(problem: Problem, slopes: _Slopes) -> Iterator[Finding]:
    """Find the two rows, or else the two variables, whose slopes differ most, if that is by far."""
    for what, sizes_by_point in (("row of", slopes.rows), ("variable", slopes.columns)):
        median = np.sort(sizes_by_point, axis=0)[len(sizes_by_point) // 2]
        if len(i := np.flatnonzero(problem.box().moving & (median > 0))):
            extremes = i[[median[i].argmax(), median[i].argmin()]]
            (most, least), names = median[extremes], names_of(problem, extremes)
            if most > FAR_APART * least:
                text = (
                    f"scales lie far apart: the largest slope is {most:.2g} for the {what} "
                    f"{names[0]}, and {least:.2g} for {names[1]}"
                )
                yield Finding("scales", names, text)
                return
