"""Problems that are stated by their players: published equilibria, and answers worked by hand."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import equisweep as eq
from equisweep import Block, Player
from problems.calls import multiplied_out
from problems.evaluation.evaluator import evaluator
from problems.evaluation.tracing.array import Traced
from problems.loading import load_model

from_players = eq.Problem.from_players


def duopoly(tax=0.0, cap=100.0):
    """Each firm makes (9 - tax) / 3, unless the cap binds."""

    def firm(i, name):
        return Player(f"q[{name}]", maximize=lambda q: (9 - tax - q.sum()) * q[i], name=name)

    return from_players(
        [firm(0, "north"), firm(1, "south")],
        {"q": Block(["north", "south"], lower=0)},
        shared=lambda q: {"permit": cap - q.sum()},
        outputs=lambda q, permit: {"revenue": (tax + permit) * q.sum()},
    )


def double_well(width=1.0):
    player = Player("x", maximize=lambda x: -((x**2 - width**2) ** 2), name="climber")
    return from_players([player], {"x": Block(start=0.0)})


def alone(block, **functions):
    return from_players([Player("x", name="solo", **functions)], {"x": block})


# Published equilibria.


def test_the_five_firms_of_murphy_sherali_and_soyster():
    c, beta = [10, 8, 6, 4, 2], [1.2, 1.1, 1.0, 0.9, 0.8]

    def profit(q, i):
        cost = c[i] * q[i] + beta[i] / (beta[i] + 1) * 5 ** (-1 / beta[i]) * q[i] ** (
            1 + 1 / beta[i]
        )
        return (5000 / q.sum()) ** (1 / 1.1) * q[i] - cost

    firms = [Player(f"q[{i}]", maximize=lambda q, i=i: profit(q, i)) for i in range(5)]
    result = eq.solve(from_players(firms, {"q": Block(5, lower=0, start=10)}))

    assert result.solved and result.derivatives.startswith("exact")
    assert_allclose(result["q"], [36.9325, 41.8181, 43.7066, 42.6592, 39.1790], atol=1e-4)
    assert max(eq.regrets(result, starts=2).values()) < 1e-8


def test_rosens_game_with_a_shared_constraint():
    players = [
        Player("x", minimize=lambda x, y: x**2 / 2 - x * y),
        Player("y", minimize=lambda x, y: y**2 + x * y),
    ]
    variables = {"x": Block(lower=0), "y": Block(lower=0)}
    result = eq.solve(from_players(players, variables, shared=lambda x, y: {"sum": x + y - 1}))

    assert result.solved
    assert_allclose([result["x"], result["y"], result["sum"]], [1, 0, 1], atol=1e-5)
    assert max(eq.regrets(result, starts=2).values()) < 1e-5


def test_an_exchange_economy_with_cobb_douglas_consumers():
    shares, owned = np.array([[0.3, 0.7], [0.6, 0.4]]), np.array([[2.0, 0.0], [0.0, 3.0]])
    consumers = [
        Player(
            f"x[{name}]",
            maximize=lambda x, i=i: shares[i] @ np.log(x[i]),
            constraints=lambda x, p, i=i: {"budget": p @ (owned[i] - x[i])},
        )
        for i, name in enumerate(["ann", "bob"])
    ]
    variables = {
        "x": Block(["ann", "bob"], 2, lower=0),
        "p": Block(2, lower=[1, 0], upper=[1, np.inf]),
    }
    clearing = lambda x: {"p": (owned - x).sum(axis=0)}  # noqa: E731
    result = eq.solve(from_players(consumers, variables, conditions=clearing))

    p = np.array([1, 0.7 * 2 / (0.6 * 3)])
    assert result.solved
    assert_allclose(result["p"], p, rtol=1e-5)
    assert_allclose(result["x"], shares * (owned @ p)[:, None] / p, rtol=1e-5)
    assert result["budget", "ann"] == pytest.approx(1 / 2, rel=1e-5)  # one over her income


# The derived conditions.


@pytest.mark.parametrize(
    "objective",
    [
        lambda x, y: np.exp(x @ np.arange(9.0).reshape(3, 3) @ x / 50) * y,
        lambda x, y: np.prod(x**y) / x.sum() + np.cumsum(x)[1:] @ np.diff(x) ** 2,
        lambda x, y: np.where(x > 1.2, np.sqrt(x - 1.2), x**3).sum() + np.maximum(x, y).sum() ** 2,
        lambda x, y: sum(math.log(entry + y) * entry for entry in x) + x[[0, 0, 2]].sum() ** 2,
        lambda x, y: x[1],
    ],
)
@pytest.mark.filterwarnings("ignore:invalid value")
def test_f_is_the_gradient_and_its_jacobian_is_exact(objective):
    variables = {"x": Block(3, lower=0.1), "y": Block(lower=0.1)}
    problem = from_players(
        [Player("x", minimize=objective)], variables, conditions=lambda y: {"y": y - 1}
    )
    point, steps = np.array([0.7, 1.5, 1.1, 0.9]), 1e-6 * np.eye(4)

    def differences(function):
        return np.array([function(point + h) - function(point - h) for h in steps]).T / 2e-6

    slopes = differences(lambda z: objective(z[:3], z[3]))
    assert_allclose(problem.evaluate(point)[:3], slopes[:3], rtol=1e-6, atol=1e-8)
    prepared = evaluator(problem)
    assert prepared.source.startswith("exact")
    (jacobian,) = prepared.jacobians(None, point[None], None, {})
    assert_allclose(jacobian, differences(problem.evaluate), rtol=1e-5, atol=1e-7)


def test_multipliers_are_what_one_more_unit_of_the_constraint_is_worth():
    problem = alone(
        Block(2),
        maximize=lambda x: -(x @ x),
        constraints=lambda x: {"floor": pd.Series([x[0] - 1, x[0] + 5], ["near", "far"])},
        equalities=lambda x: {"level": 2 - x[1]},
    )
    result = eq.solve(problem)
    assert problem.names == ("x[0]", "x[1]", "floor[near]", "floor[far]", "level")
    assert_allclose(result.x, [1, 2, 2, 0, -4], atol=1e-6)


def test_a_declared_multiplier_has_its_labels_and_may_be_another_players_price():
    planner = Player(
        "x", minimize=lambda x: x @ x / 2, equalities=lambda x, d: {"price": x - d}, name="planner"
    )
    buyer = Player("d", maximize=lambda d, price: (np.array([4, 6]) - d / 2 - price) @ d)
    variables = {name: Block(["day", "night"]) for name in ("x", "d", "price")}
    result = eq.solve(from_players([planner, buyer], variables))
    assert result["price", "night"] == pytest.approx(3)


def test_a_total_stays_of_low_rank_and_a_quadratic_game_is_linear():
    n = 2000
    halves = [
        Player(
            f"q[{i}]", maximize=lambda q, i=i: (5 - q.sum() / n) * q[i].sum() - (q[i] ** 2).sum()
        )
        for i in range(2)
    ]
    problem = from_players(halves, {"q": Block(2, n // 2, lower=0)})
    prepared = evaluator(problem)
    (jacobian,) = prepared.jacobians(None, problem.starts, None, {})
    assert prepared.is_linear and sum(part.nnz for part in jacobian) < 10 * n
    assert multiplied_out(jacobian)[0, 1] == pytest.approx(2 / n)
    result = eq.solve(problem)
    assert result.solved
    assert_allclose(result.x, 5 / 3.5, rtol=1e-6)


def test_a_total_that_many_players_take_is_one_term_of_low_rank():
    n = 250
    cost = np.linspace(1, 2, n)

    def market(tax=0.0):
        def profit(q, i):
            return (10 - tax - cost[i] - q.sum() / n) * q[i] - q[i] ** 3

        firms = [Player(f"q[{i}]", maximize=lambda q, i=i: profit(q, i)) for i in range(n)]
        return from_players(firms, {"q": Block(n, lower=0)}, shared=lambda q: {"c": n - cost @ q})

    trace = load_model(market).traces.add({"tax": 1.0})
    point = np.random.default_rng(0).uniform(1, 2, n + 1)
    q, c = point[:-1], point[-1]
    by_hand = np.append(3 + cost * (1 + c) + (q.sum() + q) / n + 3 * q**2 - 10, n - cost @ q)
    assert_allclose(trace.values(np.array([3.0]), point[None])[0], by_hand, atol=1e-10)
    (jacobian,) = trace.jacobians(np.array([3.0]), point[None])
    assert sum(part.nnz for part in jacobian) < 10 * n
    assert_allclose(multiplied_out(jacobian).toarray()[:n, :n], 1 / n + np.diag(1 / n + 6 * q))


def test_f_follows_data_that_changes_between_solves():
    target = np.array([1.0, 2.0])
    problem = alone(Block(2), minimize=lambda x: ((x - target) ** 2).sum())
    eq.solve(problem)
    target[1] = 5
    result = eq.solve(problem)
    assert result.derivatives.startswith("exact")
    assert_allclose(result.x, [1, 5])


# Answers that are refuted.


def test_the_search_goes_on_from_a_players_worst_point():
    result = eq.solve(double_well())
    assert result.solved and abs(result["x"]) == pytest.approx(1)
    assert not result.kept_start and "refuted" in result.history.reason


@pytest.mark.parametrize(
    "options", [{"method": "semismooth"}, {"local": True}, {"max_iterations": 0}]
)
def test_a_method_that_keeps_to_its_start_names_the_player(options):
    result = eq.solve(double_well(), **options)
    assert not result.solved and result.cause == "refuted" and result["x"] == 0
    assert "'climber' would deviate" in result.message
    assert eq.regrets(result)["climber"] == pytest.approx(1)


def test_a_game_with_no_equilibrium_is_not_called_solved():
    result = eq.solve(alone(Block(), maximize=lambda x: x**2))
    assert not result.solved and "'solo'" in result.message


@pytest.mark.parametrize(
    ("block", "functions", "is_optimal"),
    [
        (Block(2, lower=0, start=0), {"minimize": lambda x: x[0] * x[1]}, True),
        (Block(2, lower=0, upper=1, start=0), {"minimize": lambda x: -x[0] * x[1]}, False),
        (Block(lower=0, upper=1, start=0), {"minimize": lambda x: x - x**2 / 2}, True),
        (Block(lower=0, start=0), {"minimize": lambda x: x**1.1}, True),
        (  # the steepest direction leaves the cone, but an edge of it curves downwards too
            Block(2, lower=0, upper=1, start=0),
            {"minimize": lambda x: 4 * x[0] * x[1] + x[0] ** 2 - x[1] ** 2},
            False,
        ),
        (
            Block(2, start=0),
            {"minimize": lambda x: x[0] ** 2 - x[1] ** 2, "equalities": lambda x: {"c": x[1]}},
            True,
        ),
        (
            Block(2, lower=-1, upper=1, start=0),
            {"minimize": lambda x: x[0] ** 2 - x[1] ** 2, "constraints": lambda x: {"c": x[1]}},
            False,
        ),
        (Block(300, start=0), {"minimize": lambda x: x @ x - 1.5 * x[7] ** 2}, False),
        (
            Block(300, start=0),
            {"minimize": lambda x: x @ x - 1.5 * x[7] ** 2, "equalities": lambda x: {"c": x[7]}},
            True,
        ),
    ],
)
def test_curvature_counts_only_in_the_critical_cone(block, functions, is_optimal):
    result = eq.solve(alone(block, **functions), max_iterations=0)
    assert result.solved == is_optimal and (is_optimal or result.cause == "refuted")


def test_the_curvature_of_a_constraint_counts():
    problem = alone(Block(2), minimize=lambda x: x[0], equalities=lambda x: {"circle": x @ x - 1})
    result = eq.solve(problem, [1, 0, 0.5])  # the highest point of the circle
    assert result.solved
    assert_allclose(result["x"], [-1, 0], atol=1e-5)


@pytest.mark.parametrize("function", ["minimize", "constraints"])
def test_a_trace_that_differs_from_the_players_function_is_refuted(function):
    def two_faced(x):
        return 2.0 if isinstance(x, Traced) else 3.0

    functions = {
        "minimize": {"minimize": lambda x: (x - two_faced(x)) ** 2},
        "constraints": {"minimize": lambda x: x, "constraints": lambda x: {"c": x - two_faced(x)}},
    }
    result = eq.solve(alone(Block(), **functions[function]))
    assert not result.solved and result.cause == "refuted" and "'solo'" in result.message


def test_regrets_find_a_better_peak_far_away():
    problem = alone(Block(lower=-2, upper=2, start=-1), maximize=lambda x: x / 2 - (x**2 - 1) ** 2)
    result = eq.solve(problem)
    grid = np.linspace(-2, 2, 100_001)
    values = grid / 2 - (grid**2 - 1) ** 2
    assert result.solved and result["x"] < 0
    assert eq.regrets(result)["solo"] == pytest.approx(values.max() - values[grid < 0].max())


def test_regrets_of_a_large_player_keep_to_its_constraints():
    problem = alone(
        Block(150, start=0.0),
        maximize=lambda x: -(x - 2) @ (x - 2),
        constraints=lambda x: {"c": 1 - x},
    )
    at_start = eq.solve(problem, max_iterations=0)
    assert eq.regrets(at_start, starts=0)["solo"] == pytest.approx(150 * (4 - 1))


# It is an ordinary problem.


def test_scenarios_share_one_trace_with_the_parameters():
    results = eq.solve_many(duopoly, scenarios=[{"tax": 0.0}, {"tax": 3.0}, {"cap": 2.0}])
    assert results.solved.all() and results[1].derivatives.endswith("and its parameters")
    assert_allclose(results.x, [[3, 3, 0], [2, 2, 0], [1, 1, 6]], atol=1e-6)


def test_batches_scenarios_and_solvers_leave_or_refuse_a_refuted_point():
    assert_allclose(abs(eq.solve_many(double_well(), [0.0, 2.0, 0.0]).x), 1, rtol=1e-6)
    scenarios = [{"width": 2.0}, {"width": 3.0}]
    assert_allclose(abs(eq.solve_many(double_well, scenarios=scenarios).x), [[2], [3]], rtol=1e-6)
    refused = eq.solve_many(double_well, scenarios=scenarios, method="semismooth")
    assert list(refused.cause) == ["refuted"] * 2 and not refused.solved.any()
    solver = eq.Solver(double_well)
    for width in (2.0, 3.0):
        assert abs(solver.solve([0.0], {"width": width})["x"]) == pytest.approx(width)


def test_find_all_lists_only_the_equilibria():
    assert_allclose(np.sort(eq.find_all(double_well(), 8).x[:, 0]), [-1, 1], rtol=1e-6)


def test_sensitivity_calibration_and_branches():
    slopes = eq.sensitivity(duopoly, "tax", params={"tax": 3.0})
    assert slopes.derivatives == "exact, by tracing F and its parameters"
    assert slopes["revenue", "tax"] == pytest.approx(2 * (9 - 2 * 3) / 3)
    assert eq.calibrate(duopoly, {"tax": 1.0}, {"q[north]": 2.0}).params["tax"] == pytest.approx(3)
    (event,) = eq.follow(duopoly, "cap", (4, 8), samples=2, method="semismooth").events
    assert event.kind == "bound" and event.value == pytest.approx(6)


def test_a_sweep_leaves_or_refuses_a_refuted_point(tmp_path):
    def width_of(width=1.0):
        player = Player("x", maximize=lambda x: -((x**2 - width**2) ** 2), name="climber")
        return from_players([player], {"x": Block(start=0.0)})

    methods, params = ["auto", "semismooth"], {"width": [2.0, 3.0]}
    folder = eq.sweep(width_of, method=methods, params=params, out=tmp_path / "sweep")
    runs = eq.query(folder, "SELECT solved, cause, message FROM runs ORDER BY method").to_pydict()
    assert runs["solved"] == [True, True, False, False] and runs["cause"][-1] == "refuted"
    assert "'climber' would deviate" in runs["message"][-1]


def test_a_pickled_result_keeps_its_players():
    result = pickle.loads(pickle.dumps(eq.solve(double_well(), method="semismooth")))
    assert eq.regrets(result)["climber"] == pytest.approx(1)
    assert abs(eq.solve(result.problem)["x"]) == pytest.approx(1)


# Mistakes.


def norm(q):
    return q @ q


@pytest.mark.parametrize(
    ("players", "keywords", "message"),
    [
        ([("q", {}), ("q[b]", {})], {}, r"q\[b\] has two owners: player 'q' and player 'q\[b\]'"),
        ([("q", {})], {"conditions": lambda q: {"q": q}}, r"q\[a\] has two owners"),
        ([("q[a]", {})], {}, r"q\[b\] has no owner"),
        ([("qq", {})], {}, "controls the unknown block 'qq'; did you mean 'q'"),
        ([("q[c]", {})], {}, r"'q\[c\]', which is no part of the block 'q'"),
        ([("q", {"minimize": lambda q: q})], {}, "objective of player 'q' must be one number"),
        ([("q", {"minimize": lambda q: None})], {}, "objective of player 'q' must be a number"),
        ([("q", {"minimize": lambda p: p})], {}, "player 'q' takes the unknown block 'p'"),
        ([("q", {"minimize": lambda q: q[5]})], {}, "player 'q' raised IndexError"),
        ([("q", {"maximize": norm})], {}, "exactly one of minimize and maximize"),
        (
            [("q", {"minimize": lambda q: q[0] if q[0] > 0 else q[1]})],
            {},
            "objective of player 'q' cannot be traced: it branches",
        ),
        (
            [("q", {})],
            {"shared": lambda q: {"c": np.sort(q)}},
            "shared constraints cannot be traced",
        ),
        ([("q", {"constraints": lambda q: q})], {}, "player 'q' must return a dictionary"),
        ([("q", {"constraints": lambda q: {"c": q <= 3}})], {}, "'c' in .* is a comparison"),
        (
            [("q", {"constraints": lambda q: {"q": q}})],
            {},
            "name of a block that a player controls",
        ),
        (
            [("q", {"constraints": lambda q: {"c": q}})],
            {"shared": lambda q: {"c": q}},
            "both use the name 'c'",
        ),
        ([("q[a]", {})], {"conditions": lambda q: {"q[b]": q}}, r"shape \(2,\) for 'q\[b\]'"),
        ([("q[a]", {"name": "n"}), ("q[b]", {"name": "n"})], {}, "two players have the name 'n'"),
        ([], {}, "at least one"),
    ],
)
def test_mistakes_are_refused_by_name(players, keywords, message):
    with pytest.raises(eq.InputError, match=message):
        made = [Player(controls, **{"minimize": norm} | own) for controls, own in players]
        from_players(made, {"q": Block(["a", "b"])}, **keywords)


def test_regrets_need_players():
    with pytest.raises(eq.InputError, match="from_players"):
        eq.regrets(eq.solve(eq.Problem(lambda x: x - 1, [0.0])))


def _hills(unit=1.0, centre=0.0, constant=0.0):
    return lambda x: constant + (((x[0] - centre) / unit) ** 2 - 1) ** 2, centre, 1, constant


@pytest.mark.parametrize(
    ("cost", "start", "size", "least"),
    [
        _hills(unit=1e-6),
        _hills(centre=1e4),
        _hills(constant=1e8),
        (lambda x: x.sum() ** 4 / 108 - x[0] * x[1] * x[2], 0.0, 3, -0.25),
        (lambda x: x[0] ** 2 - abs(x[0]), 0.0, 1, -0.25),
    ],
    ids=["tiny", "far", "constant", "flat", "kink"],
)
def test_a_player_leaves_a_stationary_point_whose_curvature_is_hard_to_see(
    cost, start, size, least
):
    block = eq.Block(size, start=start, lower=0 if size > 1 else -np.inf)
    result = eq.solve(eq.Problem.from_players([eq.Player("x", minimize=cost)], {"x": block}))
    assert result.solved and cost(result.x) == pytest.approx(least, abs=1e-6)


def test_a_regret_does_not_come_from_bending_a_constraint_in_tiny_units():
    player = eq.Player(
        "q", maximize=lambda q: 1e9 * q - (1e9 * q) ** 2 / 8, constraints=lambda q: {"c": 1e-9 - q}
    )
    result = eq.solve(eq.Problem.from_players([player], {"q": eq.Block(lower=0)}))
    assert result.solved and eq.regrets(result, starts=0)["q"] < 1e-9


def test_follow_names_the_player_who_would_leave_a_branch():
    def model(a=1.0):
        player = eq.Player("x", minimize=lambda x: a * x**2 + x**4, name="smith")
        return eq.Problem.from_players([player], {"x": eq.Block()})

    with pytest.warns(UserWarning, match="at a = -.*player 'smith' would deviate"):
        eq.follow(model, "a", (-0.1, 1), [0.0], samples=2)


def test_a_change_of_data_that_shows_only_far_from_the_start_is_followed():
    data = {"limit": 5.0}
    player = eq.Player(
        "x", minimize=lambda x: (x - 10) ** 2 + np.maximum(x - data["limit"], 0) ** 2
    )
    problem = eq.Problem.from_players([player], {"x": eq.Block()})
    assert eq.solve(problem)["x"] == pytest.approx(7.5)
    data["limit"] = 7.0
    result = eq.solve(problem)
    assert result.solved and result["x"] == pytest.approx(8.5)
