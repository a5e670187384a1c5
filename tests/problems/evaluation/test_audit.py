import numpy as np
import pytest
from scipy import sparse

from problems import Problem, load
from problems.evaluation.audit import wrong_entry
from problems.evaluation.evaluator import DOUBLE, sample
from problems.library import ENTRIES
from problems.sampling import spread


def F(x):
    return np.array([x[0] + 5 * x[1] - 3, x[1] ** 3 - 0.1 * x[0]])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_transposed_jacobian_is_named(dtype):
    problem = Problem(
        lambda x: F(x.astype(dtype)),
        [3, 3],
        jacobian=lambda x: [[1, -0.1], [5, 3 * x[1] ** 2]],
        names=["p", "q"],
    )
    line = wrong_entry(problem, np.ones(2))
    assert line.startswith("jacobian gives") and line.endswith("looks transposed")


def test_an_entry_that_sparsity_lacks_is_named():
    problem = Problem(F, [3, 3], sparsity=[[1, 0], [0, 1]], names=["p", "q"])
    line = wrong_entry(problem, np.ones(2))
    assert "sparsity has 0 for the slope of F for p with respect to q" in line and "give 5 " in line


@pytest.mark.parametrize("argument", ["jacobian", "sparsity"])
def test_one_wrong_entry_among_thousands_takes_few_calls(argument):
    n, calls = 3000, []
    band = sparse.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(n, n)).tocsr()
    true = band + sparse.csr_array(([0.5], ([1234], [77])), (n, n))
    given = {"jacobian": lambda x: band, "sparsity": band}[argument]
    problem = Problem(lambda x: (calls.append(1), true @ x)[1], np.ones(n), **{argument: given})
    line = wrong_entry(problem, np.ones(n))
    assert "x[1234] with respect to x[77], but differences give 0.5 " in line
    assert line.startswith(argument) and "transposed" not in line and len(calls) < 500


@pytest.mark.parametrize(
    ("F", "slope"),
    [
        (np.abs, np.sign),
        (lambda x: np.maximum(x, 0), lambda x: 1.0 * (x > 0)),
        (lambda x: x + 1e15, np.ones_like),
        (lambda x: np.exp(x.astype(np.float32)), np.exp),
        (lambda x: x + 1e-5 * np.sin(1e12 * x), np.ones_like),
        (lambda x: 1e-30 * np.sin(3e3 * x), lambda x: 3e-27 * np.cos(3e3 * x)),
        (lambda x: x, lambda x: {}["broken"]),
    ],
)
def test_kinks_noise_and_scale_are_no_finding(F, slope):
    problem = Problem(F, [1.0, 1.0], jacobian=lambda x: np.diag(slope(x)))
    for x in ([0, 0], [1, -1], [1e-9, 30], [np.nan, np.inf]):
        assert wrong_entry(problem, np.array(x, dtype=float)) is None


@pytest.mark.parametrize("name", ENTRIES)
def test_the_library_is_in_double_precision_and_has_no_wrong_entry(name):
    problem = load(name)
    assert sample(problem).precision == DOUBLE
    for x in spread(problem, np.random.default_rng(0).random((2, problem.n)), decades=2):
        assert wrong_entry(problem, x) is None
