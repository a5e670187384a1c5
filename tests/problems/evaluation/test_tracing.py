"""Plain NumPy gets exact derivatives, or differences with a reason, and always the right answer."""

import math
import runpy
import sys
from math import exp

import numpy as np
import pytest
from scipy import sparse, special

from problems import Problem
from problems.calls import LowRank
from problems.evaluation.differences import colouring
from problems.evaluation.evaluator import evaluator
from problems.evaluation.tracing import elementwise, trace
from problems.evaluation.tracing.array import wrap
from problems.evaluation.tracing.program import Program
from problems.evaluation.tracing.tape import Tape
from solvers import solve, solve_many

A = np.arange(16.0).reshape(4, 4) % 5 - 1
S = sparse.csr_array(A)
OLD = sparse.csr_matrix(A)
X = np.array([[0.7, 1.3, 0.4, 2.1]])


def filled(x):
    f = np.zeros(len(x))
    for i in range(4):
        f[i] = math.log(x[i]) + exp(x[i - 1]) + max(x[i], 1.0) * float(x[0])
    return f


def padded(x):
    grid = np.ones((4, 4), dtype=float)
    grid[1:-1, 1:-1] = np.asarray(x, dtype=float).reshape(2, 2)
    view = grid[1:-1]
    view *= 2
    return (grid[:-2, 1:-1] * grid[1:-1, 1:-1] - grid[1:-1, 2:]).ravel()


def in_place(x):
    x[0] += 1
    total = x[1]
    first = total
    total += x[2]
    f = A[0].copy()
    f += x * total + first
    return f


def with_plain_data(x):
    weights = np.ones(4)
    return x**3 if weights[0] > 0 else x


class Market:
    def __init__(self):
        self.matrix = S

    def excess(self, x):
        return self.matrix @ x + np.array([x[0] ** 2, 1.0, 0, np.sqrt(x[3])])


TRACEABLE = {
    "array of entries": lambda x: np.exp(np.array([x[0] * x[1], 2.0, x[2] / x[3], -x[0]])),
    "unpacked": lambda x: (lambda a, b, c, d: (a * b, np.sin(b), c**d, 2**d))(*x),
    "products": lambda x: A @ x + x @ A.T * (x @ x) + np.dot(A, x) + np.outer(x, x) @ x,
    "sparse products": lambda x: S @ x**2 + OLD.dot(x) + OLD * x + x @ S,
    "matrices": lambda x: (A[:2, :2] @ x.reshape(2, 2) @ x.reshape(2, 2).T @ A[2:, 2:]).flatten(),
    "kinks": lambda x: (
        np.maximum(x, 1) + np.where(x > 1, np.sqrt(x - 1), x) + abs(x - 1).clip(0, 1)
    ),
    "reductions": lambda x: x * x.sum() + x.prod() + np.mean(x) + x.max() + np.linalg.norm(x),
    "axes": lambda x: np.concatenate([x.reshape(2, 2).sum(axis=0), np.cumsum(x)[[1, 3]]]),
    "shifts": lambda x: np.diff(np.pad(x, 1), 2) + np.roll(x, 1) * np.diff(x, prepend=3) + x[::-1],
    "stacks": lambda x: np.append(np.hstack([x[0], [1.0]]), np.tile(x[1:2], 2)) * np.r_[x[1:], 1],
    "einsum": lambda x: np.einsum("ij,j,i->i", A, x, x) + special.expit(x) + sum(x),
    "filled": filled,
    "padded": padded,
    "in place": in_place,
    "plain data": with_plain_data,
    "method": Market().excess,
}


@pytest.fixture(params=["scalars", "arrays"])
def either_way(request, monkeypatch):
    if request.param == "arrays":
        monkeypatch.setattr(trace, "MANY", 0)
        monkeypatch.setattr(trace, "WIDE", 0)


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("name", TRACEABLE)
def test_ordinary_code_gets_exact_derivatives(name):
    problem = Problem(TRACEABLE[name], X, lower=0)
    traced = evaluator(problem)
    assert traced.source == "exact, by tracing F"
    np.testing.assert_allclose(traced.values(np.arange(1), X, {}), problem.evaluate(X), rtol=1e-13)
    h = 1e-6 * np.eye(4)
    central = (problem.evaluate(X + h) - problem.evaluate(X - h)).T / 2e-6
    np.testing.assert_allclose(
        traced.jacobians(np.arange(1), X, None, {})[0], central, rtol=1e-6, atol=1e-6
    )


def hides_a_branch(x):
    try:
        return x - 3 if x[0] > 0 else x - 1
    except Exception:
        return x - 7


@pytest.mark.parametrize(
    ("F", "reason"),
    [
        (lambda x: x - 3 if x[0] > 2 else 2 * x - 5, "branches on the value of x"),
        (hides_a_branch, "branches on the value of x"),
        (lambda x: np.interp(x, [0, 6], [-1, 1]), "interp"),
        (lambda x: x - 3 if isinstance(x, np.ndarray) else x - 5, "disagrees"),
        # The trace passes its checks near the start, and is wrong only at the solution.
        (
            lambda x: x - 3 if isinstance(x, np.ndarray) else np.maximum(x - 3, 2 * x - 5.5),
            "disagrees",
        ),
    ],
)
def test_other_code_is_differenced_and_says_why(F, reason):
    result = solve(Problem(F, [1.0]))
    assert result.solved and np.isclose(result.x[0], 3)
    assert result.derivatives.startswith("finite differences") and reason in result.derivatives


def test_data_may_change_between_solves():
    cap = np.array([5.0])
    problem = Problem(lambda x: x - np.minimum(cap, 100), [1.0])
    assert np.isclose(solve(problem).x[0], 5)
    cap[0] = 8
    assert np.isclose(solve(problem).x[0], 8)


@pytest.mark.usefixtures("either_way")
def test_a_traced_row_does_not_depend_on_its_batch():
    problem = Problem(lambda x: A @ x + np.exp(x) - 3, X, lower=0)
    starts = np.random.default_rng(0).uniform(0, 3, (600, 4))
    together = solve_many(problem, starts, max_iterations=30)
    for i in (0, 511, 599):
        np.testing.assert_array_equal(solve(problem, starts[i], max_iterations=30).x, together.x[i])


@pytest.mark.parametrize("seed", range(5))
def test_columns_that_share_a_row_are_never_differenced_together(seed):
    pattern = sparse.random_array((60, 60), density=0.08, rng=seed).tocoo()
    pairs = list(zip(pattern.row, colouring(pattern)[pattern.col], strict=True))
    assert len(set(pairs)) == len(pairs)


@pytest.mark.parametrize("coloured", [True, False])
def test_differences_of_a_large_problem_are_sparse(coloured):
    n, calls = 300, []
    band = sparse.diags_array([1.0, 3, 2], offsets=[-1, 0, 1], shape=(n, n)).tocsr()
    problem = Problem(
        lambda x: (calls.append(1), band @ x**2)[1],
        np.ones(n),
        sparsity=band if coloured else None,
        trace=False,
    )
    x = np.linspace(1, 2, n)[None]
    prepared = evaluator(problem)
    calls.clear()
    (jacobian,) = prepared.jacobians(np.arange(1), x, problem.evaluate(x), {})
    assert len(calls) == 1 + (3 if coloured else n) and jacobian.nnz == band.nnz
    np.testing.assert_allclose(jacobian.toarray(), band.toarray() * 2 * x, rtol=1e-5)


def test_a_function_with_state_survives_the_trace():
    state, log = {"previous": np.zeros(2)}, []

    def F(x):
        if "weights" not in state:
            state["weights"] = np.ones(2) * 3
        moved = np.abs(x - state["previous"]).max()
        state["previous"] = x.copy()
        log.append(x)
        return x - state["weights"] + 0 * (moved > 0)

    for _ in range(2):
        np.testing.assert_allclose(solve(Problem(F, [0, 0])).x, 3)
    assert np.array(log, dtype=float).shape == (len(log), 2)


@pytest.mark.parametrize(
    ("function", "slope"),
    [
        (special.ndtr, lambda z: np.exp(-z * z / 2) / math.sqrt(2 * math.pi)),
        (special.expit, lambda z: special.expit(z) * special.expit(-z)),
        (special.erfc, lambda z: -2 * np.exp(-z * z) / math.sqrt(math.pi)),
    ],
)
@pytest.mark.usefixtures("either_way")
def test_tails_and_their_slopes_are_accurate(function, slope):
    traced = evaluator(Problem(lambda z: function(z), [1.0]))
    z, rows = np.linspace(-25, 25, 501)[:, None], np.arange(501)
    assert traced.traced
    np.testing.assert_allclose(traced.values(rows, z, {}), function(z), rtol=1e-12)
    np.testing.assert_allclose(traced.jacobians(rows, z, None, {})[:, 0], slope(z), rtol=1e-11)


def test_simulated_frequencies_are_differenced():
    draws = np.random.default_rng(0).normal(size=2000)
    result = solve(Problem(lambda c: (draws > c).mean() - 0.3, [0.1]), tol=1e-3)
    assert result.solved and abs(result.x[0] - np.quantile(draws, 0.7)) < 0.02
    assert "step function" in result.derivatives


def traced_and_differenced(F, x):
    problem = Problem(F, x)
    traced, h = evaluator(problem), 1e-6 * np.eye(len(x))
    assert traced.traced, traced.source
    (J,) = traced.jacobians(np.arange(1), x[None], None, {})
    full = J.S + J.U @ J.V if isinstance(J, LowRank) else J
    full = full.toarray() if sparse.issparse(full) else full
    central = (problem.evaluate(x + h) - problem.evaluate(x - h)).T / 2e-6
    np.testing.assert_allclose(full, central, atol=1e-6 * (1 + np.abs(central).max()))
    return J


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("name", sorted(elementwise.ELEMENTWISE - {"where", *elementwise.ALIASES}))
def test_the_slopes_of_every_function(name):
    function = getattr(special if name in ("erf", "erfc", "expit", "ndtr") else np, name)

    def F(x):
        operands = x + (name == "arccosh"), np.roll(x, 1)
        return x + function(*operands[: function.nin])

    traced_and_differenced(F, np.array([0.3, 0.8, 0.45]))


@pytest.mark.parametrize("seed", range(25))
def test_random_array_programs(seed):
    rng = np.random.default_rng(seed)
    n = rng.choice([60, 210])
    M, B = rng.normal(size=(n, n)) / n, sparse.random_array((n, n), density=0.02, rng=seed)
    order, mask = rng.permutation(n), rng.random(n) < 0.5
    moves = [
        lambda a, b: a * b,
        lambda a, b: np.sin(a) - b[order],
        lambda a, b: M @ a + b,
        lambda a, b: B @ a,
        lambda a, b: a / (1 + (b * b).mean()),
        lambda a, b: np.where(mask, a, 2.0) + mask * b,
        lambda a, b: (a.reshape(3, -1) * b.reshape(3, -1).mean(axis=1, keepdims=True)).ravel(),
        lambda a, b: np.tanh(a[:, None] * b).mean(axis=0),
    ]
    program = [(rng.integers(len(moves)), *rng.integers(k + 1, size=2)) for k in range(5)]

    def F(x):
        made = [x]
        for move, a, b in program:
            made.append(moves[move](made[a], made[b]))
        return sum(made[2:]) + np.exp(x.mean()) * np.cos(x)

    traced_and_differenced(F, rng.uniform(0.5, 1.5, n))


def test_totals_that_feed_every_row_do_not_fill_the_jacobian():
    def F(p):
        share = np.exp(-p) / (1 + np.exp(-p).sum())
        return share * (1 - p + (share * p).sum())

    J = traced_and_differenced(F, np.linspace(1, 2, 400))
    assert sum(part.nnz for part in J) < 10 * 400


def test_a_long_loop_of_few_variables_is_not_traced_to_its_end():
    def F(x):
        level = x[0]
        for _ in range(20_000):
            level = 0.5 * level + x[0]
        return level - 4

    result = solve(Problem(F, [1.0]))
    assert np.isclose(result.x[0], 2) and "cost more than it saves" in result.derivatives


HELPER = """
import math
import numpy as np

def costs(x):
    f = np.zeros(len(x))
    for i in range(len(x)):
        f[i] = math.exp(x[i])
    return f
"""


@pytest.mark.parametrize("folder", ["project", "site-packages", "dist-packages"])
@pytest.mark.parametrize("call", ["plant_costs.costs", "costs"])
def test_a_model_gets_exact_derivatives_wherever_it_lies(tmp_path, monkeypatch, folder, call):
    home = tmp_path / folder
    home.mkdir()
    (home / "plant_costs.py").write_text(HELPER)
    imports = "import plant_costs\nfrom plant_costs import costs\n"
    (home / "model.py").write_text(f"{imports}def F(x): return {call}(x) - 2")
    monkeypatch.syspath_prepend(home)
    F = runpy.run_path(str(home / "model.py"))["F"]
    del sys.modules["plant_costs"]

    result = solve(Problem(F, [1.0, 2.0]))

    assert result.derivatives == "exact, by tracing F"
    np.testing.assert_allclose(result.x, math.log(2), atol=1e-6)


@pytest.mark.parametrize("matrix", [S, OLD])
def test_a_sparse_matrix_leaves_its_product_to_a_traced_array_and_numpy_gets_its_entries(matrix):
    tape = Tape()
    x = wrap(tape, tape.input((4,)))
    product = matrix @ x
    assert [step.name for step in tape.steps] == ["input", "product"]
    np.testing.assert_allclose(Program(tape, product.nodes)(X), X @ A.T)
    assert [entry.nodes for entry in np.asarray(x)] == list(x.nodes)


def test_a_tape_can_be_replayed_on_other_inputs():
    source, target = Tape(), Tape()
    f = A @ np.exp(wrap(source, source.input((4,)))) + 2
    doubled = 2 * wrap(target, target.input((4,)))
    nodes = target.replay(source, f.nodes, doubled.nodes)
    np.testing.assert_allclose(Program(target, nodes)(X), np.exp(2 * X) @ A.T + 2)
