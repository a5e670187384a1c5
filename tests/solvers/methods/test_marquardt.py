from dataclasses import replace

import numpy as np
import pytest

from benchmarks.common import random_starts
from problems import Problem, load
from solvers import solve_many
from solvers.methods.marquardt import ANCHORED, LIGHT, Marquardt
from solvers.methods.sequence import Sequence, Stage
from solvers.running import run


def marquardt(damping, **settings):
    return Marquardt(dampings=Sequence((Stage("only", damping),)), **settings)


@pytest.mark.parametrize("seed", range(5))
def test_marquardt_does_not_care_how_equations_are_paired_or_signed(seed):
    """Coupled balances in variables whose sizes span six decades."""
    rng, answer = np.random.default_rng(seed), 10.0 ** np.arange(-1, 6)
    order, signs = rng.permutation(7), rng.choice([-1, 1], 7)

    def balance(x):
        return np.log(x) + (x / answer) ** 3 - 0.3 * np.roll(x / answer, 1)

    starts = answer * 10 ** rng.uniform(-1, 1, (10, 7))
    plain, shuffled = (
        run(Problem(F, answer), starts, Marquardt(), "default", True)
        for F in (
            lambda x: balance(x) - balance(answer),
            lambda x: signs * (balance(x) - balance(answer))[order],
        )
    )
    np.testing.assert_allclose(shuffled.x, np.tile(answer, (10, 1)), rtol=1e-5)
    np.testing.assert_array_equal(shuffled.k_total, plain.k_total)


def test_an_economy_whose_bounds_are_only_safeguards():
    """Six sectors with two factors and intermediate goods, in levels, paired in no useful way."""
    rng, n = np.random.default_rng(0), 6
    use, inputs = rng.uniform(10, 40, (2, n)), rng.uniform(0, 0.1, (n, n))
    output = use.sum(axis=0) / (1 - inputs.sum(axis=0))
    demand, shares = output - inputs @ output, use / use.sum(axis=0)
    benchmark = np.concatenate([output, use.ravel(), demand, np.ones(2 * n + 2)])

    def F(z):
        q, labour, capital, c, p, net, (wage, rent) = np.split(z, n * np.arange(1, 7))
        income = wage * use[0].sum() + rent * use[1].sum()
        return np.concatenate([
            output * (labour / use[0]) ** shares[0] * (capital / use[1]) ** shares[1] - q,
            use[0] / output * net * q / wage - labour,
            use[1] / output * net * q / rent - capital,
            demand / demand.sum() * income / p - c,
            c + inputs @ q - q,
            net * (1 - inputs.sum(axis=0)) + p @ inputs - p,
            [wage - 1, capital.sum() - use[1].sum()],
        ])  # fmt: skip

    problem = Problem(F, benchmark, 1e-5)
    starts = random_starts(problem, 20)
    results = run(problem, starts, marquardt(ANCHORED, equations=True), "default", True)
    np.testing.assert_allclose(results.x, np.tile(benchmark, (20, 1)), rtol=1e-4)
    assert results.solved.all() and solve_many(problem, starts).solved.all()


def test_the_anchor_draws_a_run_along_a_continuum_back_towards_its_start():
    problem = Problem(lambda x: np.full(2, x[0] + x[1] ** 3 - 30), [1.0, 1.0])
    starts = np.array([[200.0, 20], [100, 5], [500, 100]])

    def distance(anchor):
        results = run(
            problem,
            starts,
            marquardt(replace(ANCHORED, anchor=anchor)),
            "default",
            True,
        )
        assert results.solved.all()
        return np.linalg.norm(np.log(results.x / starts), axis=1)

    assert (distance(0.7) < distance(0.0)).all()


def test_a_marquardt_step_at_most_doubles_or_halves_a_variable():
    problem = load("ehl_k40")
    results = run(
        problem,
        random_starts(problem, 5),
        marquardt(LIGHT),
        "default",
        True,
        history="full",
    )
    assert results.solved.any() and (results.k_total > 5).all()
    for history in (result.history for result in results):
        k = np.flatnonzero(history.phase == "marquardt")
        before, after = np.abs(history.x[k - 1]), np.abs(history.x[k])
        assert (after <= before + np.maximum(before, 1) + 1e-6).all()
        assert (after[before > 1] >= before[before > 1] / 2 - 1e-6).all()
