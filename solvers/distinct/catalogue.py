"""The solutions that runs have reached so far, and how often each."""

import numpy as np

from problems.arrays import Array
from solvers.core.result import Results
from solvers.distinct import geometry
from solvers.nearby.location import locate
from solvers.nearby.sameness import groups


class Catalogue:
    """A row for each solved run. Its `leader` is the first row with the same solution."""

    def __init__(self, project: geometry.Projector, rng: np.random.Generator) -> None:
        self.project, self.rng, self.runs = project, rng, 0
        self.x = self.places = np.empty((0, project.prepared.problem.n))
        self.blur, self.leader = np.empty(0), np.empty(0, dtype=int)
        self.alone = np.empty(0, dtype=bool)

    def add(self, results: Results) -> int:
        """Returns the number of isolated solutions that are new."""
        before, reached = len(self.x), results.x[results.solved]
        self.runs += len(results)
        if not len(reached):
            return 0
        located = locate(self.project.prepared, reached, results.f[results.solved])
        polished, good = self.project.judged(located.x)
        self.x = np.vstack([self.x, np.where(good[:, None], polished, reached)])
        self.places = np.vstack([self.places, located.x])
        self.blur = np.append(self.blur, located.blur)
        self.leader = groups(self.places, self.blur)
        self.alone = np.append(self.alone, np.ones(len(reached), dtype=bool))

        # A regular, strictly complementary solution is isolated, by the inverse function theorem.
        box = self.project.prepared.box
        resting = ((located.x == box.lower) | (located.x == box.upper)) & ~located.pinned
        new = np.unique(self.leader[self.leader >= before])
        if len(doubtful := new[(located.singular | resting.any(axis=1))[new - before]]):
            self.alone[doubtful] = geometry.isolated(self.project, self.x[doubtful], self.rng)
        return int(self.alone[new].sum())

    def isolated(self) -> tuple[Array, Array]:
        """The isolated solutions and their counts, the most often reached first."""
        rows, count = _by_count(self.leader[self.alone[self.leader]])
        return self.places[rows], count

    def distinct(self) -> tuple[Array, Array, Array]:
        """The same with one point of each continuum too, and which are isolated."""
        leader, alone = self.leader, self.alone.copy()
        if not alone[leader].all():  # the end of a continuum can pass for isolated, so try them all
            leaders, inverse = np.unique(leader, return_inverse=True)
            merged = leaders[geometry.continua(self.project, self.x[leaders])]
            alone[merged[merged != leaders]] = False
            leader = merged[inverse]
        rows, count = _by_count(leader)
        return self.x[rows], count, alone[rows]


def _by_count(leader: Array) -> tuple[Array, Array]:
    rows, count = np.unique(leader, return_counts=True)
    order = np.argsort(-count, kind="stable")
    return rows[order], count[order]
