"""Other people's problems, where the reference folder has them."""

import numpy as np
import pytest
from helpers import natural_residual

import equisweep as eq
from benchmarks import corpus

pytestmark = pytest.mark.usefixtures("shared")


def test_auto_solves_every_family():
    failed = [
        (name, k, result.message)
        for name, family in corpus.solvable(seeds=1).items()
        for k, problem in list(enumerate(family))[:: 1 if name in ("maros", "siconos") else 4]
        if not (result := eq.solve(problem)).solved or natural_residual(problem, result.x) > 1e-6
    ]
    assert not failed


def test_the_true_solution_of_a_traffic_network_is_accepted_from_any_start():
    case = corpus.families().traffic_grid(4)
    x = eq.solve(corpus.problem(case)).x
    assert eq.solve(corpus.problem(case | {"x0": np.ones(len(x))}), x, max_iterations=0).solved
