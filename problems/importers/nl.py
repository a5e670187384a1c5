"""An .nl file as an ordinary Problem, and the way back to all the file's variables.

A complementarity row names its variable. The equalities go to the variables that are left over.
Pyomo's *helpers*, the free variables that only stand for one side of a condition, are substituted
out. If there are more equalities than variables for them, as when a numeraire is fixed, each
*surplus* one gets a slack variable that is fixed at 0, so that the verdict still sees its row.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.calls import SPARSE_FROM, Jacobians, multiplied_out
from problems.errors import InputError, NotSquare
from problems.evaluation.tracing.program import Program
from problems.evaluation.tracing.tape import ZERO, Tape, Untraceable
from problems.evaluation.tracing.trace import Trace
from problems.importers import UNSCALED
from problems.importers.nl_file import COMPLEMENTS, EQUAL, FREE, NlError, NlFile
from problems.importers.squareness import (
    UNDETERMINED,
    listed,
    match_equalities,
    not_square,
    surplus_rows,
)
from problems.problem import Problem

FOR_NAMES = "for names, use symbolic_solver_labels=True in Pyomo or auxfiles rc in AMPL"
# A file is compiled once for all its solves, and its operands lie scattered. So it stays with
# CasADi up to this many scalar operations for each step, which is more than a traced F does.
WIDE = 300


@dataclass(frozen=True)
class NlModel:
    file: NlFile
    problem: Problem
    tape: Tape
    variables: Array  # the node of every variable of the file, helpers included
    notes: tuple[str, ...] = ()  # what the user should know of how the model was read

    def restore(self, X: Array) -> Array:
        """Return all the file's variables at each of the problem's points X."""
        with np.errstate(all="ignore"):
            return Program(self.tape, self.variables)(X)


def read(path: Path) -> NlModel:
    """Raises InputError if the file is malformed, or its model is no complementarity problem."""
    try:
        with np.errstate(all="ignore"):
            file = NlFile(path)
            model = _translate(Incidence(file), path.stem)
    except (ValueError, Untraceable) as error:
        raise InputError(f"{path.name}: {error}") from None
    return replace(model, notes=(*model.notes, UNSCALED)) if file.scaled else model


def _translate(incidence: "Incidence", name: str) -> NlModel:
    """With surplus equalities or an objective, the rank of the rows says what the model means."""
    pairing, objective = incidence.pair(), incidence.objective()
    builder = _ProblemBuilder(incidence, pairing)
    model = builder.model(name)
    if not pairing.surplus and not objective:
        return model
    spare = surplus_rows(model.problem, len(pairing.surplus))
    if spare is None:
        incidence.refuse_objective()
        raise NlError(f"the model has {incidence.size()}, but its {UNDETERMINED}")
    surplus = sorted(builder.rows[k] for k in spare)
    if surplus != pairing.surplus:
        rows = sorted({*pairing.equations.values(), *pairing.surplus} - {*surplus})
        equations = incidence.matched(list(pairing.equations), rows)
        pairing = replace(pairing, equations=equations, surplus=surplus)
        model = _ProblemBuilder(incidence, pairing).model(name)
    note = f"the objective {objective} is ignored, since the rows alone make a square system"
    return replace(model, notes=(note,) if objective else ())


@dataclass
class Pairing:
    """Which row of the file goes with which variable. Each dictionary is by variable."""

    complements: dict[int, int]  # the complementarity row of a variable
    equations: dict[int, int]  # the equality that a left-over variable is given to
    helpers: dict[int, int]  # the equality that defines a variable which we substitute out
    surplus: list[int]  # the equalities that no variable is left for


class Incidence:
    """Which variables occur in which rows of a file, and so how they can be paired.

    `row`, `variable` and `coefficient` have an entry for each linear term.
    """

    def __init__(self, file: NlFile) -> None:
        self.file = file
        self.row, self.variable, self.coefficient = (np.array(part) for part in file.terms)
        self.zero = file.reader.expressions.constants.get(0.0)  # the body of a linear row
        self.variable_names = file.variable_names or [f"v{j}" for j in range(file.n)]
        self.row_names = file.row_names or [f"c{i}" for i in range(file.m)]
        self.equality = np.array([row.kind == EQUAL for row in file.rows], dtype=bool)

    def pair(self) -> Pairing:
        """Pair rows and variables, or raise an error with the reason, the counts and the names."""
        self._refuse_other_models()
        complements: dict[int, int] = {}
        for i, row in enumerate(self.file.rows):
            if row.kind == COMPLEMENTS and complements.setdefault(row.partner, i) != i:
                name = self.variable_names[row.partner]
                both = _listed(self.row_names, [complements[row.partner], i])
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
        """Explain the mismatch, without the variable `.v` and row `.ve` that Pyomo may add."""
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
        """Return the variables complementary to 0, as Pyomo writes a pair with a price fixed at 0.

        That asks nothing of them, so they are free to meet an equality.
        """
        file, lengths = self.file, np.bincount(self.row, minlength=self.file.m)
        zeros = [
            j
            for j, i in helpers.items()
            if lengths[i] == 1 and file.rows[i].lower == 0 and file.bodies[i] == self.zero
        ]
        empty = set(self.row[np.isin(self.variable, zeros)].tolist())
        used = set(self.variable[self.equality[self.row]].tolist())
        return [
            j
            for j, i in complements.items()
            if i in empty and j in used and file.bounds[j].kind != EQUAL
        ]

    def sole_equalities(self, candidates: Array) -> Array:
        """Return the terms that define a candidate variable, given as a mask.

        Such a variable is in only one equality and is linear there, and no other candidate is like
        that in the same equality.
        """
        inside = self.equality[self.row]
        single = np.bincount(self.variable[inside], minlength=self.file.n) == 1
        single[list(self.file.reader.nonlinear)] = False
        terms = np.flatnonzero(
            inside & (single & candidates)[self.variable] & (self.coefficient != 0)
        )
        alone = np.bincount(self.row[terms], minlength=self.file.m) == 1
        return terms[alone[self.row[terms]]]

    def _helpers(self, complements: dict[int, int]) -> dict[int, int]:
        """Return the equality that defines each helper.

        Pyomo writes `x complements g` as `x complements b` and `b = g`, with a new, free b.
        """
        file, zero = self.file, self.zero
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
        """Give each of these variables one of these equalities."""
        pairs = match_equalities(self.row, self.variable, rows, variables)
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
        loose = [i for i, row in enumerate(file.rows) if row.kind not in (FREE, EQUAL, COMPLEMENTS)]
        if loose:
            self.refuse_objective()
            raise NlError(
                f"the model has {self.size()}, of which {len(loose)} are inequalities with no "
                f"complementary variable: {_listed(self.row_names, loose)}"
            )

    def objective(self) -> str | None:
        """Return the names of the objectives that depend on the variables, if any do."""
        file = self.file
        names = [*self.row_names[file.m :], *(f"o{i}" for i in range(len(file.objectives)))]
        return _listed(names, sorted(file.varying_objectives)) if file.varying_objectives else None

    def refuse_objective(self) -> None:
        """Call this when the rows leave something to choose: an objective is then the cause."""
        names = self.objective()
        if names:
            raise NlError(
                f"the objective {names} depends on the variables, so this is an optimisation "
                f"problem, with {self.size()}; remove it, or state its optimality conditions"
            )

    def size(self) -> str:
        return f"{self.file.n} variables and {self.file.m} rows"


class _ProblemBuilder:
    """Writes the rows of a file to a tape, in the order that a pairing gives them.

    The problem's variables are the file's `kept` ones, which are not helpers, and then the slacks.
    `rows` has the file's row for each, or -1 for a fixed variable that has none.
    """

    def __init__(self, incidence: Incidence, pairing: Pairing) -> None:
        self.incidence, self.pairing = incidence, pairing
        self.file = file = incidence.file
        self.kept = [j for j in range(file.n) if j not in pairing.helpers]
        self.rows = [pairing.complements.get(j, pairing.equations.get(j, -1)) for j in self.kept]
        self.rows += pairing.surplus

        self.tape = tape = Tape()
        self.x = tape.input((len(self.rows),))
        self.variables = np.full(file.n, ZERO)
        self.variables[self.kept] = self.x[: len(self.kept)]
        expressions = [file.bodies[i] for i in range(file.m)]
        nonlinear = file.reader.expressions.write(tape, self.variables, expressions)
        sides = np.array([row.lower if row.kind == EQUAL else 0.0 for row in file.rows])
        linear = tape.product(self._coefficients(), self.variables[:, None])[:, 0]
        # Each row's body less its right-hand side, with the helpers at 0.
        self.bodies = tape.apply(
            "add", tape.apply("subtract", nonlinear, tape.constants(sides)), linear
        )

    def _coefficients(self) -> Any:
        """Return the matrix of the linear terms. A small one is dense, which spares us SciPy."""
        incidence, shape = self.incidence, (self.file.m, self.file.n)
        places = incidence.row, incidence.variable
        if max(shape) < SPARSE_FROM:
            matrix = np.zeros(shape)
            matrix[places] = incidence.coefficient
            return matrix
        from scipy.sparse import csr_array

        sparse = csr_array((incidence.coefficient, places), shape)
        sparse.eliminate_zeros()
        return sparse

    def model(self, name: str) -> NlModel:
        incidence, pairing, kept = self.incidence, self.pairing, self.kept
        f, variables = self._without_helpers()
        F = CompiledRows(self.tape, f, self.x)
        slacks = (0, len(pairing.surplus))
        lower, upper = np.array([(b.lower, b.upper) for b in self.file.bounds])[kept].T
        names = [incidence.variable_names[j] for j in kept]
        names += [f"slack of {incidence.row_names[i]}" for i in pairing.surplus]
        problem = Problem(
            F,
            np.pad(self._start(), slacks),
            np.pad(lower, slacks),
            np.pad(upper, slacks),
            jacobian=F.matrices if F.differentiable else None,
            names=names,
            name=name,
            vectorized=True,
            trace=F.differentiable,
            conditions=self._conditions(self.rows),
            equations=[j in pairing.equations for j in kept] + [True] * len(pairing.surplus),
        )
        return NlModel(self.file, problem, self.tape, variables)

    def _without_helpers(self) -> tuple[Array, Array]:
        """Return the nodes of F, and those of all the file's variables.

        A helper b occurs in two rows: its equality, g + a b = 0, and a complementarity row c b.
        So b is -g / a, and that row is -c g / a.
        """
        incidence, tape = self.incidence, self.tape
        equality_of = np.full(self.file.n, -1)
        equality_of[list(self.pairing.helpers)] = list(self.pairing.helpers.values())
        equalities = equality_of[incidence.variable]  # by term
        defining = incidence.row == equalities
        using = (equalities >= 0) & ~defining & (incidence.coefficient != 0)

        helpers = incidence.variable[defining]
        factors = np.zeros(self.file.n)
        factors[helpers] = -1 / incidence.coefficient[defining]

        def times(numbers: Array, terms: Array) -> Array:
            return tape.apply("multiply", tape.constants(numbers), self.bodies[equalities[terms]])

        variables = self.variables.copy()
        variables[helpers] = times(factors[helpers], defining)
        rows = np.append(self.bodies, ZERO)  # the last is for variables with no row
        multiples = incidence.coefficient[using] * factors[incidence.variable[using]]
        rows[incidence.row[using]] = times(multiples, using)
        return rows[self.rows], variables

    def _start(self) -> Array:
        """Return the start. A variable that the file gives none begins at 0, as a rule.

        The exception is one that only stands for the rest of an equality, and begins at that value.
        Pyomo adds such a variable where neither side of a condition is a bare variable.
        """
        incidence, start = self.incidence, np.zeros(self.file.n)
        start[list(self.file.start)] = list(self.file.start.values())
        unset = np.bincount(incidence.variable, minlength=self.file.n) == 1
        unset &= [
            j in self.pairing.complements and j not in self.file.start for j in range(len(start))
        ]
        terms = incidence.sole_equalities(unset)
        equalities = [*self.pairing.equations.values(), *self.pairing.surplus]
        terms = terms[np.isin(incidence.row[terms], equalities)]
        if len(terms):
            point = np.pad(start[self.kept], (0, len(self.pairing.surplus)))
            (values,) = Program(self.tape, self.bodies[incidence.row[terms]])(point[None])
            start[incidence.variable[terms]] = np.nan_to_num(
                -values / incidence.coefficient[terms], posinf=0, neginf=0
            )
        return start[self.kept]

    def _conditions(self, rows: list[int]) -> tuple[str, ...]:
        """Return what to call each row in a message."""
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


class CompiledRows(Trace):
    """The F of a file, vectorised. It is compiled at once, so that threads may share it."""

    def __init__(self, tape: Tape, f: Array, x: Array) -> None:
        super().__init__(tape, f, x)
        self._compile()

    def _suits_arrays(self) -> bool:
        return self.operations >= WIDE * len(self.tape.steps)

    def _compile(self) -> None:
        self._values = self.values
        try:
            self._jacobian, self.differentiable = self.jacobian, True
        except Untraceable:  # it is too large and dense, and is left to finite differences
            self.differentiable = False

    def __call__(self, X: Array) -> Array:
        return self._values(X)

    def matrices(self, X: Array) -> Jacobians:
        """Return the Jacobians in a form that a model's own `jacobian` may have."""
        found = self._jacobian(X)
        return list(map(multiplied_out, found)) if isinstance(found, list) else found

    def __getstate__(self) -> dict[str, Any]:
        return {key: vars(self)[key] for key in ("tape", "f", "x", "operations", "in_arrays")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        with np.errstate(all="ignore"):
            self._compile()


def _listed(names: list[str], indices: Iterable[int]) -> str:
    return listed([names[i] for i in indices])
