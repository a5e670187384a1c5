"""An .nl file as an ordinary Problem, and the way back to all the file's variables."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from math import inf
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from problems.arrays import Array
from problems.errors import InputError, NotSquare
from problems.evaluation.tracing.compiled import CompiledFunction, CompiledJacobian, Symbols
from problems.importers import UNSCALED
from problems.importers.nl_file import (
    AND,
    COMPLEMENTS,
    EQUAL,
    FREE,
    IF,
    MAX,
    MIN,
    OR,
    Graph,
    NlError,
    NlFile,
)
from problems.importers.squareness import not_square
from problems.problem import Problem


@dataclass(frozen=True)
class NlModel:
    file: NlFile
    problem: Problem
    restore: (
        CompiledFunction  # from the problem's x to every variable of the file, helpers included
    )
    notes: tuple[str, ...] = ()  # what the user should know of how the model was read


def read(path: Path) -> NlModel:
    """Raises ValueError if the file is malformed or its model is no MCP."""
    try:
        with np.errstate(all="ignore"):
            file = NlFile(path)
            model = _translate(Incidence(file), path.stem)
            return replace(model, notes=(*model.notes, UNSCALED)) if file.scaled else model
    except ValueError as error:
        raise InputError(f"{path.name}: {error}") from None


def _translate(structure: Incidence, name: str) -> NlModel:
    """With surplus equalities or an objective, the rank of the rows says what the model means."""
    pairing, objective = structure.pair(), structure.objective()
    builder = _Builder(structure, pairing)
    model = builder.translation(name)
    if not pairing.surplus and not objective:
        return model

    from problems.importers.squareness import surplus_rows  # SciPy is slow to import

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

    def __init__(self, structure: Incidence, pairing: Pairing) -> None:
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

    def translation(self, name: str) -> NlModel:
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
        return NlModel(self.file, problem, CompiledFunction(self.x, ca.densify(whole)))

    def _functions(self, picks: Any) -> tuple[CompiledFunction, CompiledJacobian]:
        """The linear part is kept out of differentiation, whose cost grows with the longest row."""
        f, curved = (ca.densify(ca.mtimes(picks, rows)) for rows in (self.bodies, self.curved))
        return CompiledFunction(self.x, f), CompiledJacobian(
            self.x, curved, ca.mtimes(picks, self.linear)
        )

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
            (values,) = CompiledFunction(self.x, self.bodies[structure.row[terms].tolist()])(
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


FOR_NAMES = "for names, use symbolic_solver_labels=True in Pyomo or auxfiles rc in AMPL"


@dataclass
class Pairing:
    complements: dict[int, int]  # the complementarity row of a variable
    equations: dict[int, int]  # the equality that a left-over variable is given to
    helpers: dict[int, int]  # the equality that defines a variable which we substitute out
    surplus: list[int]  # the equalities that no variable is left for


class Incidence:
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


def _truncated(a: Any) -> Any:
    return ca.sign(a) * ca.floor(ca.fabs(a))


def _rounded(a: Any, places: Any) -> Any:
    return _truncated(a * 10**places + ca.sign(a) / 2) / 10**places


_NAMED = "tanh tan sqrt sinh sin log10 log exp cosh cos atanh atan2 atan asinh asin acosh acos"
OPERATORS: dict[int, Callable[..., Any]] = {
    **{opcode: getattr(ca, name) for opcode, name in enumerate(_NAMED.split(), 37)},
    **dict(enumerate([ca.plus, ca.minus, ca.times, ca.rdivide, ca.fmod, ca.power])),
    **dict(enumerate([ca.fmin, ca.fmax, ca.floor, ca.ceil, ca.fabs, lambda a: -a], 11)),
    **dict(enumerate([ca.logic_or, ca.logic_and, ca.lt, ca.le, ca.eq], 20)),
    **dict(enumerate([ca.ge, ca.gt, ca.ne], 28)),
    6: lambda a, b: ca.fmax(a - b, 0),
    34: ca.logic_not,
    35: ca.if_else,
    55: lambda a, b: _truncated(a / b),
    56: lambda a, digits: _rounded(a, digits - 1 - ca.floor(ca.log10(ca.fabs(a) + 1e-200))),
    57: _rounded,
    58: lambda a, places: _truncated(a * 10**places) / 10**places,
    72: ca.if_else,
    73: lambda a, b: ca.eq(ca.logic_not(a), ca.logic_not(b)),
    76: ca.power,
    77: lambda a: a * a,
    78: ca.power,
}


def expressions(graph: Graph, x: Any, nodes: list[int]) -> tuple[Any, Any]:
    """The column of these nodes' expressions, given that of the variables, and one to add to it.

    The second is NaN where the node is undefined, and 0 elsewhere.
    """
    symbols, numbers = Symbols(), np.zeros(len(graph.opcodes), dtype=int)
    numbers[: graph.n] = symbols.add(x, (graph.n,))
    numbers[list(graph.constants.values())] = symbols.constants(np.array(list(graph.constants)))
    faults = np.zeros_like(numbers)
    opcodes, operands = np.array(graph.opcodes), np.array(graph.operands).reshape(-1, 3)
    inner = np.flatnonzero(opcodes >= 0)
    kind = np.array(graph.depths)[inner] * 128 + opcodes[inner]
    order = np.argsort(kind, kind="stable")
    for group in np.split(inner[order], np.flatnonzero(np.diff(kind[order])) + 1):
        if len(group):
            opcode, used = opcodes[group[0]], [each for each in operands[group].T if each[0] >= 0]
            columns = [symbols.column(numbers[each]) for each in used]
            numbers[group] = symbols.add(OPERATORS[opcode](*columns), (len(group),))
            faults[group] = faults_of(symbols, opcode, columns, faults[np.array(used)])
    return symbols.column(numbers[nodes]), ca.if_else(symbols.column(faults[nodes]), np.nan, 0)


def _each(opcodes: list[int], rule: Callable[..., Any]) -> dict[int, Callable[..., Any]]:
    return dict.fromkeys(opcodes, rule)


def _nan(*operands: Any) -> Any:
    """As overflow leaves it, in inf - inf. CasADi would simplify a != a."""
    return sum(ca.logic_not(a <= inf) for a in operands)


def _power(a: Any, b: Any) -> Any:
    return (a < 0) * ca.ne(b, ca.floor(b)) + ca.eq(a, 0) * (b < 0)


_OUTSIDE: dict[int, Callable[..., Any]] = {
    **_each([3, 4, 55], lambda a, b: ca.eq(b, 0)),  # divisions
    **_each([5, 76, 78], _power),
    39: lambda a: a < 0,  # sqrt
    **_each([42, 43], lambda a: a <= 0),  # logarithms
    47: lambda a: ca.fabs(a) >= 1,  # atanh
    **_each([51, 53], lambda a: ca.fabs(a) > 1),  # asin, acos
    52: lambda a: a < 1,  # acosh
    **_each([6, MIN, MAX, 22, 23, 24, 28, 29, 30, 34, 73], _nan),
    **_each([IF, 72, AND, OR], lambda condition, *rest: _nan(condition)),
}
# The fault of the later operands, where the value of the first decides which of them are needed.
_NEEDED: dict[int, Callable[..., Any]] = {
    **_each([IF, 72], ca.if_else),
    AND: lambda first, second: ca.if_else(first, second, 0),
    OR: lambda first, second: ca.if_else(first, 0, second),
}


def faults_of(symbols: Symbols, opcode: int, values: list[Any], faults: Array) -> Array:
    """The faults of some nodes of one operator, from the values and faults of their operands.

    Faults are numbers on the symbols, with a row for each operand. Most are number 0, which is 0.
    """
    if opcode not in _OUTSIDE and ((faults != 0).sum(axis=0) <= 1).all():
        return faults.max(axis=0)
    first, *later = (symbols.column(row) for row in faults)
    total = first + (_NEEDED[opcode](values[0], *later) if opcode in _NEEDED else sum(later))
    if opcode in _OUTSIDE:
        total += _OUTSIDE[opcode](*values)
    return symbols.add(ca.densify(total), faults.shape[1:]) * (not total.is_zero())
