"""An .nl file as an ordinary Problem, and the way back to all the file's variables."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from problems.arrays import Array
from problems.derivatives.compiled import Batched, Derivative
from problems.errors import InputError
from problems.modelling import UNSCALED
from problems.modelling.nl.pairing import Pairing, Structure
from problems.modelling.nl.reader import EQUAL, NlFile
from problems.modelling.nl.scanner import NlError
from problems.modelling.nl.symbolic import expressions
from problems.problem import Problem


@dataclass(frozen=True)
class Translation:
    file: NlFile
    problem: Problem
    restore: Batched  # from the problem's x to every variable of the file, helpers included
    notes: tuple[str, ...] = ()  # what the user should know of how the model was read


def read(path: Path) -> Translation:
    """Raises ValueError if the file is malformed or its model is no MCP."""
    try:
        with np.errstate(all="ignore"):
            file = NlFile(path)
            model = _translate(Structure(file), path.stem)
            return replace(model, notes=(*model.notes, UNSCALED)) if file.scaled else model
    except ValueError as error:
        raise InputError(f"{path.name}: {error}") from None


def _translate(structure: Structure, name: str) -> Translation:
    """With surplus equalities or an objective, the rank of the rows says what the model means."""
    pairing, objective = structure.pair(), structure.objective()
    builder = _Builder(structure, pairing)
    model = builder.translation(name)
    if not pairing.surplus and not objective:
        return model

    from problems.modelling.surplus import surplus_rows  # SciPy is slow to import

    equalities = np.flatnonzero(model.problem.equations)
    if (spare := surplus_rows(model.problem, equalities, len(pairing.surplus))) is None:
        structure.refuse_objective()
        raise NlError(
            f"the model has {structure.size()}, but its equations depend on each other and leave "
            "some variables undetermined; fix a numeraire, or add the rows that are missing"
        )
    if (surplus := sorted(builder.rows[k] for k in spare)) != pairing.surplus:
        rows = sorted({*pairing.equations.values(), *pairing.surplus} - {*surplus})
        equations = structure.matched(list(pairing.equations), rows)
        pairing = replace(pairing, equations=equations, surplus=surplus)
        model = _Builder(structure, pairing).translation(name)
    note = f"the objective {objective} is ignored, since the rows alone make a square system"
    return replace(model, notes=(note,) if objective else ())


class _Builder:
    """With the helpers at 0, each row's body less its right-hand side is `curved` + `linear` x.

    Each surplus equality gets a slack that is fixed at 0, so that the judge sees its row.
    """

    def __init__(self, structure: Structure, pairing: Pairing) -> None:
        self.structure, self.pairing, self.file = structure, pairing, structure.file
        file, self.kept = self.file, [j for j in range(self.file.n) if j not in pairing.helpers]
        self.rows = [pairing.complements.get(j, pairing.equations.get(j, -1)) for j in self.kept]
        self.rows += pairing.surplus
        self.x, self.whole = ca.SX.sym("x", len(self.rows)), ca.SX.zeros(file.n)
        self.whole[self.kept] = self.x[: len(self.kept)]
        self.terms = {(i, j): value for i, j, value in zip(*file.terms, strict=True) if value}
        self.linear = _matrix(self.terms, file.m, file.n)[:, self.kept]
        self.linear.resize(file.m, len(self.rows))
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
        rows, slacks = self.rows, (0, len(pairing.surplus))
        # F_k is a multiple of one row. A fixed variable may have none.
        sources = {k: through.get(i, (i, 1.0)) for k, i in enumerate(rows) if i >= 0}
        picks = _matrix({(k, i): a for k, (i, a) in sources.items()}, len(rows), self.file.m)

        lower, upper = np.array([(b.lower, b.upper) for b in self.file.bounds])[kept].T
        names = [self.structure.variable_names[j] for j in kept]
        names += [f"slack of {self.structure.row_names[i]}" for i in pairing.surplus]
        equations = [j in pairing.equations for j in kept] + [True] * len(pairing.surplus)
        F, jacobian = self._functions(picks)
        problem = Problem(
            F,
            np.pad(self._start(), slacks),
            np.pad(lower, slacks),
            np.pad(upper, slacks),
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
        equalities = [*self.pairing.equations.values(), *self.pairing.surplus]
        terms = terms[np.isin(structure.row[terms], equalities)]
        if len(terms):
            (values,) = Batched(self.x, self.bodies[structure.row[terms].tolist()])(
                np.pad(start[self.kept], (0, len(self.pairing.surplus)))[None]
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
