"""An .nl file as an ordinary Problem, and the way back to all the file's variables."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from problems.arrays import Array
from problems.derivatives.compiled import Batched, Derivative
from problems.errors import InputError
from problems.modelling.nl.pairing import Pairing, Structure
from problems.modelling.nl.reader import EQUAL, NlFile
from problems.modelling.nl.symbolic import expressions
from problems.problem import Problem


@dataclass(frozen=True)
class Translation:
    file: NlFile
    problem: Problem
    restore: Batched  # from the problem's x to every variable of the file, helpers included


def read(path: Path) -> Translation:
    """Raises ValueError if the file is malformed or its model is no MCP."""
    try:
        with np.errstate(all="ignore"):
            file = NlFile(path)
            structure = Structure(file)
            return _Builder(structure, structure.pair()).translation(path.stem)
    except ValueError as error:
        raise InputError(f"{path.name}: {error}") from None


class _Builder:
    """With the helpers at 0, each row's body less its right-hand side is `curved` + `linear` x."""

    def __init__(self, structure: Structure, pairing: Pairing) -> None:
        self.structure, self.pairing, self.file = structure, pairing, structure.file
        file, self.kept = self.file, [j for j in range(self.file.n) if j not in pairing.helpers]
        self.x, self.whole = ca.SX.sym("x", len(self.kept)), ca.SX.zeros(file.n)
        self.whole[self.kept] = self.x
        self.terms = {(i, j): value for i, j, value in zip(*file.terms, strict=True) if value}
        self.linear = _matrix(self.terms, file.m, file.n)[:, self.kept]
        sides = np.array([row.lower if row.kind == EQUAL else 0.0 for row in file.rows])
        nodes = [file.bodies[i] for i in range(file.m)]
        self.curved, undefined = expressions(file.graph, self.whole, nodes)
        self.curved -= sides
        self.bodies = ca.densify(self.curved + ca.mtimes(self.linear, self.x) + undefined)

    def translation(self, name: str) -> Translation:
        pairing, kept, helpers = self.pairing, self.kept, self.pairing.helpers
        # A helper is whatever cancels the rest of its equality.
        factors = {(j, i): -1 / self.terms[i, j] for j, i in helpers.items()}
        whole = self.whole + ca.mtimes(_matrix(factors, self.file.n, self.file.m), self.bodies)
        through = {
            i: (helpers[j], a * factors[j, helpers[j]])
            for (i, j), a in self.terms.items()
            if j in helpers
        }
        rows = [pairing.complements.get(j, pairing.equations.get(j, -1)) for j in kept]
        # F_k is a multiple of one row. A fixed variable may have none.
        sources = {k: through.get(i, (i, 1.0)) for k, i in enumerate(rows) if i >= 0}
        picks = _matrix({(k, i): a for k, (i, a) in sources.items()}, len(kept), self.file.m)

        lower, upper = np.array([(b.lower, b.upper) for b in self.file.bounds])[kept].T
        names = [self.structure.variable_names[j] for j in kept]
        start, equations = self._start(), np.array([j in pairing.equations for j in kept])
        F, jacobian = self._functions(picks)
        if equations.any():
            # An equality has no sign of its own, and the proximal flow x' = -F(x) needs one that
            # rises with its variable.
            slopes = jacobian(np.clip(start[None], lower, upper))[0].diagonal()
            if (falling := equations & (slopes < 0)).any():
                signs = ca.diag(ca.DM(np.where(falling, -1.0, 1.0)))
                F, jacobian = self._functions(ca.mtimes(signs, picks))
        problem = Problem(
            F,
            start,
            lower,
            upper,
            jacobian=jacobian,
            names=names,
            name=name,
            vectorized=True,
            conditions=self._conditions(rows),
            equations=equations,
        )
        return Translation(self.file, problem, Batched(self.x, ca.densify(whole)))

    def _functions(self, picks: Any) -> tuple[Batched, Derivative]:
        """The linear part is kept out of differentiation, whose cost grows with the longest row."""
        f, curved = (ca.densify(ca.mtimes(picks, rows)) for rows in (self.bodies, self.curved))
        return Batched(self.x, f), Derivative(self.x, curved, ca.mtimes(picks, self.linear))

    def _start(self) -> Array:
        """A variable with no start begins at 0, unless it only stands for the rest of an equality.

        Pyomo adds such a variable where neither side of a condition is a bare variable.
        """
        structure, start = self.structure, np.zeros(self.file.n)
        start[list(self.file.start)] = list(self.file.start.values())
        unset = np.bincount(structure.variable, minlength=self.file.n) == 1
        unset &= [
            j in self.pairing.complements and j not in self.file.start for j in range(len(start))
        ]
        terms = structure.sole_equalities(unset)
        terms = terms[np.isin(structure.row[terms], list(self.pairing.equations.values()))]
        if len(terms):
            (values,) = Batched(self.x, self.bodies[structure.row[terms].tolist()])(
                start[None, self.kept]
            )
            start[structure.variable[terms]] = np.nan_to_num(
                -values / structure.coefficient[terms], posinf=0, neginf=0
            )
        return start[self.kept]

    def _conditions(self, rows: list[int]) -> tuple[str, ...]:
        """What to call each row in a diagnosis."""
        if self.file.row_names:  # Pyomo names the row of the condition `market` "market.c"
            return tuple(
                f"condition {self.file.row_names[i].removesuffix('.c')}" if i >= 0 else ""
                for i in rows
            )
        place = {i: k for k, i in enumerate(sorted(self.pairing.complements.values()), 1)}
        return tuple(
            f"complementarity condition {place[i]} of {len(place)}"
            if i in place
            else f"equation c{i}" * (i >= 0)
            for i in rows
        )


def _matrix(entries: dict[tuple[int, int], float], *shape: int) -> Any:
    rows, columns = [i for i, _ in entries], [j for _, j in entries]
    return ca.DM.triplet(rows, columns, ca.DM(np.array(list(entries.values()))), *shape)
