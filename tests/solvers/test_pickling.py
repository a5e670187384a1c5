import copy
import pickle
import shutil
import subprocess
import sys
import threading

import numpy as np
import pytest
from helpers import ENVIRONMENT, ROOT

from problems import Block, Problem, load
from solvers import find_all, solve, solve_many


def market():
    return Problem.from_blocks(lambda q: {"q": q - [1, 2]}, {"q": Block(["a", "b"], lower=0)})


def test_results_of_a_lambda_survive_whole_and_share_one_problem():
    problem = market()
    many = solve_many(problem, [[5, 5], [7, 7]])
    runs, back, found = pickle.loads(pickle.dumps((list(many), many, find_all(problem, 4))))
    np.testing.assert_allclose([runs[1]["q"], back[0]["q"], found.x[0]], [[1, 2]] * 3, atol=1e-6)
    assert runs[0].problem is runs[1].problem is back.problem and solve(back.problem).solved
    assert copy.copy(many).problem is problem and solve(copy.deepcopy(many).problem).solved


def test_a_result_outlives_an_f_that_cannot_be_pickled():
    lock = threading.Lock()
    result = solve(Problem(lambda x: x - 3 + lock.locked(), [0], upper=9, names=["p"]))
    back = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(result))))
    assert back["p"] == pytest.approx(3) and back.problem.upper == 9
    with pytest.raises(RuntimeError, match="did not survive"):
        solve(back.problem)


def test_results_of_files_are_read_where_the_files_are_gone(tmp_path):
    (folder := tmp_path / "model").mkdir()
    (folder / "costs.py").write_text("def cost(): return 3")
    (folder / "m.py").write_text(
        "import costs\nfrom problems import Problem\n"
        "def F(x): return x - costs.cost()\nproblem = Problem(F, [0], names=['p'])"
    )
    shutil.copy(ROOT / "tests/problems/importers/nl_files/market.nl", folder)
    results = [solve(load(folder / name)) for name in ("m.py", "market.nl")]
    content = pickle.dumps(results)
    shutil.rmtree(folder)
    code = (
        "import pickle, sys, solvers; a, b = pickle.load(sys.stdin.buffer); "
        "print(a['p'], b[b.problem.names[0]], *(solvers.solve(r.problem).x[0] for r in (a, b)))"
    )
    out = subprocess.check_output([sys.executable, "-c", code], input=content, env=ENVIRONMENT)
    assert list(map(float, out.split())) == [result.x[0] for result in results] * 2


@pytest.mark.parametrize("budget", [0, 50])
def test_writing_to_a_result_changes_nothing_else(budget):
    problem, starts = market(), np.array([[1.0, 2.0]])
    many = solve_many(problem, starts, max_iterations=budget, history="full")
    one, own, found = many[0], solve(problem, max_iterations=budget), find_all(problem, starts)
    holders = [problem, many, one, own, found]
    arrays = [(h, a) for h in holders for a in vars(h).values() if isinstance(a, np.ndarray)]
    arrays += [(None, starts), ("block", one["q"])]
    assert not [1 for g, a in arrays for h, b in arrays if g is not h and np.shares_memory(a, b)]
