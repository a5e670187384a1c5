import numpy as np
import pytest

from problems import Block, Problem
from problems.errors import InputError
from solvers import solve


def test_blocks_are_declared_written_and_read_by_name():
    variables = {
        "flow": Block(["a", "b"], 3, lower=0, upper=[[1], [9]]),
        "price": Block(["x", "y"], start={"y": 5, "x": 4}),
        "level": Block(start=7),
    }
    target = np.arange(6.0).reshape(2, 3)
    problem = Problem.from_blocks(
        lambda flow, price, level: {
            "level": level - 2,
            "flow": flow - target,
            "price": price - level,
        },
        variables,
    )
    assert problem.names[2::2] == ("flow[a,2]", "flow[b,1]", "price[x]", "level")
    assert problem.starts[0, 6:].tolist() == [4, 5, 7]
    result = solve(problem)
    np.testing.assert_allclose(result["flow"], [[0, 1, 1], [3, 4, 5]], atol=1e-5)
    np.testing.assert_allclose(
        [result["flow[b, 1]"], result["price[y]"], result["level"]], [4, 2, 2]
    )
    assert problem.select(result.f, "flow[a,2]") == -1
    with pytest.raises(KeyError, match="did you mean 'price'"):
        result["prise"]


@pytest.mark.parametrize(
    ("F", "words"),
    [
        (lambda q: {"p": q}, "unknown block 'p'"),
        (lambda q: {}, "nothing for the block 'q'"),
        (lambda q: {"q": q.T}, r"shape \(3, 2\) for 'q'"),
        (lambda q: q, "must return a dictionary"),
    ],
)
def test_a_wrong_block_is_named(F, words):
    with pytest.raises(InputError, match=words):
        solve(Problem.from_blocks(F, {"q": Block(2, 3)}))
