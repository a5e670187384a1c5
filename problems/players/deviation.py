"""Whether a player would leave a point, judged by that player's own functions on plain numbers.

F comes from a trace, and its zeros are only stationary points. So `objection` examines each answer:

1. The constraints and conditions must have the values that F gives them.
2. Differences of each player's Lagrangian must bear out the slopes that F gives it.
3. No Lagrangian may curve downwards in the player's *critical cone*: the moves that keep to its
   active constraints and cost nothing to first order (Nocedal and Wright, theorem 12.5).

The curvature is read from F's Jacobian, and counts only once the player's functions confirm it.
It says nothing at a kink, or where it is 0, as that of x * y * z is at the origin. So a few moves
are also tried, to see whether the Lagrangian falls by more than its curvature explains.
"""

import warnings
from functools import cached_property
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.calls import DOUBLE, LowRank
from problems.measured_slopes import ROUNDING_MARGIN, measure_slopes
from problems.players.curvature import negative_curvature
from problems.players.game import Game, Role
from problems.problem import Objection, Problem
from problems.sampling import scatter

STEP = 1e-5  # of a difference, in each variable's unit
LINES = 3  # along which a player's slopes are measured, each moving its own share of the variables
AGREEMENT = 1e-6  # F and the user's code may differ by this part of the terms of a row
ACTIVE = 1e-6  # a distance from a bound, a slack or a multiplier is 0 below this part of its size
MOVES = 1e-12 * 1.5 ** np.arange(76)  # the lengths, in units, at which a deviation is tried
PROBES = (1e-1, -1e-1, 1e-3, -1e-3)  # likewise, where the curvature shows none
SEARCHED_UP_TO = 100  # a player with more variables is too large for SLSQP with differences
SEARCH_ITERATIONS = 200
FEASIBLE = 1e-8  # a choice may violate a constraint by this part of the constraint's size
FORGIVEN = 1e-5  # the answer's own violation of a constraint is allowed to others, up to this


def objection(problem: Problem, x: Array, f: Array, jacobian: Any) -> Objection | None:
    """Return why the solution x of a game's problem is no equilibrium, if there is a reason."""
    game = problem.F
    if not isinstance(game, Game):
        return None

    def contradicted(reason: str) -> Objection:
        """The players' data may have changed since F was recorded, so try again with a new F."""
        game.forget()
        return Objection(reason, x)

    answer = _StationaryPoint(problem, x, f, jacobian)
    for function in game.row_functions:
        rows = function.rows
        if not (np.abs(function(x) - f[rows]) <= AGREEMENT * (1 + answer.terms[rows])).all():
            return contradicted(f"the trace of {function.title} differs from its values on numbers")
    choices = [_Choice(answer, role) for role in game.roles]
    for choice in choices:
        if not choice.has_the_traced_slopes():
            return contradicted(
                f"differences of the functions of player {choice.role.name!r} contradict the "
                "slopes of their trace"
            )
    better, names = x, []
    for choice in choices:
        if (deviation := choice.deviation()) is not None:
            better = choice.role.moved(better, deviation)
            names.append(repr(choice.role.name))
    if not names:
        return None
    others = f", as would {len(names) - 1} more" if len(names) > 1 else ""
    return Objection(
        f"player {names[0]} would deviate{others}: its first-order conditions hold, but its "
        "second-order condition fails",
        better,
    )


class _StationaryPoint:
    """A solution, with F's Jacobian there as S + U V."""

    def __init__(self, problem: Problem, x: Array, f: Array, jacobian: Any) -> None:
        self.problem, self.x, self.f, self.unit = problem, x, f, problem.unit(x)
        n = len(x)
        parts = jacobian if isinstance(jacobian, LowRank) else (jacobian, *_no_hubs(n))
        self.S, self.U, self.V = map(_finite, parts)
        self.terms = np.abs(f) + abs(self.S) @ self.unit + abs(self.U) @ (abs(self.V) @ self.unit)


def _no_hubs(n: int) -> tuple[Array, Array]:
    return np.zeros((n, 0)), np.zeros((0, n))


def _finite(matrix: Any) -> Any:
    """Return a copy, dense or CSR, with 0 for slopes that are not finite."""
    if isinstance(matrix, np.ndarray):
        return np.nan_to_num(matrix, posinf=0.0, neginf=0.0)
    matrix = matrix.tocsr().copy()
    matrix.data = _finite(matrix.data)
    return matrix


class _Choice:
    """One player's part of an answer. Arrays have an entry for each variable that it controls."""

    def __init__(self, answer: _StationaryPoint, role: Role) -> None:
        self.answer, self.role = answer, role
        own, problem = role.own, answer.problem
        self.x, self.f, self.unit = answer.x[own], answer.f[own], answer.unit[own]
        self.lower, self.upper, self.terms = (
            problem.lower[own],
            problem.upper[own],
            answer.terms[own],
        )
        self.room = np.minimum(self.x - self.lower, self.upper - self.x)
        self.at_bound = self.room <= ACTIVE * self.unit
        self.is_fixed = self.lower == self.upper
        self.inwards = np.where(self.upper - self.x >= self.x - self.lower, 1.0, -1.0)
        self.value = role.lagrangian(answer.x)
        self.level = abs(self.value) + np.abs(answer.x[role.rows]) @ answer.terms[role.rows]
        self.size = self.level + self.unit @ self.terms  # of the Lagrangian's terms

    def _lagrangian(self, choice: Array) -> float:
        if ((choice < self.lower) | (choice > self.upper)).any():
            return np.nan
        return self.role.lagrangian(self.role.moved(self.answer.x, choice))

    def has_the_traced_slopes(self) -> bool:
        """From a bound, differences are one-sided and crude. They need only show no gain there."""
        if not np.isfinite(self.value):
            return False
        shares = (0.5 + scatter(len(self.x)) / 2) * self.inwards
        reach = np.minimum(self.unit, np.where(self.at_bound, self.upper - self.lower, self.room))
        for from_bound in (False, True):
            movable = np.flatnonzero((self.at_bound == from_bound) & ~self.is_fixed)
            for first in range(min(LINES, len(movable))):
                d, group = np.zeros(len(self.x)), movable[first::LINES]
                d[group] = (shares * reach)[group]
                slope, doubt = self._slope(d)
                claimed = float(self.f @ d)
                error = min(claimed, 0.0) - slope if from_bound else abs(claimed - slope)
                if error > doubt + AGREEMENT * (np.abs(d) @ self.terms):
                    return False
        return True

    def _slope(self, d: Array) -> tuple[float, float]:
        measured = measure_slopes(
            lambda t: np.array([self._lagrangian(self.x + t * d)]),
            np.array([self.value]),
            STEP,
            np.array([self.size]),
            DOUBLE,
        )
        return measured.slope[0], measured.doubt[0]

    def deviation(self) -> Array | None:
        """Return a better choice, if the point is no local optimum."""
        d = self._downward_direction()
        curved = None if d is None else self._descend(d / np.abs(d / self.unit).max())
        start = self._unexplained_fall() if curved is None else curved
        if start is None or len(self.x) > SEARCHED_UP_TO:
            return curved
        # Dependent constraints have many multipliers, and ours may be the wrong ones.
        search = BestResponse(self.answer.problem, self.role, self.answer.x)
        has_converged = True
        for point in (start, self.x + 0.1 * (start - self.x)):
            has_converged &= search.search_from(point)
            if search.gain > self._doubt(search.choice) + 10 * search.violation * self.size:
                return search.choice
        return None if has_converged else curved

    def _rounding(self, choice: Array) -> float:
        """Return the error of a difference of the Lagrangian, between the answer and a choice."""
        size = self.level + (np.abs(self.x) + np.abs(choice)) @ self.terms
        return float(ROUNDING_MARGIN * DOUBLE * size)

    def _doubt(self, choice: Array) -> float:
        """Return what a choice may gain merely because the answer is not exact."""
        rows = self.role.rows
        slack = np.abs(self.answer.x[rows]) @ np.abs(self.answer.f[rows])
        first_order = np.maximum(self.f * (self.x - choice), 0).sum()
        return float(self._rounding(choice) + 2 * (slack + first_order))

    def _bend(self, choice: Array) -> float:
        """Return how far the Lagrangian lies above its tangent."""
        return float(self._lagrangian(choice) - self.value - self.f @ (choice - self.x))

    def _unexplained_fall(self) -> Array | None:
        """Return a choice at which the Lagrangian is lower than slope and curvature predict."""
        answer, own, moving = self.answer, self.role.own, self._moving
        d, move = np.zeros(len(self.x)), np.zeros(len(answer.x))
        d[moving] = ((0.5 + scatter(len(d)) / 2) * self.inwards * self.unit)[moving]
        for length in PROBES if len(moving) else ():
            choice = np.clip(self.x + length * d, self.lower, self.upper)
            if (bend := self._bend(choice) + self._rounding(choice)) < 0:
                move[own] = choice - self.x
                if bend < move @ (answer.S @ move + answer.U @ (answer.V @ move)):
                    return choice
        return None

    def _descend(self, d: Array) -> Array | None:
        """Follow d while the Lagrangian falls. Return None unless it falls by its curvature."""
        best, least = None, 0.0
        for length in MOVES:
            choice = np.clip(self.x + length * d, self.lower, self.upper)
            bend = self._bend(choice)
            if bend < min(least, -self._rounding(choice)):
                best, least = choice, bend
            elif best is not None:
                break
        return best

    @cached_property
    def _moving(self) -> Array:
        """The variables that no bound holds with any force."""
        is_held = self.at_bound & (np.abs(self.f) > ACTIVE * self.terms)
        return np.flatnonzero(~is_held & ~self.is_fixed)

    def _downward_direction(self) -> Array | None:
        answer, moving = self.answer, self._moving
        places = self.role.own[moving]
        if not len(places):
            return None
        S, U, V = answer.S[places][:, places], answer.U[places], answer.V[:, places]
        unit = self.unit[moving]
        sizes = abs(S) @ unit + abs(U) @ (abs(V) @ unit)
        if not sizes.any():  # the player's problem is linear
            return None
        # In these units, the eigenvalues lie between -1 and 1. The floor is for rounding errors.
        sizes = np.maximum(sizes, ACTIVE * self.terms[moving])
        scale = np.sqrt(unit / np.where(sizes > 0, sizes, sizes.max()))[:, None]

        def times_h(D: Array) -> Array:
            return np.asarray(scale * (S @ (scale * D) + U @ (V @ (scale * D))))

        found = negative_curvature(times_h, lambda: self._cone(scale[:, 0]), len(places))
        if found is None:
            return None
        d = np.zeros(len(self.x))
        d[moving] = scale[:, 0] * found
        return d

    def _cone(self, scale: Array) -> tuple[Any, Any]:
        """Return the rows E and W of the critical cone, E d = 0 and W d >= 0, in these units."""
        from scipy import sparse  # SciPy is slow to import

        answer, role, moving = self.answer, self.role, self._moving
        is_active = role.is_equality | (answer.f[role.rows] <= ACTIVE * answer.terms[role.rows])
        rows, places = role.rows[is_active], role.own[moving]
        through_hubs = sparse.csr_array(answer.U[rows]) @ sparse.csr_array(answer.V[:, places])
        A = sparse.csr_array(answer.S[rows][:, places]) + through_hubs
        force = answer.x[rows] * (abs(A) @ self.unit[moving])
        felt = abs(A).sign() @ (self.unit * self.terms)[moving]
        binds = role.is_equality[is_active] | (force > ACTIVE * felt)
        A = A @ sparse.diags_array(scale)
        lengths = np.sqrt(A.multiply(A).sum(axis=1))
        A = (sparse.diags_array(1 / np.where(lengths > 0, lengths, 1.0)) @ A).tocsr()
        bounds = sparse.diags_array(self.inwards[moving]).tocsr()[self.at_bound[moving]]
        return A[binds], sparse.vstack([A[~binds], bounds], format="csr")


class BestResponse:
    """The best choice found for one player, while all other variables stay as they are in x."""

    def __init__(self, problem: Problem, role: Role, x: Array) -> None:
        self.role, self.x = role, x
        self.lower, self.upper = problem.lower[role.own], problem.upper[role.own]
        self.choice, self.gain = x[role.own], 0.0
        self.violation = 0.0  # of the constraints by that choice, as a part of their sizes
        self._unit, self._cost = problem.unit(x)[role.own], role.cost(x)
        at_x = role.constraints(x)
        self._forgiven = np.clip(at_x, -FORGIVEN, FORGIVEN * role.is_equality)
        inwards = np.where(self.upper - self.choice >= self.choice - self.lower, 1.0, -1.0)
        near = self._point(self.choice + 1e-3 * inwards * self._unit * (1 + scatter(len(inwards))))
        sizes = np.abs(at_x) + 1e3 * np.abs(role.constraints(near) - at_x)
        self._sizes = np.where(sizes > 0, sizes, 1.0)

    def _point(self, choice: Array) -> Array:
        return self.role.moved(self.x, np.clip(choice, self.lower, self.upper))

    def _slacks(self, choice: Array) -> Array:
        return (self.role.constraints(self._point(choice)) - self._forgiven) / self._sizes

    def consider(self, choice: Array) -> None:
        """Keep this choice if it is feasible, and the best so far.

        A slight violation is paid for at the constraint's multiplier, so that it gains nothing.
        """
        point, slacks = self._point(choice), self._slacks(choice)
        violations = np.where(self.role.is_equality, np.abs(slacks), np.maximum(-slacks, 0))
        fine = np.abs(self.x[self.role.rows]) @ (violations * self._sizes)
        gain = self._cost - self.role.cost(point) - fine
        if gain > self.gain and (violations <= FEASIBLE).all():
            self.choice, self.gain = point[self.role.own], gain
            self.violation = violations.max(initial=0.0)

    def search_from(self, start: Array) -> bool:
        """Search locally, with differences and no trace. Return whether the search converged."""
        from scipy.optimize import Bounds, minimize  # SciPy is slow to import

        unit, is_equality = self._unit, self.role.is_equality
        start = np.clip(start, self.lower, self.upper)
        self.consider(start)
        around = start, start + 0.1 * unit, start - 0.1 * unit * scatter(len(unit))
        changes = [abs(self.role.cost(self._point(point)) - self._cost) for point in around]
        size = max(filter(np.isfinite, changes), default=0.0) or 1.0

        def loss(z: Array) -> float:
            change = (self.role.cost(self._point(z * unit)) - self._cost) / size
            return np.inf if np.isnan(change) else change

        constraints = [
            {"type": kind, "fun": lambda z, rows=rows: self._slacks(z * unit)[rows]}
            for kind, rows in (("eq", is_equality), ("ineq", ~is_equality))
            if rows.any()
        ]
        with warnings.catch_warnings(action="ignore"):  # of steps that round beyond the bounds
            found = minimize(
                loss,
                start / unit,
                method="SLSQP",
                jac="3-point",
                bounds=Bounds(self.lower / unit, self.upper / unit),
                constraints=constraints,
                callback=lambda z: self.consider(z * unit),
                options={"maxiter": SEARCH_ITERATIONS, "ftol": 1e-12},
            )
        self.consider(found.x * unit)
        return bool(found.success)
