"""What can be seen of a model without solving it: F and its slopes at the start, and around it."""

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
from solvers.checks.finding import LISTED, Finding, blocks_of, listed, model_of, names_of, row_names
from solvers.options import check as check_option

FAR_APART = 1e9
FAINT = 1e-7  # of a row's largest slope: differences cannot tell less from 0


def check(model: Any, x0: Any = None, *, params: Any = None, tol: float = 1e-6) -> list[Finding]:
    """What is odd about a model, with no solve. `x0` replaces its first start.

    Only a calibrated model is meant to have no finding of the kind `off_at_start`.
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
    """Why a model could not be built, if that is because it is not square. Else raises `error`."""
    cause: BaseException | None = error
    while cause and not isinstance(cause, NotSquare | ShapeError):
        cause = cause.__context__
    if cause is None:
        raise error
    return Finding("not_square", list(getattr(cause, "names", ())), str(cause))


@dataclass
class _Slopes:
    """At the points where F is defined."""

    rows: Array  # the largest in each, by point
    columns: Array
    falls: Array  # with its own variable, at every point
    terms: Array  # the size of each row's, at the first point

    @staticmethod
    def of(problem: Problem, points: Array) -> "_Slopes | None":
        model, rows = model_of(problem, len(points)), np.arange(len(points))
        f = model.probe(rows, points)
        if not (defined := finite_per_run(f)).any():
            return None
        points, found = points[defined], []
        for part, J in model.jacobians(rows[defined], points, f[defined]):
            own = [J.plain(k).diagonal() for k in range(len(points[part]))]
            found.append((J.row_sizes(), J.column_sizes(), own, J.row_sizes(np.abs(points[part]))))
        sizes, columns, diagonal, terms = map(np.vstack, zip(*found, strict=True))
        falls = (diagonal < -FAINT * sizes).all(axis=0)
        return _Slopes(sizes, columns, falls, terms[0])


def _findings(problem: Problem, start: Array, tol: float) -> Iterator[Finding]:
    box, errors = problem.box(), Errors()
    f = problem.values((x := box.clip(start))[None], errors)[0]
    if errors and not isinstance(errors[0], DOMAIN_ERRORS):
        yield Finding("not_finite", [], f"F raises {describe(errors[0])}")
        return
    if len(bad := np.flatnonzero(~np.isfinite(f))):
        rows = f"it raises {describe(errors[0])}" if errors else listed(row_names(problem, bad))
        names = [] if errors else names_of(problem, bad)
        yield Finding("not_finite", names, f"F is not finite at the start: {rows}")
    slopes = _Slopes.of(problem, np.vstack([x, probes(problem, 0.3)[1:], probes(problem)[1:]]))
    off = np.abs(np.where(box.moving, box.violations(x, f), f))
    if len(i := np.flatnonzero(off > tol + (1e-12 * slopes.terms if slopes else 0))):
        i = i[np.argsort(-np.abs(f[i]), kind="stable")]
        rows_ = zip(row_names(problem, i[:LISTED]), f[i], strict=False)
        worst = listed([f"{name} (F = {value:.4g})" for name, value in rows_], len(i))
        text = f"the start violates {len(i):,} of {problem.n:,} rows, the largest first: {worst}"
        yield Finding("off_at_start", names_of(problem, i), text)
    if slopes is not None:
        yield from _of_slopes(problem, slopes, np.isfinite(f))


def _of_slopes(problem: Problem, slopes: _Slopes, defined: Array) -> Iterator[Finding]:
    box = problem.box()
    signed = box.moving & (box.has_lower | box.has_upper) & ~problem.equations
    for block, i in blocks_of(problem, slopes.falls & signed).items():
        text = (
            f"in {block}, F falls as its own variable rises, at {listed(row_names(problem, i))}; "
        )
        text += "is the sign flipped? Write cost minus price, or supply minus demand"
        yield Finding("falling", names_of(problem, i), text)
    if len(i := np.flatnonzero(box.moving & defined & ~slopes.rows.any(axis=0))):
        text = f"no variable appears in the row of {listed(row_names(problem, i))}"
        yield Finding("empty_row", names_of(problem, i), text)
    if len(i := np.flatnonzero(box.moving & ~slopes.columns.any(axis=0))):
        names = names_of(problem, i)
        yield Finding("unused", names, f"no row depends on {listed(names)}")
    for what, several in (("row of", slopes.rows), ("variable", slopes.columns)):
        sizes = np.sort(several, axis=0)[len(several) // 2]
        if len(i := np.flatnonzero(box.moving & (sizes > 0))):
            ends = i[[sizes[i].argmax(), sizes[i].argmin()]]
            (most, least), names = sizes[ends], names_of(problem, ends)
            if most > FAR_APART * least:
                text = f"scales lie far apart: the largest slope is {most:.2g} for the {what} "
                yield Finding("scales", names, text + f"{names[0]}, and {least:.2g} for {names[1]}")
                return
