import numpy as np
import pytest
from helpers import ROOT

from problems import Problem, load
from solvers import find_all, solve_many

INF = np.inf


def vectorised(F, x0, *bounds):
    return Problem(lambda X: np.stack(F(*X.T), axis=1), x0, *bounds, vectorized=True)


ISOLATED = {
    "kojshin": (lambda: load("kojshin"), [[1, 0, 3, 0], [6**0.5 / 2, 0, 0, 0.5]]),
    "coordination": (
        lambda: Problem(lambda s: [1 - 4 * s[1], 2 - 3 * s[0]], [0.5, 0.5], 0, 1),
        [[0, 0], [2 / 3, 1 / 4], [1, 1]],
    ),
    "tiny box": (
        lambda: Problem(lambda s: [1 - 4e5 * s[1], 2 - 3e5 * s[0]], [0, 0], 0, 1e-5),
        [[0, 0], [2e-5 / 3, 1e-5 / 4], [1e-5, 1e-5]],
    ),
    "far apart": (
        lambda: Problem(lambda x: (x - 1) * (x - 1e3) * (x - 2e3), [1], 0),
        [[1], [1e3], [2e3]],
    ),
    "close together": (
        lambda: vectorised(lambda x: [(x - 1) * (x - 1.001) * (x - 1.002) * (x - 5)], [3]),
        [[1], [1.001], [1.002], [5]],
    ),
    "double and triple roots": (
        lambda: vectorised(lambda x, y: [(x - 1) ** 2 * (x + 2) ** 3, y - x], [3, 1]),
        [[-2, -2], [1, 1]],
    ),
    "narrow unstable": (
        lambda: vectorised(lambda x: [x - 0.5 - 0.4 * np.tanh(300 * (x - 0.5))], [0.2], 0, 1),
        [[0.1], [0.5], [0.9]],
    ),
    "units": (
        lambda: vectorised(lambda x, y: [(x - 2e6) * (x - 3e6) / 1e9, y - x / 1e12], [1e6, 1e-6]),
        [[2e6, 2e-6], [3e6, 3e-6]],
    ),
}


@pytest.mark.parametrize("name", ISOLATED)
def test_every_isolated_solution_is_listed_once(name):
    build, expected = ISOLATED[name]
    for seed in range({"coordination": 10, "kojshin": 3}.get(name, 2)):
        found = find_all(build(), seed=seed)
        np.testing.assert_allclose(found.x[np.argsort(found.x[:, 0])], expected, 1e-5, 1e-9)
        assert found.isolated.all() and (found.residual <= 1e-6).all()
        assert (found.count > 0).all() and found.count.sum() <= found.runs


@pytest.mark.parametrize(("T", "count"), [(1.3, 3), (1.7, 5), (2.2, 1)])
def test_the_equilibria_of_core_and_periphery(T, count):
    problem = load(ROOT / "examples/core_periphery.py", T=T)
    found = find_all(problem, seed=count)
    assert len(found) == count and found.isolated.all()
    assert solve_many(problem, found.x, max_iterations=0).solved.all()


def test_all_five_equilibria_of_the_library_game():
    assert len(find_all(load("games_like"))) == 5


@pytest.mark.parametrize(
    ("F", "x0", "bounds", "isolated"),
    [
        (lambda a, b, p: [3 - p, 3 - p, a + b - 11 + p], [0, 0, 0], (0, [6, 6, INF]), [False]),
        (lambda x, y: [x * x + y * y - 1, 2 * (x * x + y * y - 1)], [1, 1], (), [False]),
        (lambda x, y: [(x - 1) * (x - 2), 0 * y], [1, 1], (), [False, False]),
        (lambda x, y: [(x - y) * (x - 3), (x - y) * (y + 2)], [1, 2], (), [False, True]),
    ],
    ids=["segment", "circle", "two lines", "line and point"],
)
def test_a_continuum_is_reported_as_one(F, x0, bounds, isolated):
    assert sorted(find_all(vectorised(F, x0, *bounds)).isolated) == isolated


def test_no_solution_gives_an_empty_list():
    found = find_all(vectorised(lambda x: [x * x + 1], [1]), starts=8, max_iterations=100)
    assert found.x.shape == (0, 1)


def test_every_support_of_a_linear_problem_gives_its_solution():
    M = -np.eye(9) + np.random.default_rng(0).uniform(-0.03, 0.03, (9, 9))
    found = find_all(Problem(lambda x: M @ x + 1, np.zeros(9), 0), 16)
    assert len(found) == len(np.unique(found.x > 0, axis=0)) == 2**9 and found.dried_up


@pytest.mark.parametrize("power", [1, 3], ids=["linear", "nonlinear"])
def test_a_coordination_game_has_an_equilibrium_on_each_support(power):
    def F(z):
        gains = z[:8] + z[:8] ** power
        return [z[8] - gains[4:], z[9] - gains[:4], z[:4].sum() - 1, z[4:8].sum() - 1]

    problem = Problem(F, [0.25] * 8 + [1, 1], lower=[0] * 8 + [None, None])
    assert len(find_all(problem, 16, "semismooth")) == 15


@pytest.mark.parametrize(("load_", "peaks"), [(1, [0.1405, 4.0915]), (3, [0.6401, 1.9753])])
def test_both_sides_of_a_fold_on_a_fine_grid(load_, peaks):
    def F(u):
        beside = np.concatenate([u[1:], [0]]) + np.concatenate([[0], u[:-1]])
        return 2 * u - beside - load_ * np.exp(u) / 251**2

    found = find_all(Problem(F, np.zeros(250)), 0, "semismooth")
    np.testing.assert_allclose(np.sort(found.x.max(axis=1)), peaks, 1e-3)


def test_endless_solutions_spend_the_budget():
    problem = vectorised(lambda x: [np.sin(x)], [1])
    found = find_all(problem, 16, max_runs=200)
    assert found.runs == 200 and not found.dried_up and len(found) > 16
    with pytest.raises(ValueError, match="max_runs"):
        find_all(problem, max_runs=0)
