"""Which row of an .nl file goes with which variable, or why the model is no MCP."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from problems.arrays import Array
from problems.errors import NotSquare
from problems.modelling.nl.reader import COMPLEMENTS, EQUAL, FREE, NlFile
from problems.modelling.nl.scanner import NlError
from problems.modelling.squareness import not_square

FOR_NAMES = "for names, use symbolic_solver_labels=True in Pyomo or auxfiles rc in AMPL"


@dataclass
class Pairing:
    complements: dict[int, int]  # the complementarity row of a variable
    equations: dict[int, int]  # the equality that a left-over variable is given to
    helpers: dict[int, int]  # the equality that defines a variable which we substitute out
    surplus: list[int]  # the equalities that no variable is left for


class Structure:
    """The rows and variables of a file, by name and by where they occur."""

    def __init__(self, file: NlFile) -> None:
        self.file = file
        self.row, self.variable, self.coefficient = (np.array(part) for part in file.terms)
        self.variable_names = file.variable_names or [f"v{j}" for j in range(file.n)]
        self.row_names = file.row_names or [f"c{i}" for i in range(file.m)]
        self.equality = np.array([row.kind == EQUAL for row in file.rows], dtype=bool)

    def pair(self) -> Pairing:
        """Raises NlError with the reason, the counts and the names."""
        self._refuse_other_models()
        complements: dict[int, int] = {}
        for i, row in enumerate(self.file.rows):
            if row.kind == COMPLEMENTS and (first := complements.setdefault(row.partner, i)) != i:
                name, both = self.variable_names[row.partner], _listed(self.row_names, [first, i])
                raise NlError(f"the variable {name} is complementary to two rows: {both}")
        helpers = self._helpers(complements)
        rows = sorted(set(np.flatnonzero(self.equality).tolist()) - set(helpers.values()))
        variables = [
            j
            for j, bound in enumerate(self.file.bounds)
            if j not in complements and j not in helpers and bound.kind != EQUAL
        ]
        for j in self._released(complements, helpers)[: max(len(rows) - len(variables), 0)]:
            variables.append(j)
            del complements[j]
        if len(rows) < len(variables):
            self.refuse_objective()
            raise self._not_square(complements, variables, rows)
        equations = self.matched(variables, rows)
        return Pairing(complements, equations, helpers, sorted({*rows} - {*equations.values()}))

    def _not_square(
        self, pairs: dict[int, int], variables: list[int], rows: list[int]
    ) -> NotSquare:
        """Without the variable `.v` and the row `.ve` that Pyomo adds to some conditions."""
        own = [self.variable_names[j] for j in sorted([*pairs, *variables])]
        conditions = [
            self.row_names[i].removesuffix(".c") for i in sorted([*pairs.values(), *rows])
        ]
        added = {name for name in own if name.endswith(".v")} & {row[:-1] for row in conditions}
        refusal = not_square(
            [name for name in own if name not in added],
            [name for name in conditions if name[:-1] not in added],
            [self.variable_names[j] for j in variables],
        )
        return refusal if self.file.row_names else NotSquare(f"{refusal}; {FOR_NAMES}")

    def _released(self, complements: dict[int, int], helpers: dict[int, int]) -> list[int]:
        """The variables complementary to 0, as Pyomo writes a pair with a price fixed at 0.

        That asks nothing of them, so they are free to meet an equality.
        """
        file, lengths = self.file, np.bincount(self.row, minlength=self.file.m)
        zeros = [
            j
            for j, i in helpers.items()
            if lengths[i] == 1
            and file.rows[i].lower == 0
            and file.bodies[i] == file.graph.constants.get(0.0)
        ]
        empty = set(self.row[np.isin(self.variable, zeros)].tolist())
        used = set(self.variable[self.equality[self.row]].tolist())
        return [
            j
            for j, i in complements.items()
            if i in empty and j in used and file.bounds[j].kind != EQUAL
        ]

    def sole_equalities(self, candidates: Array) -> Array:
        """The terms that are a candidate variable's only place in an equality, and linear there."""
        inside = self.equality[self.row]
        single = np.bincount(self.variable[inside], minlength=self.file.n) == 1
        single[list(self.file.graph.nonlinear)] = False
        terms = np.flatnonzero(
            inside & (single & candidates)[self.variable] & (self.coefficient != 0)
        )
        alone = np.bincount(self.row[terms], minlength=self.file.m) == 1
        return terms[alone[self.row[terms]]]

    def _helpers(self, complements: dict[int, int]) -> dict[int, int]:
        """Pyomo writes `x complements g` as `x complements b` and `b = g`, with a new, free b."""
        file, zero = self.file, self.file.graph.constants.get(0.0)
        bare = np.array(
            [r.kind == COMPLEMENTS and file.bodies[i] == zero for i, r in enumerate(file.rows)],
            dtype=bool,
        )
        bare &= np.bincount(self.row, minlength=file.m) == 1
        candidates = np.zeros(file.n, dtype=bool)
        candidates[self.variable[bare[self.row]]] = True
        candidates &= np.bincount(self.variable, minlength=file.n) == 2
        candidates &= [bound.kind == FREE for bound in file.bounds]
        candidates[list(complements)] = False
        terms = self.sole_equalities(candidates)
        return dict(zip(self.variable[terms].tolist(), self.row[terms].tolist(), strict=True))

    def matched(self, variables: list[int], rows: list[int]) -> dict[int, int]:
        """Any pairing has the same solutions, but messages read best with a variable in its row."""
        pairs = {}
        if rows and variables and len(rows) + len(variables) > 2:
            from scipy.sparse import csr_array

            from problems.matching import matched_rows

            entries = np.ones(len(self.row)), (self.row, self.variable)
            pattern = csr_array(entries, (self.file.m, self.file.n))[rows][:, variables]
            partners = matched_rows(pattern)
            pairs = {j: rows[k] for j, k in zip(variables, partners, strict=True) if k >= 0}
        spare_variables = [j for j in variables if j not in pairs]
        spare_rows = sorted(set(rows) - set(pairs.values()))
        return pairs | dict(zip(spare_variables, spare_rows, strict=False))

    def _refuse_other_models(self) -> None:
        file = self.file
        if file.discrete:  # the linear ones come last; the file does not say where the others are
            last = _listed(self.variable_names, range(max(file.n - file.discrete, 0), file.n))
            raise NlError(
                f"the model has {file.discrete} integer or binary variables (likely {last}), and a "
                f"complementarity problem has none"
            )
        if loose := [
            i for i, row in enumerate(file.rows) if row.kind not in (FREE, EQUAL, COMPLEMENTS)
        ]:
            self.refuse_objective()
            raise NlError(
                f"the model has {self.size()}, of which {len(loose)} are inequalities with no "
                f"complementary variable: {_listed(self.row_names, loose)}"
            )

    def objective(self) -> str | None:
        """The names of the objectives that depend on the variables, if any do."""
        file = self.file
        varying = {i for i, node in file.objectives.items() if file.graph.varies[node]}
        names = [*self.row_names[file.m :], *(f"o{i}" for i in range(len(file.objectives)))]
        return _listed(names, sorted(real)) if (real := varying | file.linear_objectives) else None

    def refuse_objective(self) -> None:
        """For a model whose rows leave something to choose."""
        if names := self.objective():
            raise NlError(
                f"the objective {names} depends on the variables, so this is an optimisation "
                f"problem, with {self.size()}; remove it, or state its optimality conditions"
            )

    def size(self) -> str:
        return f"{self.file.n} variables and {self.file.m} rows"


def _listed(names: list[str], indices: Iterable[int]) -> str:
    chosen = [names[i] for i in indices]
    return ", ".join(chosen[:8]) + ", ..." * (len(chosen) > 8) or "none"
