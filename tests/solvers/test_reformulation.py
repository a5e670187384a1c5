import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from problems.bounds import Box
from solvers.linalg.matrix import Dense
from solvers.reformulation import Reformulation, fischer_burmeister

INF = np.inf
BOX = Box(np.array([0, -INF, -1, -INF, 2.0]), np.array([INF, 3, 1, INF, 2.0]))
numbers = st.floats(-100, 100).map(lambda v: round(v, 3))


def textbook(a, b):
    return np.hypot(a, b) - a - b


@given(numbers, numbers)
def test_phi_is_the_textbook_function_and_vanishes_only_at_complementarity(a, b):
    value = fischer_burmeister(np.array([a]), np.array([b]))[0]
    assert np.isclose(value, textbook(a, b), rtol=1e-9, atol=1e-12)
    assert (value == 0) == (a >= 0 and b >= 0 and a * b == 0)


def test_phi_does_not_cancel():
    assert np.isclose(fischer_burmeister(np.array([1e12]), np.array([1e-5]))[0], -1e-5, atol=0)


@given(st.lists(numbers, min_size=8, max_size=8))
def test_each_kind_of_bound_has_the_papers_equation(values):
    x, f = np.array([[*values[:4], 2.0]]), np.array([[*values[4:], -7.0]])
    expected = [
        textbook(x[0, 0], f[0, 0]),
        -textbook(3 - x[0, 1], -f[0, 1]),
        textbook(x[0, 2] + 1, textbook(1 - x[0, 2], -f[0, 2])),
        -f[0, 3],
        0,
    ]
    np.testing.assert_allclose(Reformulation(BOX, 0.0).phi(x, f)[0], expected, atol=1e-10)


def test_the_residual_does_not_cancel_and_takes_no_infinity_for_a_sign():
    box = Box(np.zeros(1), np.full(1, INF))
    with np.errstate(invalid="ignore"):
        residual = box.residual(np.array([[1e20], [0.0]]), np.array([[1.0], [INF]]))
    assert residual.tolist() == [1, INF]


def test_a_singular_matrix_spoils_only_its_own_row():
    with np.errstate(all="ignore"):
        d = Dense(np.array([np.ones((2, 2)), 2 * np.eye(2)])).solve(np.array([[1.0, 2], [4, 6]]))
    assert np.isnan(d[0]).all()
    assert d[1].tolist() == [2, 3]


def test_a_large_batch_is_cut_into_pieces_without_changing_a_bit():
    x, f, unit = np.random.default_rng(0).uniform(0.1, 2, (3, 50, len(BOX.lower)))
    whole, cut = Reformulation(BOX, 0.05), Reformulation(BOX, 0.05)
    cut.runs_at_once = 7
    np.testing.assert_array_equal(cut.phi(x, f, unit), whole.phi(x, f, unit))
    np.testing.assert_array_equal(cut.partials(x, f), whole.partials(x, f))
