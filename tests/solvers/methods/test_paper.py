"""The claims of Kanzow's paper, on the code, under the preset `printed`."""

import itertools
from functools import cache

import numpy as np
import pytest
from helpers import PAPER, natural_residual
from hypothesis import given
from hypothesis import strategies as st

from problems import Problem, load
from problems.evaluation.evaluator import evaluator
from problems.library import ENTRIES
from solvers import solve, solve_many
from solvers.batch_problem import BatchProblem
from solvers.ledger import Ledger, Limits
from solvers.methods import conjugate_gradients as cg
from solvers.methods import escapes
from solvers.methods.newton import Newton, newton, newton_direction
from solvers.methods.system import System
from solvers.options import resolve
from solvers.verdict.criterion import Tolerances

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
seeds = st.integers(0, 10**6)
HARD = [name for name, entry in ENTRIES.items() if entry.suite == "hard"]


def started(problem, starts, preset="printed", budget=500):
    starts, options = np.array(starts, dtype=float), resolve(preset, {})
    model = BatchProblem(evaluator(problem), np.arange(len(starts)), starts=starts, raise_bugs=True)
    limits = Limits(Tolerances(options.tol, options.strict), budget)
    method, ledger = Newton().configured(options), Ledger(model, limits, starts)
    return System.start(model, method.begin(model, starts, ledger), ledger, options)


def random_problem(seed):
    """Nonlinear and not monotone, with every kind of bound."""
    rng = np.random.default_rng(seed)
    M, q = rng.normal(size=(5, 5)), rng.normal(size=5)
    return Problem(
        lambda x: M @ x + q + np.sin(x),
        rng.normal(size=5) * 2,
        [0, -np.inf, -1, -np.inf, 0.5],
        [np.inf, 1, 1, np.inf, 0.5],
        jacobian=lambda x: M + np.diag(np.cos(x)),
    )


def slopes(function, x, h=1e-6):
    """Central differences in the four variables that are not fixed."""
    return np.array([(function(x + e) - function(x - e))[0] / (2 * h) for e in h * np.eye(5)[:4]])


@pytest.mark.parametrize("preset", ["printed", "default"])
@given(seed=seeds)
def test_the_gradient_of_psi_is_h_transposed_phi(preset, seed):
    problem = random_problem(seed)
    system, _ = started(problem, problem.starts, preset)
    x, run = np.append(problem.starts[:, :4], [[0.5]], axis=1), np.arange(1)
    expected = slopes(lambda x: system.evaluate(run, x).merit, x)
    gradient = system.gradient(system.evaluate(run, x))
    np.testing.assert_allclose(gradient[0, :4], expected, rtol=1e-5, atol=1e-6)


@given(seeds)
def test_lemma_3_2_the_newton_direction_has_slope_minus_two_psi(seed):
    problem = random_problem(seed)
    system, point = started(problem, problem.starts)
    d, _ = newton_direction(system, point)
    assert np.isclose(system.gradient(point)[0] @ d[0], -2 * point.merit[0], rtol=1e-6)


@pytest.mark.parametrize(
    ("pole", "factor"),
    [
        (escapes.CLASSICAL_POLE, lambda r: 1 / r),
        (escapes.EXPONENTIAL_POLE, lambda r: np.exp(1 / r**2)),
    ],
)
@given(seed=seeds)
def test_the_tunneling_step_is_the_newton_step_of_m_phi(pole, factor, seed):
    problem = random_problem(seed)
    system, point = started(problem, problem.starts)
    centre = point.x + np.array([0.7, -0.4, 0.2, 0.5, 0])
    poled = escapes.Tunnel(**vars(system), pole=pole, centres=centre)
    d, _ = newton_direction(poled, poled.evaluate(point.runs, point.x))

    def equations(x):
        return factor(np.linalg.norm(x - centre)) * system.evaluate(point.runs, x).phi[0]

    h = 1e-6 / np.linalg.norm(d)
    change = (equations(point.x + h * d) - equations(point.x - h * d)) / (2 * h)
    np.testing.assert_allclose(change, -equations(point.x), rtol=1e-3, atol=1e-4)


def test_convergence_is_quadratic_with_full_steps_near_a_regular_solution():
    problem = Problem(
        lambda x: [x[0] ** 2 + x[1] - 4, np.exp(x[0]) + x[1], x[2] ** 3 - x[0] + 1],
        [2.2, 0.2, 1.2],
        lower=[0, 0, -np.inf],
        jacobian=lambda x: [[2 * x[0], 1, 0], [np.exp(x[0]), 1, 0], [-1, 0, 3 * x[2] ** 2]],
    )
    result = solve(problem, method="semismooth", preset="printed", tol=1e-13, history="full")
    error = np.abs(result.history.x - [2, 0, 1]).max(axis=1)
    assert result.solved and 3 <= result.k_total <= 6
    assert (result.history.step[1:] == 1).all()
    assert (error[1:] <= 2 * error[:-1] ** 2 + 1e-15).all()


def test_theorem_3_6_psi_goes_to_zero_or_the_switching_test_ends_the_run():
    """The theorem sets no limit on the iterations, so these are runs whose end is known."""
    rootless = Problem(lambda x: x**2 + 1, [1.0], jacobian=lambda x: 2 * x)
    for problem, starts, trapped in [
        (load("billups"), [[0], [0.5], [3], [1.5]], [0, 1]),
        (rootless, [[0], [0.3], [-7], [100]], [0, 1, 2, 3]),
    ]:
        system, point = started(problem, starts)
        assert sorted(newton(system, point).runs) == trapped
        history = system.monitor.recorder.finish(4)
        assert [i for i in range(4) if history[i].merit[-1] > 1e-10] == trapped


def test_theorem_3_6_psi_falls_by_its_share_until_the_switching_test_holds():
    """The step of its proof. Some of these runs creep for thousands of iterations."""
    system, point = started(load("games_like"), np.eye(16)[:8], budget=200)
    newton(system, point)
    history, options = system.monitor.recorder.finish(8), system.options
    for run in (history[i] for i in range(8)):
        share = 1 - options.sigma * options.delta * run.step[1:]
        assert len(run) > 1 and (run.merit[1:] <= share * run.merit[:-1] * (1 + 1e-14)).all()


CUSP = escapes.Theta(lambda t: 1 / (1 + t), lambda t: -1 / (1 + t) ** 2)


@pytest.mark.parametrize("theta", [escapes.EXPONENTIAL_THETA, escapes.RATIONAL_THETA, CUSP])
def test_proposition_5_2_a_minimum_of_psi_is_a_maximum_of_the_filled_function(theta):
    problem = Problem(lambda x: x**3 - 3 * x + 18, [1.0], jacobian=lambda x: 3 * x**2 - 3)
    x = 1 + np.linspace(-0.5, 0.5, 21)[:, None]  # Psi has a strict local minimum at 1
    system, point = started(problem, x)
    sample = escapes.log_filled(system, theta, np.ones_like(x), point.runs, x)
    assert sample.value.argmax() == 10
    assert np.isclose(np.exp(sample.value[10]), 1 / (16**2 / 2 + system.options.filled_r))
    ahead = escapes.log_filled(system, theta, np.ones_like(x), point.runs, x + 1e-7)
    np.testing.assert_allclose(
        np.delete((ahead.value - sample.value) / 1e-7, 10),
        np.delete(sample.gradient, 10),
        atol=1e-5,
    )


@pytest.mark.parametrize("method", PAPER[1:])
def test_every_accepted_escape_lowers_psi_by_the_factor_gamma(method):
    bumpy = Problem(lambda x: (x - 1) ** 2 - 1.2, [[0], [0.1], [0.3], [0.6]], lower=0)
    accepted = 0
    for problem in (load("billups"), bumpy):
        for result in solve_many(problem, method=method, preset="printed"):
            iterates = np.flatnonzero(result.history.phase == "newton")
            for before, after in itertools.pairwise(iterates):
                if after > before + 1:
                    assert result.history.merit[after - 1] <= 0.9 * result.history.merit[before]
                    accepted += 1
    assert accepted >= 5


def rosenbrock(runs, x):
    a, b = x[:, 0], x[:, 1]
    gradient = np.stack([-2 * (1 - a) - 40 * a * (b - a * a), 20 * (b - a * a)], axis=1)
    return cg.Sample(runs, x, (1 - a) ** 2 + 10 * (b - a * a) ** 2, gradient)


@given(seeds)
def test_the_line_search_meets_the_strong_wolfe_conditions(seed):
    start = rosenbrock(np.arange(20), np.random.default_rng(seed).normal(size=(20, 2)))
    d = -start.gradient
    end, t = cg.strong_wolfe(rosenbrock, start, d, np.full(20, 10.0), trials=40)
    slope = (start.gradient * d).sum(axis=1)
    np.testing.assert_allclose(end.x, start.x + t[:, None] * d)
    assert (end.value <= start.value + cg.WOLFE[0] * t * slope).all()
    assert (np.abs((end.gradient * d).sum(axis=1)) <= cg.WOLFE[1] * np.abs(slope)).all()


def test_conjugate_gradients_find_a_minimum():
    start = rosenbrock(np.arange(2), np.array([[-1.2, 1], [2, 2]]))

    def reach(sample):
        return 2 * np.linalg.norm(sample.gradient, axis=1)

    end = cg.minimise(rosenbrock, start, reach, lambda old, new, t: new.value > 1e-12, 300)
    np.testing.assert_allclose(end.x, 1, atol=1e-4)


@cache
def hard_runs(method):
    return {name: solve_many(load(name), method=method) for name in HARD}


@pytest.mark.parametrize(("method", "allowed"), list(zip(PAPER[1:], [3, 3, 5, 5], strict=True)))
def test_escapes_solve_the_hard_runs_and_leave_the_easy_ones_alone(method, allowed):
    plain, escaping = hard_runs("semismooth"), hard_runs(method)
    assert sum((~results.solved).sum() for results in escaping.values()) <= allowed
    assert escaping["billups"].solved.all() and not plain["billups"].solved.any()
    for name, results in escaping.items():
        assert (natural_residual(load(name), results.x)[results.solved] <= 1e-6).all()
        easy = plain[name].solved
        assert (results.j_global[easy] == 0).all()
        np.testing.assert_array_equal(results.x[easy], plain[name].x[easy])
        np.testing.assert_array_equal(results.k_total[easy], plain[name].k_total[easy])
