"""Blocks, model files and parameters."""

import sys

import numpy as np
import pytest
from helpers import ROOT

from problems import Block, Problem, load
from solvers import find_all, solve, walk

MARKET = ROOT / "examples/market.py"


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
    with pytest.raises(ValueError, match=words):
        solve(Problem.from_blocks(F, {"q": Block(2, 3)}))


def write_model(folder, shift):
    folder.mkdir(exist_ok=True)
    (folder / "helpers.py").write_text(f"SHIFT = {shift}\n")
    (folder / "late.py").write_text("ONE = 1\n")
    (folder / "data.csv").write_text("10\n")
    (folder / "model.py").write_text(
        "import numpy as np\nfrom helpers import SHIFT\nfrom problems import Problem\n"
        "def problem(tax=0.0):\n"
        "    def F(x):\n"
        "        import late\n"
        "        return x * late.ONE - np.loadtxt('data.csv') - SHIFT - tax\n"
        "    return Problem(F, [0.0])\n"
    )
    return folder / "model.py"


def test_each_model_file_gets_its_own_siblings_and_data_as_they_are_now(tmp_path):
    ours = sys.modules["helpers"]
    first, second = (
        load(write_model(tmp_path / "a", 1), tax=0.5),
        load(write_model(tmp_path / "b", 2)),
    )
    edited = load(write_model(tmp_path / "a", 3))
    np.testing.assert_allclose([solve(p).x[0] for p in (first, second, edited)], [11.5, 12, 13])
    assert sys.modules["helpers"] is ours and "late" not in sys.modules


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("import numpy as np\nnp.zeros(-1)\n", r"m.py, line 2: np.zeros\(-1\)"),
        ("x = (1,\ny = \n", "SyntaxError.*m.py, line"),
        ("def problem():\n    return 1 / 0\n", "ZeroDivisionError.*line 2"),
        ("import sys\nsys.exit(3)\n", "SystemExit"),
        ("model = 1\n", "must define `problem`"),
        ("def problem():\n    pass\n", "must return a Problem"),
        ("def problem(tax):\n    pass\n", "needs a value for its parameter 'tax'"),
    ],
)
def test_an_error_in_a_model_file_shows_the_users_line(tmp_path, source, words):
    (tmp_path / "m.py").write_text(source)
    with pytest.raises((ValueError, TypeError), match=words):
        load(tmp_path / "m.py")


def test_walking_along_the_tax_of_the_example_market():
    taxes = np.linspace(0, 6, 9)
    results = walk(MARKET, "tax", taxes)
    assert all(result.solved for result in results)
    np.testing.assert_array_equal(results[3].x0, results[2].x)
    # From a tax of 3.75 on no plant is full, so each city pays the cheapest cost plus the tax.
    for tax, result in list(zip(taxes, results, strict=True))[5:]:
        np.testing.assert_allclose(result["price"], np.array([1, 2, 1.5]) + tax, rtol=1e-6)


def test_the_example_game_has_three_equilibria():
    found = find_all(load(ROOT / "examples/stag_hunt.py", stag=5))
    np.testing.assert_allclose(np.sort(found.x, axis=0), [[0, 0], [0.4, 0.4], [1, 1]])
