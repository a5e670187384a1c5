"""A few numbers that tell whether a model has changed: its bounds, its starts, F at fixed probes.

They are weighted sums, compared with a tolerance, because a hash would also change with the last
bits of another machine's arithmetic.
"""

import zlib

import numpy as np

from problems.arrays import Array
from problems.errors import InputError
from problems.problem import Problem
from problems.sampling import probes, scatter

Fingerprint = dict[str, list[float] | None]  # None for a probe at which the model died
TOLERANCE = 1e-7  # between two summaries of the same values


def summary(values: Array) -> list[float]:
    """Return the count, the log of the largest size, and two weighted sums of these values.

    The sums are of arcsinh, which acts as a logarithm down to a millionth of the largest entry. So
    they show a relative change in any entry, but not round-off near 0. NaN and the infinities get
    values that arcsinh cannot reach here. Stored folders depend on every constant below.
    """
    flat = np.ravel(values)
    size = np.abs(flat[np.isfinite(flat)]).max(initial=1e-290)
    squeezed = np.nan_to_num(np.arcsinh(flat / size * 1e6), nan=20.0, posinf=21.0, neginf=-21.0)
    weights = scatter(2 * len(flat)).reshape(2, -1) - 0.5
    return [float(len(flat)), float(np.log(size)), *(weights * squeezed).sum(axis=1).tolist()]


def of(problem: Problem, values: list[list[float] | None]) -> Fingerprint:
    """Return a problem's fingerprint, given the summary of its F at each probe point."""
    fixed: Fingerprint = {"names": [zlib.crc32("\n".join(problem.names).encode(errors="replace"))]}
    fixed |= {"bounds": summary(np.append(problem.lower, problem.upper))}
    return fixed | {"starts": summary(problem.starts)} | {f"F {i}": v for i, v in enumerate(values)}


def at_probe(problem: Problem, x: Array) -> list[float]:
    """Return the summary of F(x)."""
    with np.errstate(all="ignore"), problem.surroundings():
        return summary(problem.values(x[None], {}))


def deviation(problem: Problem, known: Fingerprint) -> str | None:
    """Return the aspect in which this copy of a model differs from the known one, if any.

    F is compared only at the last known probe point, and not at all if it is noisy there.
    """
    points = probes(problem)
    values: list[list[float] | None] = [None] * len(points)
    for i in [i for i in range(len(points)) if known.get(f"F {i}")][-1:]:
        values[i] = at_probe(problem, points[i])
        if difference({"F": values[i]}, {"F": at_probe(problem, points[i])}):
            values[i] = None
    return difference(known, of(problem, values))


def not_reproducible(name: str, aspect: str) -> InputError:
    return InputError(
        f"the model {name} differs in its {aspect} each time it is loaded, so workers would solve "
        f"different problems; seed any random data, as in np.random.default_rng(0), and sort sets"
    )


def difference(old: Fingerprint, new: Fingerprint) -> str | None:
    """Return the first aspect that differs: "names", "bounds", "starts" or "F"; or else None."""
    for aspect, before in old.items():
        after = new.get(aspect)
        if before is None or after is None:
            continue
        if len(before) != len(after) or not np.allclose(before, after, 0, TOLERANCE):
            return aspect.split()[0]
    return None
