"""A trace computes what the plain code computes, everywhere, or else there is no trace."""

import math
import os
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from problems import Problem
from problems.evaluation.evaluator import evaluator
from problems.evaluation.tracing import compiled, trace
from solvers import solve

N = 4
DATA = np.array([0.5, -2.0, 3.0, 700.0])
GAPS = np.array([np.nan, 1.0, np.nan, 300.0])
PATTERN = np.arange(N * N).reshape(N, N) % 3 > 0

# A program is a list of these statements. {a} and {b} are arrays of floats, {m} and {k} are masks,
# and {c} is a level that x may pass only far from the start. A statement may assign to `new`.
STATEMENTS = """
new = {a} * np.tanh({b} / 900) - {b}
new = np.maximum({a} - {c}, 0)
new = np.fmax({a}, GAPS) + np.fmin(GAPS, {b})
new = np.fmin(np.sqrt({c} - {a}), {b})
new = np.where(np.isnan(np.maximum(np.log({c} - {a}), {b})), 7.0, {a})
new = np.where(np.isnan(np.sqrt({c} - {a}).min()), {b}, {a})
new = np.array([max(u, np.sqrt({c} - v)) for u, v in zip({a}, {b})])
new = np.array([math.log(2 + v * v, 3) + math.hypot(v, 1, {b}[0]) for v in {a}])
new = {a}
new = {a}[::-1]
new = {a}.copy()
new = np.asarray({a})
new = np.array({a}, ndmin=2)[0]
new = {a}.astype(float, copy=False)
new = {a}[None].sum(axis=0)
new = np.clip({a}, None, None)
new = DATA.copy()
new = DATA.copy()[::-1]
new = np.zeros(N)
new = ({m} + {k}) * {a}
new = ({m} * 1 + {k}) * {a}
new = ({m}.astype(float) + {k}) * {a}
new = {m}.sum() * {a} + np.cumsum({k}) * {b} + {m}.mean()
new = sum({m}) * {a} + ({m}[0] + {k}[1]) * {b}
new = ({m} @ {k} + PATTERN @ {m}) * {a}
new = np.einsum("i,i", {m}, {k}) * {a}
new = np.diff({m}, prepend=False) * {a}
new = np.diff({a}, append={b}[:2], n=2) + np.diff({b}, prepend=0)
new = (~{m}.astype(int)) * {a}
new = np.where({m}, {k}, True) + {k} + {a}
new = (np.concatenate([{m}[1:], {k}[:1]]) + np.roll({m}, 1)) * {a}
new = np.full_like({m} * 2, 2.5) * {a}
new = np.array({a} / {c}, dtype=int) + {b}
new = np.outer({a}, {m}).mean(1) + {b}.reshape(2, 2).sum(0, float).repeat(2)
new = np.add.outer({a}, {b}.reshape(2, 2)).max(axis=(1, 2), keepdims=True).ravel()
new = np.divide({a}, {b}, out=np.zeros_like({a}), where={b} > {c})
new = {a} + np.sum({b}, where={m})
new = {a} * 1; whole = {m} * 1; whole[0] = {b}[0] / {c}; new += whole
{a} += np.maximum({b} - {c}, 0)
{a} *= 1 + {m}
{a}[1:] -= np.maximum({b}[:-1] - {c}, 0)
{a}[0] = np.maximum({b}[1], {c})
add({a}, np.maximum({b} - {c}, 0))
for part in [{a}]: part += np.maximum({b} - {c}, 0)
box = dict(part={a}); box["part"] += np.maximum({b} - {c}, 0); new = box["part"]
np.add({a}, np.maximum({b} - {c}, 0), out={a})
np.negative({b}, out={a}, where={b} > {c})
np.clip({a}, -{c}, {c}, out={a})
np.take({a} + np.maximum({b} - {c}, 0), range(N), out={a})
first = {a}[:1].item(); {a}[0] += 1; new = {b} + first
grid = np.outer({a}, {b})[:2, :2].T * 2; grid.ravel()[1] += {m}[0]; new = grid.ravel() / 900
grid = {a}.reshape(2, 2) @ PATTERN[:2, :2]; grid.ravel()[1] += {m}[0]; new = grid.ravel()
grid = {a}.reshape(2, 2).cumsum(axis=1); grid.ravel()[1] += {m}[0]; new = grid.ravel()
{m} += {k}
{m} &= {a} < {c}
{m}[:2] = np.maximum({a}[:2] - {c}, 0)
""".strip().splitlines()


def add(total, part):
    total += part


def random_program(rng):
    arrays, masks = ["x", "data"], ["high", "low", "fixed"]
    lines = ["x, data = x * 1, DATA.copy()", "high, low, fixed = x > 400, x > 90, DATA > 0"]
    for i in range(rng.integers(1, 5)):
        (a, b), (m, k) = rng.choice(arrays, 2), rng.choice(masks, 2)
        level = rng.choice([1.2345, 50.5, 500.5])
        statement = rng.choice(STATEMENTS).format(a=a, b=b, m=m, k=k, c=level)
        lines.append(statement.replace("new", f"v{i}"))
        arrays += [f"v{i}"] * ("new" in statement)
    terms = [f"{1 + i / 7} * {name}" for i, name in enumerate(arrays + masks)]
    return "\n    ".join(["def F(x):", *lines, f"return {' + '.join(terms)}"])


def is_traced_faithfully(source, rng):
    """Return whether the program is traced. If it is, assert that its values and slopes are F's."""
    names = dict(globals())
    exec(source, names)
    problem = Problem(names["F"], np.linspace(0.8, 1.5, N))
    traced = evaluator(problem)
    if not traced.traced:
        return False
    X = rng.uniform(-1, 2, (6, N)) * np.array([1, 1, 100, 1000, 1000, 1000])[:, None]
    runs, F = np.arange(len(X)), problem.evaluate(X)
    np.testing.assert_allclose(traced.values(runs, X, {}), F, 1e-9, 1e-8, err_msg=source)
    for x, f, J in zip(X, F, traced.jacobians(runs, X, F, {}), strict=True):
        step = 1e-6 * np.abs(x).max() * np.eye(N)
        right, left = ((problem.evaluate(x + s) - f).T / s[0, 0] for s in (step, -step))
        allowed = 1e-4 * (1 + np.abs(right).max())
        is_smooth = np.abs(right - left) < allowed
        assert (np.abs(J - (right + left) / 2) < allowed)[is_smooth].all(), source
    return True


@pytest.mark.parametrize("in_arrays", [False, True])
def test_random_programs_agree_with_their_traces_far_from_the_start(in_arrays, monkeypatch):
    monkeypatch.setattr(trace.Trace, "_suits_arrays", lambda self: in_arrays)
    rng, count = np.random.default_rng(in_arrays + 0), int(os.environ.get("TRACED_PROGRAMS", 60))
    with np.errstate(all="ignore"):
        traced = [is_traced_faithfully(random_program(rng), rng) for _ in range(count)]
    assert np.mean(traced) > 0.5


@pytest.mark.parametrize(
    ("F", "root"),
    [
        (lambda x: [math.log(x[0] + 1, 2) - 4], 15),
        (lambda x: [math.log(81, x[0] + 1) - 2], 8),
        (lambda x: [math.hypot(x[0], 2, 6) - 7], 3),
        (lambda x: x - 6 + np.fmax(x, np.nan), 3),
        (lambda x: x - 6 + ((x > 0) + (x > -1)) * x, 3),
        (lambda x: x - 6 + np.divide(x, 2, out=np.zeros(1), where=x > 0), 4),
    ],
)
def test_these_keep_their_exact_derivatives(F, root):
    result = solve(Problem(F, [2.0], lower=0))
    assert result.derivatives == "exact, by tracing F"
    assert result.x[0] == pytest.approx(root, abs=1e-4)


def test_an_array_that_is_updated_under_another_name_is_differenced():
    def F(price):
        supply = DATA[:1].copy()
        add(supply, np.maximum(price - 500, 0))
        return supply - 1

    result = solve(Problem(F, [499.0], lower=0, upper=600))
    assert "in place" in result.derivatives


def test_a_shared_buffer_is_still_shared_after_a_trace():
    buffer = np.zeros(1)
    state = SimpleNamespace(buffer=buffer)

    def F(x):
        state.buffer[:] = -3
        state.buffer += x
        return buffer.copy()

    assert solve(Problem(F, [1.0])).x[0] == pytest.approx(3)
    assert state.buffer is buffer


def test_what_a_function_keeps_is_plain_numbers_after_a_trace():
    log, state, spent = [], SimpleNamespace(best=np.inf), 0.0

    def F(x):
        nonlocal spent
        spent += x.sum()
        state.best = min(state.best, x[0])
        log.append((x, {"first": x[0]}))
        return x - 3

    assert evaluator(Problem(F, [1.0])).traced
    assert type(spent) is type(state.best) is np.float64
    assert all(type(x) is np.ndarray and type(row["first"]) is np.float64 for x, row in log)


def test_a_fault_of_the_tracer_costs_only_the_exact_derivatives(monkeypatch):
    monkeypatch.setitem(compiled._SYMBOLIC, "exp", lambda a: sys.exit("no such function"))
    result = solve(Problem(lambda x: np.exp(x) - 2, [1.0]))
    assert result.solved and "no such function" in result.derivatives
