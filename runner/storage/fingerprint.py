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


def summary(values: Array) -> list[float]:
    """Sums that show a relative change in any entry, unless it is mere rounding."""
    flat = np.ravel(values)
    size = np.abs(flat[np.isfinite(flat)]).max(initial=1e-290)
    squeezed = np.nan_to_num(np.arcsinh(flat / size * 1e6), nan=20.0, posinf=21.0, neginf=-21.0)
    weights = scatter(2 * len(flat)).reshape(2, -1) - 0.5
    return [float(len(flat)), float(np.log(size)), *(weights * squeezed).sum(axis=1).tolist()]


def of(problem: Problem, values: list[list[float] | None]) -> Fingerprint:
    """The fingerprint, given the summary of F at each probe."""
    fixed: Fingerprint = {"names": [zlib.crc32("\n".join(problem.names).encode(errors="replace"))]}
    fixed |= {"bounds": summary(np.append(problem.lower, problem.upper))}
    return fixed | {"starts": summary(problem.starts)} | {f"F {i}": v for i, v in enumerate(values)}


def at_probe(problem: Problem, x: Array) -> list[float]:
    with np.errstate(all="ignore"), problem.surroundings():
        return summary(problem.values(x[None], {}))


def deviation(problem: Problem, known: Fingerprint) -> str | None:
    """How this copy of a model differs from the known one. An F that is noisy does not count."""
    points = probes(problem)
    values: list[list[float] | None] = [None] * len(points)
    for i in [i for i in range(len(points)) if known.get(f"F {i}")][-1:]:
        values[i] = at_probe(problem, points[i])
        if difference({"F": values[i]}, {"F": at_probe(problem, points[i])}):
            values[i] = None
    return difference(known, of(problem, values))


def unsteady(name: str, aspect: str) -> InputError:
    return InputError(
        f"the model {name} differs in its {aspect} each time it is loaded, so workers would solve "
        f"different problems; seed any random data, as in np.random.default_rng(0), and sort sets"
    )


def difference(old: Fingerprint, new: Fingerprint) -> str | None:
    """Which aspect differs: "names", "bounds", "starts" or "F"."""
    for aspect, before in old.items():
        after = new.get(aspect)
        if before is None or after is None:
            continue
        if len(before) != len(after) or not np.allclose(before, after, 0, 1e-7):
            return aspect.split()[0]
    return None
